"""Choosing a sheet, reading other programs' workbooks, and what can go wrong with one."""

import gc
import re
import tempfile
import zipfile
from datetime import date, datetime

import openpyxl
import pytest

from tests.io.files.books import ADDED, MESSAGES, ROWS, workbook
from torchcp.app.corrections.details import write_details
from torchcp.io import read_sheet, write_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*seems a total")

SUMMARY = [("Metric", "Notes"), ("Solved", "Tickets solved this week"), ("Open", "All the others")]


def save_xlsx(path, **sheets):
    workbook(**sheets).save(path)


def save_xls(path, **sheets):
    xlwt = pytest.importorskip("xlwt")
    book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for at, row in enumerate(rows):
            for column, value in enumerate(row):
                sheet.write(at, column, value, *[day] * isinstance(value, date))
    book.save(path)


def save_ods(path, repeat=1, **sheets):
    def cell(value):
        kind, key = {int: ("float", "value"), date: ("date", "date-value")}.get(
            type(value), ("string", "string-value")
        )
        return (
            f'<table:table-cell office:value-type="{kind}" office:{key}="{value}" '
            f'table:number-columns-repeated="{repeat}"/>'
        )

    def row(values):
        cells = "".join(map(cell, values))
        return f'<table:table-row table:number-rows-repeated="{repeat}">{cells}</table:table-row>'

    tables = "".join(
        f'<table:table table:name="{name}">{"".join(map(row, rows))}</table:table>'
        for name, rows in sheets.items()
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")


SAVERS = {".xlsx": save_xlsx, ".xls": save_xls, ".ods": save_ods}


@pytest.mark.parametrize("suffix", SAVERS)
def test_the_fuller_sheet_is_read_unless_another_is_named(tmp_path, suffix):
    SAVERS[suffix](path := tmp_path / f"t{suffix}", Summary=SUMMARY, Tickets=[(), *ROWS])
    with pytest.warns(UserWarning, match="'Tickets' was read, not 'Summary'.*--sheet"):
        sheet = read_sheet(path)
    assert (sheet.texts, sheet.table.rows[0].cells[:2]) == (MESSAGES, ["1", "2024-03-01"])
    assert len(read_sheet(path, sheet="summary")) == 2
    with pytest.raises(ValueError, match=r"no sheet 'Ticket' .*'Summary', 'Tickets'"):
        read_sheet(path, sheet="Ticket")


def test_a_web_page_that_is_named_as_a_workbook_is_refused(file):
    with pytest.raises(ValueError, match="is a web page"):
        read_sheet(file("<html><table>\n<tr><td>A dog</td></tr>\n</table>", "t.xls"))


def test_only_a_workbook_has_sheets(file):
    with pytest.raises(ValueError, match=r"--sheet .* is no workbook"):
        read_sheet(file("text\na dog\n"), sheet="Tickets")


@pytest.mark.parametrize("suffix", [".xls", ".ods"])
def test_what_cannot_be_kept_is_said_and_what_is_damaged_refused(tmp_path, suffix):
    SAVERS[suffix](path := tmp_path / f"t{suffix}", Tickets=ROWS)
    with pytest.warns(UserWarning, match="no formulas, formats"):
        write_details(out := tmp_path / "out.xlsx", read_sheet(path), ADDED)
    assert openpyxl.load_workbook(out).active["B2"].value == datetime(2024, 3, 1)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match="damaged"):
        read_sheet(path)


@pytest.mark.skipif("sys.platform != 'linux'", reason="only Linux enforces the limit")
def test_a_small_workbook_that_unfolds_to_a_vast_one_is_refused(tmp_path):
    save_ods(tmp_path / "t.ods", repeat=8000, Tickets=[["word"]])
    save_xls(tmp_path / "t.xls", Tickets=[["word"], *[()] * 65_000, [None] * 255 + ["far"]])
    for name in ("t.ods", "t.xls"):
        with pytest.raises(ValueError, match="unfolds past the limit"):
            read_sheet(tmp_path / name)


def test_a_stray_note_is_named_by_its_cell(tmp_path):
    book = workbook(Tickets=ROWS)
    book.active["F44"] = "Ask Legal"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="'Tickets': cell F44 holds 'Ask Legal', in a column that"):
        read_sheet(tmp_path / "t.xlsx")


@pytest.mark.parametrize("repeats", [1, 500])
def test_a_full_disk_is_named_and_leaves_the_old_workbook(tmp_path, repeats):
    """A limit on the size of files fails the same writes, the temporary ones too."""
    resource = pytest.importorskip("resource")
    save_xlsx(path := tmp_path / "t.xlsx", Tickets=ROWS)
    sheet, before = read_sheet(path), path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (
        lambda: write_table(path, ROWS[0], ROWS[1:] * repeats),
        lambda: write_details(path, sheet, ADDED),
    ):
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
        try:
            with pytest.raises(OSError, match="File too large"):
                write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    gc.collect()  # A writer that was left open would complain now.
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]


def test_a_sheet_that_a_full_temporary_folder_cut_short_is_not_written(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    limits, save = resource.getrlimit(resource.RLIMIT_FSIZE), openpyxl.Workbook.save

    def cramped(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            save(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(openpyxl.Workbook, "save", cramped)
    with pytest.raises(OSError, match=re.escape(tempfile.gettempdir())):
        write_table(tmp_path / "t.xlsx", ROWS[0], ROWS[1:3])
    assert list(tmp_path.iterdir()) == []
