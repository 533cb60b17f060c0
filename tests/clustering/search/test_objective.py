"""The objective, against a dense Gaussian and through the estimator."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from tests.clustering.groups import across, groups
from torchcp import ActiveClustering, ConstrainedSpectralClustering
from torchcp.clustering.search.objective import log_likelihood, objective


def test_the_likelihood_is_that_of_gaussians_whose_centres_are_integrated_out():
    x, y = groups([300, 200, 100], width=4)
    centres = np.stack([x[y == each].mean(axis=0) for each in range(3)])
    noise, shares = ((x - centres[y]) ** 2).sum() / 597 / 4, np.bincount(y) / 600

    def log_density(covariance):  # A wide prior stands for the unknown mean.
        return multivariate_normal(cov=covariance + 1e3).logpdf(x.T).sum()

    clustered = noise * np.eye(600) + centres.var(axis=0, ddof=1).mean() * (y[:, None] == y)
    gain = log_density(clustered) - log_density(x.var(axis=0, ddof=1).mean() * np.eye(600))
    expected = (gain + np.log(shares[y]).sum() + math.log(6)) / 600
    assert log_likelihood(torch.tensor(x), torch.tensor(y)) == pytest.approx(expected, abs=2e-3)


def test_cutting_up_noise_is_worse_than_leaving_it():
    points = torch.randn(500, 8)
    assert log_likelihood(points, (points[:, 0] > 0).long()) < 0
    assert log_likelihood(points, torch.zeros(500, dtype=torch.long)) == 0


def test_each_pair_adds_the_logarithm_of_its_chance():
    one, together, links = torch.zeros(4, dtype=torch.long), [0.9, 0.2], [1.0, -1.0]
    found = objective(torch.randn(4, 2), one, torch.tensor(together), torch.tensor(links), 0.1)
    assert found == pytest.approx(math.log((0.9 * 0.9 + 0.1 * 0.1) * (0.8 * 0.9 + 0.2 * 0.1)))


def test_must_links_alone_count_against_chance():
    points, links = torch.zeros(400, 1).normal_(), torch.ones(100)
    one, four = torch.zeros(400, dtype=torch.long), torch.arange(400) % 4
    assert objective(points, one, links, links, 0) == pytest.approx(0, abs=1e-3)
    of_pairs = objective(points, four, links, links, 0) - 2 * log_likelihood(points, four)
    assert of_pairs == pytest.approx(100 * math.log(0.99 / (0.25 * 0.99 + 0.75 * 0.01)))


def test_the_published_objective_is_highest_at_the_true_count():
    x, _ = groups([30] * 4)
    found = [ConstrainedSpectralClustering(count).fit(x).objective_ for count in range(1, 8)]
    assert np.argmax(found) + 1 == 4


def test_the_published_objective_rises_when_the_clusters_follow_the_answers():
    x, y = groups([30] * 4)
    learner = ActiveClustering().fit(x).tell(across(y, 0, 1, 5), [True] * 5)
    assert learner.objective_ > learner.place(y).objective_
