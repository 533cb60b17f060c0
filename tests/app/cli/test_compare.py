"""The field's files and rules through ``evaluate`` and ``index``."""

from pathlib import Path

import numpy as np
import pytest

import torchcp
from tests.encoders.tiny import save_clip, save_pictures
from tests.io.matlab import save_v73
from torchcp.app.cli.main import main
from torchcp.io import write_table

RANDOM = np.random.default_rng(0)
TAGS = np.eye(4, dtype=bool)[np.arange(70) % 4] | (RANDOM.random((70, 4)) < 0.2)
NAMES = RANDOM.normal(size=(4, 20))
IMAGE, TEXT = (TAGS @ NAMES + RANDOM.normal(size=(2, 70, 20))).astype(np.float32)
ROWS = {"tr": slice(40), "te": slice(40, 50), "db": slice(50, None)}
PARTS = {
    f"{k}_{p}": x[rows]
    for p, rows in ROWS.items()
    for k, x in zip("ITL", (IMAGE, TEXT, TAGS), strict=True)
}
WAYS = ("image_to_text", "text_to_image")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_v73(Path("d.mat"), PARTS)
    np.savez("x.npz", image=IMAGE, text=TEXT)
    np.savez("names.npz", name_features=NAMES, names=["sky", "sea", "car", "dog"])
    Path("names.txt").write_text("cat\ndog\n")
    cells = (";".join(np.array(["sky", "sea", "car", "dog"])[row]) for row in TAGS)
    write_table("lists.csv", ["id", "labels"], enumerate(cells))


def test_a_mat_file_gives_what_the_python_api_gives(run):
    retriever = torchcp.CrossModalRetriever().fit(
        {"image": IMAGE[:40], "text": TEXT[:40]}, TAGS[:40]
    )
    forward = retriever.similarity({"image": IMAGE[40:50]}, {"text": TEXT[50:]})
    backward = retriever.similarity({"text": TEXT[40:50]}, {"image": IMAGE[50:]})
    expected = [
        torchcp.mean_average_precision(x, TAGS[40:50], TAGS[50:]).item()
        for x in (forward, backward)
    ]
    plain = run("evaluate d.mat --report r.html")
    assert [plain[way] for way in WAYS] == pytest.approx(expected)
    assert "; " in Path("r.html").read_text("utf-8").partition('class="tag">')[2]

    np.save("mine", forward)
    np.savez("both", i2t=forward, t2i=backward)
    table = run("evaluate d.mat --scores mine.npy both.npz --at 5 --out t.md --curves c.csv")
    assert [table[key] for key in (*WAYS, "params")] == [plain[key] for key in (*WAYS, "params")]
    own, mine, both = table["rows"]
    assert both == pytest.approx(own | {"method": "both"})
    at_5 = torchcp.mean_average_precision(forward, TAGS[40:50], TAGS[50:], k=5).item()
    assert (mine["map_at_5_image_to_text"], mine["map_text_to_image"]) == (
        pytest.approx(at_5),
        None,
    )
    assert f"| mine | {expected[0]:.3f} | - |" in Path("t.md").read_text("utf-8")
    assert len(Path("c.csv").read_text().splitlines()) == 1 + 5 * 101


def test_the_table_says_which_row_is_the_papers(capsys):
    assert main(["evaluate", "d.mat", "--baselines", "MSCP, balanced Z", "Cosine"]) == 0
    printed = capsys.readouterr().out
    assert "10 test images and 10 texts among 20 images" in printed
    assert "The paper's method is the row 'MSCP, balanced Z'." in printed


def test_any_shared_label_is_relevant_in_every_kind_of_file(run):
    np.savetxt("matrix.txt", TAGS)
    np.save("matrix", TAGS)
    np.save("mine", IMAGE @ TEXT.T)
    expected = torchcp.mean_average_precision(IMAGE @ TEXT.T, TAGS, TAGS).item()
    for labels in ("matrix.txt", "matrix.npy", "lists.csv"):
        line = f"--images x.npz:image --texts x.npz:text --labels {labels}"
        found = run(
            f"evaluate {line} {line.replace('--', '--test-')} --scores mine.npy --baselines CA"
        )
        assert found["rows"][1]["map_image_to_text"] == pytest.approx(expected)


def test_an_index_keeps_several_labels(run):
    made = run("index --images x.npz:image --texts x.npz:text --labels lists.csv --out x.index")
    assert made["classes"] == ["car", "dog", "sea", "sky"]
    hits = run("search x.index --text-file names.npz -k 70")["results"][0]["hits"]
    cells = [
        line.split(",")[1].strip('"') for line in Path("lists.csv").read_text().splitlines()[1:]
    ]
    assert all(hit["label"].split("; ") == sorted(cells[int(hit["id"])].split(";")) for hit in hits)


def test_names_take_the_place_of_the_training_labels(run):
    named = run("evaluate d.mat --names names.npz")
    save_v73(Path("d.mat"), PARTS | {"L_tr": TAGS[:40][::-1]})
    table = run("evaluate d.mat --names names.npz --at 5")
    assert [table[way] for way in WAYS] == pytest.approx([named[way] for way in WAYS])
    made = run("index --images x.npz:image --names names.npz --out x.index")
    assert made["classes"] == ["sky", "sea", "car", "dog"]
    first = run("search x.index --text-file names.npz -k 1")["results"]
    assert all(TAGS[int(each["hits"][0]["id"]), at] for at, each in enumerate(first))


def test_captions_are_separate_or_joined(run, tmp_path):
    clip, names = save_clip(tmp_path / "clip"), [f"{number}.png" for number in range(8)]
    for number, path in enumerate(save_pictures(Path("photos"), names)):
        path.with_suffix(".txt").write_text(f"a cat {number}\n\na dog {number}\n")
    rows = [(f"photos/{x}", f"a {kind} {x[0]}") for x in names for kind in ("cat", "dog")]
    write_table("t.csv", ["image", "text"], rows)
    flags = f"--image-encoder {clip} --text-encoder {clip}"
    for given, same in (
        ("photos", "t.csv --captions joined"),
        ("t.csv", "photos --captions separate"),
    ):
        assert run(f"evaluate {given} {flags}") == run(f"evaluate {same} {flags}")
    made = run(f"index photos --captions separate --names names.txt {flags} --out x.index")
    assert (made["texts"], made["pairs"], made["classes"]) == (16, 16, ["cat", "dog"])


def test_features_of_captions_follow_their_images_in_order(run):
    np.save("captions", TEXT.repeat(2, axis=0) + 0.1 * RANDOM.normal(size=(140, 20)))
    line = "evaluate --images x.npz:image --texts captions.npy --captions separate"
    assert run(f"{line} --labels lists.csv")["recall_at_10_text_to_image"] > 0.9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate d.mat --scores x.npz:image", "shape [70, 20], and image_to_text needs [10, 20]"),
        ("evaluate d.mat --scores x.npz", "Pick the scores as x.npz:NAME"),
        ("evaluate d.mat --compare --out t.pdf", "cannot hold a table"),
        ("evaluate d.mat --curves d.mat", "would overwrite"),
        ("evaluate d.mat --labels lists.csv", "--labels is for your own files"),
        ("evaluate d.mat --names names.txt", "no encoder is known"),
        ("evaluate x.npz", "lacks I_tr, T_tr, I_te, T_te"),
        ("evaluate wikipedia --literal --compare", "--compare has that row"),
        ("evaluate wikipedia --captions separate", "wikipedia has one"),
        ("evaluate --images d.mat:I_tr --texts x.npz:text --captions separate", "dealt evenly"),
        ("index d.mat --out x.index", "--images d.mat:I_tr"),
    ],
)
def test_bad_input_is_named(line, message, capsys):
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
