import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score as ari

import torchcp
from tests.clustering.groups import across, groups
from torchcp import ActiveClustering

X, Y = (each[:900] for each in load_digits(return_X_y=True))
BLOBS, BLOB = groups([60] * 4)


def truth(first, second):
    return Y[first] == Y[second]


def answered(pairs, labels=Y):
    return pairs, np.equal(*labels[pairs.T])


@pytest.fixture(scope="module")
def fitted():
    return ActiveClustering(random_state=0).fit(X)


@pytest.fixture
def learner(fitted):
    return copy.copy(fitted)


@pytest.fixture(scope="module")
def taught(fitted):
    return copy.copy(fitted).run(truth, 200)


def test_it_starts_from_the_estimators_clusters(fitted):
    model = torchcp.ConstrainedSpectralClustering(None, random_state=0).fit(X)
    np.testing.assert_array_equal(fitted.labels_, model.labels_)
    assert (fitted.answers_, fitted.surprise_) == ([], None)
    assert clone(fitted).get_params() == fitted.get_params()


def test_chosen_pairs_beat_random_ones_and_serve_a_plain_fit(taught):
    model, links = torchcp.ConstrainedSpectralClustering(None, random_state=0), taught.links_
    must, cannot = torchcp.sample_pairs(Y, 200)
    by_chance = ari(Y, model.fit(X, must_link=must, cannot_link=cannot).labels_)
    model.fit(X, must_link=taught.pairs_[links > 0], cannot_link=taught.pairs_[links < 0])

    assert ari(Y, taught.labels_) > max(by_chance, 0.9)
    assert ari(Y, model.labels_) > ari(Y, taught.labels_) - 0.05
    assert not taught.violated_.any()
    assert (taught.predict(X) == taught.labels_).mean() > 0.93


def test_surprise_falls_as_the_clusters_come_right(taught):
    later = copy.copy(taught).run(truth, 300)
    assert later.surprise_ < 0.05 < taught.surprise_
    assert ari(Y, later.labels_) > 0.98


def test_change_looks_a_hundred_answers_back(learner):
    assert learner.change_ is None
    then = learner.run(truth, 40).labels_
    assert learner.run(truth, 100).change_ == pytest.approx(1 - ari(then, learner.labels_))


def test_asking_changes_nothing_and_spreads(taught):
    before, state, questions = pickle.dumps(taught), torch.get_rng_state(), taught.ask(20)

    assert questions.shape == (20, 2)
    np.testing.assert_array_equal(taught.ask(5), questions[:5])
    assert len(set(taught.labels_[questions[:, 0]])) > 4
    assert pickle.dumps(taught) == before
    assert torch.equal(torch.get_rng_state(), state)


def test_questions_run_out_and_none_is_repeated_or_implied():
    x, y = groups([12, 8, 5])
    learner, asked = ActiveClustering(random_state=0).fit(x), np.empty((0, 2), int)
    while len(questions := learner.ask(6)):
        same = answered(asked, y)[1]
        chain = connected_components(coo_array((same[same], asked[same].T), shape=(25, 25)))[1]
        parted = {frozenset(pair) for pair in chain[asked[~same]].tolist()}
        assert all(
            len({*ends}) == 2 and {*ends} not in parted for ends in chain[questions].tolist()
        )
        learner.tell(*answered(questions, y))
        asked = np.r_[asked, questions]
    assert learner.ask(6).shape == (0, 2)
    assert 22 <= len(asked) < 40
    assert ari(y, learner.labels_) == 1


def test_cannot_say_is_remembered_and_moves_nothing(learner):
    before, questions = learner.labels_, learner.ask(20)
    learner.tell(questions, [None] * 20)

    assert not {*map(frozenset, questions.tolist())} & {*map(frozenset, learner.ask(100).tolist())}
    np.testing.assert_array_equal(learner.labels_, before)
    assert len(learner.pairs_) == 0


def test_true_answers_on_overlapping_groups_do_not_breed_clusters():
    y, counts = np.arange(240) % 4, []
    for seed in range(8):
        x = 10 * np.eye(4, 6)[y] + 4.5 * np.random.default_rng(seed).normal(size=(240, 6))
        learner = ActiveClustering(random_state=0).fit(x)
        counts.append(learner.run(lambda i, j: y[i] == y[j], 60, batch_size=5).n_clusters_)
    assert np.mean(counts) < 4.4


def test_items_that_could_not_be_judged_are_left_alone(learner):
    questions = learner.ask(20)
    assert np.isin(learner.tell(questions, [None] * 20).ask(20), questions).mean() < 0.1


def test_a_changed_mind_replaces_the_answer(learner):
    first, second = np.flatnonzero(Y == 0)[0], np.flatnonzero(Y == 6)[0]
    assert len({*learner.tell([(first, second)], [True]).labels_[[first, second]]}) == 1
    assert len({*learner.tell([(second, first)], [False]).labels_[[first, second]]}) == 2
    assert learner.links_.tolist() == [-1]
    assert learner.answers_ == [(first, second, True), (second, first, False)]


def test_one_answer_merges_no_groups_but_is_checked_and_more_do():
    learner, links = ActiveClustering(random_state=0).fit(BLOBS), across(BLOB, 0, 1, 3)

    learner.tell(links[:1], [True])
    assert ari(BLOB, learner.labels_) > 0.97
    assert {0, 1} in [{*pair} for pair in BLOB[learner.ask(3)].tolist()]

    assert ari(BLOB.clip(1), learner.tell(links[1:], [True, True]).labels_) == 1


def test_a_contradiction_is_asked_about_and_its_wrong_answer_listed():
    learner = ActiveClustering(random_state=0).fit(BLOBS)
    learner.tell([(0, 1), (1, 70), (0, 70)], [True, True, False])

    assert learner.contradictions_.tolist() == [[0, 70]]
    assert learner.suspects().tolist() == [[1, 70]]
    assert {1, 70} & {*learner.ask(5).ravel()}
    assert ari(BLOB, learner.run(lambda i, j: BLOB[i] == BLOB[j], 20).labels_) == 1


def test_wrong_answers_do_little_harm(learner):
    before, random = ari(Y, learner.labels_), np.random.default_rng(0)
    learner.run(lambda i, j: truth(i, j) ^ (random.random() < 0.1), 400)
    wrong = {frozenset((i, j)) for i, j, answer in learner.answers_ if answer != truth(i, j)}

    assert ari(Y, learner.labels_) > before + 0.05
    assert np.mean([{*pair} in wrong for pair in learner.suspects()[:15].tolist()]) > 0.7


def test_labels_name_and_move_their_own_items_alone(learner):
    before, labels = learner.labels_, np.full(900, None)
    zeros, six = np.flatnonzero(Y == 0), np.flatnonzero(Y == 6)[0]
    labels[[*zeros[:2], six]] = "round"
    learner.tell([], [], partial_labels=labels)

    assert np.flatnonzero(learner.labels_ != before).tolist() == [six]
    assert learner.cluster_names_[before[zeros[0]]] == "round"
    assert learner.tell([zeros[:2]], [False]).suspects().tolist() == [zeros[:2].tolist()]


def test_undo_restores_every_round(learner):
    seen = []
    for _ in range(3):
        seen.append((learner.labels_, learner.confidence_, learner.ask(20)))
        learner.tell(*answered(seen[-1][2]))
    for state in reversed(seen):
        learner.undo()
        np.testing.assert_equal((learner.labels_, learner.confidence_, learner.ask(20)), state)
    with pytest.raises(ValueError, match="nothing left to undo"):
        learner.undo()


@pytest.mark.parametrize("kind", ["features", "evidence", "precomputed"])
def test_a_loaded_learner_goes_on_as_the_unbroken_one(kind, tmp_path):
    x, evidence, options = X[:400], {}, {}
    if kind == "evidence":
        labels = [f"digit {label}" if row < 15 else None for row, label in enumerate(Y[:400])]
        evidence = {"partial_labels": labels, "cannot_link": [(20, 21)]}
    if kind == "precomputed":
        x, options = torchcp.knn_graph(x, 10).to_dense(), {"affinity": "precomputed"}
    learner = ActiveClustering(random_state=0, **options).fit(x, **evidence).run(truth, 60)
    learner.save(tmp_path / "learner.safetensors")
    loaded = ActiveClustering.load(tmp_path / "learner.safetensors")

    def state(each):
        return each.ask(20), each.labels_, each.cluster_names_, each.answers_, each.predict(x[:50])

    np.testing.assert_equal(state(loaded), state(learner))
    np.testing.assert_equal(state(loaded.undo()), state(learner.undo()))
    np.testing.assert_equal(state(loaded.run(truth, 40)), state(learner.run(truth, 40)))


def test_a_given_count_is_kept():
    learner = ActiveClustering(10, random_state=0).fit(X).run(truth, 200)
    assert len(set(learner.labels_)) == 10
    assert ari(Y, learner.labels_) > 0.95


@pytest.mark.parametrize(
    ("pairs", "answers", "cause"),
    [
        ([(0, 900)], [True], r"\(0, 900\) is out of range"),
        ([(0, 1), (2, 3)], [True], "2 pairs but 1 answers"),
        ([(4, 4)], [False], "one item twice"),
        ([(0, 1)], ["no"], "True, False or None"),
        ([(0, 1)], [-1], "True, False or None"),
    ],
)
def test_bad_answers_are_named_and_lose_nothing(taught, pairs, answers, cause):
    with pytest.raises(ValueError, match=cause):
        taught.tell(pairs, answers)
    assert len(taught.answers_) == 200


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
def test_answers_outlive_an_oracle_that_raises(learner, error):
    replies = iter(range(27))

    def oracle(first, second):
        if next(replies, None) is None:
            raise error
        return truth(first, second)

    with pytest.raises(error):
        learner.run(oracle, 100)
    assert len(learner.answers_) == 27


def test_an_unfitted_learner_says_so():
    with pytest.raises(NotFittedError):
        ActiveClustering().ask(3)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_tiny_collection(size):
    learner = ActiveClustering().fit(X[:size]).run(lambda i, j: False, 10)
    assert len(set(learner.labels_)) == size


def test_items_are_placed_exactly_and_new_ones_join_those_clusters():
    learner, wanted = ActiveClustering(random_state=0).fit(BLOBS), 3 * np.asarray(BLOB) + 2
    learner.tell([(0, 1)], [wanted[0] == wanted[1]])
    wanted[0] = wanted[wanted != wanted[0]][0]
    given = np.where(np.arange(len(wanted)) % 10 == 5, -1, wanted)

    np.testing.assert_array_equal(learner.place(given).labels_, wanted)
    assert learner.confidence_.argmin() == 0
    np.testing.assert_array_equal(learner.predict(BLOBS)[1:], wanted[1:])
    np.testing.assert_array_equal(learner.tell([(2, 3)], [None]).labels_[2:], wanted[2:])
    with pytest.raises(ValueError, match="at least one item"):
        learner.place(np.full(len(wanted), -1))


def test_an_alpha_that_has_nothing_to_spread_is_named():
    with pytest.warns(UserWarning, match="alpha=0.9 spreads labels"):
        ActiveClustering(alpha=0.9).fit(BLOBS)
