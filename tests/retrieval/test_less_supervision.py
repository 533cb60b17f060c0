"""Class names in place of labels, labels for only some classes, and very few labels."""

import pytest
import torch
from torch.nn.functional import normalize

from tests.retrieval.views import make_views, map_both_ways
from torchcp import CrossModalRetriever, recall_at_k
from torchcp.retrieval import from_labels, tuning
from torchcp.retrieval import retriever as module

CLASSES = torch.arange(360) % 6
WORDS = ["ant", "bee", "cat", "dog", "eel", "fox"]


def two_views(count, seed, **options):
    views, labels = make_views(count, seed=seed, **options)
    return {name: views[name] for name in ("text", "image")}, labels


def in_one_space():
    """Return training and test items that share a space, and vague names of their classes."""
    centres, own = torch.randn(6, 32), 1.3 * torch.randn(360, 32)
    items = {name: centres[CLASSES] + own + torch.randn(360, 32) for name in ("text", "image")}
    train, test = (
        {name: x[rows] for name, x in items.items()} for rows in (slice(240), slice(240, None))
    )
    return train, test, centres + 0.7 * torch.randn(6, 32)


def reloaded(retriever, folder):
    retriever.save(folder / "r.safetensors")
    return CrossModalRetriever.load(folder / "r.safetensors")


@pytest.mark.parametrize("paired", [True, False])
def test_names_do_nearly_what_labels_do(paired):
    train, test, names = in_one_space()
    fit = CrossModalRetriever().fit
    plain = map_both_ways(fit(train, paired=paired), test, CLASSES[240:])
    labelled = map_both_ways(fit(train, CLASSES[:240]), test, CLASSES[240:])
    named = fit(train, paired=paired, class_features=names, class_names=WORDS)
    assert named.classes_ == WORDS
    assert map_both_ways(named, test, CLASSES[240:]) > max(plain + 0.1, labelled - 0.08)


def test_names_in_one_sources_space_reach_the_other_through_the_pairs():
    train, test, names = in_one_space()
    turn = torch.randn(32, 32)
    train, test = (x | {"image": x["image"] @ turn} for x in (train, test))
    with pytest.raises(ValueError, match="whose space"):
        CrossModalRetriever().fit(train, class_features=names)
    retriever = CrossModalRetriever().fit(train, class_features={"text": names})
    found = retriever.embed({"image": test["image"]}).argmax(dim=1)
    assert (found == CLASSES[240:]).float().mean() > 0.75


def test_labels_add_a_class_that_has_no_name():
    train, test, names = in_one_space()
    labels = [WORDS[c] if row < 60 and c > 3 else None for row, c in enumerate(CLASSES[:240])]
    retriever = CrossModalRetriever().fit(
        train, labels, class_features=names[:5], class_names=WORDS[:5]
    )
    assert retriever.classes_ == WORDS
    assert (retriever.embed(test)[5::6, :6].argmax(dim=1) == 5).float().mean() > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"class_features": torch.ones(3, 5)}, r"shape \[3, 5\], and source 'text' needs"),
        ({"class_features": {"audio": torch.eye(32)}}, "names \\['audio'\\]"),
        ({"class_features": torch.eye(32), "class_names": WORDS}, "32 rows, but class_names has 6"),
        ({"class_names": WORDS}, "needs class_features"),
        ({"class_features": torch.eye(32), "labels": WORDS * 40}, "No label, such as 'ant'"),
        ({"class_features": torch.eye(32), "labels": torch.rand(240, 3) < 0.5}, "multi-labels"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises(ValueError, match=message):
        CrossModalRetriever().fit(in_one_space()[0], **options)


@pytest.mark.parametrize("shared", [False, True])
def test_labels_for_some_classes_do_not_cost_the_others(shared, tmp_path, monkeypatch):
    options = {"classes": 6, "spread": 0.5, "noise": 1.0}
    train, test = (two_views(240, 0, **options)[0], two_views(120, 1, **options)[0])
    train, test = in_one_space()[:2] if shared else (train, test)
    labels, others = CLASSES[:240].where(CLASSES[:240] < 3, -1), CLASSES[:120] >= 3

    def scores(retriever):
        among = {name: x[others] for name, x in test.items()}
        cases = (test, CLASSES[:120]), (among, CLASSES[:120][others])
        return torch.stack([map_both_ways(retriever, *case) for case in cases])

    retriever, without = (
        CrossModalRetriever().fit(train, labels),
        scores(CrossModalRetriever().fit(train)),
    )
    assert retriever.classes_ == [0, 1, 2]
    assert (scores(retriever) > without + torch.tensor([0, -0.02])).all()
    assert torch.equal(reloaded(retriever, tmp_path).embed(test), retriever.embed(test))
    monkeypatch.setattr(module, "with_other_class", lambda *_: None)
    assert scores(CrossModalRetriever().fit(train, labels))[0] < scores(retriever)[0] - 0.03


def test_a_large_class_with_few_labels_is_no_other_class():
    train, labels = two_views(900, 0, spread=0.6)
    kept = (labels == 0) | (torch.arange(900) < 120)
    shown = labels.where(torch.arange(900) < 24, -1)[kept]
    train = {name: x[kept] for name, x in train.items()}
    assert CrossModalRetriever().fit(train, shown).embed(train).shape[1] == 3


def test_lowering_hubs_finds_more_partners_and_keeps_unit_length(tmp_path):
    hidden, mixing = torch.randn(700, 24) * torch.rand(700, 1), torch.randn(2, 24, 40)
    text, image = hidden @ mixing + 2 * torch.randn(2, 700, 40)
    retriever = CrossModalRetriever(shared_space=False).fit(
        {"text": text[:300], "image": image[:300]}
    )
    query, gallery, rows = {"text": text[300:]}, {"image": image[300:]}, torch.arange(400)
    vectors = retriever.embed(query)
    assert vectors.shape == (400, 64)
    assert vectors.norm(dim=1).median().item() == pytest.approx(1)
    assert torch.equal(reloaded(retriever, tmp_path).embed(query), vectors)
    lowered = recall_at_k(retriever.similarity(query, gallery), rows, rows, 1)
    retriever._hubs = None
    assert lowered > recall_at_k(retriever.similarity(query, gallery), rows, rows, 1)


def test_with_few_labels_the_regression_learns_from_the_unlabelled(monkeypatch):
    centres, classes = normalize(torch.randn(6, 64)), torch.arange(900) % 6
    x = 3 * centres[classes] + torch.randn(2, 900, 64)
    train, test = (
        {"text": x[0, rows], "image": x[1, rows]} for rows in (slice(600), slice(600, None))
    )
    labels = dict.fromkeys(train, classes[:600].where(torch.arange(600) < 24, -1))
    taught = map_both_ways(CrossModalRetriever().fit(train, labels), test, classes[600:])
    monkeypatch.setattr(from_labels._Fitter, "_self_taught", lambda _, model, *__: model)
    assert (
        taught > map_both_ways(CrossModalRetriever().fit(train, labels), test, classes[600:]) + 0.02
    )


def test_labels_spread_farther_where_they_are_rarer_than_in_the_sample(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING_ITEMS", 60)
    along, side = torch.rand(1500), torch.arange(1500) % 2
    lines = torch.stack([30 * along, side + 0.05 * torch.randn(1500)], dim=1)
    labels = side.where(along < 0.02, -1)

    def fit():
        both = {"a": lines, "b": lines}
        retriever = CrossModalRetriever(regression=False).fit(both, dict.fromkeys(both, labels))
        right = retriever.embed({"a": lines})[torch.arange(1500), side]
        return retriever.settings_["a"]["alpha"], right.mean()

    alpha, chance = fit()
    monkeypatch.setattr(from_labels, "widened", lambda chosen, *_: chosen)
    plain_alpha, plain_chance = fit()
    assert alpha > plain_alpha
    assert chance > plain_chance + 0.02
