"""What the pages share: cards for items, figures as data, and escaping."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from torchcp import __version__
from torchcp.io.collection.items import Items
from torchcp.report.thumbnails import thumbnail
from torchcp.runtime.files import PathLike, atomic_write

_THUMBNAIL = 160
_STYLE: Any = {
    "axes.prop_cycle": 'cycler(color=["#2563eb", "#ea7317"])',
    "axes.titlesize": 11,
    "font.size": 9.5,
    "svg.fonttype": "none",  # The browser draws the text, in scripts that Matplotlib's font lacks.
    "svg.hashsalt": "torchcp",  # The same page on every run.
}


@dataclass(frozen=True)
class Card:
    """One item on a page: its id, and its picture or its text if there is one."""

    id: str
    image: Path | None
    text: str | None

    @classmethod
    def of(cls, items: Items, row: int) -> "Card":
        """Return the card of ``items[row]``."""
        content = items.contents[row] if items.contents else None
        name = items.ids[row] if items.named else f"row {items.ids[row]}"
        return cls(name, None, content) if isinstance(content, str) else cls(name, content, None)


def draw(plot: Callable[[Any], object], width: float, height: float, columns: int = 1) -> str:
    """Call ``plot`` with new axes, and return the figure as a data address."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(width, height), layout="constrained")
        plot(figure.subplots(1, columns))
        figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
    return _data_address("svg+xml", file)


def write_page(path: PathLike, template: str, **values: Any) -> None:
    """Fill in a template, with every value escaped, and write it atomically."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("torchcp.app.pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"picture": cache(_picture), "number": "{:,}".format}
    page = pages.get_template(template).render(version=__version__, **values)
    with atomic_write(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _picture(path: Path) -> str | None:
    try:
        picture = thumbnail(path, _THUMBNAIL)
    except ValueError:  # An index outlives its images; the card then shows the id alone.
        return None
    picture.save(file := io.BytesIO(), "JPEG", quality=75, optimize=True, comment=b"")
    return _data_address("jpeg", file)


def _data_address(kind: str, file: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
