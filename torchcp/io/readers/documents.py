"""Texts outside tables: one per line of a file, or one per file of a folder."""

from pathlib import Path

from torchcp.data.decoding import BLANKS, read_text


def read_lines(path: Path) -> list[str]:
    """Return the lines that hold anything."""
    lines = (line.strip(BLANKS) for line in read_text(path).split("\n"))
    return [line for line in lines if line]


def list_texts(folder: Path) -> list[str]:
    """Return the sorted relative paths of the text files under a folder, hidden ones aside."""
    found = (path.relative_to(folder) for path in folder.rglob("*[tT][xX][tT]") if path.is_file())
    hidden = (".", "__MACOSX")
    return sorted(p.as_posix() for p in found if not any(s.startswith(hidden) for s in p.parts))
