"""Choosing a sheet, reading other programs' workbooks, and giving a workbook back whole."""

import zipfile
from datetime import date, datetime

import openpyxl
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font
from openpyxl.worksheet.table import Table
from python_calamine import CalamineWorkbook

from torchcp.app.corrections.details import write_details
from torchcp.app.corrections.previous import read_previous
from torchcp.io import read_labels, read_sheet, write_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*seems a total")

MESSAGES = [f"Please look into case {letter} for me" for letter in "ABCDEFGHIJKL"]
ROWS = [("Ticket No", "Opened", "Message")]
ROWS += [(at + 1, date(2024, 3, at + 1), text) for at, text in enumerate(MESSAGES)]
SUMMARY = [("Metric", "Notes"), ("Solved", "Tickets solved this week"), ("Open", "All the others")]
ADDED = {"cluster": [0, 1] * 6, "name": ["=1+1", "a <b> & c"] * 6, "confidence": [0.5] * 12}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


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


@pytest.fixture
def styled(tmp_path):
    """A title, a formula with its value, a filter, a total and a chart, beside a larger sheet."""
    rows = [("March",), (), *((None, *row) for row in ROWS), (None, "Total", 12)]
    book = workbook(Archive=ROWS * 3, Tickets=rows)
    sheet = book["Tickets"]
    sheet["E3"], sheet["E4"], sheet["E3"].font = "Twice", "=B4*2", Font(bold=True)
    sheet["B4"].number_format, sheet.auto_filter.ref = "0.0", "B3:E15"
    (chart := BarChart()).add_data(Reference(sheet, 2, 4, 2, 15))
    sheet.add_chart(chart, "L2")
    book.save(plain := tmp_path / "plain.xlsx")
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "in.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</f><v></v>", b"</f><v>2</v>"))
    with pytest.warns(UserWarning, match="total"):
        return read_sheet(tmp_path / "in.xlsx", sheet="Tickets")


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_a_workbook_comes_back_with_three_more_columns(styled, tmp_path):
    before = parts(styled.path)
    styled.path.write_text("The user has since saved something else here.")
    write_details(out := tmp_path / "out.xlsx", styled, ADDED)
    changed = [name for name, data in parts(out).items() if data != before.pop(name)]
    assert (changed, before) == (["xl/worksheets/sheet2.xml"], {})

    sheet = openpyxl.load_workbook(out)["Tickets"]
    assert [cell.value for cell in sheet[3][4:]] == ["Twice", *ADDED]
    assert [cell.value for cell in sheet[4][4:]] == ["=B4*2", 0, "=1+1", 0.5]
    assert (sheet["G4"].data_type, sheet["G3"].font.b, sheet["G16"].value) == ("s", True, None)
    assert (sheet["B4"].number_format, sheet.auto_filter.ref) == ("0.0", "B3:H15")
    values = CalamineWorkbook.from_path(out).get_sheet_by_name("Tickets").to_python()
    assert values[3][4:] == [2, 0, "=1+1", 0.5]
    assert read_labels(out, styled) == ADDED["name"]
    assert read_previous(out, styled).tolist() == ADDED["cluster"]


def test_a_second_run_writes_over_the_columns_of_the_first(styled, tmp_path):
    write_details(out := tmp_path / "out.xlsx", styled, ADDED)
    added = ADDED | {"name": [None] + ["new"] * 11}
    write_details(again := tmp_path / "again.xlsx", read_sheet(out, sheet="Tickets"), added)
    sheet = openpyxl.load_workbook(again)["Tickets"]
    assert (sheet.max_column, [cell.value for cell in sheet["G"][3:15]]) == (8, added["name"])


def test_a_formatted_table_takes_the_columns_in_or_says_why_not(tmp_path):
    def extended(second):
        book = workbook(Tickets=[("Ticket No", second, "Message"), *ROWS[1:]])
        book.active.add_table(Table(displayName="Tickets", ref="A1:C13"))
        book.save(tmp_path / "in.xlsx")
        write_details(tmp_path / "out.xlsx", read_sheet(tmp_path / "in.xlsx"), ADDED)
        sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
        table = sheet.tables["Tickets"]
        assert table.column_names == [cell.value for cell in sheet[table.ref][0]]
        return table.ref

    assert extended("Opened") == "A1:F13"
    with pytest.warns(UserWarning, match="'Tickets' has a column 'name'.*before you sort"):
        assert extended("name") == "A1:C13"


def test_characters_that_xml_forbids_leave_a_workbook_that_opens(tmp_path):
    odd, shown = "a\uffff\ufffe\x01b", "a\ufffd\ufffd\ufffdb"
    write_table(path := tmp_path / "t.xlsx", ["text"], [[odd], ["A dog"]])
    write_details(out := tmp_path / "out.xlsx", read_sheet(path), {"name": [odd, "dog"]})
    assert list(openpyxl.load_workbook(out).active.values)[1] == (shown, shown)
