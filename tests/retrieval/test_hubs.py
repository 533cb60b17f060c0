"""Lowering hubs in a shared space."""

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from torchcp import CrossModalRetriever, recall_at_k


def pairs(count, seed, *, hubs=1.0, names=("text", "image")):
    """Return noisy views. All texts lean one way, and each image does by an amount of its own."""
    generator = torch.Generator().manual_seed(seed)
    item, *noise = torch.randn(1 + len(names), count, 32, generator=generator)
    lean = hubs * torch.eye(32)[0] * 3
    sources = {name: item + 0.7 * each for name, each in zip(names, noise, strict=True)}
    sources["text"] += 2 * lean
    sources["image"] += lean * torch.randn(count, 1, generator=generator)
    return sources


def scores(retriever, sources):
    return retriever.similarity({"text": sources["text"]}, {"image": sources["image"]})


def cosines(queries, gallery):
    return normalize(queries) @ normalize(gallery).T


def recall(similarity):
    return recall_at_k(similarity, *[torch.arange(len(similarity))] * 2, k=1)


def by_rows(similarity):
    return similarity - similarity.mean(dim=1, keepdim=True)


@pytest.mark.parametrize("names", [("text", "image"), ("text", "audio", "image")])
def test_scores_fall_by_a_part_of_the_best_cosines_with_typical_queries(names, device):
    train, test = pairs(50, 0, names=names), pairs(20, 1, names=names)
    train["text"] = train["text"][:30]
    fitted = CrossModalRetriever(device=device).fit(train, paired=False)
    best = np.sort(cosines(test["image"], train["text"]).numpy())[:, -4:].mean(axis=1)
    expected = cosines(test["text"], test["image"]) - 0.6 * torch.from_numpy(best)
    found = scores(fitted, test).cpu()
    # Two items' penalties as the gallery of a third source leave a small product behind.
    slack = 1e-5 if len(names) == 2 else 0.02
    torch.testing.assert_close(by_rows(found), by_rows(expected), atol=slack, rtol=0)
    text, image = (fitted.embed({name: test[name]}).cpu() for name in ("text", "image"))
    torch.testing.assert_close(text @ image.T, found)
    assert (fitted.cosine_share_, fitted.settings_, fitted.classes_) == (1, {}, [])


@pytest.mark.parametrize("paired", [True, False])
def test_partners_are_found_more_often_and_alike_after_loading(paired, tmp_path):
    fitted, test = CrossModalRetriever().fit(pairs(80, 0), paired=paired), pairs(300, 1)
    assert recall(scores(fitted, test)) > recall(cosines(test["text"], test["image"])) + 0.05
    fitted.save(tmp_path / "r")
    assert torch.equal(scores(CrossModalRetriever.load(tmp_path / "r"), test), scores(fitted, test))


def test_pairs_that_do_not_gain_keep_their_cosines():
    train, test = pairs(12, 0, hubs=0), pairs(30, 1, hubs=0)
    found = scores(CrossModalRetriever().fit(train), test)
    torch.testing.assert_close(found, cosines(test["text"], test["image"]))


def test_items_of_one_source_still_find_themselves():
    fitted, images = CrossModalRetriever().fit(pairs(80, 0), paired=False), pairs(200, 1)["image"]
    assert recall(fitted.similarity({"image": images}, {"image": images})) == 1


def test_unpaired_sources_that_cannot_be_compared_are_refused():
    sources = pairs(10, 0)
    with pytest.raises(ValueError, match="different widths"):
        CrossModalRetriever().fit(sources | {"text": torch.ones(4, 3)}, paired=False)
    with pytest.raises(ValueError, match="need labels or must_link"):
        CrossModalRetriever(shared_space=False).fit(sources, paired=False)
    with pytest.raises(ValueError, match="labels per source"):
        CrossModalRetriever().fit(sources, [0, 1] * 5, paired=False)
