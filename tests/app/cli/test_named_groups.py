"""From a person's own sheet to named groups, through corrections, and on to new items."""

import csv
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from tests.encoders.tiny import save_clip, save_pictures
from tests.report.pages import parse
from torchcp import ConstrainedSpectralClustering
from torchcp.app.cli.main import main
from torchcp.app.inputs.collection import Collection
from torchcp.app.workflows.clustering.clusters import Clusters, fit_clusters
from torchcp.clustering.fitted import FittedClusters
from torchcp.io import write_table

CLASSES = np.arange(90) % 3
X = 8 * np.eye(3, 4)[CLASSES] + np.random.default_rng(0).normal(size=(90, 4))
HEADER = ["Customer No", "a", "b", "c", "d"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("x.csv", HEADER, ([101 + row, *X[row]] for row in range(60)))


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return save_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture
def run(capsys):
    def command(line, *more, status=0):
        found = main([*line.split(), *more])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return json.loads(printed.out) if "--json" in line else printed.out + printed.err

    return command


def read(path):
    """Return a table's columns by name, through readers that are not torchcp's."""
    if path.endswith(".xlsx"):
        header, *rows = openpyxl.load_workbook(path).active.values
    else:
        header, *rows = csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines())
    return {name: list(column) for name, *column in zip(header, *rows, strict=True)}


def test_details_are_the_inputs_columns_with_the_users_names(run):
    Path("l.csv").write_text("Customer No,Kind\n101,red\n102,green\n104,red\n")
    summary = run("cluster x.csv --labels l.csv --details --out o.csv --json")
    table = read("o.csv")
    assert list(table) == [*HEADER, "cluster", "name", "confidence"]
    assert table["name"] == ["red", "green", "cluster 2"] * 20
    assert all(0.5 < float(value) <= 1 for value in table["confidence"])
    assert summary["columns"] == {"id": "Customer No", "features": HEADER[1:]}
    assert (summary["names"], summary["labels"]) == (table["name"][:3], 3)


def test_numbers_are_kept_when_rows_are_reordered_added_and_gone(run):
    run("cluster x.csv --out first.csv")
    write_table("x.csv", HEADER, ([101 + row, *X[row]] for row in range(89, 9, -1)))
    run("cluster x.csv --previous first.csv --out second.csv")
    assert read("second.csv")["cluster"] == [str(CLASSES[row]) for row in range(89, 9, -1)]


def test_several_files_of_pairs_are_enforced_or_named_by_id(run):
    Path("a.csv").write_text("101,102,must\n")
    Path("b.csv").write_text("102,103,must\n104,107,cannot\n")
    line = "cluster x.csv --clusters 3 --enforce --constraints a.csv --constraints b.csv"
    run(f"{line} --out o.csv")
    clusters = read("o.csv")["cluster"]
    assert clusters[0] == clusters[1] == clusters[2]
    assert clusters[3] != clusters[6]
    Path("c.csv").write_text("103,101,cannot\n")
    error = run(f"{line} --constraints c.csv --out o.csv", status=1)
    assert all(f"'{name}'" in error for name in (101, 103))
    assert "would overwrite b.csv" in run(f"{line} --out b.csv", status=1)


def test_what_does_not_hold_is_named_as_it_was_written(run, monkeypatch):
    fit = ConstrainedSpectralClustering.fit

    def against_the_user(self, x, **guidance):
        fit(self, x, **guidance)
        self.labels_, self.cluster_names_ = CLASSES[:60], ["red", None, None]
        first, second = self.labels_[self.pairs_].T
        self.violated_ = (first == second) != (self.links_ > 0)

    monkeypatch.setattr(ConstrainedSpectralClustering, "fit", against_the_user)
    Path("l.csv").write_text("id,label\n101,red\n104,red\n108,red\n")
    Path("p.csv").write_text("130,111,must\n120,123,must\n")
    line = "cluster x.csv --clusters 3 --labels l.csv --constraints p.csv --out o.csv"
    printed = run(f"{line} --report page.html")
    assert "Labels: 2 of 3 hold.\n  '108' is labelled 'red', but lies in cluster 1." in printed
    assert "Pairs: 1 of 2 hold" in printed
    assert "'130' and '111' must link, but lie in cluster 2 and cluster 1." in printed
    assert "--enforce" in printed
    summary = run(f"{line} --json")
    assert ["130", "111"] in summary["violated"]
    assert summary["violated_labels"] == [["108", "red"]]
    texts = parse("page.html").texts
    assert {"Labelled red", "red, violated", "violated"} <= set(texts)
    assert texts.count("Must-link") == 1  # Not the pairs that the labels imply.


def test_the_report_lists_a_doubtful_label_with_a_better_one(run):
    names = np.array(["red", "green", "<b>blue</b>"])[CLASSES[:60]]
    line = "cluster x.csv --clusters 3 --labels l.csv --out o.csv --report page.html"
    write_table("l.csv", ["id", "label"], enumerate(names, 101))
    run(line)
    assert "None: every label holds, and none looks wrong." in parse("page.html").texts
    write_table("l.csv", ["id", "label"], enumerate([*names[:2], "red", *names[3:]], 101))
    run(line)
    texts = parse("page.html").texts
    assert [x for x in texts if x.startswith(("Labelled", "more like"))] == [
        "Labelled red",
        "more like <b>blue</b>",
    ]


def test_a_blank_message_gets_no_cluster_and_shifts_nothing(run, clip):
    Path("t.csv").write_text("Ticket No,Message\n1,a lost card\n2,\n3,a late refund\n4,no card\n")
    Path("p.csv").write_text("1,2,must\n1,4,must\n3,4,cannot\n")
    line = f"cluster t.csv --encoder {clip} --constraints p.csv --clusters 2 --enforce"
    printed = run(f"{line} --details --out o.csv --report page.html")
    assert ("warning" in printed, "id 'Ticket No'; text 'Message'" in printed) == (True, True)
    assert "take 1 of the pairs and labels" in printed
    table = read("o.csv")
    assert table["cluster"] == ["0", "", "1", "0"]
    assert table["name"][0].startswith("card")
    assert "Without a cluster" in parse("page.html").texts


def test_assign_places_new_rows_by_column_name_and_marks_a_stranger(run):
    Path("l.csv").write_text("Customer No,Kind\n101,red\n102,green\n103,blue\n")
    run("cluster x.csv --labels l.csv --out o.csv --save m.safetensors")
    rows = [[101 + row, *X[row, ::-1]] for row in range(60, 90)] + [[999, 60, -40, -40, -40]]
    write_table("new.csv", [HEADER[0], *HEADER[:0:-1]], rows)
    summary = run("assign m.safetensors new.csv --out placed.csv --json")
    table = read("placed.csv")
    assert list(table) == ["id", "cluster", "name", "confidence", "fits"]
    assert table["name"][:30] == ["red", "green", "blue"] * 10
    assert (table["fits"][-1], summary["unfit"][-1]) == ("no", "999")
    assert table["fits"].count("yes") >= 27
    write_table("new.csv", [*HEADER[:-1], "e"], rows)
    assert "column 'd'" in run("assign m.safetensors new.csv --out placed.csv", status=1)


def test_assign_takes_the_models_encoder_and_the_estimators_own_file(run, clip):
    save_pictures(Path("photos"), [f"day/{at}.png" for at in range(8)])
    run(f"cluster photos --clusters 2 --encoder {clip} --out o.csv --save m --report page.html")
    assert "day/3.png" in parse("page.html").texts
    run("assign m photos --details --out placed.csv")
    assert read("placed.csv")["id"] == read("o.csv")["id"]

    model = ConstrainedSpectralClustering(3, random_state=0).fit(X[:60])
    model.save("plain")
    np.save("new.npy", X[60:])
    run("assign plain new.npy --out placed.csv")
    assert read("placed.csv")["cluster"] == list(map(str, model.predict(X[60:])))
    assert "as --encoder" in run("assign plain photos --out placed.csv", status=1)
    assert "have 4 features" in run("assign m new.npy --out placed.csv", status=1)


def test_a_failed_save_leaves_every_earlier_file(run, monkeypatch):
    def fail(self, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(Clusters, "save", fail)
    for name in ("o.csv", "page.html"):
        Path(name).write_text("earlier")
    run("cluster x.csv --out o.csv --report page.html --save m", status=1)
    assert {path.read_text() for path in Path().iterdir() if path.name != "x.csv"} == {"earlier"}


def test_the_output_takes_the_format_of_its_name(run):
    run("cluster x.csv --out o.json")
    assert json.loads(Path("o.json").read_text())[1] == {"id": "102", "cluster": 1}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cluster x.csv --out o.npz", ".csv"),
        ("cluster x.csv --out o.csv --batch-size 8", "--batch-size is for encoding"),
        ("cluster x.csv --out o.csv --precision float16", "--precision is for encoding"),
        ("cluster x.csv --out o.csv --no-cache", "--no-cache is for encoding"),
        ("cluster x.csv --out o.csv --skip-unreadable", "--skip-unreadable is for encoding"),
        ("cluster x.csv --out o.csv --clusters 3 --max-clusters 5", "Give one"),
        ("cluster x.csv --out o.csv --save x.csv", "--save would overwrite x.csv"),
        ("cluster x.csv --out o.csv --id-column Ticket", "Customer No"),
        ("cluster a.png --out o.csv --text-column Message", "no column 'Message'"),
        ("assign x.csv x.csv --out o.csv", "not a torchcp.named_clusters file"),
        ("predict photos/ --out o.csv", "torchcp assign MODEL photos/"),
    ],
)
def test_mistakes_are_named(run, line, message):
    assert message in run(line, status=1)
    assert not list(Path().glob("o.*"))


def test_a_cap_that_is_reached_is_named(run):
    assert "--max-clusters" in run("cluster x.csv --max-clusters 2 --out o.csv")
    assert len(set(read("o.csv")["cluster"])) == 2


def test_a_run_on_cached_embeddings_loads_no_encoder_and_no_lightning(run, clip):
    Path("t.txt").write_text("a cat\na dog\na bus\na car\n")
    line = f"cluster t.txt --encoder {clip} --clusters 2 --details --save m --out"
    run(f"{line} first.csv")
    script = "import sys; from torchcp.app.cli.main import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", script, *line.split(), "second.csv"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    unused = "lightning matplotlib open_clip openpyxl timm torchmetrics torchvision transformers"
    assert not set(unused.split()) & set(loaded)
    assert read("second.csv") == read("first.csv")


def test_a_full_column_of_labels_is_said_to_be_unused(run):
    rows = ([101 + row, "rgb"[row % 3], *X[row]] for row in range(60))
    write_table("x.csv", [HEADER[0], "Category", *HEADER[1:]], rows)
    assert "Not used as labels: 'Category'. Name" in run("cluster x.csv --out o.csv")
    for column, labels in (("Category", 60), ("", 0)):
        summary = run("cluster x.csv --out o.csv --json --label-column", column)
        assert (summary["unused_label_columns"], summary["labels"]) == ([], labels)


def test_a_file_that_serves_twice_warns_once(run):
    Path("o.csv").write_text("id,cluster\n101,0\n102,1\nNA,1\n")
    rows = [[101 + row, *X[row], "" if row else "red"] for row in range(60)]
    write_table("x.csv", [*HEADER, "Kind"], [*rows, ["Total", *X[:60].sum(axis=0), ""]])
    line = "cluster x.csv --labels x.csv --label-column Kind --previous o.csv --out again.csv"
    with warnings.catch_warnings(action="always"):
        shown = [each for each in run(line).splitlines() if "warning" in each]
    assert shown
    assert len(set(shown)) == len(shown)


def test_the_report_runs_from_the_surest_to_the_least_sure(monkeypatch):
    monkeypatch.delattr(FittedClusters, "embedding_")
    collection = Collection.read("x.csv")
    found = fit_clusters(collection, ConstrainedSpectralClustering(1, n_neighbors=30))
    found.model.confidence_ = np.linspace(0.5, 1, 60)
    found.write_report(Path("page.html"))
    shown = [text for text in parse("page.html").texts if text in collection.items.ids]
    assert shown == [str(x) for x in (*range(160, 146, -1), *range(106, 100, -1))]


def test_own_labels_that_a_file_of_labels_displaces_are_said_to_be_unused(run):
    rows = ([101 + row, "red" * (row == 0), *X[row]] for row in range(60))
    write_table("x.csv", [HEADER[0], "Category", *HEADER[1:]], rows)
    Path("l.csv").write_text("id,label\n102,green\n")
    assert "Not used as labels: 'Category'. --labels" in run("cluster x.csv --labels l.csv --out o")
    Path("l.csv").write_text("id,label\n101,red\n102,green\n")
    assert "Not used" not in run("cluster x.csv --labels l.csv --out o")


def test_a_few_numbers_as_labels_are_no_feature_when_the_output_comes_back(run):
    rows = ([101 + row, *X[row], row + 7 if row < 3 else ""] for row in range(60))
    write_table("x.csv", [*HEADER, "Segment"], rows)
    assert "'Segment' is left out of the features. It is mostly" in run("cluster x.csv --out o.csv")
    run("cluster x.csv --label-column Segment --details --out o.csv")
    summary = run("cluster x.csv --labels o.csv --out again.csv --json")
    assert (summary["names"], summary["columns"]["features"]) == (["7", "8", "9"], HEADER[1:])


def test_an_output_as_the_input_alone_is_said_to_bring_no_corrections(run):
    run("cluster x.csv --details --out o.csv --save m")
    assert "give it as --labels too" in run("cluster o.csv --out again.csv")
    assert "warning" not in run("cluster o.csv --labels o.csv --out again.csv")
    assert "warning" not in run("assign m o.csv --out again.csv")


def test_corrected_numbers_hold_and_do_not_become_names(run):
    run("cluster x.csv --out o.csv")
    Path("e.csv").write_text(Path("o.csv").read_text().replace("104,0", "104,2"))
    run("cluster x.csv --labels e.csv --previous o.csv --enforce --details --out again.csv")
    assert read("again.csv")["cluster"] == read("e.csv")["cluster"] != read("o.csv")["cluster"]
    assert read("again.csv")["name"][:4] == [f"cluster {x}" for x in (0, 1, 2, 2)]


def test_an_output_comes_back_from_a_spreadsheet_that_dropped_the_zeros_of_its_ids(run):
    write_table("x.csv", HEADER, ([f"{row:03}", *X[row]] for row in range(60)))
    run("cluster x.csv --details --out o.csv")
    table = read("o.csv")
    table[HEADER[0]], table["name"][9] = range(60), "odd"
    write_table("e.csv", list(table), list(zip(*table.values(), strict=True))[::-1])
    run("cluster x.csv --labels e.csv --previous e.csv --enforce --details --out again.csv")
    assert read("again.csv")["name"] == table["name"]
    assert read("again.csv")["cluster"] == [*table["cluster"][:9], "3", *table["cluster"][10:]]


def test_labels_under_an_unknown_name_are_pointed_out_and_can_be_added_to(run):
    kinds = ["punainen", "vihreä", "sininen"]
    rows = ([101 + row, *X[row], kinds[row] if row < 3 else ""] for row in range(60))
    write_table("x.csv", [*HEADER, "Luokka"], rows)
    assert "Not used as labels: 'Luokka'" in run("cluster x.csv --out o.csv")
    run("cluster x.csv --label-column Luokka --details --out o.csv")
    table = read("o.csv")
    table["Luokka"][9] = "sininen"
    write_table("e.csv", list(table), zip(*table.values(), strict=True))
    run("cluster x.csv --labels e.csv --enforce --details --out again.csv")
    assert read("again.csv")["name"][8:11] == ["sininen", "sininen", "vihreä"]


def test_an_approximate_picture_is_called_that_on_the_page_alone(recwarn):
    Path("p.csv").write_text("101,104,must\n101,102,cannot\n")
    model = ConstrainedSpectralClustering(3, route="truncated")
    found = fit_clusters(Collection.read("x.csv", constraints=["p.csv"]), model)
    recwarn.clear()
    found.write_report(Path("page.html"))
    assert "the second picture is approximate" in Path("page.html").read_text(encoding="utf-8")
    assert not recwarn
