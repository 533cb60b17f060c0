"""E²CP in the estimator."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score as ari

import torchcp
from torchcp.runtime.randomness import make_generator


def fit(x, y, n_pairs, **options):
    must, cannot = torchcp.sample_pairs(y, n_pairs, generator=make_generator(0))
    model = torchcp.ConstrainedSpectralClustering(len(set(y)), random_state=0, **options)
    return model.fit(x, must_link=must, cannot_link=cannot)


def test_the_affinity_that_was_clustered_is_eq_13_on_few_edges():
    model = fit(*make_moons(200, noise=0.1, random_state=0), 60, route="dense", trust=False)
    used = model.affinity_.to_dense()
    whole = torchcp.adjust_affinity(model.graph_, model.scores_, model.gain_).to_dense()
    edges = model.graph_.to_dense() > 0
    torch.testing.assert_close(used[edges], whole[edges], atol=1e-3, rtol=0)
    assert 0 < (used[~edges] > 0).sum() <= 2 * 12 * 200
    assert (used <= whole + 1e-3).all()


def test_the_route_is_that_of_the_fit_and_no_pairs_leave_the_graph():
    x, y = make_moons(200, noise=0.1, random_state=0)
    assert fit(x, y, 60).route_ == "truncated"
    plain = fit(x, y, 0)
    np.testing.assert_array_equal(plain.affinity_.to_dense(), plain.graph_.to_dense())


def test_propagation_improves_on_the_same_search_without_it():
    x, y = make_moons(400, noise=0.12, random_state=0)
    found, without = (ari(y, fit(x, y, 20, gain=gain).labels_) for gain in ("auto", 0))
    assert found > without + 0.1


@pytest.mark.parametrize(("fewer", "more"), [(10, 200), (200, 600)])
def test_the_gain_grows_with_the_pairs_up_to_one_an_item(fewer, more):
    x, y = make_moons(400, noise=0.1, random_state=0)
    assert fit(x, y, fewer, n_init=1).gain_ < fit(x, y, more, n_init=1).gain_
