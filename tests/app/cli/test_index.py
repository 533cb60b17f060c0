"""An index of encoders that share a space, adding to an index, and what a failure leaves."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from tests.encoders.tiny import picture, save_clip, save_pictures
from torchcp.app.cli.main import main
from torchcp.app.pages import retrieval_page
from torchcp.app.workflows.retrieval.search_index import SearchIndex
from torchcp.encoders import embed
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items

NAMES = [f"{number}.png" for number in range(6)]
FEATURES = "--images i.npy --texts t.npy"


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return save_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_pictures(Path("photos"), NAMES)
    hidden = np.random.default_rng(0).normal(size=(20, 6))
    np.save("i", hidden[:, :5])
    np.save("t", hidden[:, 2:])


def scores_of(found):
    return {hit["id"]: hit["score"] for hit in found["results"][0]["hits"]}


def cosines(clip, paths):
    images = normalize(embed(paths, clip, modality="image"))
    return (images @ normalize(embed(["cat"], clip, modality="text"))[0]).tolist()


@pytest.mark.parametrize("captions", [0, 1, 6])
def test_with_few_captions_or_none_a_score_is_the_encoders_cosine(run, clip, captions):
    for number in range(captions):
        Path(f"photos/{number}.txt").write_text(f"picture number {number}")
    summary = run(f"index photos --image-encoder {clip} --text-encoder {clip} --out x.index")
    assert (summary["texts"], summary["pairs"], summary["cosine_share"]) == (captions, captions, 1)
    expected = dict(zip(NAMES, cosines(clip, [f"photos/{name}" for name in NAMES]), strict=True))
    assert scores_of(run("search x.index --text cat")) == pytest.approx(expected, abs=1e-5)


def test_only_new_items_are_encoded_and_added(run, clip, monkeypatch, capsys):
    run(f"index photos --image-encoder {clip} --out x.index")
    assert main(["search", "x.index", "--text", "cat", "--among", "text"]) == 1
    assert "holds no texts" in capsys.readouterr().err
    Path("more").mkdir()
    picture(6).save("photos/6.png")
    picture(7).save("more/0.png")
    encoded, encode = [], Encoding.encode
    monkeypatch.setattr(Encoding, "encode", lambda *a: encoded.extend(a[1].ids) or encode(*a))
    for folder, added in (("photos", 1), ("more", 1), ("photos", 0)):
        assert run(f"index {folder} --add --out x.index")["added"] == {"images": added, "texts": 0}
    assert encoded == ["6.png", "0.png"]

    paths = [*(f"photos/{number}.png" for number in range(7)), "more/0.png"]
    expected = dict(zip([*NAMES, "6.png", "0.png (2)"], cosines(clip, paths), strict=True))
    assert scores_of(run("search x.index --text cat")) == pytest.approx(expected, abs=1e-5)
    assert next(iter(scores_of(run("search x.index --image more/0.png")))) == "0.png (2)"
    Path("notes.txt").write_text("a cat\na dog\n")
    for added in (2, 0):
        assert run("index --texts notes.txt --add --out x.index")["added"]["texts"] == added


def test_added_features_go_through_the_fit_and_number_on(run):
    run(f"index {FEATURES} --out x.index")
    before = scores_of(run("search x.index --text-file t.npy -k 99"))
    assert run("index --images i.npy --add --out x.index")["images"] == 40
    copies = {str(int(name) + 20): score for name, score in before.items()}
    after = scores_of(run("search x.index --text-file t.npy -k 99"))
    assert after == pytest.approx(before | copies, abs=1e-5)


def test_texts_past_the_size_of_a_header_are_stored():
    texts = ["ж" * 1_000_000] * 18  # 108 MB as escaped JSON.
    galleries = {"image": Items([]), "text": Items.of(None, 18, contents=texts)}
    SearchIndex([], galleries, {"image": None, "text": None}).save(Path("x.index"))
    assert SearchIndex.load(Path("x.index")).galleries["text"].contents == texts


@pytest.mark.parametrize(
    ("line", "page"),
    [
        (f"index {FEATURES}", "write_evaluation_page"),
        ("search x.index --text-file t.npy", "write_search_page"),
    ],
)
@pytest.mark.parametrize("failing", ["page", "output"])
def test_a_failed_run_leaves_both_earlier_files(run, monkeypatch, line, page, failing):
    run(f"index {FEATURES} --out x.index")
    for name in ("out.csv", "page.html"):
        Path(name).write_text("earlier")
    before = set(Path().iterdir())

    def fail(*_, **__):
        raise OSError("No space left on device")

    if failing == "page":
        monkeypatch.setattr(retrieval_page, page, fail)
    else:
        monkeypatch.setattr(SearchIndex, "save", fail)
        monkeypatch.setattr("torchcp.app.workflows.retrieval.searching.write_table", fail)
    assert main(f"{line} --out out.csv --report page.html".split()) == 1
    assert Path("out.csv").read_text() == Path("page.html").read_text() == "earlier"
    assert set(Path().iterdir()) == before


def test_a_search_imports_only_what_it_uses(run, monkeypatch):
    run(f"index {FEATURES} --out x.index")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    code = (
        "import sys; from torchcp.app.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    )
    line = [sys.executable, "-c", code, "search", "x.index", "--text-file", "t.npy"]
    modules = set(subprocess.run(line, capture_output=True, text=True, check=True).stdout.split())
    assert torch.__name__ in modules
    assert not modules & {"lightning", "matplotlib", "sklearn", "torchmetrics", "transformers"}


def test_typical_queries_lower_hubs_among_old_and_added_images(run, clip):
    typical = ["a dog", "the sea", "two cars", "a red house", "snow"]
    Path("typical.txt").write_text("\n".join(typical))
    summary = run(f"index photos --image-encoder {clip} --queries typical.txt --out x.index")
    assert summary["queries"] == 5
    picture(6).save("photos/6.png")
    run("index photos --add --out x.index")
    paths = sorted(Path("photos").iterdir())
    images = normalize(embed(paths, clip, modality="image"))
    best = (images @ normalize(embed(typical, clip, modality="text")).T).topk(4).values.mean(dim=1)
    expected = torch.tensor(cosines(clip, paths)) - 0.6 * (best - best[:6].mean())
    found = scores_of(run("search x.index --text cat"))
    assert [found[path.name] for path in paths] == pytest.approx(expected.tolist(), abs=1e-5)
    assert scores_of(run("search x.index --image photos/2.png"))["2.png"] == pytest.approx(1)


def test_typical_queries_may_be_features_and_may_follow_a_fit(run):
    np.save("q", np.load("i.npy")[:4])
    assert run("index --images i.npy --queries q.npy --out x.index")["queries"] == 4
    assert len(scores_of(run("search x.index --text-file q.npy --like 3"))) == 10
    run(f"index {FEATURES} --queries t.npy --out x.index --report x.html")
    assert len(scores_of(run("search x.index --text-file t.npy"))) == 10


def test_the_report_ranks_as_a_search_with_typical_queries_does(run, monkeypatch):
    pages, built, build = [], [], SearchIndex.build
    monkeypatch.setattr(retrieval_page, "write_page", lambda path, *_, **__: path.touch())
    monkeypatch.setattr(retrieval_page, "_direction", lambda *way: pages.append(way[1:3]))
    monkeypatch.setattr(retrieval_page, "draw", lambda *_: None)
    monkeypatch.setattr(
        SearchIndex, "build", lambda *a, **k: built.append(build(*a, **k)) or built[-1]
    )
    run(f"index {FEATURES} --queries t.npy --out x.index --report x.html")
    (images, texts), held_out = pages[0], built[-1]

    def unseen(name, shown):
        features = torch.tensor(np.load(name))[list(map(int, shown.ids))]
        return Items.of(None, len(features), vectors=features)

    queries = held_out.embed_queries("text", unseen("t.npy", texts)).vectors
    gallery = held_out.embed("image", unseen("i.npy", images)).vectors
    torch.testing.assert_close(texts.vectors @ images.vectors.T, queries @ gallery.T)


def test_liked_images_come_first_and_unliked_ones_last(run, clip):
    run(f"index photos --image-encoder {clip} --out x.index")
    best, *_, worst = scores_of(run("search x.index --text cat"))
    line = f"search x.index --text cat dog --like photos/{worst} --unlike {best} --report x.html"
    for result in run(line)["results"]:
        assert (result["hits"][0]["id"], result["hits"][-1]["id"]) == (worst, best)
    page = Path("x.html").read_text()
    assert page.index(worst) < page.index(best)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("search x.index --text-file t.npy --like 3 77", "--like names '77'"),
        ("search x.index --text-file t.npy --like 3 --unlike 3", "'3' is given to both"),
        (f"index {FEATURES} --queries words.txt --out x.index", "--queries as features"),
        ("index photos --queries word.txt --out x.index", "two or more typical queries"),
        ("index --images i.npy --queries t.npy --out x.index", "same encoder"),
        (f"index {FEATURES} --add --queries t.npy --out x.index", "no --queries"),
    ],
)
def test_bad_feedback_and_queries_are_named(run, capsys, line, message):
    run(f"index {FEATURES} --out x.index")
    Path("words.txt").write_text("a cat\na dog\n")
    Path("word.txt").write_text("a cat\n")
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
