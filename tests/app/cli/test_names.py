"""From files to groups by --names, and from texts to a search with feedback."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from torch.nn.functional import normalize

from tests.encoders.tiny import save_clip, save_pictures
from torchcp import ConstrainedSpectralClustering
from torchcp.app.cli.main import main
from torchcp.app.inputs.class_names import encode_names, list_names
from torchcp.encoders import embed
from torchcp.io import write_table
from torchcp.io.collection.encoding import Encoding

MINILM = "hf:sentence-transformers/all-MiniLM-L6-v2"
INTENTS = ["card_arrival", "exchange_rate", "change_pin", "terminate_account", "age_limit"]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return save_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_pictures(Path("photos"), [f"{number:02}.png" for number in range(12)])
    Path("names.txt").write_text("Cat\nsea_lion: it swims\nbus\n")


@pytest.fixture
def run(capsys):
    def command(line, *more, status=0):
        found = main([*line.split(), *more, "--json"])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else json.loads(printed.out)

    return command


def column(path, name):
    with Path(path).open(encoding="utf-8-sig") as lines:
        return [row[name] for row in csv.DictReader(lines)]


def test_messages_take_their_intents_names_and_are_searched(run, real_data):
    file = real_data("banking77") / "test.csv"
    pairs = zip(column(file, "text"), column(file, "label"), strict=True)
    texts, truth = zip(*[each for each in pairs if each[1] in INTENTS][::2], strict=True)
    write_table("m.csv", ["id", "text"], enumerate([*texts, "Volcanoes erupt molten basalt."]))
    Path("names.txt").write_text("\n".join([*INTENTS, "knitting patterns"]))
    summary = run(f"cluster m.csv --names names.txt --encoder {MINILM} --details --out o.csv")
    assert np.mean(np.array(column("o.csv", "name")[:-1]) == truth) > 0.95
    assert str(len(texts)) in summary["unfit"]
    assert len(summary["unfit"]) < 6

    run(f"index --texts m.csv --text-encoder {MINILM} --queries names.txt --out m.index")

    def wanted(*flags):
        hits = run("search m.index --text account", *flags)["results"][0]["hits"]
        return sum(truth[int(hit["id"])] == "age_limit" for hit in hits)

    like, unlike = (str(truth.index(name)) for name in ("age_limit", "terminate_account"))
    assert wanted("--like", like, "--unlike", unlike) >= wanted() + 3


def test_photographs_take_the_names_that_the_estimator_gives(run, clip):
    run(f"cluster photos --names names.txt --encoder {clip} --details --out o.csv --save model")
    images = embed(sorted(Path("photos").iterdir()), clip, modality="image")
    names = encode_names(list_names("names.txt"), "image", clip, Encoding())
    captions = ["a photo of a bus.", "a photo of the bus.", "a picture of bus.", "bus"]
    assert names.vectors[2].allclose(
        normalize(embed(captions, clip, modality="text")).mean(dim=0), atol=1e-5
    )
    assert names.contents[1] == "sea lion: it swims"
    model = ConstrainedSpectralClustering(None, random_state=0)
    model.fit(images, class_features=names.vectors, class_names=names.ids)
    assert column("o.csv", "name") == [model.cluster_names_[at] for at in model.labels_]
    assert run("assign model photos --out a.csv")["items"] == 12


def test_labels_win_and_take_the_spelling_of_names(run, clip):
    Path("l.csv").write_text("id,label\n00.png,cat\n01.png,BUS\n02.png,tram\n")
    given = f"photos --names names.txt --labels l.csv --encoder {clip}"
    run(f"cluster {given} --details --out o.csv")
    assert column("o.csv", "name")[:3] == ["Cat", "bus", "tram"]
    assert run(f"ask {given} -n 2 --out q.csv")["questions"] == 2


def test_features_need_an_encoder_for_the_names(run, clip):
    np.save("x", np.random.default_rng(0).normal(size=(20, 16)))
    assert "--encoder" in run("cluster x.npy --names names.txt --out o.csv", status=1)
    summary = run(f"cluster x.npy --names names.txt --encoder {clip} --out o.csv")
    assert sorted(summary["names"] + summary["unused_names"]) == ["Cat", "bus", "sea_lion"]


def test_an_image_encoder_without_a_text_tower_is_refused(run):
    line = "cluster photos --names names.txt --encoder torchvision:resnet18 --out o.csv"
    assert "--names needs an encoder with a text tower" in run(line, status=1)
