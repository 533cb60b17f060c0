"""Inputs that break similar libraries, through the estimator."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score as ari

import torchcp

X, Y = make_blobs(120, 4, centers=3, cluster_std=1.5, random_state=1)
X = X.astype(np.float32)
MUST, CANNOT = torchcp.sample_pairs(Y, 40, generator=torch.Generator().manual_seed(0))


def fit(x=X, n_clusters=3, must_link=MUST, cannot_link=CANNOT, **options):
    model = torchcp.ConstrainedSpectralClustering(n_clusters, random_state=0, **options)
    return model.fit(x, must_link=must_link, cannot_link=cannot_link)


def test_identical_rows_stay_together():
    labels = fit(np.r_[X, np.tile(X[0], (30, 1))], n_neighbors=5).labels_
    assert set(labels[120:]) == {labels[0]}


def test_nothing_but_identical_rows():
    assert set(fit(np.ones((120, 4))).labels_) == {0, 1, 2}
    assert fit(np.ones((30, 4)), None, None, None).n_clusters_ == 1


def test_an_offset_changes_nothing():
    assert ari(Y, fit(X + np.float32(1e4)).labels_) == 1


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_a_zero_row_and_a_constant_column(metric):
    fitted = fit(np.r_[np.c_[X, np.ones(120)], np.zeros((1, 5))], metric=metric)
    assert np.isfinite(fitted.embedding_).all()
    assert ari(Y, fitted.labels_[:120]) > 0.95


@pytest.mark.filterwarnings("ignore:The graph has 4 connected components")
@pytest.mark.parametrize("pairs", [(None, None), (MUST, CANNOT), (MUST, [(0, 120)])])
@pytest.mark.parametrize("factor", [30, 1e6])
def test_an_outlier_leaves_the_others_alone(factor, pairs):
    assert ari(Y, fit(np.r_[X, factor * X[:1]], 3, *pairs).labels_[:120]) == 1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_the_first_row_that_is_not_finite_is_named(value):
    broken = X.copy()
    broken[[17, 40], 2] = value
    with pytest.raises(ValueError, match="Row 17"):
        fit(broken)
    with pytest.raises(ValueError, match="Row 17"):
        fit().predict(broken)


@pytest.mark.parametrize("n_clusters", [1, 2, "all", None])
@pytest.mark.parametrize("size", [2, 3, 7])
def test_a_handful_of_items(size, n_clusters):
    n_clusters = size if n_clusters == "all" else n_clusters
    fitted = fit(X[:size], n_clusters, None, [(0, 1)], n_neighbors=50)
    assert len(set(fitted.labels_)) == fitted.n_clusters_ == (n_clusters or fitted.n_clusters_)


@pytest.mark.parametrize("refine", [True, False])
def test_counts_may_be_narrow_integers(refine):
    x, y = make_blobs(400, 4, centers=3, random_state=1)
    counts = {name: np.int8(100) for name in ("n_neighbors", "n_init", "max_clusters")}
    assert ari(y, fit(x, np.int8(3), None, None, refine=refine, **counts).labels_) == 1


def test_more_clusters_than_items():
    with pytest.raises(ValueError, match="more clusters than items"):
        fit(X[:2], 3, None, None)


def test_more_components_than_clusters():
    x, _ = make_blobs(150, 4, centers=5, cluster_std=0.01, random_state=0)
    with pytest.warns(UserWarning, match="5 connected components"):
        assert set(fit(x, 2, None, None).labels_) == {0, 1}


def test_must_links_decide_which_components_join():
    x, y = make_blobs(160, 4, centers=4, cluster_std=0.01, random_state=0)
    first = [np.flatnonzero(y == c)[0] for c in range(4)]
    assert ari(y % 2, fit(x, 2, [first[::2], first[1::2]], None).labels_) == 1


@pytest.mark.parametrize("pairs", [(MUST, None), (None, CANNOT)])
def test_one_kind_of_pair(pairs):
    assert ari(Y, fit(X, 3, *pairs).labels_) == 1


def test_repeats_and_other_forms_of_pairs_change_nothing():
    clean = fit()
    other = fit(X, 3, [tuple(p) for p in MUST.tolist()] * 2, np.r_[CANNOT, CANNOT.flip(1)])
    np.testing.assert_array_equal(other.trust_, clean.trust_)
    np.testing.assert_array_equal(other.embedding_, clean.embedding_)


@pytest.mark.parametrize(
    ("must", "cannot", "message"),
    [
        ([(3, 5)], [(5, 3)], r"\(3, 5\) is both"),
        (None, [(4, 4)], r"\(4, 4\)"),
        ([(-1, 4)], None, r"\(-1, 4\)"),
        ([(1, 120)], None, r"\(1, 120\)"),
        ([(1, 2.5)], None, r"\(1, 2.5\)"),
        (MUST.T, None, "Transpose"),
    ],
)
def test_a_bad_pair_is_named(must, cannot, message):
    with pytest.raises(ValueError, match=message):
        fit(X, 3, must, cannot)


def test_a_contradiction_is_reported():
    fitted = fit(X, 3, [(0, 1), (1, 2)], [(2, 0)])
    assert fitted.contradictions_.tolist() == [[0, 2]]
    assert fitted.violated_.any()


def test_a_precomputed_affinity_follows_the_stated_rules():
    blocks = 9.0 * np.triu(Y[:, None] == Y)
    fitted = fit(blocks, affinity="precomputed")
    np.testing.assert_allclose(fitted.graph_.to_dense(), (blocks + blocks.T) / 18)
    assert ari(Y, fitted.labels_) == 1
    with pytest.raises(ValueError, match="must not be negative"):
        fit(blocks - 1, affinity="precomputed")


def test_alpha_near_one():
    assert ari(Y, fit(alpha=0.99).labels_) > 0.9


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32])
def test_narrow_features_under_autocast(dtype):
    with torch.autocast("cpu", torch.bfloat16):
        fitted = fit(torch.from_numpy(10 * X).to(dtype))
    assert fitted.embedding_.dtype == np.float32
    assert ari(Y, fitted.labels_) == 1


def test_a_far_query_goes_to_the_cluster_on_its_side():
    fitted = fit()
    centers = np.stack([X[fitted.labels_ == c].mean(axis=0) for c in range(3)])
    assert fitted.predict(1e5 * (centers - X.mean(axis=0))).tolist() == [0, 1, 2]
