import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.datasets import make_blobs, make_moons
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchcp
from torchcp import ConstrainedSpectralClustering
from torchcp.runtime.randomness import make_generator

X, Y = make_moons(300, noise=0.15, random_state=0)
MUST, CANNOT = torchcp.sample_pairs(Y, 150, generator=make_generator(0))
PAIRS = {"must_link": MUST, "cannot_link": CANNOT}


def model(n_clusters=2, **options):
    return ConstrainedSpectralClustering(n_clusters, random_state=0, **options)


NOT_A_CLASSIFIER = dict.fromkeys(
    ("check_estimator_sparse_array", "check_estimator_sparse_matrix"),
    "scikit-learn takes whatever has predict_proba for a classifier",
)


@parametrize_with_checks(
    [ConstrainedSpectralClustering(n_clusters=3)], expected_failed_checks=lambda _: NOT_A_CLASSIFIER
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pairs_untangle_the_moons_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), model())
    pairs = {f"constrainedspectralclustering__{name}": value for name, value in PAIRS.items()}
    new, truth = make_moons(200, noise=0.15, random_state=1)

    assert ari(Y, pipeline.fit_predict(X, **pairs)) > 0.93
    assert ari(truth, pipeline.predict(new)) > 0.9


def test_sparse_features_give_the_labels_of_dense_ones():
    sparse = model().fit(scipy.sparse.coo_array(X), **PAIRS)
    np.testing.assert_array_equal(sparse.labels_, model().fit(X, **PAIRS).labels_)
    np.testing.assert_array_equal(sparse.predict(scipy.sparse.csc_matrix(X)), sparse.predict(X))


def test_without_pairs_or_refinement_it_is_the_spectral_head():
    graph = torchcp.knn_graph(X, 20, metric="euclidean", weights="gaussian")
    fitted = model(refine=False).fit(X, must_link=[], cannot_link=np.empty((0, 2)))

    np.testing.assert_array_equal(fitted.labels_, torchcp.SpectralHead(2)(graph))
    assert fitted.pairs_.shape == fitted.contradictions_.shape == (0, 2)


def test_without_its_departures_it_is_the_papers_layers():
    graph = torchcp.knn_graph(X, 20, metric="euclidean", weights="gaussian")
    scores = torchcp.E2CP()(graph, torchcp.Constraints.from_pairs(MUST, CANNOT, size=300))
    expected = torchcp.adjust_affinity(graph, scores)

    fitted = model(gain=1, trust=False, refine=False).fit(X, **PAIRS)

    np.testing.assert_allclose(fitted.affinity_.to_dense(), expected.to_dense(), atol=1e-5)
    np.testing.assert_array_equal(fitted.labels_, torchcp.SpectralHead(2)(expected))


def test_tensors_give_the_labels_of_arrays(device):
    tensor = torch.tensor(X, device=device, requires_grad=True)
    fitted = model().fit(tensor, **PAIRS)
    assert fitted.graph_.device.type == device.type
    assert ari(fitted.labels_, model().fit(X, **PAIRS).labels_) > 0.98


@pytest.mark.parametrize("route", ["dense", "factored", "truncated"])
def test_every_route_can_be_forced(route):
    fitted = model(route=route).fit(X, **PAIRS)
    assert fitted.route_ == route
    assert ari(Y, fitted.labels_) > 0.9


def test_a_small_budget_leads_to_a_sampled_affinity_that_says_so():
    with pytest.warns(torchcp.ApproximationWarning, match="sampled"):
        fitted = model(memory_budget=200_000, refine=False).fit(
            X, partial_labels=np.r_[Y[:40], [-1] * 260]
        )
    assert fitted.route_ == "factored"
    assert ari(Y, fitted.labels_) > 0.8


def test_labels_may_be_strings_and_may_join_pairs():
    numbers = np.r_[7 * Y[:40], [-1] * 260]
    words = [{0: "a", 7: "b"}.get(number) for number in numbers]

    fitted = model().fit(X, partial_labels=numbers)

    assert ari(Y, fitted.labels_) > 0.9
    np.testing.assert_array_equal(model().fit(X, partial_labels=words).labels_, fitted.labels_)
    first, second = Y[fitted.pairs_.T]
    np.testing.assert_array_equal(fitted.links_ == 1, first == second)
    assert ari(Y, model().fit(X, partial_labels=words, **PAIRS).labels_) > 0.93


@pytest.mark.parametrize("known", [[], [0], [0, 0], [0, 1]])
def test_hardly_any_labels(known):
    labels = known + [-1] * (300 - len(known))
    assert set(model().fit(X, partial_labels=labels).labels_) == {0, 1}


def test_labels_of_tiny_classes_do_no_harm():
    x, y = make_blobs(400, 10, centers=100, random_state=0)
    assert ari(y, model(100).fit(x, partial_labels=y).labels_) > 0.99


def test_sparse_features_too_wide_to_hold_are_refused():
    with pytest.raises(torchcp.MemoryBudgetError, match="TruncatedSVD"):
        model().fit(scipy.sparse.eye_array(1_000_000, format="csr"))


def test_weights_of_zero_silence_their_pairs():
    fitted = model().fit(X, **PAIRS, must_link_weight=0, cannot_link_weight=np.zeros(len(CANNOT)))
    np.testing.assert_array_equal(fitted.labels_, model().fit(X).labels_)


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, scipy.sparse.csr_array])
def test_precomputed_affinities(form):
    rbf = 7 * np.exp(-20 * ((X[:, None] - X) ** 2).sum(axis=2))
    fitted = model(affinity="precomputed").fit(form(rbf), **PAIRS)

    assert ari(Y, fitted.labels_) > 0.9
    assert fitted.graph_.to_dense().max() == 1
    assert (fitted.predict(form(rbf[:50])) == fitted.labels_[:50]).mean() > 0.95
    with pytest.raises(ValueError, match="Row 0 has no affinity"):
        fitted.predict(form(0 * rbf[:1]))


@pytest.mark.parametrize("n_pairs", [0, 100])
@pytest.mark.parametrize("centers", [3, 5, 12])
def test_the_number_of_clusters_is_estimated(centers, n_pairs):
    x, y = make_blobs(400, 10, centers=centers, cluster_std=2, random_state=0)
    must, cannot = torchcp.sample_pairs(y, n_pairs)
    assert model(None).fit(x, must_link=must, cannot_link=cannot).n_clusters_ == centers


def test_thin_clusters_are_counted_too():
    assert model(None).fit(make_moons(400, noise=0.05, random_state=0)[0]).n_clusters_ == 2


def test_y_is_not_used_and_partial_labels_there_get_a_warning():
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(model().fit(X, Y).labels_, model().fit(X).labels_)
    for meant in (np.r_[Y[:40], [-1] * 260], ["a", "b"] + [None] * 298, [(0, 1), (2, 3)]):
        with pytest.warns(UserWarning, match="partial_labels, must_link"):
            model().fit(X, meant)


def test_a_graph_is_a_precomputed_affinity():
    plain = model().fit(X, **PAIRS)
    again = model(affinity="precomputed").fit(plain.graph_, **PAIRS)
    np.testing.assert_array_equal(again.labels_, plain.labels_)


@pytest.mark.parametrize("name", ["scores_", "affinity_"])
def test_lazy_attributes_need_a_fit(name):
    with pytest.raises(NotFittedError):
        getattr(model(), name)


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"gain": "high"}, {}, "gain='high'"),
        ({"gain": np.inf}, {}, "gain=inf"),
        ({"n_neighbors": 0}, {}, "n_neighbors=0"),
        ({"alpha": 1}, {}, "alpha=1"),
        ({"n_clusters": 0}, {}, "n_clusters=0"),
        ({"n_clusters": "3"}, {}, "n_clusters='3'"),
        ({"metric": "manhattan"}, {}, "metric='manhattan'"),
        ({"device": "abacus"}, {}, "'abacus' cannot be used"),
        ({"affinity": "precomputed"}, {}, "must be square"),
        ({"affinity": "precomputed", "n_neighbors": 5}, {}, "do not apply"),
        ({}, {"partial_labels": [0, 1]}, "each of the 300 items"),
        ({}, {"partial_labels": [0] * 300, "cannot_link": [(4, 2)]}, r"\(2, 4\) goes against"),
    ],
)
def test_bad_arguments_are_named(options, given, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(X, **given)
