import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.app.review.reviews import CLASSES, features, rows_of, same_class
from tests.encoders.tiny import save_clip, save_pictures
from torchcp.app.cli.main import main
from torchcp.io import write_table


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", features(3.5))


@pytest.fixture
def run(capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def fill_in(name, links):
    """Type into the first cells of the link column, and return those rows' pairs."""
    book, pairs = openpyxl.load_workbook(name), []
    for (first, second, link, *_), typed in zip(book.active.iter_rows(2), links, strict=False):
        pairs.append((first.value, second.value))
        link.value = typed or ("Yes" if same_class(*map(int, pairs[-1])) else "no")
    book.save(name)
    return {frozenset(pair) for pair in pairs}


def test_sheets_that_are_partly_filled_in_guide_ask_and_cluster(run):
    def score(flags=""):
        summary = run(f"cluster x.npy --out out.csv {flags}")
        clusters = [row["cluster"] for row in rows_of(Path("out.csv"))]
        return adjusted_rand_score(CLASSES, clusters), summary

    assert run("ask x.npy -n 40 --out one.xlsx")["questions"] == 40
    first = fill_in("one.xlsx", ["?"] * 3 + [None] * 30)
    run("ask x.npy -n 40 --out two.xlsx --constraints one.xlsx")
    second = fill_in("two.xlsx", [None] * 40)
    assert not first & second
    after, summary = score("--constraints one.xlsx --constraints two.xlsx")
    assert summary["must_links"] + summary["cannot_links"] == 70
    assert after > score()[0]


def test_answers_are_not_overwritten_and_a_disagreement_names_both_files(run, capsys):
    for name, link in (("one.xlsx", "yes"), ("two.xlsx", "no")):
        for _ in range(2):
            run(f"ask x.npy -n 5 --out {name}")
        fill_in(name, [link])
    assert main(["ask", "x.npy", "--out", "one.xlsx"]) == 1
    assert "one.xlsx holds answers" in capsys.readouterr().err
    line = "ask x.npy --out three.xlsx --constraints one.xlsx --constraints two.xlsx"
    assert main(line.split()) == 1
    assert re.search(r"two\.xlsx.*both a must-link.*one\.xlsx", capsys.readouterr().err)


def test_the_sheet_shows_the_texts_as_text_or_the_paths(run, tmp_path):
    encoder = save_clip(tmp_path / "clip")
    texts = {f"T-{row}": f"=SUM({row}) is all that I see" for row in range(20)}
    write_table("tickets.csv", ["id", "text"], texts.items())
    run(f"ask tickets.csv --encoder {encoder} -n 3 --out texts.xlsx")
    header, *rows = openpyxl.load_workbook("texts.xlsx").active.iter_rows()
    assert [x.value for x in header] == ["first", "second", "link", "first text", "second text"]
    for first, second, link, *shown in rows:
        assert link.value is None
        assert [(x.value, x.data_type) for x in shown] == [
            (texts[x.value], "s") for x in (first, second)
        ]
    fill_in("texts.xlsx", ["same"])
    line = f"cluster tickets.csv --encoder {encoder} --constraints texts.xlsx --out out.csv"
    assert run(line)["must_links"] == 1

    save_pictures(Path("photos"), [f"{row}.jpg" for row in range(12)])
    assert 0 < run(f"ask photos --encoder {encoder} -n 500 --out photos.csv")["questions"] <= 66
    for row in rows_of(Path("photos.csv")):
        assert Path(row["second path"]).samefile(Path("photos", row["second"]))
