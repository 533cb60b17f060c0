"""The clustering experiments: their methods on Wine, their pairs, and their store of results."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import cosine_distances

from torchcp.clustering.search import local_search as search
from training.accuracy.clustering import active, results
from training.accuracy.clustering.ablations import WITHOUT
from training.accuracy.clustering.methods import METHODS, spectralcluster
from training.accuracy.clustering.paper import RIVALS
from training.accuracy.clustering.problems import FEW, MANY, load

# Neither of these two parts the wines.
WORKING = {k: each for k, each in METHODS.items() if k not in ("Average linkage", "HDBSCAN")}
WORKING |= RIVALS


@pytest.fixture
def wine():
    return load("Wine")


@pytest.mark.parametrize("name", WORKING)
def test_every_method_finds_the_wines(name, wine):
    assert wine.ari(WORKING[name](wine, wine.draw(MANY, seed=0), 0)) > 0.8


@pytest.mark.parametrize("part", WITHOUT)
def test_an_ablation_runs_and_puts_its_part_back(part, wine):
    before = dict(vars(search)), dict(vars(search.LocalSearch))
    assert wine.ari(WITHOUT[part](wine, wine.draw(FEW, seed=0), 0)) > 0.7
    assert (vars(search), vars(search.LocalSearch)) == before


def test_the_printed_algorithm_agrees_with_spectralcluster(wine):
    pairs = wine.draw(MANY, seed=0)
    clusters = (each(wine, pairs, 0) for each in (METHODS["torchcp, as printed"], spectralcluster))
    assert adjusted_rand_score(*clusters) > 0.95


def test_near_pairs_are_true_and_give_each_item_one_of_its_fifty_nearest(wine):
    must, cannot = (kind.numpy() for kind in wine.near(seed=0))
    assert np.equal(*wine.labels[must.T]).all()
    assert not np.equal(*wine.labels[cannot.T]).any()
    pairs = np.vstack([must, cannot])
    ends, others = np.vstack([pairs, pairs[:, ::-1]]).T
    ranks = cosine_distances(wine.features).argsort(axis=1).argsort(axis=1)
    assert set(ends[ranks[ends, others] <= 50]) == set(range(len(wine.labels)))


def test_the_oracle_errs_at_its_rate_and_keeps_to_its_errors(wine):
    answer, pairs = active.oracle(wine, 0, wrong=0.1), np.transpose(np.triu_indices(70, 1))
    said = [answer(i, j) for i, j in pairs]
    assert said == [answer(j, i) for i, j in pairs]
    assert np.mean(said != np.equal(*wine.labels[pairs.T])) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("name", ["torchcp", "torchcp, random pairs", *active.PEERS])
def test_every_learner_finds_the_wines_within_its_budget(name, wine, monkeypatch):
    if name == "COBRAS":
        pytest.importorskip("cobras_ts")
    monkeypatch.setattr(active, "BUDGET", 60)
    monkeypatch.setattr(active, "MARKS", (60,))
    run = active.RUNS[name](wine, 0)
    assert run["answers"][-1] == 60
    assert run["ari"][-1] > 0.7


def test_only_missing_seeds_are_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seeds, run, expected in ((2, lambda _: 1, [1, 1]), (3, lambda _: 2, [1, 1, 2])):
        results._stored.cache_clear()
        assert results.measure("k-means", ("Wine",), run, seeds) == expected
    results._stored.cache_clear()
