"""``index``, ``search`` and ``evaluate`` on a user's own images, texts and features."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.encoders.tiny import save_clip, save_pictures
from tests.report.pages import parse
from torchcp import CrossModalRetriever, mean_average_precision
from torchcp.app.cli.main import main
from torchcp.io import write_table
from torchcp.io.table.table import read_table

RANDOM = np.random.default_rng(0)
CLASSES = np.arange(60) % 3
HIDDEN = 3 * np.eye(3, 5)[CLASSES] + RANDOM.normal(size=(60, 5))
IMAGES, TEXTS = (HIDDEN @ RANDOM.normal(size=(5, width)) for width in (8, 6))
FEATURES = "--images i.npy --texts t.npy"
NAMES = [f"{kind}/{at}.png" for kind in ("cat", "dog") for at in range(6)]
CAPTIONS = [f"=a <b>{name[:3]}</b> {name[4]}" for name in NAMES]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return save_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for name, array in {"i": IMAGES, "t": TEXTS, "y": CLASSES}.items():
        np.save(name, array)
    for path, caption in zip(save_pictures(Path("pets"), NAMES), CAPTIONS, strict=True):
        path.with_suffix(".txt").write_text(caption)


@pytest.fixture
def run(capsys):
    def command(line, *more):
        status = main([*line.split(), *more, "--json"])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return command


def test_search_gives_the_retrievers_hits(run):
    run(f"index {FEATURES} --out x.index")
    results = run("search x.index --text-file t.npy -k 3")["results"]
    retriever = CrossModalRetriever().fit({"image": IMAGES, "text": TEXTS})
    scores, rows = retriever.search({"text": TEXTS}, {"image": IMAGES}, 3)
    assert [[int(hit["id"]) for hit in each["hits"]] for each in results] == rows.tolist()
    assert [hit["score"] for hit in results[0]["hits"]] == pytest.approx(scores[0], abs=1e-5)


def test_with_labels_and_pairs_a_score_is_the_mean_of_both_fits(run):
    assert run(f"index {FEATURES} --labels y.npy --out x.index")["classes"] == ["0", "1", "2"]
    (best,) = run("search x.index --image i.npy -k 1")["results"][0]["hits"]
    fits = [CrossModalRetriever().fit({"image": IMAGES, "text": TEXTS}, y) for y in (CLASSES, None)]
    mean = sum(fit.similarity({"image": IMAGES[:1]}, {"text": TEXTS})[0] for fit in fits) / 2
    assert (int(best["id"]), best["score"]) == pytest.approx(
        (int(mean.argmax()), float(mean.max())), abs=1e-5
    )


def test_labelled_items_need_no_pairs_and_a_far_query_scores_finitely(run):
    np.savez("few.npz", texts=TEXTS[10:], labels=CLASSES[10:], far=TEXTS[:2] * 1e6)
    line = "index --images i.npy --labels y.npy --texts few.npz:texts --text-labels few.npz"
    assert run(f"{line} --out x.index")["pairs"] == 0
    found = [
        each["hits"][0]["label"] for each in run("search x.index --text-file t.npy")["results"]
    ]
    assert np.mean(np.array(found, int) == CLASSES) > 0.85
    hits = run("search x.index --text-file few.npz:far -k 1000")["results"][0]["hits"]
    assert np.isfinite([hit["score"] for hit in hits]).sum() == 60


def test_a_folder_is_indexed_moved_and_searched(run, clip, monkeypatch, capsys):
    line = f"index pets --labels-from-folders --image-encoder {clip} --text-encoder {clip}"
    summary = run(f"{line} --out x.index --report fit.html")
    assert (summary["pairs"], summary["classes"]) == (12, ["cat", "dog"])
    assert "Average precision per class" in parse("fit.html").texts
    monkeypatch.chdir(shutil.copytree(".", "../moved"))
    shutil.rmtree("../work/pets")
    Path("pets/cat/0.png").unlink()

    run("search x.index -k 12 --report page.html --out hits.csv --text", "<i>a cat</i>")
    page = parse("page.html")
    assert (page.tags.count("img"), "i" in page.tags) == (11, False)
    assert "“<i>a cat</i>”" in page.texts
    assert sorted(read_table("hits.csv").column(2)) == NAMES

    (result,) = run("search x.index --image pets/dog/3.png --among image -k 12")["results"]
    assert sorted(hit["id"] for hit in result["hits"]) == NAMES
    run("search x.index --image pets/dog/3.png --out hits.csv")
    assert ",'=a <b>" in Path("hits.csv").read_text()
    assert main(["search", "x.index", "--text", "a\x1b[2J cat", "-k", "2"]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert (printed[0], len(printed)) == ("a [2J cat", 3)


def test_a_table_with_several_texts_per_image_and_its_own_split(run, clip, capsys):
    rows = [
        (name, f"{text} {more}", name[:3], "test" if name[4] in "01" else "")
        for name, text in zip(NAMES, CAPTIONS, strict=True)
        for more in ("asleep", "awake")
    ]
    write_table("t.csv", ["Image", "Caption", "Class", "Split"], rows)
    line = f"t.csv --images pets --image-encoder {clip} --text-encoder {clip}"
    summary = run(f"index {line} --out x.index")
    assert (summary["images"], summary["texts"], summary["pairs"]) == (12, 24, 24)
    assert main(f"evaluate {line}".split()) == 0
    printed = capsys.readouterr().out
    assert "4 test images and 8 texts, after fitting on 8 images and 16 texts" in printed
    assert "Zero-shot" in printed


@pytest.mark.parametrize("labelled", [True, False])
def test_evaluate_scores_a_test_set_in_files_of_its_own(run, labelled):
    parts = {"i": IMAGES, "t": TEXTS, "y": CLASSES}
    np.savez("a.npz", **{name: array[:40] for name, array in parts.items()})
    np.savez("b.npz", **{name: array[40:] for name, array in parts.items()})
    line = "evaluate --images a.npz:i --texts a.npz:t --test-images b.npz:i --test-texts b.npz:t"
    result = run(line + " --labels a.npz --test-labels b.npz" * labelled + " --report page.html")
    train = {"image": IMAGES[:40], "text": TEXTS[:40]}
    retriever = CrossModalRetriever().fit(train, CLASSES[:40] if labelled else None)
    scores = retriever.similarity({"text": TEXTS[40:]}, {"image": IMAGES[40:]})
    relevant = CLASSES[40:] if labelled else np.arange(20)
    expected = mean_average_precision(scores, relevant, relevant).item()
    assert result["text_to_image"] == pytest.approx(expected)
    found = (scores.topk(5).indices.numpy() == np.arange(20)[:, None]).any(axis=1).mean()
    assert result.get("recall_at_5_text_to_image") == (None if labelled else pytest.approx(found))
    assert f"{expected:.3f}" in parse("page.html").texts


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("index --images i.npy --out o", "both --images and --texts"),
        ("index pets --texts t.npy --out o", "both --images and --texts"),
        ("index --images pets --texts t.npy --out o", "Nothing ties the 12 images"),
        ("index --images pets/cat/0.txt --texts pets --out o", "holds texts, where images"),
        ("index pets/cat --labels-from-folders --out o", "two or more subfolders"),
        (f"index {FEATURES} --labels y.npy --labels-from-folders --out o", "from one place"),
        (f"index {FEATURES} --out t.npy", "would overwrite t.npy"),
        (f"index {FEATURES} --no-cache --out o", "--no-cache is for encoding"),
        (f"index {FEATURES} --add --out o", "o does not exist"),
        (f"index {FEATURES} --add --out x.index --report r.html", "--add fits nothing"),
        ("index pets --add --out x.index", "made from features of images"),
        ("index pets --add --out x.index --image-encoder hf:x", "would not match them"),
        ("index --images pets --out o --report r.html", "nothing to score"),
        ("index --images pets --image-encoder timm:x --out o", "need no captions"),
        ("search i.npy --text cat", "not a torchcp.index file"),
        ("search x.index --text cat", "built from text features"),
        ("search x.index --text-file i.npy", "fitted with 6 features"),
        (f"evaluate {FEATURES} --test-fraction 0.001", "cannot be split"),
        (f"evaluate {FEATURES} --test pets --test-fraction 0.5", "leave out --test-fraction"),
        (f"evaluate {FEATURES} --literal", "--literal is for wikipedia and pascal"),
        ("evaluate wikipedia --labels y.npy", "--labels is for your own files"),
        ("evaluate wikipedai", "wikipedai does not exist"),
    ],
)
def test_mistakes_are_named(run, capsys, line, message):
    if "x.index" in line:
        run(f"index {FEATURES} --out x.index")
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
