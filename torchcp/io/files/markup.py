"""The text that a cell of HTML shows, as help desks and mail programs export their messages."""

import html
import re
from html.entities import html5
from typing import Any

from torchcp.io.files.limits import MAX_HTML_CHARACTERS, MAX_HTML_DEPTH

_INLINE = "a abbr b code em font i mark s small span strong sub sup u"
_BLOCKS = "blockquote body br center div h1 h2 h3 h4 hr html img li ol p pre table td th tr ul"
_UNSEEN = frozenset(("head", "script", "style", "title"))
_TAG = "|".join(f"{_INLINE} {_BLOCKS}".split())
# A message may speak of "my <div>". Markup starts with a tag, closes one, or breaks a line.
_MARKUP = re.compile(rf"^<(!doctype|{_TAG})([\s/][^>]*)?>|</({_TAG})>|<br ?/?>", re.IGNORECASE)
_ENTITY = re.compile(r"&(#\d{1,7}|#x[\da-fA-F]{1,6}|[a-zA-Z]{2,8});")
_IN_A_WORD = frozenset(_INLINE.split())


def shown_text(cell: str) -> str:
    """Return the words of a cell of HTML, and any other cell with its entities spelt out.

    Example:
        >>> shown_text("<style>p {}</style><p>Fish &amp; <b>ch</b>ips</p><p>Peas</p>")
        'Fish & chips Peas'
        >>> shown_text("1 < 2, isn&#39;t it, <name>?")
        "1 < 2, isn't it, <name>?"
    """
    if "<" not in cell or not _MARKUP.search(cell):
        return _ENTITY.sub(_spelt_out, cell) if "&" in cell else cell
    if len(cell) > MAX_HTML_CHARACTERS:
        raise ValueError(f"its HTML is past the limit of {MAX_HTML_CHARACTERS:,} characters")
    from lxml import etree

    parser = etree.HTMLParser(target=_Words(), encoding="utf-8", huge_tree=True)
    return etree.fromstring(cell.encode(errors="replace"), parser)


def _spelt_out(entity: re.Match[str]) -> str:
    """Take a name only whole: ``unescape`` would find ``&not`` in ``&notes;``."""
    whole = entity[0]
    return html.unescape(whole) if whole[1] == "#" else html5.get(whole[1:], whole)


class _Words:
    """Collects the text as the parser meets it, so that no tree is built."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._depth = self._unseen = 0

    def start(self, tag: str, attributes: Any) -> None:
        self._step(tag, 1)
        if self._depth > MAX_HTML_DEPTH:
            raise ValueError(f"its HTML is nested past the limit of {MAX_HTML_DEPTH:,} tags")

    def end(self, tag: str) -> None:
        self._step(tag, -1)

    def data(self, text: str) -> None:
        if not self._unseen:
            self._pieces.append(text)

    def close(self) -> str:
        return " ".join("".join(self._pieces).split())

    def _step(self, tag: str, step: int) -> None:
        self._depth += step
        self._unseen += step * (tag in _UNSEEN)
        if tag not in _IN_A_WORD:
            self._pieces.append(" ")
