"""The field's rules for ties, for a query in its own gallery, and for a query that comes twice."""

from itertools import permutations

import numpy as np
import pytest
import torch
from sklearn.metrics import average_precision_score
from torch.utils.data import DistributedSampler
from torchmetrics import MetricCollection

import torchcp
from tests.ranks import join_group
from torchcp import MeanAveragePrecision, RecallAtK, mean_average_precision, recall_at_k
from torchcp.linalg.forms import Factored

RANDOM = np.random.default_rng(0)
LABELS = np.r_[9, RANDOM.integers(3, size=20)]  # The first item has no classmate.
CODES = np.sign(RANDOM.normal(size=(21, 4)) + np.eye(10, 4)[LABELS])
HAMMING = CODES @ CODES.T
DISTINCT = HAMMING + RANDOM.random((21, 21))


def ranked(relevant, k=None, denominator="retrieved"):
    """Return the average precision of one ranking, as the textbooks have it."""
    ranks = np.flatnonzero(relevant[:k]) + 1
    count = len(ranks) if denominator == "retrieved" else min(relevant.sum(), k or len(relevant))
    return (np.arange(1, len(ranks) + 1) / ranks).sum() / max(count, 1)


def in_order(scores, relevant, **rules):
    return ranked(relevant[np.argsort(-scores, kind="stable")], **rules)


def mean_over_others(scores, figure):
    """Return the mean figure of the queries that have a classmate, each without itself."""
    rows = [
        (np.delete(row, at), np.delete(LABELS[at] == LABELS, at)) for at, row in enumerate(scores)
    ]
    return np.mean([figure(*row) for row in rows if row[1].any()])


def by_scikit_learn(scores, relevant):
    return average_precision_score(relevant, scores)


def first_hit(scores, relevant):
    return relevant[scores.argmax()]


@pytest.mark.parametrize("denominator", ["retrieved", "relevant"])
@pytest.mark.parametrize("k", [None, 1, 2, 4, 9])
def test_ties_against_every_order_of_the_gallery(k, denominator, device):
    random, rules = np.random.default_rng(1), {"k": k, "denominator": denominator}
    orders = np.array(list(permutations(range(6))))
    for levels in (1, 2, 2, 3, 3, 6):
        scores, relevant = (
            random.integers(levels, size=6) - 1.0,
            random.permutation(6) < levels % 4 + 1,
        )
        each = [in_order(scores[order], relevant[order], **rules) for order in orders]
        given = torch.tensor(scores[None], device=device), [1], relevant.astype(int)
        for ties, expected in (("mean", np.mean(each)), ("order", each[0])):
            found = mean_average_precision(*given, ties=ties, **rules)
            assert found.item() == pytest.approx(expected, abs=1e-12), ties


@pytest.mark.parametrize("k", [None, 50])
def test_hash_codes_score_as_random_orders_do_on_average(k):
    random = np.random.default_rng(2)
    labels = random.integers(4, size=400)
    codes = np.sign(random.normal(size=(4, 16))[labels] + 1.5 * random.normal(size=(400, 16)))
    scores, relevant = codes[:10] @ codes[10:].T, labels[:10, None] == labels[10:]
    draws = [
        in_order(row + random.random(390), wanted, k=k)
        for row, wanted in zip(scores, relevant, strict=True)
        for _ in range(200)
    ]
    given = scores.astype(np.int8), labels[:10], labels[10:]
    found = mean_average_precision(*given, k=k, ties="mean").item()
    assert found == pytest.approx(np.mean(draws), abs=0.002)
    assert mean_average_precision(*given, k=k).item() < found - 0.01


@pytest.mark.parametrize("diagonal", [4, -np.inf, np.nan])
def test_a_query_is_neither_hit_nor_miss_for_itself(diagonal):
    scores = np.where(np.eye(21), diagonal, HAMMING)
    found = mean_average_precision(scores, LABELS, LABELS, exclude_self=True)
    assert found.item() == pytest.approx(mean_over_others(HAMMING, by_scikit_learn))
    scores = np.where(np.eye(21), diagonal, DISTINCT)
    found = recall_at_k(scores, LABELS, LABELS, 1, exclude_self=True)
    assert found.item() == pytest.approx(mean_over_others(DISTINCT, first_hit))


def rules():
    """Return each rule as a metric, its scores, and what NumPy or scikit-learn makes of them."""
    others, tied = {"exclude_self": True}, HAMMING.clip(0, 1)
    plain = np.mean([by_scikit_learn(x, y == LABELS) for x, y in zip(HAMMING, LABELS, strict=True)])
    return {
        "last": (MeanAveragePrecision(), HAMMING, plain),
        "others": (
            MeanAveragePrecision(**others),
            HAMMING,
            mean_over_others(HAMMING, by_scikit_learn),
        ),
        "order": (
            MeanAveragePrecision(k=5, ties="order", denominator="relevant", **others),
            HAMMING,
            mean_over_others(HAMMING, lambda *row: in_order(*row, k=5, denominator="relevant")),
        ),
        "mean": (
            MeanAveragePrecision(k=1, ties="mean", **others),
            tied,
            mean_over_others(tied, lambda x, relevant: relevant[x == x.max()].mean()),
        ),
        "zero": (
            RecallAtK(1, empty="zero", **others),
            DISTINCT,
            mean_over_others(DISTINCT, first_hit) * 20 / 21,
        ),
    }


def check_rules(batches):
    for name, (metric, scores, expected) in rules().items():
        for rows in batches:
            metric(scores[rows], LABELS[rows], LABELS, index=rows)
        assert metric.compute().item() == pytest.approx(expected, abs=1e-6), name


def test_a_query_that_comes_twice_counts_once():
    check_rules([np.arange(12), np.r_[12:21, 0:3], np.array([4, 4])])


def on_two_ranks(rank, folder):
    join_group(rank, folder)
    padded = np.array(list(DistributedSampler(LABELS, 2, rank)))
    check_rules([padded[:6], padded[6:]])
    check_rules([np.arange(21)] * rank)  # The first rank has no query at all.
    lazy = Factored(*[torch.from_numpy(CODES)] * 2)
    with torchcp.across_ranks():
        found = mean_average_precision(lazy, LABELS, LABELS, ties="order", exclude_self=True)
    assert found.item() == pytest.approx(mean_over_others(HAMMING, in_order))
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def test_two_ranks_count_each_query_once(tmp_path):
    torch.multiprocessing.spawn(on_two_ranks, (tmp_path,), nprocs=2)


def test_indices_too_large_for_a_float_stay_apart():
    metric = RecallAtK(1)
    metric.update([[1.0, 0.0]] * 4, [0, 1, 1, 1], [0, 1], index=[2**60, 2**60 + 1, -1, -1])
    assert metric.compute().item() == pytest.approx(1 / 3)


def test_a_collection_keeps_the_rules_apart():
    def metrics():
        by_ties = {ties: MeanAveragePrecision(ties=ties) for ties in ("last", "mean", "order")}
        return by_ties | {"others": MeanAveragePrecision(exclude_self=True), "hit": RecallAtK(1)}

    together, apart, rows = MetricCollection(metrics()), metrics(), np.arange(1, 21)
    for scores, some in ((1.0 * (LABELS[:, None] == LABELS), rows[:5]), (HAMMING, rows[5:])):
        for metric in (together, *apart.values()):
            metric.update(scores[some], LABELS[some], LABELS, index=some)
    torch.testing.assert_close(together.compute(), {k: x.compute() for k, x in apart.items()})


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (None, "2 queries and 21 items.*index"),
        ([0, 21], "Query 1 has the index 21"),
        ([0], "each of the 2 queries"),
        ([0.5, 1.0], "whole number"),
    ],
)
def test_a_query_must_be_found_in_the_gallery(index, message):
    with pytest.raises(ValueError, match=message):
        RecallAtK(exclude_self=True).update(HAMMING[:2], LABELS[:2], LABELS, index=index)


def test_an_unknown_rule_for_ties_is_refused():
    with pytest.raises(ValueError, match="ties"):
        MeanAveragePrecision(ties="first")
