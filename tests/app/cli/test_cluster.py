import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.encoders.tiny import save_clip, save_pictures
from tests.report.pages import parse
from torchcp import ConstrainedSpectralClustering
from torchcp.app.cli.main import main
from torchcp.io import read_labels, write_table

CLASSES = np.arange(60) % 3
X = 8 * np.eye(3, 4)[CLASSES] + np.random.default_rng(0).normal(size=(60, 4))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return save_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture
def cluster(capsys):
    """Run the command, and return its JSON summary with the rows of its output."""

    def run(line, pairs=None):
        if pairs is not None:
            Path("pairs.csv").write_text(pairs)
            line += " --constraints pairs.csv"
        assert main(["cluster", *line.split(), "--out", "out.csv", "--json"]) == 0
        printed = capsys.readouterr()
        header, *rows = csv.reader(Path("out.csv").read_text(encoding="utf-8").splitlines())
        assert header == ["id", "cluster"]
        ids, labels = zip(*rows, strict=True)
        return json.loads(printed.out) | {"ids": ids, "labels": labels, "stderr": printed.err}

    return run


def test_it_gives_the_estimators_clusters_in_input_order(cluster):
    np.save("x.npy", x := np.random.default_rng(0).random((60, 4)))
    flags = "--clusters 3 --seed 5 --neighbors 6 --alpha 0.8 --metric cosine"
    result = cluster(f"x.npy {flags}", "0,1,must,0.5\n2,3,must\n0,2,cannot")
    model = ConstrainedSpectralClustering(
        3, n_neighbors=6, alpha=0.8, metric="cosine", random_state=5
    )
    model.fit(x, must_link=[(0, 1), (2, 3)], cannot_link=[(0, 2)], must_link_weight=[0.5, 1])
    assert result["ids"] == tuple(map(str, range(60)))
    assert result["labels"] == tuple(map(str, model.labels_))


@pytest.mark.parametrize("name", ["--constraints", "--labels"])
def test_pairs_or_labels_decide_between_two_groupings(cluster, name):
    corner = np.arange(80) % 4
    sides = np.stack([corner % 2, corner // 2], axis=1)
    np.save("x.npy", 5 * sides + np.random.default_rng(0).normal(size=(80, 2)) * 0.8)
    for truth in sides.T:
        pairs = [(i, j, 1 if truth[i] == truth[j] else -1) for i in range(24) for j in range(i)]
        if name == "--labels":
            write_table("known.xlsx", ["id", "label"], enumerate("ab"[c] for c in truth[:24]))
        else:
            write_table("known.xlsx", ["a", "b", "link"], pairs)
        result = cluster(f"x.npy --clusters 2 {name} known.xlsx")
        assert adjusted_rand_score(truth, result["labels"]) > 0.9


def test_every_run_writes_the_same_bytes(cluster, monkeypatch):
    np.save("x.npy", np.random.default_rng(1).random((80, 3)))
    cluster("x.npy --clusters 6 --report page.html", "0,1,ML\n1,2,CL")
    monkeypatch.setenv("PYTHONHASHSEED", "7")
    again = "cluster x.npy --clusters 6 --constraints pairs.csv --out 2.csv --report 2.html"
    subprocess.run([sys.executable, "-m", "torchcp", *again.split()], check=True)
    assert Path("2.csv").read_bytes() == Path("out.csv").read_bytes()
    assert Path("2.html").read_bytes() == Path("page.html").read_bytes()


def test_ids_stay_text_in_the_table_and_on_the_page(cluster):
    ids = ["007", "NA", "=1+1", "-2", "@x", '<b title="x">{{ 7*7 }}</b>']
    write_table("x.csv", ["id", "u"], zip(ids, [0, 0.1, 0.2, 5, 5.1, 5.2], strict=True))
    result = cluster("x.csv --clusters 2 --neighbors 2 --report page.html", "007,=1+1,same")
    assert result["ids"] == ("007", "NA", "'=1+1", "'-2", "'@x", ids[5])
    assert read_labels("out.csv", ids) == list("000111")
    page = parse("page.html")
    assert ids[5] in page.texts
    assert "b" not in page.tags


def test_photographs_with_one_that_cannot_be_read(cluster, clip):
    names = [f"{at}.png" for at in range(9)]
    save_pictures(Path("photos"), names)[1].write_text("no image")
    line = f"photos --clusters 2 --encoder {clip} --skip-unreadable --report page.html"
    result = cluster(line, "0,1,must\n2,3,must\n3,4,must\n2,4,cannot")
    assert (result["ids"], result["labels"][1]) == (tuple(names), "")
    assert (result["skipped"], result["must_links"]) == (["1.png"], 2)
    assert result["contradictions"] == [["2.png", "4.png"]]
    page = parse("page.html")
    assert {*names, "contradicted", "skipped"} <= set(page.texts)
    assert sum(link.startswith("data:image/jpeg") for link in page.links) >= 8
    assert all(link.startswith(("data:", "#")) for link in page.links)


def test_texts_and_the_summary_in_words(clip, capsys):
    Path("t.txt").write_text("a cat\na dog\na <i>bus</i>\na car\n")
    Path("l.csv").write_text("0,pet\n1,pet\n2,road\n")
    line = f"cluster t.txt --labels l.csv --clusters 2 --encoder {clip} --out o.csv --report p.html"
    assert main(line.split()) == 0
    assert capsys.readouterr().out.startswith("4 items in 2 clusters")
    assert {"a <i>bus</i>", "pet × 2"} <= set(parse("p.html").texts)


def test_a_spreadsheet_of_pairs_improves_the_clusters_of_scene(cluster, real_data):
    random, scene = np.random.default_rng(0), np.load(real_data("embeddings") / "scene8.npz")
    rows = random.choice(2688, 200, replace=False)
    names, truth = scene["names"][rows], scene["labels"][rows]
    np.savez("scene.npz", features=scene["dinov2_small"][rows], ids=names)
    pairs = [
        (names[i], names[j], "same" if truth[i] == truth[j] else "different")
        for i, j in random.integers(200, size=(600, 2))
    ]
    write_table("pairs.xlsx", ["First", "Second", "Link"], pairs)
    plain, guided = (
        adjusted_rand_score(truth, cluster(f"scene.npz --clusters 8 {flags}")["labels"])
        for flags in ("", "--constraints pairs.xlsx")
    )
    assert guided > plain + 0.05


def spoil(rows, value):
    x = X.copy()
    x[rows] = value
    return x


@pytest.mark.parametrize(
    ("x", "pairs"),
    [
        pytest.param(spoil(slice(0, None, 3), X[0]), "0,3,must", id="identical rows"),
        pytest.param((X + 1e4).astype("f4"), "0,3,must", id="offset"),
        pytest.param(spoil((slice(None), 3), 0), "0,3,must", id="constant column"),
        pytest.param(spoil(0, 0), "1,4,must", id="zero row"),
        pytest.param(spoil(0, 1e7), "1,4,must", id="far item"),
        pytest.param(X.astype("f2"), "0,1,cannot", id="float16, only cannot-links"),
        pytest.param(X.round().astype(int), None, id="integers, no pairs"),
        pytest.param(X, "a,b,link", id="a header alone"),
    ],
)
def test_hard_features_keep_their_clusters(cluster, x, pairs):
    np.save("x.npy", x)
    result = cluster("x.npy --clusters 3", pairs)
    assert adjusted_rand_score(CLASSES[1:], result["labels"][1:]) == 1


@pytest.mark.parametrize(("count", "clusters"), [(2, 2), (3, 2), (3, 3), (3, 1)])
def test_very_few_items(cluster, count, clusters):
    np.save("x.npy", X[:count])
    result = cluster(f"x.npy --clusters {clusters} --neighbors 50 --report page.html")
    assert len(set(result["labels"])) == clusters


def test_more_components_than_clusters_are_counted(cluster):
    result = cluster("x.npy --clusters 2 --neighbors 5")
    assert set(result["labels"]) == {"0", "1"}
    assert "warning" in result["stderr"]
    assert "3" in result["stderr"]


def test_alpha_near_one(cluster):
    result = cluster("x.npy --clusters 3 --alpha 0.99", "0,3,must\n0,1,cannot")
    assert adjusted_rand_score(CLASSES, result["labels"]) == 1


def test_the_number_of_clusters_is_estimated_and_a_pair_counts_once(cluster):
    result = cluster("x.npy", "0,3,must\n3,0,must\n0,3,must")
    assert (result["clusters"], result["must_links"]) == (3, 1)


@pytest.mark.parametrize(
    ("line", "pairs", "message"),
    [
        ("x.npy --clusters 61", "0,1,must", "more clusters than the 60 items"),
        ("nan.npy", "0,1,must", "Row 7 of nan.npy"),
        ("nowhere.csv", "0,1,must", "nowhere.csv does not exist"),
        ("x.npy", "1,2,must\n1,60,must", "pairs.csv, line 2: there is no row 60"),
        ("x.npy", "1,2,must\n2,1,cannot", "pairs.csv, line 2: row 1 and row 2 are both"),
        ("x.npy", "1,2,must\n4,4,cannot", "pairs.csv, line 2: .*4"),
        ("x.npy", "1,2,must\n1,-3,must", "pairs.csv, line 2: .*-3"),
        ("x.npy", "1,2,must\n1,2.5,must", "pairs.csv, line 2: .*2.5"),
        ("x.npy --labels l.csv", "0,1,must", "disagree on whether '0' and '1'"),
        ("x.npy --encoder hf:a/b", "0,1,must", "holds features already"),
        ("x.npy --device nonsense", "0,1,must", "'nonsense' cannot be used"),
        ("x.npy --report pairs.csv", "0,1,must", "--report would overwrite pairs.csv"),
        ("x.npy --report out.csv", "0,1,must", "--report would overwrite out.csv"),
        ("x.npy --report photos", "0,1,must", "photos is a folder"),
        ("x.npy --report x.npy/page.html", "0,1,must", "cannot be written"),
        ("photos --encoder never:loaded", "a.png,c.png,must", "line 1: no item has the id 'c.png'"),
    ],
)
def test_an_error_is_one_line_and_leaves_the_output_alone(capsys, line, pairs, message):
    np.save("nan.npy", spoil(7, np.nan))
    save_pictures(Path("photos"), ["a.png", "b.png"])
    for name, text in {"out.csv": "earlier", "pairs.csv": pairs, "l.csv": "0,a\n1,b"}.items():
        Path(name).write_text(text)
    assert main(["cluster", *line.split(), "--constraints", "pairs.csv", "--out", "out.csv"]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert re.search(message, printed.err)
    assert Path("out.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    "flags", ["--alpha 1", "--alpha nan", "--clusters 0", "--neighbors 2.5", "--seed 4294967296"]
)
def test_numbers_out_of_range_are_refused(capsys, flags):
    with pytest.raises(SystemExit):
        main(["cluster", "x.npy", "--out", "out.csv", *flags.split()])
    assert flags.split()[1] + "' is not" in capsys.readouterr().err
