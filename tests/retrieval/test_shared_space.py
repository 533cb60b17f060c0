"""Where sources share a space, the retriever, the index and the task start from their cosines."""

from functools import partial

import pytest
import torch
from torch.nn.functional import normalize

from torchcp import CrossModalRetriever, mean_average_precision, recall_at_k
from torchcp.retrieval.shared_space import share_a_space
from training.accuracy import shared_space

METHODS = [shared_space.retriever, shared_space.index, shared_space.task]


def views(count, seed, nuisance=0.0):
    """Return two noisy views of each item, whose first features may be swamped, and classes."""
    generator, labels = torch.Generator().manual_seed(seed), torch.arange(count) % 4

    def noise():
        return torch.randn(count, 48, generator=generator)

    item, swamp = 3 * torch.eye(48)[10 + labels] + noise(), nuisance * (torch.arange(48) < 4)
    return {name: item + (0.9 + swamp) * noise() for name in ("image", "text")}, labels


def scores(embeddings):
    return embeddings["image"] @ embeddings["text"].T


def cosines(sources):
    return scores({name: normalize(x) for name, x in sources.items()})


def recall(similarity):
    rows = torch.arange(len(similarity))
    return recall_at_k(similarity, rows, rows, k=1)


@pytest.mark.parametrize("method", METHODS)
def test_a_few_pairs_leave_the_cosines_as_they_are(method):
    test = views(100, 1)[0]
    torch.testing.assert_close(scores(method(views(20, 0)[0], None, test)), cosines(test))


@pytest.mark.parametrize("method", [METHODS[0], partial(METHODS[2], alpha=0.01, noise=0.02)])
def test_pairs_that_know_better_count(method):
    train, test = (views(300, seed, nuisance=5)[0] for seed in (0, 1))
    assert recall(scores(method(train, None, test))) > recall(cosines(test)) + 0.03


@pytest.mark.parametrize("method", METHODS)
def test_classes_add_to_the_cosines(method):
    test, labels = views(200, 1)
    found = scores(method(*views(80, 0), test))
    before, after = (mean_average_precision(x, labels, labels) for x in (cosines(test), found))
    assert after > before + 0.01
    assert method is not shared_space.index or recall(found) > recall(cosines(test)) - 0.02


def test_the_data_tell_a_shared_space_from_an_equal_width():
    sources, labels = views(40, 0)
    turned = sources | {"text": sources["text"] @ torch.linalg.qr(torch.randn(48, 48)).Q}
    assert CrossModalRetriever().fit(turned).cosine_share_ == 0
    assert CrossModalRetriever().fit(turned, labels).embed(turned).shape == (40, 4)
    assert CrossModalRetriever(shared_space=False).fit(sources).cosine_share_ == 0
    unpaired = {"image": sources["image"], "text": views(60, 1)[0]["text"]}
    by_source = {"image": labels, "text": torch.arange(60) % 4}
    assert CrossModalRetriever().fit(unpaired, by_source).cosine_share_ > 0


def test_two_items_are_enough_when_the_space_is_said_to_be_shared(device, tmp_path):
    train, test = views(2, 0)[0], views(9, 1)[0]
    fitted = CrossModalRetriever(shared_space=True, device=device).fit(train)
    fitted.save(tmp_path / "r")
    for each in (fitted, CrossModalRetriever.load(tmp_path / "r")):
        found = each.similarity({"image": test["image"] * 1e20}, {"text": test["text"]})
        torch.testing.assert_close(found.cpu(), cosines(test))


def test_bad_arguments():
    with pytest.raises(ValueError, match="True, False or None"):
        CrossModalRetriever(shared_space="yes")
    with pytest.raises(ValueError, match="different widths"):
        CrossModalRetriever(shared_space=True).fit({"a": torch.eye(4), "b": torch.ones(4, 2)})


@pytest.mark.parametrize(("n_classes", "width"), [(2, 2), (2, 64), (3, 16), (4, 384)])
def test_a_few_groups_that_line_up_by_luck_are_no_shared_space(n_classes, width):
    generator, labels = torch.Generator().manual_seed(0), torch.arange(120) % n_classes

    def detected(*, related):
        centres, noise = (torch.randn(2, n, width, generator=generator) for n in (n_classes, 120))
        a, b = centres[[0, 0 if related else 1]][:, labels] + 0.5 * noise
        return share_a_space({"a": a, "b": b}, {}, {"a": labels, "b": labels}, None)

    assert not any(detected(related=False) for _ in range(20))
    assert detected(related=True) == (width > 2)
