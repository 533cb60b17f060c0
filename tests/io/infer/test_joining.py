"""Labels, pairs and earlier outputs land on the items that they speak of."""

import csv
import datetime

import numpy as np
import pytest
from openpyxl import Workbook, load_workbook

from torchcp.app.corrections.details import write_details
from torchcp.app.corrections.previous import read_previous
from torchcp.app.corrections.reading import read_corrections
from torchcp.io import (
    read_answers,
    read_labelling,
    read_labels,
    read_pairs,
    read_sheet,
    write_table,
)

pytestmark = pytest.mark.filterwarnings("error")

NUMBERS = [str(number) for number in range(1, 13)]
MESSAGES = [f"Please look into case {letter} for me" for letter in "ABCDEFGHIJKL"]
CLUSTERS = [0, 1, 2] * 4
NAMES = ["cards", "fees", "loans"] * 4
ADDED = {"cluster": CLUSTERS, "name": NAMES, "confidence": [0.5] * 12}


def given(labels):
    return {row: label for row, label in enumerate(labels) if label}


@pytest.fixture
def tickets(columns):
    few = ["cards", *[""] * 11]
    header = "Ticket No,name,Message,Category"
    return read_sheet(columns(header, NUMBERS, ["Ada", "Li"] * 6, MESSAGES, few, name="in.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "Ticket No,Category\n1,a\n3,b\n",
        "Kind of thing,ticket_no\na,1.0\nb,3.0\n",
        "id,label\n1,a\n3,b\n",
        "1,a\n3,b\n",
        "name,Ticket No,Sorted as\nAda,1,a\nAda,3,b\n",
        f"Message,label\n{MESSAGES[2]},b\n{MESSAGES[0]},a\n",
        "row,label\n0,a\n2,b\n",
    ],
)
def test_labels_land_on_their_tickets(columns, file, text):
    sheet = read_sheet(columns("Ticket No,Customer,Message", NUMBERS, ["Ada", "Li"] * 6, MESSAGES))
    path = file(text.replace("name", "Customer"), "labels.csv")
    assert given(read_labels(path, sheet)) == {0: "a", 2: "b"}


def test_a_shared_column_is_the_key_even_beside_ids(columns, file):
    sheet = read_sheet(columns("id,Ticket No,Message", NUMBERS, NUMBERS[::-1], MESSAGES))
    found = read_labelling(file("Ticket No,Topic\n1,a\n", "labels.csv"), sheet)
    assert (given(found.labels), found.columns) == (
        {11: "a"},
        {"id": "Ticket No", "label": "Topic"},
    )
    pairs = read_pairs(file("Ticket No 1,Ticket No 2,link\n1,2,must\n", "pairs.csv"), sheet)
    assert pairs.must_link.tolist() == [[11, 10]]


def test_row_numbers_still_name_items_whose_ids_are_a_guess(columns, file):
    sheet = read_sheet(columns("Ticket No,text", NUMBERS, MESSAGES))
    with pytest.warns(UserWarning, match="by row number"):
        assert read_pairs(file("0,1,must\n", "pairs.csv"), sheet).must_link.tolist() == [[0, 1]]
    with pytest.raises(ValueError, match="line 2: no item has the id '13'"):
        read_pairs(file("1,2,must\n1,13,must\n", "pairs.csv"), sheet)


def test_ticket_numbers_for_items_without_ids_are_mentioned(file):
    with pytest.warns(UserWarning, match="'Ticket No' was read as row numbers from 0"):
        assert read_labels(file("Ticket No,label\n1,a\n"), 3) == [None, "a", None]


@pytest.mark.parametrize(
    ("first", "items"),
    [
        ("T-1O,bird", ["T-10", "T-11", "T-12"]),
        ("99,review", ["10", "11", "12"]),
        ("tim,bird", ["tom", "rex", "ada"]),
        ("lost.jpg,bird", ["a.jpg", "b.jpg", "c.jpg"]),
    ],
)
def test_a_slip_in_the_first_row_is_an_error_like_any_other(file, first, items):
    with pytest.raises(ValueError, match="line 1: no item has the id"):
        read_labels(file(f"{first}\n{items[1]},cat\n{items[2]},dog\n"), items)


def test_a_first_row_that_may_be_either_is_mentioned(file):
    with pytest.warns(UserWarning, match="line 1 was read as column names: 'Foto', 'Tier'"):
        assert read_labels(file("Foto,Tier\nrex,dog\n"), ["tom", "rex"]) == [None, "dog"]


@pytest.mark.parametrize(
    "text", ["id,label\n", "Ticket No,Category\n", "id,label\n1,\n", "label\n"]
)
def test_a_file_without_labels_is_mentioned(tickets, file, text):
    with pytest.warns(UserWarning, match="holds no labels"):
        assert read_labels(file(text), tickets) == [None] * 12


def test_the_input_as_its_own_labels(columns):
    moods = ["calm", "cross", *[""] * 10]
    path = columns("No,Message,Mood,Tone", NUMBERS, MESSAGES, moods, moods[::-1])
    with pytest.raises(ValueError, match=r"'Mood', 'Tone'.*--label-column"):
        read_labels(path, read_sheet(path))
    assert given(read_labels(path, read_sheet(path), label_column="mood")) == {
        0: "calm",
        1: "cross",
    }


def test_a_sheet_of_questions_may_be_partly_filled_in(tickets, columns):
    links = ["y", "", "can’t say", "No", "?"]
    cells = NUMBERS[:5], NUMBERS[5:10], links, MESSAGES[:5], NUMBERS[:5], MESSAGES[5:10]
    path = columns("first,second,link,first_text,round,second_text", *cells)
    assert read_answers(path, tickets) == [(0, 5, True), (2, 7, None), (3, 8, False), (4, 9, None)]
    pairs = read_pairs(path, tickets)
    assert (pairs.must_link.tolist(), pairs.cannot_link.tolist()) == ([[0, 5]], [[3, 8]])


def test_several_files_of_pairs_are_one(file):
    first, second = file("0,1,must\n", "a.csv"), file("1,2,cannot,0.5\n", "b.csv")
    pairs = read_pairs([first, second], 3)
    assert [part.tolist() for part in pairs] == [[[0, 1]], [[1, 2]], [1], [0.5]]
    with pytest.raises(ValueError, match=r"c.csv, line 1: .*line 1 of .*a.csv"):
        read_pairs([first, file("1,0,cannot\n", "c.csv")], 3)


def test_a_workbook_comes_back_with_its_dates_and_numbers(tmp_path):
    book, day = Workbook(), datetime.datetime(2024, 3, 1)
    own = [("Ticket No", "Date", "Zip", "Paid", "Message")]
    own += [(1001 + at, day, "01234", -1.5, f"=Why {text}") for at, text in enumerate(MESSAGES)]
    for row in own:
        book.active.append(row)
        book.active.cell(book.active.max_row, 5).data_type = "s"
    book.save(tmp_path / "in.xlsx")
    write_details(tmp_path / "out.xlsx", read_sheet(tmp_path / "in.xlsx"), ADDED)
    sheet = load_workbook(tmp_path / "out.xlsx").active
    added = [tuple(ADDED), *zip(*ADDED.values(), strict=True)]
    assert list(sheet.values) == [left + right for left, right in zip(own, added, strict=True)]
    assert sheet["E2"].data_type == "s"


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".json", ".jsonl", ".parquet"])
def test_an_output_is_an_input_labels_and_previous(tickets, tmp_path, suffix):
    write_details(out := tmp_path / f"out{suffix}", tickets, ADDED)
    again = read_sheet(out)
    assert (again.table.header, again.ids, again.texts) == (tickets.table.header, NUMBERS, MESSAGES)
    assert read_labels(out, tickets) == read_labels(out, again) == NAMES
    assert read_previous(out, tickets).tolist() == CLUSTERS


def edited(path, changes):
    """Change some cells, and sort the rows as a user would who works through the groups."""
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for (row, column), cell in changes.items():
        rows[row][column] = cell
    rows.sort(key=lambda row: row["name"], reverse=True)
    write_table(
        copy := path.with_stem("edited"), list(rows[0]), [list(row.values()) for row in rows]
    )
    return copy


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {}),
        ({(3, "name"): "new", (4, "name"): "cards", (5, "name"): ""}, {3: "new", 4: "cards"}),
        ({(4, "cluster"): "0", (5, "cluster"): "7"}, {4: "cards", 5: "cluster 7"}),
        (
            {(4, "Category"): "cards", (5, "Category"): "loans", (0, "name"): ""},
            {4: "cards", 5: "loans"},
        ),
        ({(3, "cluster"): "9", (3, "name"): "new"}, {3: "new"}),
        ({(row, "cluster"): "0" for row in (1, 4, 7, 10)}, dict.fromkeys((1, 4, 7, 10), "cards")),
        ({(row, "name"): "" for row in range(3, 12)}, {1: "fees", 2: "loans"}),
    ],
)
def test_whichever_cell_was_corrected_is_a_label_beside_the_users_own(
    tickets, tmp_path, changes, expected
):
    write_details(out := tmp_path / "out.csv", tickets, ADDED)
    labels = read_corrections(edited(out, changes), tickets, out)[0].labels
    assert given(labels) == {0: "cards"} | expected


def test_a_row_that_is_moved_joins_the_surest_members_of_its_new_group(tickets, tmp_path):
    write_details(out := tmp_path / "out.csv", tickets, ADDED | {"confidence": np.arange(12) / 20})
    found, changes = read_corrections(edited(out, {(3, "name"): "fees"}), tickets, out)
    assert given(found.labels) == {0: "cards"} | dict.fromkeys((3, 4, 7, 10), "fees")
    assert np.flatnonzero(changes.changed).tolist() == [3]


def test_a_name_that_overrules_the_users_own_label_is_mentioned(tickets, tmp_path):
    write_details(out := tmp_path / "out.csv", tickets, ADDED)
    with pytest.warns(UserWarning, match="name and column 'Category' disagree on 1 of"):
        found, _ = read_corrections(edited(out, {(0, "name"): "loans"}), tickets, out)
    assert found.labels[0] == "loans"


def test_without_the_original_a_message_names_the_flag(tickets, tmp_path):
    write_details(out := tmp_path / "out.csv", tickets, ADDED)
    path = edited(out, {(3, "cluster"): "1", (4, "cluster"): "7"})
    with pytest.warns(UserWarning, match="on 2 of the rows.*--label-column cluster"):
        assert read_corrections(path, tickets, path)[0].labels == NAMES
    labels = read_labels(path, tickets, label_column="cluster")
    assert labels == [*NAMES[:3], "fees", "cluster 7", *NAMES[5:]]


@pytest.mark.parametrize("header", ["text", "a,b"])
def test_a_sorted_output_without_ids_finds_its_rows(columns, tmp_path, header):
    cells = [MESSAGES] if header == "text" else np.random.default_rng(0).normal(size=(2, 12))
    sheet = read_sheet(columns(header, *cells))
    write_details(out := tmp_path / "out.csv", sheet, ADDED)
    assert "'" not in out.read_text()
    assert read_labels(edited(out, {}), sheet) == NAMES
    assert read_previous(edited(out, {}), sheet).tolist() == CLUSTERS


def test_items_come_and_go_between_runs(file):
    path = file("id,cluster\ngone,4\nb,7\nc,\n")
    assert read_previous(path, ["a", "b", "c"]).tolist() == [-1, 7, -1]
    with pytest.raises(ValueError, match="names none of these items"):
        read_previous(path, ["x", "y", "z"])
    with pytest.raises(ValueError, match="line 2: 'cats' is no cluster's number"):
        read_previous(file("id,cluster\na,cats\n"), ["a"])


@pytest.mark.parametrize("shown", ["1,001", "1.001", "1\xa0001", "1001.0"])
def test_a_number_names_its_item_however_a_spreadsheet_shows_it(file, shown):
    assert read_labels(file(f"id;label\n{shown};a\n"), ["1000", "1001"]) == [None, "a"]


def test_an_output_is_known_with_its_header_in_capitals(tickets, tmp_path):
    write_details(out := tmp_path / "out.csv", tickets, {k.upper(): v for k, v in ADDED.items()})
    assert read_labels(out, tickets) == NAMES


def test_pandas_index_is_not_the_key_beside_a_ticket_number(file):
    path = file(",Ticket No,label\n1,2,a\n2,3,b\n")
    assert given(read_labels(path, NUMBERS)) == {1: "a", 2: "b"}


def test_notes_are_not_taken_for_labels(tickets, file):
    path = file("Ticket,Notes,Bucket\n1,odd,cards\n2,,fees\n9,,cards\n")
    with pytest.warns(UserWarning, match="'Bucket' was taken for the labels"):
        assert given(read_labels(path, tickets)) == {0: "cards", 1: "fees", 8: "cards"}


def test_questions_that_nobody_has_answered_yet(tickets, file):
    assert read_answers(file("a,b,verdict\n1,2,\n3,4,\n5,6,\n"), tickets) == []
