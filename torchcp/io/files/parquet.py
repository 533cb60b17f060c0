"""The rows of a Parquet file."""

from pathlib import Path
from typing import Any

import numpy as np

from torchcp.io.files.cells import Number, Vector, as_cell
from torchcp.io.files.grid import Grid, Row, tidy
from torchcp.io.files.limits import CELL_BYTES, MAX_ARRAY_BYTES, check_cells, is_out_of_memory
from torchcp.runtime.extras import import_extra
from torchcp.runtime.file_sizes import MAX_TEXT_BYTES, check_memory, check_size

_PANDAS_INDEX = "__index_level_0__"
_BATCH_ROWS = 2048


def parquet_grid(path: Path) -> Grid:
    """Read every column. The fields of a struct become columns, and a list of numbers one cell."""
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {path}")
    import pyarrow as pa

    try:
        with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
            _check_size(path, file.metadata)
            names = _flat(pa.Table.from_batches([], file.schema_arrow)).column_names
            rows = _rows(file)
            counted = _counted_index(file.schema_arrow.pandas_metadata or {}, len(rows))
    except (pa.ArrowException, OSError, OverflowError, KeyError) as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error
    if names[-1:] == [_PANDAS_INDEX]:  # It belongs in front and unnamed, as in pandas' CSV.
        names = ["", *names[:-1]]
        rows = [Row(number, [cells[-1], *cells[:-1]]) for number, cells in rows]
    for name, numbers in counted.items():
        names.insert(0, name)
        for row, number in zip(rows, numbers, strict=True):
            row.cells.insert(0, Number(number))
    return Grid(path, rows, list(map(tidy, names)), "row")


def _counted_index(metadata: dict[str, Any], rows: int) -> dict[str, range]:
    """Return a named index of evenly spaced numbers, of which pandas stores only the range."""
    stated = [each for each in metadata.get("index_columns", ()) if isinstance(each, dict)]
    ranges = {str(s["name"]): range(s["start"], s["stop"], s["step"]) for s in stated if s["name"]}
    return {name: numbers for name, numbers in ranges.items() if len(numbers) == rows}


def _check_size(path: Path, metadata: Any) -> None:
    check_cells(path, metadata.num_rows, metadata.num_columns)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    strings = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    numbers = sum(c.num_values * (4 if c.physical_type == "FLOAT" else 8) for c in chunks)
    check_size(path, numbers, MAX_ARRAY_BYTES)
    check_size(path, sum(chunk.total_uncompressed_size for chunk in strings), MAX_TEXT_BYTES)
    texts = _text_bytes(path, list({chunk.path_in_schema for chunk in strings}))
    check_size(path, texts, MAX_TEXT_BYTES)
    check_memory(path, texts + numbers + metadata.num_rows * metadata.num_columns * CELL_BYTES)


def _text_bytes(path: Path, columns: list[str]) -> int:
    """Add up the strings without unpacking them: one that is stored once may stand in every row."""
    import pyarrow as pa
    import pyarrow.compute as compute
    import pyarrow.parquet as parquet

    total = 0
    with parquet.ParquetFile(path, read_dictionary=columns) as file:
        for group in range(file.num_row_groups if columns else 0):
            table = _flat(file.read_row_group(group, columns, use_threads=False))
            coded = (column for column in table.columns if pa.types.is_dictionary(column.type))
            for chunk in (chunk for column in coded for chunk in column.chunks):
                lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
                total += compute.sum(lengths).as_py() or 0
    return total


def _rows(file: Any) -> list[Row]:
    import pyarrow as pa

    rows: list[Row] = []
    for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
        columns = [_cells(column) for column in _flat(pa.table(batch)).columns]
        numbered = enumerate(zip(*columns, strict=True), start=len(rows) + 1)
        rows.extend(Row(number, list(cells)) for number, cells in numbered)
    return rows


def _flat(table: Any) -> Any:
    flatter = table.flatten()
    return table if flatter.schema == table.schema else _flat(flatter)


def _cells(column: Any) -> list[str]:
    import pyarrow as pa

    array = column.combine_chunks()
    if isinstance(array, pa.ExtensionArray) and pa.types.is_nested(array.storage.type):
        array = array.storage  # A tensor of any shape is stored as one list.
    kind = array.type
    if pa.types.is_float32(kind):  # As a double, 0.1 would read 0.10000000149.
        return [Number(s) if s not in (None, "nan") else "" for s in array.cast("str").to_pylist()]
    if pa.types.is_timestamp(kind):  # Python's times end at microseconds.
        array = array.cast(pa.timestamp("us", kind.tz), safe=False)
    is_list = hasattr(array, "value_lengths") and not pa.types.is_map(kind)
    if is_list and (pa.types.is_floating(kind.value_type) or pa.types.is_integer(kind.value_type)):
        numbers = array.flatten().to_numpy(zero_copy_only=False)
        ends = np.cumsum(array.value_lengths().fill_null(0).to_numpy())
        return [Vector.of(part) if len(part) else "" for part in np.split(numbers, ends[:-1])]
    return [tidy(as_cell(value)) for value in array.to_pylist()]
