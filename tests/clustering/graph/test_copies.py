"""Copies count as one point, unless they are the only groups or someone tells them apart."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score as ari

from tests.clustering.groups import groups
from torchcp import ActiveClustering, ConstrainedSpectralClustering

X, Y = groups([40] * 4, noise=1.5)
RANDOM = np.random.default_rng(0)
REPEATS = {
    "a fifth twice": np.arange(0, 160, 5),
    "one a hundred times": np.full(100, 7),
    "bursts of four": np.arange(0, 160, 8).repeat(3),
    "Zipf": np.arange(160).repeat(RANDOM.zipf(2, 160).clip(max=200) - 1),
}


def fit(count, x, **evidence):
    return ConstrainedSpectralClustering(count, random_state=0).fit(x, **evidence)


@pytest.mark.parametrize("count", [4, None])
@pytest.mark.parametrize("jitter", [0, 0.1])
@pytest.mark.parametrize("kind", REPEATS)
def test_copies_go_with_their_originals(kind, jitter, count):
    rows = REPEATS[kind]
    copies = X[rows] + jitter * np.random.default_rng(1).normal(size=X[rows].shape)
    assert ari(np.r_[Y, Y[rows]], fit(count, np.r_[X, copies]).labels_) == 1


@pytest.mark.parametrize("rows", [REPEATS["Zipf"], [3, 3, 90]])
def test_exact_copies_change_no_prediction(rows):
    plain, repeated = fit(4, X), fit(4, np.r_[X, X[rows]])
    new = (X[:-1] + X[:0:-1]) / 2
    np.testing.assert_allclose(repeated.predict_proba(new), plain.predict_proba(new), atol=1e-4)
    assert repeated.objective_ == pytest.approx(plain.objective_)


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize(
    "centres", [[[2, 2, 2], [4, 4, 2], [3, 3, 4.5]], [[1] * 3, [3] * 3, [5] * 3], [[2, 2], [4, 4]]]
)
def test_a_table_of_ratings_keeps_its_shape(centres, is_open):
    x, y = groups([700] * len(centres), centres=np.array(centres), noise=0.55)
    x = x.round().clip(1, 5)
    model = fit(None if is_open else len(centres), x)
    peer = KMeans(len(centres), n_init=3, random_state=0).fit_predict(x)
    assert ari(y, model.labels_) > ari(y, peer) - 0.02
    np.testing.assert_array_equal(model.predict(x), model.labels_)


def test_a_pair_moves_the_copies_of_its_item_too():
    labels = fit(4, np.r_[X, X[[0, 0, 0]]], cannot_link=[(160, 1), (160, 2), (160, 3)]).labels_
    assert set(labels[[0, 160, 161, 162]]) == {labels[0]} != {labels[1]}


def test_a_cannot_link_or_a_count_parts_copies():
    x = np.r_[X, X[:1]]
    assert np.not_equal(*fit(4, x, cannot_link=[(0, 160)]).labels_[[0, 160]])
    assert np.not_equal(*ActiveClustering().fit(x).tell([(0, 160)], [False]).labels_[[0, 160]])
    assert fit(5, X[[0, 0, 0, 50, 50, 50]]).n_clusters_ == 5


def test_one_item_under_two_labels_is_named():
    labels = ["bill"] + [None] * 159 + ["card"]
    with pytest.warns(UserWarning, match="0 and 160 .* 'bill' and 'card'"):
        model = fit(None, np.r_[X, X[:1]], partial_labels=labels)
    assert [model.cluster_names_[each] for each in model.labels_[[0, 160]]] == ["bill", "card"]


def test_no_question_is_about_a_copy_and_a_much_copied_item_comes_early():
    between = (X[:1] + X[40:41]) / 2
    questions = ActiveClustering(4).fit(np.r_[X, X[:40], between.repeat(50, axis=0)]).ask(60)
    assert set(questions[questions >= 160]) == {200}
    assert 200 in questions[:3]


def test_among_unrelated_records_the_twins_are_the_only_groups():
    random = np.random.default_rng(0)
    letters = random.choice(list("abcdefghijklmnopqrstuvwxyz    "), (300, 24))
    twins = letters[:15].copy()
    twins[:, 11] = "x"
    texts = map("".join, np.r_[letters, twins])
    x = TfidfVectorizer(analyzer="char", ngram_range=(2, 3)).fit_transform(texts)
    assert ari(np.r_[:300, :15], fit(None, x).labels_) == 1


def test_records_without_edges_stay_alone():
    affinity = coo_array((np.full(30, 0.9), np.arange(60).reshape(30, 2).T), shape=(160, 160))
    model = ConstrainedSpectralClustering(None, affinity="precomputed").fit(affinity)
    assert ari(np.r_[np.arange(60) // 2, 30:130], model.labels_) == 1
