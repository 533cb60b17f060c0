"""Texts: one per line, one per row of a table, or one per file of a folder."""

from pathlib import Path
from typing import NamedTuple

from torchcp.formats.infer.kinds import grid_holds_texts
from torchcp.formats.io.arrays import is_array_file
from torchcp.formats.io.limits import explains_memory
from torchcp.formats.io.rows import read_grid
from torchcp.formats.readers.documents import list_texts, read_document
from torchcp.formats.readers.sheet import read_sheet
from torchcp.runtime.files import PathLike

__all__ = ["Texts", "holds_texts", "list_texts", "read_document", "read_texts"]


class Texts(NamedTuple):
    """The items' ``ids``, or ``None`` if they have none, and their ``texts``."""

    ids: list[str] | None
    texts: list[str]


def read_texts(
    path: PathLike, *, id_column: str | None = None, text_column: str | None = None
) -> Texts:
    """Read a .txt file of one text per line, a table of texts, or a folder of .txt files.

    Empty lines are passed over, and an empty text in a table or a folder is an error. A folder's
    ids are its files' relative paths, in sorted order.

    Args:
        path: The file or folder.
        id_column: The name of a table's column of ids; ``""`` for none. By default, a guess.
        text_column: The name of its column of texts. By default, a guess.
    """
    columns = {"id_column": id_column, "text_column": text_column, "label_column": ""}
    sheet = read_sheet(path, **columns, beside=(), kind="texts", allow_blank=False)
    return Texts(sheet.ids, sheet.texts or [])


@explains_memory
def holds_texts(path: PathLike) -> bool:
    """Tell a file of texts from a file of features, by its first rows."""
    return not is_array_file(path) and grid_holds_texts(read_grid(Path(path)))
