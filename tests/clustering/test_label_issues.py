"""Wrong labels are found, right ones are left alone, and bad input is named."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict

from tests.clustering.groups import few_labels, groups
from tests.test_cuda_readiness import Recorder
from torchcp import knn_graph, label_issues
from torchcp.linalg import product

X, Y = groups([40] * 5, noise=2)


def spoiled(labels, share=0.15):
    """Move a share of the labels to the next class, and mark those."""
    wrong = (np.random.default_rng(1).random(len(labels)) < share) & (labels >= 0)
    return np.where(wrong, (labels + 1) % (labels.max() + 1), labels), wrong


@pytest.mark.parametrize("each", [6, 40])
@pytest.mark.parametrize("as_graph", [False, True])
def test_the_wrong_labels_are_accused_and_put_right(each, as_graph, device):
    labels, wrong = spoiled(few_labels(Y, each))
    x = torch.tensor(X, device=device)
    scores, suggested = label_issues(knn_graph(x, 10) if as_graph else x, labels)
    np.testing.assert_array_equal(np.isnan(scores), labels < 0)
    assert average_precision_score(wrong[labels >= 0], scores[labels >= 0]) > 0.99
    assert not (scores[~wrong] > 0.5).any()
    np.testing.assert_array_equal(suggested, np.where(labels < 0, -1, Y))


def test_labels_are_followed_along_curves():
    x, y = make_moons(600, noise=0.05, random_state=0)
    labels, wrong = spoiled(few_labels(y, 100), 0.1)
    scores = label_issues(x, labels).scores
    assert average_precision_score(wrong[labels >= 0], scores[labels >= 0]) > 0.95


def test_the_only_label_of_a_class_is_not_accused():
    labels = np.where(Y < 3, few_labels(Y, 8), few_labels(Y, 1))
    scores, suggested = label_issues(X, labels)
    assert np.nanmax(scores) < 0.1
    np.testing.assert_array_equal(suggested, labels)


def test_a_class_of_one_typical_member_of_another_is_more_doubtful_than_any():
    x = np.r_[X, X[:40].mean(axis=0, keepdims=True)]
    scores, suggested = label_issues(x, [*map(str, Y), "typo"])
    assert (scores.argmax(), suggested[-1]) == (200, "0")


def test_copies_do_not_vouch_for_each_other():
    scores = label_issues(np.r_[X, X[[0] * 9]], np.r_[1, Y[1:], [1] * 9]).scores
    assert np.flatnonzero(scores > 0.5).tolist() == [0, *range(200, 209)]


@pytest.mark.parametrize(
    "labels", [[None] * 4, ["a", None, None, None], ["a"] * 4, ["a", "b", "c", "d"]]
)
@pytest.mark.parametrize("x", [X[:4], np.ones((4, 3))])
def test_labels_that_nothing_can_judge_are_not_doubted(x, labels):
    scores, suggested = label_issues(x, labels)
    np.testing.assert_array_equal(scores, [np.nan if each is None else 0 for each in labels])
    assert suggested.tolist() == (labels if any(labels) else [-1] * 4)


def test_any_form_of_labels_gives_the_same():
    numbers = spoiled(few_labels(Y, 6))[0]
    plain = label_issues(X, numbers)
    for form in (lambda x: f"class {x}", lambda x: 10.5 * x):
        other = label_issues(X, [form(x) if x >= 0 else np.nan for x in numbers])
        np.testing.assert_array_equal(other.scores, plain.scores)
        assert other.suggested[numbers >= 0].tolist() == [*map(form, plain.suggested[numbers >= 0])]


@pytest.mark.parametrize(
    ("x", "labels", "options", "message"),
    [
        (X, Y[:-1], {}, r"each of the 200 items.* \[199\]"),
        (X, np.eye(5)[Y], {}, r"one label for each.* \[200, 5\]"),
        (np.where(Y[:, None] == 1, np.nan, X), Y, {}, "Row 40 of features"),
        (X, Y, {"metric": "manhattan"}, "metric='manhattan'"),
        (knn_graph(X), Y, {"metric": "cosine"}, "do not apply to a Graph"),
    ],
)
def test_bad_input_is_named(x, labels, options, message):
    with pytest.raises(ValueError, match=message):
        label_issues(x, labels, **options)


def test_it_follows_its_inputs_and_has_cuda_kernels(monkeypatch):
    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel("csr", 1024))
    x, labels = torch.tensor(X), torch.tensor(Y)
    with torch.device("meta"), Recorder() as recorder:
        label_issues(x, labels)
    assert (recorder.devices, recorder.without_kernel()) == ({"cpu"}, [])


def test_a_few_labels_are_judged_far_better_than_by_logistic_regression(real_data):
    with np.load(real_data("clip") / "oxford_pets.npz") as stored:
        x, y = stored["features"].astype(np.float32), stored["labels"]
    labels, wrong = spoiled(few_labels(y, 8))
    known = labels >= 0
    peer = cross_val_predict(
        LogisticRegression(C=10), x[known], labels[known], cv=4, method="predict_proba"
    )
    margin = peer.max(axis=1) - peer[np.arange(len(peer)), labels[known]]
    ours = average_precision_score(wrong[known], label_issues(x, labels).scores[known])
    assert ours > average_precision_score(wrong[known], margin) + 0.1
