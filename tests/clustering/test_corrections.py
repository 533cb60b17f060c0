"""Pairs and labels that have to hold, and names and numbers that have to stay."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import roc_auc_score

from tests.clustering.groups import across, groups, linked
from torchcp import ActiveClustering, ConstrainedSpectralClustering

X, Y = groups([40, 30, 20, 10])
DIGITS, DIGIT = (each[:900] for each in load_digits(return_X_y=True))


def fit(count, x=X, enforce=False, **evidence):
    return ConstrainedSpectralClustering(count, enforce=enforce, random_state=0).fit(x, **evidence)


@pytest.mark.parametrize("count", [4, None])
def test_enforced_pairs_and_labels_hold_against_the_features(count):
    random = np.random.default_rng(0)
    other = random.integers(4, size=100)
    labels = np.where(np.arange(100) % 9 == 0, other, -1)
    pairs = linked(random.integers(100, size=(120, 2)), other)

    model = fit(count, enforce=True, partial_labels=labels, **pairs)

    assert np.equal(*model.labels_[pairs["must_link"].T]).all()
    assert np.not_equal(*model.labels_[pairs["cannot_link"].T]).all()
    assert [model.cluster_names_[label] for label in model.labels_[::9]] == list(labels[::9])


@given(st.lists(st.sampled_from([*itertools.combinations(range(6), 2)]), min_size=1, unique=True))
def test_enforcing_fails_only_where_no_colouring_exists(apart):
    colourings = np.array([*itertools.product(range(3), repeat=6)])
    possible = np.not_equal(*colourings.T[np.array(apart).T]).all(axis=0).any()
    if possible:
        labels = fit(3, X[::17], enforce=True, cannot_link=apart).labels_
        assert all(labels[first] != labels[second] for first, second in apart)
    else:
        with pytest.raises(ValueError, match=r"3 clusters: \(\d, \d\)"):
            fit(3, X[::17], enforce=True, cannot_link=apart)


@pytest.mark.parametrize(("count", "n_pairs"), [(2, 100), (3, 190), (4, 330)])
def test_cannot_links_that_barely_fit_the_count_are_enforced(count, n_pairs):
    random = np.random.default_rng(0)
    other, pairs = random.integers(count, size=100), random.integers(100, size=(2 * n_pairs, 2))
    apart = pairs[np.not_equal(*other[pairs.T])][:n_pairs]
    assert np.not_equal(*fit(count, enforce=True, cannot_link=apart).labels_[apart.T]).all()


def test_an_item_that_is_unlike_its_fellows_leaves_alone_for_a_cluster_of_its_own():
    x, y = groups([60] * 4)
    labels = fit(None, x, cannot_link=[(0, 1), (0, 2), (0, 3)]).labels_
    assert ari(np.r_[4, y[1:]], labels) == 1


def test_a_contradiction_is_named_with_its_chain():
    with pytest.raises(ValueError, match=r"\(0, 2\), \(0, 1\), \(1, 2\)"):
        fit(None, enforce=True, must_link=[(0, 1), (1, 2), (5, 6)], cannot_link=[(0, 2)])


def test_must_links_between_labels_are_named():
    labels = ["a", None, "b"] + [None] * 97
    with pytest.raises(ValueError, match=r"\(0, 1\), \(1, 2\) join items of different labels"):
        fit(None, enforce=True, must_link=[(0, 1), (1, 2)], partial_labels=labels)


def test_more_classes_than_clusters_cannot_be_enforced():
    with pytest.raises(ValueError, match="4 classes, for at most 3 clusters"):
        fit(3, enforce=True, partial_labels=Y)


def test_labels_do_not_push_the_count_past_its_cap():
    model = ConstrainedSpectralClustering(None, max_clusters=5, random_state=0)
    with pytest.warns(UserWarning, match="10 classes|max_clusters=5"):
        model.fit(DIGITS, partial_labels=np.where(np.arange(900) < 30, DIGIT, -1))
    assert model.n_clusters_ == 5


def test_only_labelled_clusters_are_named():
    labels = np.full(100, None)
    labels[[3, 75]] = "big", "small"
    assert fit(None, partial_labels=labels).cluster_names_ == ["big", None, "small", None]


def test_a_pair_added_to_labels_changes_only_what_it_speaks_of():
    labels = np.where(np.arange(900) < 40, DIGIT, -1)
    before = fit(None, DIGITS, partial_labels=labels).labels_
    first, second = np.flatnonzero(before == before[100])[-2:]
    again = {"partial_labels": labels, "previous_labels": before}

    agreeing = fit(None, DIGITS, must_link=[(first, second)], **again).labels_
    split = fit(None, DIGITS, cannot_link=[(first, second)], **again).labels_

    np.testing.assert_array_equal(agreeing, before)
    assert split[first] != split[second]
    assert set(before[split != before]) == {before[100]}


def test_labels_that_cross_two_groups_do_not_merge_them():
    learner, labels = ActiveClustering(random_state=0).fit(X), np.full(100, None)
    labels[[0, 40, 41, 42]], labels[43:49] = "first", "second"
    learner.tell([], [], partial_labels=labels).tell([(1, 40), (2, 41), (3, 42)], [True] * 3)
    assert (np.array(learner.cluster_names_)[learner.labels_[:40]] == "first").all()
    assert (np.array(learner.cluster_names_)[learner.labels_[43:70]] == "second").mean() > 0.5


def test_clusters_keep_their_previous_numbers_and_a_new_one_gets_a_new_number():
    previous = np.array([7, 2, 5, -1])[Y]
    previous[:3] = 2
    model = fit(None, previous_labels=previous)

    np.testing.assert_array_equal(model.labels_, np.array([7, 2, 5, 8])[Y])
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    np.testing.assert_array_equal(model.predict_proba(X).argmax(axis=1), model.labels_)


@pytest.mark.parametrize(("previous", "cause"), [([0, 1], "100 items"), ([0.5] * 100, r"\[0\]")])
def test_bad_previous_labels_are_named(previous, cause):
    with pytest.raises(ValueError, match=cause):
        fit(None, previous_labels=previous)


def test_confidence_is_low_where_items_are_misplaced():
    model = fit(10, DIGITS[:700], partial_labels=np.where(np.arange(700) < 30, DIGIT[:700], -1))
    names, chances = np.array(model.cluster_names_), model.predict_proba(DIGITS[700:])

    assert roc_auc_score(names[model.labels_] == DIGIT[:700], model.confidence_) > 0.75
    assert roc_auc_score(names[chances.argmax(axis=1)] == DIGIT[700:], chances.max(axis=1)) > 0.75
    np.testing.assert_allclose(chances.sum(axis=1), 1)


def test_a_stranger_fits_no_cluster():
    x, y = groups([60] * 4)
    known = (y < 3) & (np.arange(240) % 3 > 0)
    strange = fit(None, x[known]).fits_no_cluster(x[~known])
    assert strange[y[~known] == 3].all()
    assert strange[y[~known] < 3].mean() < 0.1


def test_a_thousand_clusters_are_found():
    x, y = groups([3] * 1000, noise=0.5)
    assert ari(y, fit(None, x).labels_) > 0.99


def test_junk_among_the_fitted_items_does_not_hide_fresh_junk():
    x, junk = groups([60] * 10)[0], groups([1] * 62, seed=1)[0]
    assert fit(10, np.r_[x, junk[:12]]).fits_no_cluster(junk[12:]).mean() > 0.95


def test_cannot_links_find_their_axis_beside_one_that_varies_more():
    x, y = groups([120, 60, 60, 60])
    y[:60], x[:60, 0] = 4, x[:60, 0] + 5
    x[:120, 1] += 3 * np.random.default_rng(0).normal(size=120)
    assert ari(y, fit(None, x, cannot_link=across(y, 0, 4, 25)).labels_) > 0.95
