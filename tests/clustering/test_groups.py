"""Many groups, unequal sizes, an open count, and corrections that have to hold."""

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import pairwise_distances

from tests.clustering.groups import across, groups
from torchcp import ConstrainedSpectralClustering

pytestmark = pytest.mark.parametrize(("seed", "width"), [(0, 192), (1, 64), (2, 384)])


def fit(count, x, **evidence):
    return ConstrainedSpectralClustering(count, random_state=0).fit(x, **evidence)


def test_near_copies_among_single_items_stay_together(seed, width):
    x, y = groups([2] * 30 + [1] * 40, seed=seed, width=width, noise=0.15)
    model = fit(70, x, must_link=np.arange(20).reshape(10, 2))
    assert not model.violated_.any()
    assert ari(y, model.labels_) == 1


@pytest.mark.parametrize("sizes", [[500, 5], [300, 300, 3], [200, 200, 1], [1000, 1], [90, 9, 2]])
def test_a_small_group_takes_no_strangers(sizes, seed, width):
    x, y = groups(sizes, seed=seed, width=width)
    assert ari(y, fit(len(sizes), x).labels_) == 1


@pytest.mark.parametrize(("size", "narrow"), [(100, None), (20, None), (1000, 8), (1000, 2)])
def test_one_blob_is_one_cluster(size, narrow, seed, width):
    assert fit(None, groups([size], seed=seed, width=narrow or width)[0]).n_clusters_ == 1


@pytest.mark.parametrize("sizes", [[8] * 60, [25] * 60, [3, 3], [4, 4, 4], [200, 30, 6, 2, 1]])
def test_the_count_is_found(sizes, seed, width):
    x, y = groups(sizes, seed=seed, width=width)
    assert ari(y, fit(None, x).labels_) == 1


def test_a_cap_that_is_reached_is_named(seed, width):
    x, y = groups([8] * 30, seed=seed, width=width)
    with pytest.warns(UserWarning, match="max_clusters=12"):
        model = ConstrainedSpectralClustering(None, max_clusters=12, random_state=0).fit(x)
    assert model.n_clusters_ == 12
    assert all(len(set(model.labels_[y == group])) == 1 for group in range(30))


@pytest.mark.parametrize("links", [2, 3, 5, 30])
def test_must_links_join_two_groups_and_touch_no_other(links, seed, width):
    x, y = groups([60] * 4, seed=seed, width=width)
    model = fit(None, x, must_link=across(y, 0, 1, links, seed))
    assert ari(y.clip(1), model.labels_) == 1


def test_cannot_links_part_two_close_groups(seed, width):
    random = np.random.default_rng(seed + 10)
    centres = random.normal(size=(4, max(width, 192)))
    centres[1] = centres[0] + 0.25 * random.normal(size=centres.shape[1])
    x, y = groups([80, 40, 80, 80], seed=seed, centres=centres)
    model = fit(None, x, cannot_link=across(y, 0, 1, 30, seed))
    assert model.n_clusters_ == 4
    assert not model.violated_.any()
    assert ari(y, model.labels_) > 0.9


def test_labels_join_the_groups_of_a_class_and_name_it(seed, width):
    x, y = groups([50] * 6, seed=seed, width=width)
    names = np.array(["cat", "dog", "emu"], dtype=object)[y // 2]
    model = fit(None, x, partial_labels=np.where(np.arange(300) % 50 < 5, names, None))
    assert [model.cluster_names_[label] for label in model.labels_] == list(names)


def test_items_that_are_all_labelled_give_their_classes(seed, width):
    x, y = load_digits(return_X_y=True)
    x, y = x[seed::3], y[seed::3]
    assert ari(y, fit(None, x, partial_labels=y).labels_) == 1
    with pytest.warns(UserWarning, match="10 classes, for at most 7 clusters"):
        assert fit(7, x, partial_labels=y).n_clusters_ == 7


def test_must_links_hold_among_six_points(seed, width):
    x = np.repeat(np.eye(2), 3, axis=0) + 0.05 * np.random.default_rng(seed).normal(size=(6, 2))
    links = [[(2, 3), (3, 4), (4, 5)], [(0, 3), (0, 4), (0, 5)], [(1, 5), (3, 4), (3, 5), (4, 5)]]
    model = fit(2, x, must_link=links[seed])
    assert ari(np.isin(range(6), links[seed]), model.labels_) == 1


@pytest.mark.parametrize("count", [4, None])
def test_the_misplaced_item_moves_and_not_its_partner(count, seed, width):
    x, y = groups([40] * 4, seed=seed, width=width)
    x[0] = 0.35 * x[0] + 0.65 * x[40:80].mean(axis=0)
    assert fit(count, x).labels_[0] == fit(count, x).labels_[40]
    assert ari(y, fit(count, x, must_link=[(0, 7)]).labels_) == 1


def test_distances_are_not_taken_for_affinities(seed, width):
    model = ConstrainedSpectralClustering(3, affinity="precomputed")
    with pytest.warns(UserWarning, match="looks like distances"):
        model.fit(pairwise_distances(groups([30] * 3, seed=seed, width=width)[0]))


def test_nan_among_strings_is_no_class(seed, width):
    x, y = groups([20] * 3, seed=seed, width=width)
    labels = np.array([f"class {group}" if row % 10 < 2 else np.nan for row, group in enumerate(y)])
    assert fit(None, x, partial_labels=labels).cluster_names_ == ["class 0", "class 1", "class 2"]


def test_few_cannot_links_part_groups_a_fifth_of_the_usual_distance_apart(seed, width):
    centres = np.random.default_rng(seed + 10).normal(size=(4, max(width, 192)))
    centres[1] = centres[0] + 0.2 * (centres[1] - centres[0])
    x, y = groups([60, 55, 60, 60], seed=seed, centres=centres)
    model = fit(None, x, cannot_link=across(y, 0, 1, 25, seed))
    assert model.n_clusters_ == 4
    assert ari(y, model.labels_) > 0.85
