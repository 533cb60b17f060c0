"""A person's exports and corrections, through the commands."""

import csv
import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.encoders.tiny import save_clip, save_pictures
from torchcp.app.cli.main import main
from torchcp.io import write_table
from torchcp.io.collection import encoding

CLASSES = np.arange(120) % 4
X = 8 * np.eye(4)[CLASSES] + np.random.default_rng(0).normal(size=(120, 4))
AGAIN = "cluster x.csv --labels edited.csv --previous o.csv --details --out o2.csv"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("x.csv", ["id", *"abcd"], ([row, *X[row]] for row in range(120)))

    def command(line, *more):
        status, printed = main([*line.split(), *map(str, more)]), capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out) if "--json" in line else printed.out + printed.err

    return command


def column(path, name):
    with Path(path).open(encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def retype(path, names):
    with Path(path).open(encoding="utf-8") as file:
        rows = [
            row | {"name": names.get(at, row["name"])}
            for at, row in enumerate(csv.DictReader(file))
        ]
    write_table("edited.csv", list(rows[0]), (list(row.values()) for row in rows))


def test_typed_names_move_other_rows_and_last_through_the_next_round(run):
    run("cluster x.csv --details --out o.csv")
    retype("o.csv", {0: "red", 4: "red", 1: "green"})
    assert "Corrections: 3 changes; 57 other rows followed." in run(AGAIN)
    assert column("o2.csv", "name") == ["red", "green", "cluster 2", "cluster 3"] * 30
    assert np.flatnonzero(np.equal(column("o2.csv", "confidence"), "1.0")).tolist() == [0, 1, 4]

    Path("o2.csv").replace("o.csv")
    retype("o.csv", {2: "blue"})
    summary = run(f"{AGAIN} --json")
    assert (summary["changes"], summary["followed"]) == (1, 29)
    assert column("o2.csv", "name") == ["red", "green", "blue", "cluster 3"] * 30


def test_renaming_all_of_a_groups_cells_renames_it(run):
    run("cluster x.csv --details --out o.csv")
    retype("o.csv", dict.fromkeys(range(1, 120, 4), "green"))
    assert "30 changes, which rename 1 group; 0 other rows followed." in run(AGAIN)
    assert column("o2.csv", "name") == ["cluster 0", "green", "cluster 2", "cluster 3"] * 30
    assert column("o2.csv", "cluster") == column("o.csv", "cluster")


def test_a_row_given_another_groups_name_joins_that_group(run):
    run("cluster x.csv --details --out o.csv")
    retype("o.csv", {0: "cluster 1"})
    run(AGAIN)
    assert column("o2.csv", "name") == column("edited.csv", "name")


def test_a_guessed_column_of_labels_counts_only_if_the_features_bear_it_out(run):
    def summary(labels, flags=""):
        write_table("x.csv", ["id", "Group", *"abcd"], ([x, labels[x], *X[x]] for x in range(120)))
        return run(f"cluster x.csv --out o.csv --json {flags}")

    teams = np.where(np.random.default_rng(0).random(120) < 0.2, "Tier 2", "")
    stray = summary(teams)
    assert (stray["labels"], stray["unused_label_columns"]) == (0, ["Group"])
    assert "'Group' is not used as labels" in run("cluster x.csv --out o.csv")
    assert summary(teams, "--label-column Group")["labels"] == np.count_nonzero(teams)
    assert summary(["abcd"[x % 4] * (x < 12) for x in range(120)])["labels"] == 12
    assert summary(["aabb"[x % 4] * (x < 40) for x in range(120)])["labels"] == 40


def test_several_columns_are_stored_with_the_model_and_clip_gets_a_note(run, tmp_path_factory):
    clip = save_clip(tmp_path_factory.mktemp("clip"))
    rows = [(x, f"a {x} cat", "a bus", f"one dog or {x}") for x in range(8)]
    write_table("t.xlsx", ["id", "One", "Message", "Two"], rows)
    flags = "--sheet Sheet --text-column Two --text-column One --clusters 2 --save m"
    assert "--encoder sentences" in run(f"cluster t.xlsx {flags} --out o.csv --encoder", clip)
    assert run("assign m t.xlsx --out o.csv --json")["columns"]["text"] == ["Two", "One"]


def test_photographs_are_copied_into_folders_without_a_table(run, capsys, tmp_path_factory):
    clip = save_clip(tmp_path_factory.mktemp("clip"))
    save_pictures(Path("photos"), [f"{at}.png" for at in range(6)])
    Path("l.csv").write_text("id,label\n0.png,../x\n1.png,CON\n")
    line = f"cluster photos --clusters 2 --labels l.csv --encoder {clip}"
    assert "Wrote sorted." in run(f"{line} --folders sorted/")
    assert {path.name for path in Path("sorted").iterdir()} == {"__x", "_CON"}
    assert len(list(Path("sorted").glob("*/*.png"))) == 6
    for flags in ("", "--out sorted", "--out new/"):
        try:
            status = main(f"{line} {flags}".split())
        except SystemExit as stop:
            status = stop.code
        assert (status > 0, "--folders" in capsys.readouterr().err.splitlines()[-1]) == (True, True)
    assert not Path("new").exists()


def test_every_export_groups_as_the_plain_table_does(run, real_data, monkeypatch):
    monkeypatch.setattr(encoding, "load_encoder", cache(encoding.load_encoder))
    paths = real_data("exports").rglob("*.*")
    for path in sorted(path for path in paths if path.name != "stray_group_column.csv"):
        assert "note:" not in run("cluster --encoder sentences --out o.csv", path)
        clusters = column("o.csv", "cluster")
        assert adjusted_rand_score(CLASSES[:40], clusters) >= 0.9, path.name
        assert len(set(clusters)) == 4, path.name
