"""Cells that are text to every reader, and remember what their file stored them as."""

import datetime
import json
import math
import re
from decimal import Decimal
from typing import Any

import numpy as np

# A spreadsheet keeps 15 digits, and drops leading zeros and a plus sign.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]\d\d)?", re.ASCII)


class Typed(str):
    """A cell that was no text in its file."""

    __slots__ = ()

    @property
    def value(self) -> Any:
        """What the text spells."""
        return json.loads(self)


class Number(Typed):
    """A number, with a decimal point if any."""

    __slots__ = ()

    @property
    def value(self) -> int | float:
        return int(self) if self.lstrip("-").isdecimal() else float(self)


class Flag(Typed):
    """``True`` or ``False``."""

    __slots__ = ()

    @property
    def value(self) -> bool:
        return self == "True"


class Moment(Typed):
    """A date, perhaps with a time, in ISO 8601."""

    __slots__ = ()

    @property
    def value(self) -> datetime.date:
        kind = datetime.datetime if " " in self else datetime.date
        return kind.fromisoformat(self)


class Vector(Typed):
    """A list of numbers, such as an embedding. Its text only counts them."""

    __slots__ = ("array",)
    array: np.ndarray

    @classmethod
    def of(cls, array: np.ndarray) -> "Vector":
        """Return the cell that holds ``array``."""
        cell = cls(f"[{len(array)} numbers]")
        cell.array = array
        return cell

    @property
    def value(self) -> list[float]:
        return self.array.tolist()


def as_cell(value: Any) -> str:
    """Return the cell for a value from a workbook, JSON or Parquet. A missing one is empty.

    Example:
        >>> as_cell(2.0), as_cell(float("nan")), as_cell(datetime.datetime(2024, 5, 1)).value
        ('2', '', datetime.date(2024, 5, 1))
    """
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return Flag(value)
    if isinstance(value, int | float | Decimal):
        whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**63
        return Number(int(value) if whole else value)
    if isinstance(value, datetime.date):
        return Moment(str(value).removesuffix(" 00:00:00"))
    if isinstance(value, list | dict):
        return _nested(value) if value else ""
    return _from_bytes(value) if isinstance(value, bytes) else str(value)


def as_vector(cell: str) -> np.ndarray | None:
    """Return the list of numbers in a cell, which may be spelt out, or ``None`` if it holds none.

    Example:
        >>> as_vector("[0.5, 2]").tolist(), as_vector("[sic]")
        ([0.5, 2.0], None)
    """
    if isinstance(cell, Vector):
        return cell.array
    if not (cell.startswith("[") and cell.endswith("]")):
        return None
    try:
        array = np.array(cell[1:-1].replace(",", " ").split(), dtype=np.float64)
    except ValueError:
        return None
    return array if len(array) else None


def with_numbers(column: list[str]) -> list[str]:
    """Mark a column of CSV as numbers, provided that a spreadsheet would change none of them."""
    if all(_PLAIN_NUMBER.fullmatch(cell) for cell in column if cell):
        return [cell and Number(cell) for cell in column]
    return column


def _nested(value: list[Any] | dict[str, Any]) -> str:
    if isinstance(value, list) and set(map(type, value)) <= {int, float}:
        try:
            return Vector.of(np.array(value, dtype=np.float64))
        except OverflowError:
            pass
    return Typed(json.dumps(value, ensure_ascii=False, default=as_cell))


def _from_bytes(value: bytes) -> str:
    try:
        return value.decode()  # Some writers of Parquet store their strings so.
    except UnicodeDecodeError:
        return f"[{len(value)} bytes]"
