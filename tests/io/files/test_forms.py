"""Every reader gives the same result for a table however it was saved."""

import csv
import io
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from torchcp.io import (
    read_features,
    read_labels,
    read_pairs,
    read_texts,
    write_table,
)
from torchcp.io.readers.image_text import read_image_text

pytestmark = pytest.mark.filterwarnings("ignore:.*(is not UTF-8|was read as)")

IDS = ["007", "NA", "café", "=1+1", "b 2"]


def save(
    path,
    rows,
    *,
    encoding="utf-8",
    separator=",",
    decimal=".",
    end="\n",
    header=str,
    pad="",
    title=(),
    gaps=False,
    quoting=csv.QUOTE_MINIMAL,
    margin=0,
    workbook=False,
):
    rows = [[header(name) for name in rows[0]], *rows[1:]] if header else rows[1:]
    rows = [[""] * margin + list(row) + [""] * margin for row in rows]
    if gaps:
        rows = [each for row in rows for each in (row, [], [""] * len(row))]
    rows = [*title, *rows]
    if workbook:
        book = Workbook()
        for line, row in enumerate(rows, start=1):
            for column, value in enumerate(row, start=1):
                cell = book.active.cell(line, column, value)
                cell.data_type = "s" if isinstance(value, str) else "n"
        book.save(path := path.with_suffix(".xlsx"))
        return path

    def spell(cell):
        return pad + (cell if isinstance(cell, str) else str(cell).replace(".", decimal)) + pad

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n", quoting=quoting)
    writer.writerows(map(spell, row) for row in rows)
    path.write_bytes(text.getvalue().replace("\n", end).encode(encoding))
    return path


FORMS = {
    "clean": {},
    "byte-order mark": {"encoding": "utf-8-sig"},
    "UTF-16": {"encoding": "utf-16", "separator": "\t", "end": "\r\n"},
    "UTF-16 without a mark": {"encoding": "utf-16-le"},
    "UTF-16 big-endian": {"encoding": "utf-16-be"},
    "UTF-32": {"encoding": "utf-32"},
    "Windows code page": {"encoding": "cp1252"},
    "semicolons": {"separator": ";"},
    "semicolons and decimal commas": {"separator": ";", "decimal": ","},
    "quoted decimal commas": {"decimal": ","},
    "tabs": {"separator": "\t"},
    "bars": {"separator": "|"},
    "CRLF": {"end": "\r\n"},
    "CR": {"end": "\r"},
    "upper case": {"header": str.upper},
    "stray spaces": {"pad": " "},
    "no-break spaces": {"pad": "\xa0"},
    "title": {"title": [["My table"], []]},
    "title with a comma": {"title": [["Exported on Monday", " by hand"]]},
    "title padded by a spreadsheet": {"title": [["My table", "", ""]]},
    "title and no header": {"title": [["My table"]], "header": None},
    "declared separator": {"title": [["sep=", ""]], "separator": ";"},
    "no header": {"header": None},
    "no header and decimal commas": {"header": None, "separator": ";", "decimal": ","},
    "empty rows": {"gaps": True},
    "empty columns": {"margin": 1},
    "all quoted": {"quoting": csv.QUOTE_ALL},
    "xlsx": {"workbook": True},
    "xlsx with a title": {"workbook": True, "title": [["My table"], []], "margin": 1},
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@every_form
def test_pairs(tmp_path, form):
    rows = [
        ("a", "b", "link", "weight"),
        ("007", "NA", "must", 0.5),
        ("café", "=1+1", "cannot", 1),
        ("b 2", "007", "cannot", 0.25),
    ]
    pairs = read_pairs(save(tmp_path / "t.csv", rows, **form), IDS)
    assert [part.tolist() for part in pairs] == [[[0, 1]], [[2, 3], [4, 0]], [0.5], [1, 0.25]]


@every_form
def test_pairs_of_row_numbers(tmp_path, form):
    rows = [("i", "j", "link"), (1, 0, 1), (1, 2, -1), (3, 1, 1)]
    pairs = read_pairs(save(tmp_path / "t.csv", rows, **form), 4)
    assert (pairs.must_link.tolist(), pairs.cannot_link.tolist()) == ([[1, 0], [3, 1]], [[1, 2]])


@every_form
def test_features(tmp_path, form):
    values = [[0.125, -1.5, 3], [1e-7, 2.25, 4], [1234.5, 0, 5], [1, 2, 3], [-0.5, 7, 8]]
    rows = [("id", "u", "v", "z"), *([name, *row] for name, row in zip(IDS, values, strict=True))]
    features = read_features(save(tmp_path / "t.csv", rows, **form))
    assert (features.ids, features.values.tolist()) == (IDS, values)


@every_form
def test_labels(tmp_path, form):
    rows = [("id", "label"), ("NA", "thé"), ("007", "dog"), ("=1+1", "thé"), ("café", "sea lion")]
    labels = read_labels(save(tmp_path / "t.csv", rows, **form), IDS)
    assert labels == ["dog", "thé", "sea lion", "thé", None]


@every_form
def test_texts(tmp_path, form):
    texts = ["A dog, asleep.", 'She said "no"; he left.', "Two\nlines", "Déjà vu", "-5 degrees"]
    rows = [("id", "text"), *zip(IDS, texts, strict=True)]
    assert read_texts(save(tmp_path / "t.csv", rows, **form)) == (IDS, texts)


@every_form
def test_collection(tmp_path, form):
    images = [tmp_path / name for name in ("é.jpg", "007.png", "007.png")]
    for image in images:
        image.touch()
    texts, labels = ["A dog, asleep.", "A cat.", "Another view"], ["dog", "cat", "cat"]
    rows = [("image", "text", "label"), *zip([p.name for p in images], texts, labels, strict=True)]
    assert read_image_text(save(tmp_path / "t.csv", rows, **form))[:3] == (images, texts, labels)


names = st.text("abcXYZ0189éß ,;\"'=+-@<>._", max_size=8).map(lambda rest: f"{rest}q".strip())
forms = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
        "separator": st.sampled_from(",;\t"),
        "decimal": st.sampled_from(".,"),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "header": st.sampled_from([str, str.upper, str.title]),
        "pad": st.sampled_from(["", " "]),
        "title": st.sampled_from([(), [["A title"]], [["One"], [], ["Two"]]]),
        "gaps": st.booleans(),
        "workbook": st.booleans(),
    }
)
id_lists = st.lists(names, min_size=2, max_size=8, unique=True)


@given(ids=id_lists, form=forms, seed=st.integers(0, 99))
def test_any_mixture_of_forms_reads_back(tmp_path_factory, ids, form, seed):
    ids = list(dict.fromkeys([name.lstrip("' ") for name in ids] + ["007", "NA"]))
    path, random = tmp_path_factory.getbasetemp() / "mixture.csv", np.random.default_rng(seed)
    values = random.normal(size=(len(ids), 3)).round(5)
    rows = [(name, *row) for name, row in zip(ids, values.tolist(), strict=True)]
    features = read_features(save(path, [("id", "u", "v", "z"), *rows], **form))
    assert (features.ids, features.values.tolist()) == (ids, values.tolist())

    chain = [[at, at + 1] for at in range(len(ids) - 1)]
    rows = [(ids[i], ids[j], "ML" if i % 2 else "CL", 0.5) for i, j in chain]
    pairs = read_pairs(save(path, [("a", "b", "link", "weight"), *rows], **form), ids)
    assert (pairs.cannot_link.tolist(), pairs.must_link.tolist()) == (chain[::2], chain[1::2])

    words = [f"word {at % 2}" for at in range(len(ids))]
    rows = list(zip(ids, words, strict=True))
    assert read_labels(save(path, [("id", "label"), *rows[::-1]], **form), ids) == words
    assert read_texts(save(path, [("id", "text"), *rows], **form)) == (ids, words)


@given(ids=id_lists, suffix=st.sampled_from([".csv", ".tsv"]))
def test_what_is_written_reads_back_and_is_no_formula(tmp_path_factory, ids, suffix):
    path = tmp_path_factory.getbasetemp() / f"written{suffix}"
    write_table(path, ["id", "score"], [(name, -1.5) for name in ids])
    assert read_features(path).ids == ids
    rows = list(csv.reader(path.read_text().splitlines(), delimiter=",\t"[suffix == ".tsv"]))
    assert not any(re.match(r"[=+\-@]", row[0]) for row in rows)
    assert {row[1] for row in rows[1:]} == {"-1.5"}


pieces = [*b',;\t\n\n\n" \r', *b"01-.a\xe9\xff\0"]
words = [b"id", b"text", b"label", b"must", b"weight", b"image", b"a.jpg", b"1e999"]
scraps = st.lists(st.sampled_from([bytes([p]) for p in pieces] + words), max_size=30).map(b"".join)


@given(data=st.lists(scraps, min_size=10, max_size=10))
def test_any_bytes_give_a_result_or_a_message_with_the_file(tmp_path_factory, data):
    folder = tmp_path_factory.getbasetemp() / "scraps"
    folder.mkdir(exist_ok=True)
    readers = [read_features, read_texts, read_image_text]
    for items in (3, ["a", "0", "1"]):
        readers += [lambda p, i=items: read_pairs(p, i), lambda p, i=items: read_labels(p, i)]
    messages = []
    for scrap in data:
        (path := folder / "scrap.csv").write_bytes(scrap)
        for reader in readers:
            try:
                with warnings.catch_warnings(action="ignore"):
                    reader(path)
            except ValueError as error:
                messages.append(str(error))
    assert [message for message in messages if "scrap.csv" not in message] == []
