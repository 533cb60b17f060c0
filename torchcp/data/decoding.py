"""From a file's bytes to its text, whatever saved it."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from torchcp.runtime.file_sizes import MAX_TEXT_BYTES, check_file, check_memory

# What a person would call white space, with the invisible marks that pasting leaves behind.
BLANKS = " \t\n\x0b\x0c\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it begins with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
_SAMPLE = 1 << 18
# Other scripts, read as Western, give runs of accented letters or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\W\d][¡-¬®-³µ-¿ƒ†‡ˆ‰‹›˜][^\W\d]")


def read_text(path: Path, expected: Iterable[str] = ()) -> str:
    """Return a file's text with ``\\n`` for every line end.

    Args:
        path: A file in UTF-8, UTF-16, UTF-32 or a Windows code page.
        expected: Words that the file is likely to hold, which tell code pages apart.
    """
    check_memory(path, 2 * check_file(path, MAX_TEXT_BYTES))
    data = path.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(data)
    if not encoding and b"\0" in data.rstrip(b"\0") and _is_binary(data):
        raise ValueError(f"{path} is not a text file. Save it as CSV or .xlsx.")
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len((data[: error.start].replace(b"\0", b"") + b".").splitlines())
        text = "" if encoding else _from_code_page(path, data, line, expected)
        if not text:
            raise ValueError(
                f"{path}, line {line}: the text is damaged or mixes encodings. Save it as UTF-8."
            ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")


def read_document(path: Path, *, allow_blank: bool = False) -> str:
    """Return a whole file as one text, its lines joined by spaces."""
    if not (text := " ".join(read_text(path).split())) and not allow_blank:
        raise ValueError(f"{path} is empty. Write its text or remove the file.")
    return text


def read_captions(path: Path) -> list[str]:
    """Return the lines of a file, which :func:`read_document` would join."""
    lines = (" ".join(line.split()) for line in read_text(path).splitlines())
    return list(filter(None, lines)) or [read_document(path)]


def folded(word: str) -> str:
    """Return the one spelling of words that differ in case, spacing or Unicode form.

    Example:
        >>> folded(" Sea  ＬＩＯＮ")
        'sea lion'
    """
    return " ".join(unicodedata.normalize("NFKC", word).casefold().split())


def _is_binary(data: bytes) -> bool:
    """Tell a picture or an archive from text that a fixed-width export has padded with zeros."""
    start = data[:_SAMPLE]
    return bool(re.search(rb"[\x01-\x08\x0e-\x19]", start)) or 2 * start.count(0) > len(start)


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4096:2], data[1:4096:2]
    for zeros, other, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 8 * other.count(0) + len(zeros) // 16:
            return name
    return None


def _from_code_page(path: Path, data: bytes, line: int, expected: Iterable[str]) -> str:
    lines = (each for each in data.splitlines() if not each.isascii())
    sample = b"\n".join(islice(lines, 2000))[:_SAMPLE]
    page = _page_that_spells(sample, expected)
    if page is None:
        page = _likeliest_page(sample)
        if page is None:
            return ""
        shown = sample.partition(b"\n")[0].decode(page, "replace")[:60]
        warnings.warn(
            f"{path} is not UTF-8 and was read as {page}, in which line {line} reads {shown!r}. "
            "If that is wrong, save the file as UTF-8.",
            stacklevel=2,
        )
    try:
        return data.decode(page)
    except UnicodeDecodeError:
        return ""


def _page_that_spells(sample: bytes, expected: Iterable[str]) -> str | None:
    def words(text: str) -> set[str]:
        found = re.findall(r"\w+", folded(text))
        return {word for word in found if not word.isascii()}

    wanted = words(" ".join(word for word in expected if not word.isascii()))
    hits = {page: len(wanted & words(sample.decode(page, "replace"))) for page in _CODE_PAGES}
    return max(hits, key=hits.__getitem__) if any(hits.values()) else None


def _likeliest_page(sample: bytes) -> str | None:
    # Statistics go astray on the few accents of a Western file, so it gets the first try.
    western = sample.decode("cp1252", "replace")
    if re.search("Ã[\xa0-\xbf]|â€", western):  # Some of it is UTF-8.
        return None
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return "cp1252"

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else None
