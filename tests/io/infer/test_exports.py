"""Tables in the layouts of help desks, mail programs and survey tools."""

import json

import pytest

from torchcp.app.corrections.details import write_details
from torchcp.io import read_labels, read_pairs, read_sheet, read_texts
from torchcp.io.files import limits

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*(the text is empty|left out of the features)"
)

THINGS = ("card", "PIN", "refund", "parcel", "invoice", "password")
MESSAGES = [f"My {a} has not {b}" for a in THINGS for b in ("come", "left", "shown", "worked")]
COUNT = len(MESSAGES)
NUMBERS = [str(number) for number in range(1, COUNT + 1)]
DATES = [f"2024-03-{day:02} 10:00" for day in range(1, COUNT + 1)]
DETAILS = [f"It is {day} days since I first wrote to you" for day in NUMBERS]
PHRASES = ["See the subject, and thanks a lot for all your help", "Sent from my new phone"] * 12
ADDED = {"cluster": [0, 1] * 12, "name": ["a", "b"] * 12, "confidence": [0.5] * COUNT}


@pytest.mark.parametrize(
    "page",
    [
        '<div dir="ltr"><div class="gmail_default" style="font-size:11pt">{}</div></div>',
        "<html><head><title>Mail</title><style>p {{margin: 0 1px}}</style></head><body>{}</body>",
        '<table width="100%"><tr><td>{}</td><td>&nbsp;</td></tr></table><!-- 1 2 3 -->',
        "<?xml version='1.0' encoding='latin-1'?><P>{}<o:p></o:p></P><script>go(1)</script>",
        '<img src="data:image/png;base64,' + "A1" * 20_000 + '">{}<br>',
    ],
    ids=range(5),
)
def test_html_is_read_as_its_text_and_written_back_as_it_was(columns, tmp_path, page):
    texts = [f"{message} café" for message in MESSAGES]
    cells = list(map(page.format, texts))
    sheet = read_sheet(columns("Ticket No,Opened,Inhoud", NUMBERS, DATES, cells))
    assert sheet.texts == texts
    write_details(out := tmp_path / "out.json", sheet, ADDED)
    assert [row["Inhoud"] for row in json.loads(out.read_text(encoding="utf-8"))] == cells


def test_angle_brackets_in_plain_text_are_no_html(columns):
    texts = [
        "Write to <ada@example.org> today",
        "if a<b and c>d",
        "My <div> is\nnot shown",
        "R&D; AT&T",
        "<i need a new card",
        "See bills&notes; both are wrong",
    ]
    assert read_texts(columns("text", texts)).texts == texts


@pytest.mark.parametrize(
    "cell",
    ["<b>" * (limits.MAX_HTML_DEPTH + 1), "<p>" + "a" * limits.MAX_HTML_CHARACTERS],
    ids=["deep", "long"],
)
def test_html_past_a_limit_is_refused_by_its_line(columns, cell):
    with pytest.raises(ValueError, match=r"line 3: its HTML is .*past the limit"):
        read_texts(columns("id,text", "12", ["A dog", cell]))


@pytest.mark.parametrize(
    "header",
    ["Subject,Description", "Betreff,Nachricht", "Ticket title,What they wrote", "件名,本文"],
)
def test_a_subject_and_a_body_are_joined(columns, header):
    sheet = read_sheet(columns(f"id,{header}", NUMBERS, MESSAGES, DETAILS))
    assert sheet.texts == [f"{a}\n{b}" for a, b in zip(MESSAGES, DETAILS, strict=True)]
    assert sheet.columns["text"] == header.split(",")


def test_set_phrases_are_left_out_unless_their_column_is_named(columns):
    path = columns(
        "id,Subject,Description", NUMBERS, MESSAGES, [f"{DETAILS[0]}\n\n{PHRASES[1]}", *PHRASES[1:]]
    )
    assert read_texts(path).texts == [f"{MESSAGES[0]}\n{DETAILS[0]}", *MESSAGES[1:]]
    named = read_texts(path, text_column=["Description", "Subject"])
    assert named.texts[1] == f"{PHRASES[1]}\n{MESSAGES[1]}"


def test_a_job_title_and_a_form_of_address_are_no_subjects(columns):
    cells = ["Mr", "Ms"] * 12, [f"Clerk {letter}{letter}" for letter in "ABCDEFGHIJKLMNOPQRSTUVWX"]
    assert read_texts(columns("Title,Job title,Message", *cells, MESSAGES)).texts == MESSAGES


@pytest.mark.parametrize("answered", [COUNT, COUNT // 3])
def test_free_text_wins_over_longer_choices_and_over_ratings(columns, answered):
    texts = MESSAGES[:answered] + [""] * (COUNT - answered)
    ratings = [list("123" * 8)] * (3 * (answered == COUNT))
    header = ["Timestamp", *"abc"[: len(ratings)], "How did you hear of us?", "Anything else?"]
    with pytest.warns(UserWarning, match="'Anything else.' was taken.*--text-column"):
        assert read_sheet(columns(",".join(header), DATES, *ratings, PHRASES, texts)).texts == texts


def test_a_surveys_answers_are_the_texts_and_not_its_questions(columns):
    with pytest.warns(UserWarning, match="'Answer' was taken"):
        assert read_sheet(columns("Question,Answer", PHRASES, MESSAGES)).texts == MESSAGES
    people = [f"Ada {letter}{letter}" for letter in "abcdefghijklmnopqrstuvwx"]
    assert read_sheet(columns("id,Who,Response", NUMBERS, people, MESSAGES)).texts == MESSAGES


def test_columns_of_one_name_are_told_apart_and_all_come_back(columns, tmp_path):
    header = "id,Summary,Labels,Labels,Description,Comment,Comment"
    blank = [""] * COUNT
    path = columns(
        header, NUMBERS, MESSAGES, "a" * COUNT, blank, blank, blank, [DETAILS[0], *blank[1:]]
    )
    sheet = read_sheet(path)
    assert sheet.texts == MESSAGES
    assert read_sheet(path, text_column=["Summary", "Comment"]).columns["text"] == [
        "Summary",
        "Comment",
        "Comment (2)",
    ]
    write_details(out := tmp_path / "out.csv", sheet, ADDED)
    assert out.read_text().startswith(f"{header},cluster,name,confidence\n")
    assert read_labels(out, sheet) == ADDED["name"]


@pytest.mark.parametrize(
    "further",
    [
        [("Start Date", "Response ID", "Why?"), ('{"Id":"date"}', '{"Id":"_id"}', '{"Id":"Q2"}')],
        [("", "", "Open-Ended Response")],
    ],
)
def test_further_header_rows_are_no_items(columns, further):
    rows = [*further, *zip(DATES, (f"R_{n}f" for n in NUMBERS), MESSAGES, strict=True)]
    with pytest.warns(UserWarning, match="was read as column names"):
        sheet = read_sheet(columns("StartDate,ResponseId,Q2", *zip(*rows, strict=True)))
    assert sheet.texts == MESSAGES


def test_a_row_of_units_is_no_item(columns):
    with pytest.warns(UserWarning, match="line 2 was read as column names"):
        sheet = read_sheet(columns("mass,length", ["kg", *NUMBERS], ["cm", *NUMBERS]), id_column="")
    assert len(sheet) == COUNT


def test_a_first_item_with_an_odd_id_or_without_a_date_is_kept(columns):
    assert read_texts(columns("id,text", ["first", *NUMBERS[1:]], MESSAGES)).texts == MESSAGES
    assert (
        read_texts(columns("id,Date,text", NUMBERS, ["", *DATES[1:]], MESSAGES)).texts == MESSAGES
    )
    path = columns("text,Opened,Closed", MESSAGES, ["", *DATES[1:]], ["", *DATES[1:]])
    assert read_texts(path).texts == MESSAGES


def test_a_first_pair_whose_ids_alone_have_no_digits_is_kept(columns):
    ids = ["cover.jpg", "back.jpg", *(f"{number}.jpg" for number in range(20))]
    pairs = read_pairs(columns("first,second,link", ids[::2], ids[1::2], ["must"] * 11), ids)
    assert pairs.must_link.tolist() == [[at, at + 1] for at in range(0, 22, 2)]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("cluster,name,mass", [[0, 1] * 12, ["Hyades", "Pleiades"] * 12, [0.5] * COUNT]),
        ("cluster,name,confidence", [[0, 1] * 12, [f"star {n}" for n in NUMBERS], [0.5] * COUNT]),
        ("cluster,name,confidence", [[0, 1] * 12, ["a", "b"] * 12, [40, 95] * 12]),
    ],
)
def test_own_columns_that_are_named_as_results_come_back(columns, tmp_path, header, cells):
    sheet = read_sheet(columns(f"id,{header},lum", NUMBERS, *cells, [1.5] * COUNT))
    write_details(out := tmp_path / "out.json", sheet, ADDED)
    rows = json.loads(out.read_text())
    assert [[row[f"{name} (input)"] for row in rows] for name in ("cluster", "name")] == cells[:2]
    assert len(rows[0]) == 8
    assert read_labels(out, sheet) == ADDED["name"]
