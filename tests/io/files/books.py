"""A small table of tickets, and the means to make workbooks of it as other programs write them."""

import zipfile
from datetime import date

import openpyxl

MESSAGES = [f"Please look into case {letter} for me" for letter in "ABCDEFGHIJKL"]
ROWS = [("Ticket No", "Opened", "Message")]
ROWS += [(at + 1, date(2024, 3, at + 1), text) for at, text in enumerate(MESSAGES)]
ADDED = {"cluster": [0, 1] * 6, "name": ["=1+1", "a <b> & c"] * 6, "confidence": [0.5] * 12}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, replacements, added=()):
    """Replace bytes in a workbook's parts, and add parts, for what openpyxl does not write."""
    found = parts(path) | dict(added)
    for old, new in replacements.items():
        assert any(old in data for data in found.values()), old
        found = {name: data.replace(old, new) for name, data in found.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in found.items():
            archive.writestr(name, data)
