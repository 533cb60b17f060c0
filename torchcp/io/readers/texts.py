"""Texts: one per line, one per row of a table, or one per file of a folder."""

from collections.abc import Sequence
from typing import NamedTuple

from torchcp.io.readers.sheet import read_sheet
from torchcp.runtime.files import PathLike


class Texts(NamedTuple):
    """What :func:`read_texts` returns.

    Attributes:
        ids: A name for each item, or ``None`` if they go by row number.
        texts: Each item's text.

    Example:
        ```python
        ids, texts = read_texts("tickets.csv")
        ```
    """

    ids: list[str] | None
    texts: list[str]


def read_texts(
    path: PathLike, *, id_column: str | None = None, text_column: str | Sequence[str] | None = None
) -> Texts:
    """Read a .txt file of one text per line, a table of texts, or a folder of .txt files.

    Empty lines are passed over, and an empty text in a table or a folder is an error. A folder's
    ids are its files' relative paths, in sorted order.

    Args:
        path: The file or folder.
        id_column: The name of a table's column of ids; ``""`` for none. By default, a guess.
        text_column: The name of its column of texts, or of several to join. By default, a guess.

    Example:
        ```python
        ids, texts = read_texts("tickets.xlsx", text_column=["Subject", "Message"])
        ```
    """
    sheet = read_sheet(
        path,
        id_column=id_column,
        text_column=text_column,
        label_column="",
        kind="texts",
        allow_blank=False,
    )
    return Texts(sheet.ids, sheet.texts or [])
