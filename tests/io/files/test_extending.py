"""Giving a workbook back whole, with results that can be seen, as LibreOffice confirms."""

import shutil
import subprocess
import warnings
from typing import NamedTuple

import openpyxl
import pytest
from lxml import etree
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font
from openpyxl.worksheet.table import Table, TableFormula
from python_calamine import CalamineWorkbook

from tests.io.files.books import ADDED, ROWS, parts, rewrite, workbook
from torchcp.app.corrections.details import write_details
from torchcp.app.corrections.previous import read_previous
from torchcp.io import read_labels, read_sheet, write_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*seems a total")

ODD = ADDED | {"name": [" spaced ", "a_x0041_b", "_x000D_", "a\uffff\ufffe\x01b"] * 3}
EARLIER = [(*ROWS[0], *ADDED), *((*row, 7, "old", 0.9) for row in ROWS[1:])]
MAIN = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
CHAIN_TYPE = b"application/vnd.openxmlformats-officedocument.spreadsheetml.calcChain+xml"
CHAIN_LINK = b"http://schemas.openxmlformats.org/officeDocument/2006/relationships/calcChain"
TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
CASES = {}


def case(rows=ROWS, added=ADDED, replacements=(), parts=()):
    """Register a way to prepare the sheet ``Tickets``."""

    def register(prepare):
        CASES[prepare.__name__] = prepare, rows, added, dict(replacements), parts

    return register


@case(
    [("March",), (), *((None, *row) for row in ROWS), (None, "Total", 12)],
    replacements={b"</f><v></v>": b"</f><v>2</v>"},
)
def styled(sheet):
    """A title, a formula with its value, a filter, a total and a chart."""
    sheet["E3"], sheet["E4"], sheet["E3"].font = "Twice", "=B4*2", Font(bold=True)
    sheet["B4"].number_format, sheet.auto_filter.ref, sheet.print_area = "0.0", "B3:E15", "A1:E16"
    (chart := BarChart()).add_data(Reference(sheet, 2, 4, 2, 15))
    sheet.add_chart(chart, "L2")


@case()
def formatted_table(sheet):
    sheet.add_table(Table(displayName="Tickets", ref="A1:C13"))


@case([("Ticket No", "name", "Message"), *ROWS[1:]])
def formatted_table_with_a_name(sheet):
    sheet.add_table(Table(displayName="Tickets", ref="A1:C13"))


@case([("Ticket No", "name", "Message"), *ROWS[1:]])
def own_name(sheet):
    sheet.print_area = "A1:B13"


@case()
def merged_last_column(sheet):
    for row in range(1, 14):
        sheet.merge_cells(f"C{row}:{'F' if row == 5 else 'D'}{row}")


@case()
def hidden_next_columns(sheet):
    sheet.column_dimensions.group("D", "XFD", hidden=True)


@case([(None, None, None, None, "Draft"), *ROWS])
def hidden_note(sheet):
    sheet.column_dimensions["E"].hidden = True


@case(replacements={b'width="0.5"': b'width="0"'})
def narrow_and_blanked(sheet):
    sheet.column_dimensions["E"].width = 0.5
    for cell in sheet["D"]:
        cell.number_format = ";;;"


@case(added=ODD)
def odd_names(_):
    pass


@case(EARLIER, ADDED | {"name": [None] + ["new"] * 11})
def second_run(sheet):
    sheet.merge_cells("E3:E4")
    sheet.column_dimensions["F"].hidden = True


@case(
    [*EARLIER, (), (None, None, None, None, None, "=3")],
    replacements={
        b"<f>1</f><v></v>": b'<f t="shared" ref="F2:F15" si="0">A2/20</f><v>0.05</v>',
        b"<f>2</f><v></v>": b'<f t="shared" si="0"/><v>0.1</v>',
        b"<f>3</f><v></v>": b'<f t="shared" si="0"/>',
        b"</Types>": b'<Override PartName="/xl/calcChain.xml" ContentType="%s"/></Types>'
        % CHAIN_TYPE,
        b'Target="styles.xml" Id="rId3"/>': b'Target="styles.xml" Id="rId3"/>'
        b'<Relationship Type="%s" Target="calcChain.xml" Id="chain"/>' % CHAIN_LINK,
        b'<calcPr calcId="124519" fullCalcOnLoad="1"/>': b"",
    },
    parts={"xl/calcChain.xml": b'<calcChain xmlns="%s"><c r="F2" i="2"/></calcChain>' % MAIN},
)
def formulas_in_results(sheet):
    for row in range(2, 14):
        sheet[f"F{row}"] = "=1" if row == 2 else "=2"
    sheet.add_table(table := Table(displayName="Tickets", ref="A1:F13"))
    table._initialise_columns()
    for column, name in zip(table.tableColumns, EARLIER[0], strict=True):
        column.name = name
    table.tableColumns[-1].calculatedColumnFormula = TableFormula(attr_text="A2/20")


class Patched(NamedTuple):
    source: object
    before: dict
    path: object
    warned: list

    @property
    def sheet(self):
        return openpyxl.load_workbook(self.path)["Tickets"]


@pytest.fixture(scope="module")
def patched(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("books"), {}
    for name, (prepare, rows, added, replacements, more) in CASES.items():
        book = workbook(Archive=ROWS * 3, Tickets=rows)
        prepare(book["Tickets"])
        book.save(path := folder / "in.xlsx")
        rewrite(path, replacements, more)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            source, before = read_sheet(path, sheet="Tickets"), parts(path)
            path.write_text("The user has since saved something else here.")
            write_details(out := folder / f"{name}.xlsx", source, added)
        found[name] = Patched(source, before, out, [str(each.message) for each in warned])
    return found


@pytest.fixture(scope="module")
def converted(patched, tmp_path_factory):
    """The folder of every patched workbook as LibreOffice saves it, in one file of XML each."""
    if not (program := shutil.which("soffice")):
        pytest.skip("needs LibreOffice: apt install libreoffice-calc")
    folder = tmp_path_factory.mktemp("converted")
    options = [f"-env:UserInstallation={folder.as_uri()}/profile", "--convert-to", "fods"]
    paths = [each.path for each in patched.values()]
    subprocess.run([program, *options, "--outdir", folder, *paths], check=True, timeout=300)
    return folder


def visible_columns(path):
    """Return the first columns of ``Tickets`` that are shown, as the texts that can be seen."""

    def unfolded(elements, what):
        counts = ((x, int(x.get(f"{TABLE}number-{what}-repeated", 1))) for x in elements)
        return [x for x, count in counts for _ in range(min(count, 20))]

    def shown(cell):
        for space in cell.iter("{*}s"):
            space.text = " "
        return "" if "covered" in cell.tag else "".join(cell.xpath("*[local-name()='p']//text()"))

    table = etree.parse(path).find(f".//{TABLE}table[@{TABLE}name='Tickets']")
    etree.strip_elements(table, "{*}frame")  # A chart has a table of its own.
    rows = [unfolded(row, "columns") for row in unfolded(table.iter(f"{TABLE}table-row"), "rows")]
    return [
        [shown(row[at]) if at < len(row) else "" for row in rows]
        for at, column in enumerate(unfolded(table.iter(f"{TABLE}table-column"), "columns"))
        if column.get(f"{TABLE}visibility", "visible") == "visible"
    ]


@pytest.mark.parametrize("name", CASES)
def test_libreoffice_shows_the_three_columns(converted, patched, name):
    top = patched[name].source.table.header_row.line - 1
    shown = [column[top : top + 13] for column in visible_columns(converted / f"{name}.fods")]
    for title, values in CASES[name][2].items():
        texts = ["" if x is None else str(x) for x in values]
        assert [title, *(x.replace("\uffff\ufffe\x01", "\ufffd" * 3) for x in texts)] in shown


@pytest.mark.parametrize("name", CASES)
def test_the_results_read_back(patched, name):
    source, _, path, _ = patched[name]
    assert read_previous(path, source).tolist() == ADDED["cluster"]


def test_a_workbook_comes_back_with_three_more_columns(patched):
    source, before, out, _ = patched["styled"]
    after = parts(out)
    assert after.keys() == before.keys()
    changed = {name for name in after if after[name] != before[name]}
    assert changed == {"xl/workbook.xml", "xl/worksheets/sheet2.xml"}

    sheet = patched["styled"].sheet
    assert [cell.value for cell in sheet[3][4:]] == ["Twice", *ADDED]
    assert [cell.value for cell in sheet[4][4:]] == ["=B4*2", 0, "=1+1", 0.5]
    assert (sheet["G4"].data_type, sheet["G3"].font.b, sheet["G16"].value) == ("s", True, None)
    assert (sheet["B4"].number_format, sheet.auto_filter.ref) == ("0.0", "B3:H15")
    ranges = [x.text for x in etree.fromstring(after["xl/workbook.xml"]).iter("{*}definedName")]
    assert ranges == ["'Tickets'!$B$3:$H$15", "'Tickets'!$A$1:$H$16"]
    values = CalamineWorkbook.from_path(out).get_sheet_by_name("Tickets").to_python()
    assert values[3][4:] == [2, 0, "=1+1", 0.5]
    assert read_labels(out, source) == ADDED["name"]


def test_a_second_run_writes_over_the_columns_of_the_first(patched, tmp_path):
    added = CASES["second_run"][2]
    write_details(
        out := tmp_path / "again.xlsx", read_sheet(patched["styled"].path, sheet="Tickets"), added
    )
    sheet = openpyxl.load_workbook(out)["Tickets"]
    assert (sheet.max_column, [cell.value for cell in sheet["G"][3:15]]) == (8, added["name"])
    assert b"mergeCell" not in parts(patched["second_run"].path)["xl/worksheets/sheet2.xml"]


def test_a_formatted_table_takes_the_columns_in_or_says_why_not(patched):
    for name, ref in [("formatted_table", "A1:F13"), ("formatted_table_with_a_name", "A1:C13")]:
        sheet = patched[name].sheet
        table = sheet.tables["Tickets"]
        assert (table.ref, table.autoFilter.ref) == (ref, ref)
        assert table.column_names == [cell.value for cell in sheet[ref][0]]
    (warning,) = patched["formatted_table_with_a_name"].warned
    assert "'Tickets' has a column 'name'" in warning
    assert patched["formatted_table"].warned == []


def test_what_the_user_merged_hid_or_kept_from_print_stays_so(patched):
    def spans(name):
        columns = patched[name].sheet.column_dimensions.values()
        return [(each.min, each.max, each.hidden) for each in columns]

    merged = patched["merged_last_column"].sheet
    assert (len(merged.merged_cells.ranges), merged["G1"].value) == (13, "cluster")
    assert spans("hidden_next_columns") == [*((x, x, False) for x in (4, 5, 6)), (7, 16384, True)]
    assert spans("hidden_note") == [(5, 5, True), *((x, x, False) for x in (6, 7, 8))]
    assert patched["own_name"].sheet.print_area == "'Tickets'!$A$1:$B$13"


def test_a_replaced_formula_leaves_nothing_that_refers_to_it(patched):
    _, before, out, _ = patched["formulas_in_results"]
    for word in (b"calcChain", b"calculatedColumnFormula", b't="shared"'):
        assert any(word in data for data in before.values())
        assert not any(word in data for data in parts(out).values())
    assert patched["formulas_in_results"].sheet["F15"].value == "=A15/20"
    assert b'<calcPr fullCalcOnLoad="1"/>' in parts(out)["xl/workbook.xml"]


def test_a_sheet_without_room_is_refused(tmp_path):
    book = workbook(Tickets=ROWS)
    book.save(path := tmp_path / "in.xlsx")
    merge = b'<mergeCells><mergeCell ref="C5:XFD5"/></mergeCells>'
    rewrite(path, {b"</sheetData>": b"</sheetData>" + merge})
    with pytest.raises(ValueError, match="no free column"):
        write_details(tmp_path / "out.xlsx", read_sheet(path), ADDED)


def test_odd_texts_are_written_as_they_are(patched, tmp_path):
    shown = [" spaced ", "a_x0041_b", "_x000D_", "a\ufffd\ufffd\ufffdb"]
    write_table(new := tmp_path / "t.xlsx", ["text"], [[name] for name in ODD["name"]])
    for path, sheet, at in [(new, "Sheet", 0), (patched["odd_names"].path, "Tickets", 4)]:
        rows = CalamineWorkbook.from_path(path).get_sheet_by_name(sheet).to_python()
        assert [row[at] for row in rows[1:5]] == shown
    assert read_sheet(new, text_column="text").texts[:4] == [text.strip() for text in shown]
