"""Class names through the estimator and the learner."""

import numpy as np
import pytest

from tests.clustering.groups import groups
from torchcp import ActiveClustering, ConstrainedSpectralClustering

CENTRES = np.random.default_rng(5).normal(size=(6, 192))
X, Y = groups([40, 30, 20, 10], centres=CENTRES[:4])
NAMES = ["ant", "bee", "cat", "dog", "emu"]
GIVEN = {"class_features": CENTRES[:5], "class_names": NAMES}


def names_of(model):
    return [model.cluster_names_[label] for label in model.labels_]


def fit(count=None, **more):
    return ConstrainedSpectralClustering(count, random_state=0).fit(X, **GIVEN | more)


def test_every_item_takes_a_name_and_an_unused_one_gets_no_cluster():
    assert names_of(fit()) == [NAMES[each] for each in Y]
    assert fit(class_names=None).cluster_names_ == [0, 1, 2, 3]


def test_labels_and_pairs_win_over_names():
    labels = np.full(100, None)
    labels[[0, 95]] = "bee", "fox"
    found = names_of(fit(partial_labels=labels, cannot_link=[(1, 2)]))
    assert (found[0], found[95]) == ("bee", "fox")
    assert found[1] != found[2]
    assert set(found[3:40]) == {"ant"}


def test_a_count_keeps_the_most_taken_names_or_adds_unnamed_clusters():
    with pytest.warns(UserWarning, match="take 4 of the class names.* pass n_clusters=None"):
        assert fit(2).cluster_names_ == ["ant", "bee"]
    assert sorted(map(str, fit(6).cluster_names_)) == ["None", "None", *NAMES[:4]]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("names", "spellings"),
    [
        (["Red ant", "Bee", "Cat", "Dog", "Emu"], ["red_ant", " bee", "CAT", "Dog"]),
        (["0", "1", "2", "3", "4"], [0.0, 1.0, 2.0, 3.0]),
        ([0, 1, 2, 3, 4], ["0", "1", "2", "3"]),
    ],
)
def test_labels_match_the_names_however_they_are_spelt(names, spellings):
    labels = [spellings[each] if row % 5 == 0 else None for row, each in enumerate(Y)]
    assert names_of(fit(partial_labels=labels, class_names=names)) == [names[each] for each in Y]


def test_two_spellings_of_a_name_are_one_class():
    assert fit(partial_labels=["ANT", "Ant"] + [None] * 98).cluster_names_ == NAMES[:4]


def test_labels_of_which_none_is_a_name_give_a_warning():
    with pytest.warns(UserWarning, match="labels are like 0, and the names like 'ant'"):
        fit(partial_labels=np.where(np.arange(100) % 5, -1, Y))


@pytest.mark.parametrize("kind", [ConstrainedSpectralClustering, ActiveClustering])
def test_names_are_stored_with_their_reach(kind, tmp_path):
    x, y = groups([40, 40, 10], centres=CENTRES[[0, 1, 5]])
    kind(None).fit(x, **GIVEN).save(tmp_path / "model")
    model = kind.load(tmp_path / "model")
    if kind is ActiveClustering:
        model.tell([(0, 1)], [True])
    assert names_of(model)[:80] == [NAMES[each] for each in y[:80]]
    assert model.fits_no_cluster(x)[80:].all()


@pytest.mark.parametrize("options", [{"refine": False}, {"affinity": "precomputed"}])
def test_names_need_features_and_the_search(options):
    with pytest.raises(ValueError, match="Class names need features"):
        ConstrainedSpectralClustering(2, **options).fit(np.eye(192), **GIVEN)
