"""JSON and JSON Lines as a table, in the layouts that scripts, pandas and web services write."""

import json
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchcp.io.files.cells import as_cell
from torchcp.io.files.grid import Grid, Row, tidy, trimmed
from torchcp.io.files.limits import check_cells
from torchcp.io.table.columns import VECTOR, is_known_name, may_be_serial_name, plain

LINES = (".jsonl", ".ndjson")

_FEW_COLUMNS = 16


def is_json(path: Path, text: str) -> bool:
    """Tell JSON by the file's name or its first record. Version 0.1.0 wrote CSV under any name."""
    if path.suffix.lower() in (".json", *LINES):
        return bool(text.strip()) and not re.match(r"\w+,", text)
    return bool(re.match(r'[\s\[]*\{\s*"[^"\n]*"\s*:', text))


def json_grid(path: Path, text: str) -> Grid:
    """Read records, rows, columns, or a mapping from ids to any of these."""
    text = re.sub(r"(?m)^[ \t]*(//|#).*", "", text)  # Editors allow comments, and JSON does not.
    try:
        if not _is_lines(path, text):
            document = _parsed(path, text, 0)
            if not isinstance(document, dict) or path.suffix.lower() not in LINES:
                return _from_document(path, document)
            return _from_entries(path, [(1, document)], "line")
        lines = enumerate(text.split("\n"))
        entries = ((at + 1, _parsed(path, line, at)) for at, line in lines if line.strip())
        return _from_entries(path, entries, "line")
    except RecursionError as error:
        raise ValueError(f"{path} is nested too deeply to be a table.") from error


def _is_lines(path: Path, text: str) -> bool:
    """Tell whether the first line is a whole value, and more follows it."""
    first = re.match(r"\s*(.*)\n\s*\S", text)
    try:
        return first is not None and json.loads(first[1]) is not None
    except ValueError:
        return path.suffix.lower() in LINES and first is not None and len(first[1].strip()) > 1


def _parsed(path: Path, text: str, lines_before: int) -> Any:
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        place = f"line {lines_before + error.lineno}, character {error.colno}"
        raise ValueError(f"{path}, {place}: this is not valid JSON. {error.msg}.") from error
    except ValueError as error:
        raise ValueError(f"{path} holds a number of too many digits.") from error


def _from_document(path: Path, document: Any) -> Grid:
    entries = _entries(path, document) if isinstance(document, dict) else document
    if not isinstance(entries, list):
        raise ValueError(f"{path} holds a single value. Write a list of records.")
    return _from_entries(path, enumerate(entries, start=1), "record")


def _entries(path: Path, document: dict[str, Any]) -> list[Any]:
    """Turn an object into a list, of records wherever it names its columns."""
    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    if lists and set(map(plain, lists)) <= {"mustlink", "cannotlink"}:
        return [[*_listed(pair), link] for link, pairs in lists.items() for pair in pairs]
    if {"columns", "data"} <= set(lists):  # pandas' "split".
        columns = list(map(str, lists["columns"]))
        records = [dict(zip(columns, _listed(row), strict=False)) for row in lists["data"]]
        return _indexed(lists.get("index", []), records)
    tables = [key for key, value in lists.items() if value and isinstance(value[0], dict)]
    if tables:  # Records in an envelope, beside a count, a schema or the like.
        longest = max(tables, key=lambda key: len(lists[key]))
        if len(tables) > 1:
            warnings.warn(f"{path} has several lists; {longest!r} was read.", stacklevel=2)
        return lists[longest]
    if lists and (len(lists) < len(document) or _are_columns(path, lists)):
        return _zipped(path, lists)
    if document and all(isinstance(value, dict) for value in document.values()):
        return _from_mappings(document)
    return [{"id": key, "value": value} for key, value in document.items()]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _are_columns(path: Path, lists: dict[str, list[Any]]) -> bool:
    """Tell ``{name: column}`` from ``{id: vector}``."""
    numeric = all(type(cell) in (int, float) for cells in lists.values() for cell in cells[:1])
    if not numeric or any(map(_is_name, list(lists)[:1])):
        return True
    columns = len(lists) <= min(_FEW_COLUMNS, *map(len, lists.values()))
    if columns:
        message = f"{path}: each list was read as a column. If each is an item, write records."
        warnings.warn(message, stacklevel=2)
    return columns


def _zipped(path: Path, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    if len(set(map(len, columns.values()))) > 1:
        lengths = ", ".join(f"{key!r} {len(cells)}" for key, cells in list(columns.items())[:8])
        raise ValueError(f"{path} holds lists of unequal lengths ({lengths}). Write records.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _from_mappings(document: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """Read ``{id: record}``, or pandas' default, ``{name: {index: cell}}``."""
    inner = dict.fromkeys(key for mapping in document.values() for key in mapping)
    if any(map(_is_name, inner)) or not (any(map(_is_name, document)) or "0" in inner):
        return _indexed(list(document), list(document.values()))
    records: dict[str, dict[str, Any]] = {key: {} for key in inner}
    for name, column in document.items():
        for key, cell in column.items():
            records[key][name] = cell
    return _indexed(list(records), list(records.values()))


def _is_name(key: str) -> bool:
    named = is_known_name(key) or plain(key) in VECTOR
    return named or (may_be_serial_name(key) and not re.search(r"\d", key))


def _indexed(index: list[Any], records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Put an index that says more than the row's number in an unnamed first column."""
    if len(index) != len(records) or all(str(key) == str(at) for at, key in enumerate(index)):
        return records
    return [{"": key, **record} for key, record in zip(index, records, strict=True)]


def _from_entries(path: Path, entries: Iterable[tuple[int, Any]], unit: str) -> Grid:
    columns: dict[str, int] = {}
    rows, bare = [], []
    for number, entry in entries:
        if isinstance(entry, list):
            bare.append((number, list(map(as_cell, entry))))
        else:
            fields = _fields(entry, "") if isinstance(entry, dict) else [("value", entry)]
            cells = {columns.setdefault(key, len(columns)): as_cell(cell) for key, cell in fields}
            rows.append(Row(number, [tidy(cells.get(at, "")) for at in range(len(columns))]))
        if bare and rows:
            raise ValueError(
                f"{path}, {unit} {number}: lists and records are mixed. Write one kind."
            )
        if len(rows) % 1024 == 1023:  # Records that each have keys of their own fill a square.
            check_cells(path, len(rows), len(columns))
    if bare:
        return Grid(path, trimmed(bare), unit=unit)
    return Grid(path, rows if columns else [], list(map(tidy, columns)), unit)


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
