"""Which columns of people's tables are taken for what, under many headers and languages."""

import warnings

import numpy as np
import pytest

from torchcp.io import read_features, read_sheet, read_texts

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 12
NUMBERS = [str(number) for number in range(1, COUNT + 1)]
DATES = [f"2024-03-{day:02}" for day in range(1, COUNT + 1)]
PEOPLE = ["Ada Byron", "Li Wei", "Sam Okafor"] * 4
MESSAGES = [
    f"My {a} has not {b} yet"
    for a in ("card", "PIN", "refund")
    for b in ("come", "left", "shown", "worked")
]
REPLIES = [f"We are very sorry to hear this from you: {message}" for message in MESSAGES]
JAPANESE = [f"カードがまだ届いていません。{day}日も待ちました" for day in NUMBERS]
VALUES = np.random.default_rng(0).normal(size=(COUNT, 3)).round(3)


@pytest.mark.parametrize(
    "header",
    [
        "Ticket No,Date,Customer,Message",
        "Case #,Opened,Name,What they wrote",
        "Ticketnummer,Datum,Kunde,Nachricht",
        "N° de ticket,Date,Client,Demande",
        "Número de caso,Fecha,Cliente,Consulta",
        "受付番号,日付,顧客,本文",
        "Номер,Дата,Клиент,Сообщение",
        "Tunniste,Päivä,Asiakas,Kuvaus",
        "Ref,Created,Customer ID,customer_message",
    ],
)
@pytest.mark.parametrize("texts", [MESSAGES, JAPANESE])
def test_a_sheet_of_tickets(columns, header, texts):
    sheet = read_sheet(columns(header, NUMBERS, DATES, PEOPLE, texts))
    assert (sheet.ids, sheet.texts) == (NUMBERS, texts)
    assert sheet.columns == {"id": header.split(",")[0], "text": header.split(",")[-1]}


@pytest.mark.parametrize("header", ["Ticket No,Message", "Vorgang,Freitext", "Nr.,Opmerking", None])
def test_a_header_is_no_item_and_an_item_no_header(columns, header):
    assert read_texts(columns(header, NUMBERS, MESSAGES)) == (NUMBERS, MESSAGES)


def test_a_table_without_a_header(columns):
    assert read_texts(columns(None, NUMBERS, DATES, PEOPLE, MESSAGES)) == (NUMBERS, MESSAGES)


def test_a_header_that_only_its_shortness_tells_is_mentioned(columns):
    with pytest.warns(UserWarning, match="line 1 was read as column names"):
        assert read_sheet(columns("Wer,Was", PEOPLE, MESSAGES)).texts == MESSAGES


def test_numbers_beside_the_texts_do_not_make_them_features(columns):
    path = columns("Ticket No,Age,Amount,Stars,Message", NUMBERS, NUMBERS, *VALUES.T[:2], MESSAGES)
    assert read_sheet(path).texts == MESSAGES


@pytest.mark.parametrize("header", ["id,Message,Agent reply", "id,Kundentext,Antwort"])
def test_a_choice_between_texts_is_named_with_the_flag(columns, header):
    path, (_, asked, answered) = columns(header, NUMBERS, MESSAGES, REPLIES), header.split(",")
    with pytest.warns(UserWarning, match=f"'{asked}' .*not '{answered}'.*--text-column"):
        assert read_sheet(path).texts == MESSAGES
    assert read_sheet(path, text_column=answered.upper()).texts == REPLIES


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Ticket No,Date", [DATES]),
        ("id,When", [[f"Monday, March {day}, 2024 10:15 AM" for day in NUMBERS]]),
        ("Ticket No,Date,Customer", [DATES, PEOPLE]),
        ("Tunniste,Päivä,Asiakas", [DATES, PEOPLE]),
        ("Ticket No,Date,Customer No", [DATES, ["1071", "2071"] * 6]),
        ("Ticket No,Date,Message", [DATES, [""] * COUNT]),
        ("id,Contact", [[f"user{n}@example.org" for n in NUMBERS]]),
    ],
)
def test_a_table_without_texts_is_an_error(columns, header, cells):
    with pytest.raises(ValueError, match=f"'{header.split(',')[1]}'.*--text-column"):
        read_sheet(columns(header, NUMBERS, *cells))


def test_an_unknown_column_is_refused_with_those_that_there_are(columns, file):
    with pytest.raises(ValueError, match=r"no column 'Mesage' for --text-column.*'No', 'Message'"):
        read_sheet(columns("No,Message", NUMBERS, MESSAGES), text_column="Mesage")
    with pytest.raises(ValueError, match=r"--text-column .* is no table"):
        read_sheet(file("a dog\n", "texts/a.txt").parent, text_column="Message")


def test_a_blank_message_is_kept_in_its_place_with_a_warning(columns):
    texts = [*MESSAGES[:3], "", *MESSAGES[4:]]
    path = columns("Ticket No,Message", NUMBERS, texts)
    with pytest.warns(UserWarning, match="line 5: the text is empty"):
        assert read_sheet(path).texts == texts
    with pytest.raises(ValueError, match="line 5: the text is empty"):
        read_texts(path)


def test_a_spreadsheets_text_in_tabs_is_a_table(file):
    rows = [("Ticket No", "Message"), *zip(NUMBERS, MESSAGES, strict=True)]
    path = file("\r\n".join(map("\t".join, rows)), "t.txt", "utf-16")
    assert read_texts(path) == (NUMBERS, MESSAGES)
    assert read_sheet(path).ids == NUMBERS


def test_a_choice_between_ids_is_named_with_the_flag(columns):
    orders = [f"A-{number}" for number in NUMBERS]
    path = columns("Ticket No,Order ID,Message", NUMBERS, orders, MESSAGES)
    with pytest.warns(UserWarning, match="'Ticket No' .*not 'Order ID'.*--id-column"):
        assert read_sheet(path).ids == NUMBERS
    assert read_sheet(path, id_column="order id").ids == orders
    assert read_sheet(path, id_column="").ids is None


def test_a_repeated_ticket_number_is_mentioned(columns):
    with pytest.warns(UserWarning, match="'Ticket No' .*line 13.*row number"):
        sheet = read_sheet(columns("Ticket No,Message", [*NUMBERS[:-1], "3"], MESSAGES))
    assert sheet.ids is None


def test_labels_in_the_table_itself(columns):
    few = ["lost", "", "", "late", *[""] * 8]
    path = columns("No,Message,Kategorie,Mood", NUMBERS, MESSAGES, few, ["calm", "cross"] * 6)
    assert read_sheet(path).labels == [label or None for label in few]
    assert read_sheet(path, label_column="Mood").labels == ["calm", "cross"] * 6
    assert read_sheet(path, label_column="").labels is None
    assert read_sheet(columns("text,label", MESSAGES, ["a", "b"] * 6)).labels is None


@pytest.mark.parametrize("name", ["Customer No", "Kundennr.", "N° client", "顧客番号", "Account #"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_serial_number_is_no_feature(columns, name, place):
    serials = [str(number**3) for number in range(COUNT, 0, -1)]
    header, cells = list("abc"), list(VALUES.T)
    header.insert(place, name), cells.insert(place, serials)
    ids, values = read_features(columns(",".join(header), *cells))
    assert (ids, values.tolist()) == (serials, VALUES.tolist())


def test_a_serial_number_under_any_name_is_the_id_or_asked_about(columns):
    with pytest.warns(UserWarning, match="'Asiakas' was taken for the ids.*--id-column"):
        assert read_features(columns("Asiakas,a,b,c", NUMBERS, *VALUES.T)).ids == NUMBERS
    incomes = [str(number**3) for number in range(COUNT, 0, -1)]
    with pytest.warns(UserWarning, match="'Tulot' was taken for a feature.*--id-column"):
        assert read_features(columns("Tulot,a,b,c", incomes, *VALUES.T)).values.shape == (COUNT, 4)


def test_repeated_serial_numbers_are_left_out_and_measures_are_not(columns):
    cells = ["1071", "2071"] * 6, ["1", "2", "3"] * 4, *VALUES.T[:1]
    with pytest.warns(UserWarning, match="'Store No' is left out"):
        sheet = read_sheet(columns("Store No,Floor number,Mach number", *cells))
    assert sheet.columns == {"features": ["Floor number", "Mach number"]}


def test_a_column_that_another_file_shares_is_the_id(columns, file):
    path = columns("a,b,Lot", *VALUES.T[:2], [str(n**3) for n in range(COUNT)])
    sheet = read_sheet(path, beside=[file("Lot,label\n8,good\n", "labels.csv")])
    assert sheet.columns == {"id": "Lot", "features": ["a", "b"]}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("u,v\n(1.5),1.5-\n2,3", [[-1.5, -1.5], [2, 3]]),
        ("u;v\n(1.234,5);1,5-\n2;3 €", [[-1234.5, -1.5], [2, 3]]),
        ('u,v\n"($1,234.50)",-$1.5\n$2,(50%)', [[-1234.5, -1.5], [2, -0.5]]),
    ],
)
def test_an_accountants_numbers(file, text, values):
    assert read_features(file(text)).values.tolist() == values


@pytest.mark.parametrize("word", ["Total", "Grand total:", "Summe", "合計", "Yhteensä", ""])
def test_a_row_of_totals_is_left_out(columns, word):
    values = np.vstack([abs(VALUES), abs(VALUES).sum(axis=0).round(3)])
    with pytest.warns(UserWarning, match="line 14: what seems a total is left out"):
        ids, found = read_features(columns("id,a,b,c", [*NUMBERS, word], *values.T))
    assert (ids, found.tolist()) == (NUMBERS, values[:-1].tolist())


def test_a_last_item_that_is_merely_large_or_called_mean_is_kept(columns):
    values = np.vstack([VALUES[:-1], 100 * abs(VALUES[-1])])
    assert len(read_sheet(columns("id,a,b,c", NUMBERS, *values.T))) == COUNT
    assert len(read_sheet(columns("id,text", NUMBERS, [*MESSAGES[:-1], "Mean"]))) == COUNT


def test_what_is_clustered_beside_other_columns(columns):
    firms = [f"Acme {letter}{letter.lower()}" for letter in "ABCDEFGHIJKL"]
    for header, cells, used in [
        ("id,name", [NUMBERS, firms], {"id": "id", "text": "name"}),
        ("name,sells", [firms, [f"{f[-2:]} hat" for f in firms]], {"id": "name", "text": "sells"}),
        ("Review,Message", [["5", "3"] * 6, MESSAGES], {"text": "Message"}),
        ("text,Paid", [MESSAGES, NUMBERS], {"text": "text"}),
        ("notes,u,v", [MESSAGES[:6] * 2, *VALUES.T[:2]], {"features": ["u", "v"]}),
        ("year,topic", [NUMBERS, VALUES[:, 0]], {"features": ["year", "topic"]}),
    ]:
        with warnings.catch_warnings(action="ignore"):
            assert read_sheet(columns(header, *cells)).columns == used


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "```csv\nid,text\na,A dog\n```\n"),
        ("t.csv", "id,text\na,A dog\0\0\n"),
        ("t.json", '```json\n[{"id": "a", "text": "A dog"}]\n```'),
        ("t.jsonl", '// Exported on Monday\n{"id": "a", "text": "A dog"}\n'),
    ],
)
def test_what_pasting_and_exporting_leave_behind(file, name, text):
    assert read_texts(file(text, name)) == (["a"], ["A dog"])


def test_the_answers_to_a_form(columns):
    question = "What could we do better? Please tell us as much as you like"
    sheet = read_sheet(columns(f"Timestamp,{question}", DATES, MESSAGES))
    assert (sheet.texts, sheet.columns) == (MESSAGES, {"text": question})


def test_the_first_row_of_a_single_column(columns):
    assert read_sheet(columns("Customer comments", MESSAGES)).texts == MESSAGES
    with pytest.warns(UserWarning, match="'Verbatim' was read as a text.*--text-column"):
        assert len(read_sheet(path := columns("Verbatim", MESSAGES))) == COUNT + 1
    assert read_sheet(path, text_column="Verbatim").texts == MESSAGES


def test_a_report_with_a_total_and_a_footnote(columns):
    path = columns("No,Message", [*NUMBERS, "Total", "Do not forward this"], [*MESSAGES, "12", ""])
    with pytest.warns(UserWarning, match="line 15: .*footnote|line 14: .*total"):
        assert read_texts(path) == (NUMBERS, MESSAGES)
