"""Writing a table, in the format that its name says, so that a user's text stays text."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchcp.io.files.cells import Number, Typed, Vector
from torchcp.io.files.workbooks.writing import write_workbook
from torchcp.io.table.columns import distinct_names
from torchcp.io.table.table import FORMULA
from torchcp.runtime.extras import import_extra
from torchcp.runtime.files import PathLike, atomic_write

Cell = str | int | float | None
_Rows = Iterable[Sequence[Cell]]

# Names that promise another format. Any other, such as .txt or none, gets CSV.
_REFUSED = (
    *(".npy", ".npz", ".safetensors", ".pt", ".pth", ".ckpt", ".mat", ".pkl", ".pickle", ".h5"),
    *(".hdf5", ".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".feather", ".arrow", ".db"),
    *(".sqlite", ".html", ".htm", ".xml", ".yaml", ".yml", ".toml", ".md", ".pdf", ".docx"),
    *(".png", ".jpg", ".svg", ".gz", ".bz2", ".xz", ".zst", ".zip"),
)


def check_table_path(path: PathLike) -> None:
    """Raise if :func:`write_table` cannot write the format that the name stands for."""
    suffix = Path(path).suffix.lower()
    if suffix in _REFUSED:
        raise ValueError(
            f"{path} cannot hold a table. End its name in .csv, .tsv, .xlsx, .json, .jsonl or "
            ".parquet."
        )
    if _WRITERS.get(suffix) is _write_parquet:
        import_extra("pyarrow.parquet", "parquet", f"Writing {path}")


def write_table(path: PathLike, header: Sequence[str], rows: _Rows) -> None:
    """Write .csv, .tsv, .xlsx, .json, .jsonl or .parquet atomically. ``None`` is an empty cell.

    A name of another well-known format is refused, and an unknown one gets CSV. In CSV and TSV, a
    string that a spreadsheet would take for a formula gets an apostrophe in front, which the
    readers take off again.

    Args:
        path: The file, whose suffix names the format.
        header: The columns' names.
        rows: A string, a number or ``None`` for each column of each row.

    Example:
        ```python
        write_table("clusters.xlsx", ["id", "cluster"], [("007", 0), ("008", 1)])
        ```
    """
    check_table_path(path)
    write = _WRITERS.get(Path(path).suffix.lower(), _write_text)
    with atomic_write(path) as scratch:
        write(scratch, header, rows)


def _write_text(path: Path, header: Sequence[str], rows: _Rows, separator: str = ",") -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        bare, quoted = (
            csv.writer(file, delimiter=separator, lineterminator="\n", quoting=quoting)
            for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
        )
        for part in ([header], rows):
            for row in part:
                cells = list(map(_guarded, row))
                # A spreadsheet may cut at another separator than ours, and find a formula there.
                text = "".join(cell for cell in cells if isinstance(cell, str))
                (quoted if any(mark in text for mark in ",;\t\r") else bare).writerow(cells)


def _guarded(cell: Cell) -> Cell:
    if isinstance(cell, Vector):
        return json.dumps(cell.value)
    is_text = isinstance(cell, str) and not isinstance(cell, Number)
    return f"'{cell}" if is_text and FORMULA.match(str(cell)) else cell


def _value(cell: Any) -> Any:
    """Return a cell as Python's own number, date or string, and ``None`` for NaN."""
    if isinstance(cell, Typed):
        cell = cell.value
    elif isinstance(cell, np.generic):
        cell = float(str(cell)) if isinstance(cell, np.floating) else cell.item()
    if isinstance(cell, str):  # File names that are not Unicode hold lone surrogates.
        return cell.encode(errors="backslashreplace").decode()
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _write_json(path: Path, header: Sequence[str], rows: _Rows, *, lines: bool) -> None:
    names = distinct_names(map(_value, header))
    records = (dict(zip(names, map(_value, row), strict=True)) for row in rows)
    texts = (json.dumps(record, ensure_ascii=False, default=str) for record in records)
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        if lines:
            file.writelines(f"{text}\n" for text in texts)
        else:
            file.write("[\n" + ",\n".join(texts) + "\n]\n")


def _write_parquet(path: Path, header: Sequence[str], rows: _Rows) -> None:
    import pyarrow as pa
    import pyarrow.parquet as parquet

    def as_array(cells: Sequence[Cell]) -> Any:
        values = list(map(_value, cells))
        kinds = {type(value) for value in values if value not in (None, "")}
        if kinds and str not in kinds and (len(kinds) == 1 or kinds == {int, float}):
            try:
                return pa.array([None if value == "" else value for value in values])
            except (pa.ArrowException, OverflowError):
                pass
        return pa.array([None if value is None else str(value) for value in values], pa.string())

    columns = list(zip(*rows, strict=True)) or [()] * len(header)
    names = distinct_names(map(_value, header))
    parquet.write_table(pa.table(list(map(as_array, columns)), names=names), path)


def _write_workbook(path: Path, header: Sequence[str], rows: _Rows) -> None:
    write_workbook(path, list(map(_value, header)), [list(map(_value, row)) for row in rows])


_WRITERS: dict[str, Callable[[Path, Sequence[str], _Rows], None]] = {
    ".tsv": partial(_write_text, separator="\t"),
    ".xlsx": _write_workbook,
    ".json": partial(_write_json, lines=False),
    ".jsonl": partial(_write_json, lines=True),
    ".ndjson": partial(_write_json, lines=True),
    ".parquet": _write_parquet,
    ".pq": _write_parquet,
}
