import json

import pytest
import torch

import torchcp.data
from tests.retrieval.views import make_views
from torchcp import mean_average_precision
from torchcp.app.cli.main import main
from torchcp.data.base import BaseDataModule, Contents
from torchcp.data.split import Split

VIEWS, LABELS = make_views(90, seed=0, noise=2.0)
SOURCES = {"image": VIEWS["image"][:, :12], "text": VIEWS["text"]}
STORED = ["--image-encoder", "stored:dinov2_small", "--text-encoder", "stored:minilm"]


def evaluate(capsys, *arguments):
    assert main(["evaluate", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def made():
    return []


@pytest.fixture
def labels(monkeypatch, made):
    """Put generated items, of which the last 30 are the test set, in place of the benchmarks."""
    labels = LABELS.clone()

    class Generated(BaseDataModule):
        def _read(self):
            items = Split(SOURCES, labels, list(map(str, range(90))))
            return Contents(items, [0, 1, 2], test=torch.arange(90) >= 60)

    for name in ("WikipediaDataModule", "PascalSentencesDataModule"):
        monkeypatch.setattr(torchcp.data, name, lambda **given: made.append(given) or Generated())
    return labels


def test_no_test_label_reaches_a_choice(labels, capsys):
    honest = evaluate(capsys, "wikipedia")
    labels[60:] = labels[60:][torch.randperm(30)]
    shuffled = evaluate(capsys, "wikipedia")
    assert list(honest) == ["image_to_text", "text_to_image", "params"]
    assert shuffled["params"] == honest["params"]
    assert shuffled["image_to_text"] < 0.6 < honest["image_to_text"]


def test_only_an_aligned_pair_has_a_zero_shot_map(labels, capsys):
    cosines = torch.cosine_similarity(SOURCES["image"][60:, None], SOURCES["text"][60:], dim=2)
    assert evaluate(capsys, "pascal")["zero_shot"] == pytest.approx(
        {
            "image_to_text": mean_average_precision(cosines, labels[60:], labels[60:]).item(),
            "text_to_image": mean_average_precision(cosines.T, labels[60:], labels[60:]).item(),
        }
    )
    assert "zero_shot" not in evaluate(capsys, "pascal", "--text-encoder", "hf:another")


def test_the_batch_size_reaches_the_encoders_or_is_refused(labels, made, capsys):
    evaluate(capsys, "pascal", "--literal", "--batch-size", "7")
    assert made[0]["encoder_batch_size"] == 7
    assert main(["evaluate", "pascal", *STORED, "--batch-size", "7"]) == 1
    assert "--batch-size is for encoding" in capsys.readouterr().err


def test_the_table_sets_the_result_beside_the_papers(labels, capsys):
    result = evaluate(capsys, "wikipedia")
    assert main(["evaluate", "wikipedia"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert f"torchcp {result['image_to_text']:.3f} {result['text_to_image']:.3f}" in lines
    assert "MSCP (Table III) 0.329 0.256" in lines


def test_wikipedia_beats_the_paper(real_data, capsys):
    real_data("wikipedia")
    result = evaluate(capsys, "wikipedia")
    assert result["image_to_text"] >= 0.329
    assert result["text_to_image"] >= 0.256


def test_wikipedia_as_printed(real_data, capsys):
    real_data("wikipedia")
    result = evaluate(capsys, "wikipedia", "--literal")
    assert [result["params"][name]["alpha"] for name in ("text", "image")] == [0.1, 0.025]
    assert result["image_to_text"] == pytest.approx(0.215, abs=0.002)
    assert result["text_to_image"] == pytest.approx(0.179, abs=0.002)


def test_pascal_sentences(real_data, capsys):
    real_data("embeddings")
    result = evaluate(capsys, "pascal", *STORED)
    assert result["image_to_text"] + result["text_to_image"] >= 2 * 0.66
