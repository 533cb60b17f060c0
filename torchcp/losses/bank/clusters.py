"""Clusters that take the place of labels, for a head that learns from pairs.

The estimator cuts the adjusted graph into clusters. Must-linked items then follow the head, as
their partners correct it, and spread as labels do. They decide where a cluster has enough of them.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.losses.bank.classes import balanced, credible_sizes
from torchcp.losses.bank.graphs import among
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.memory import Bank, likeliest
from torchcp.losses.bank.terms import pair_likelihoods

# With so many seeds in a cluster, they count as much as the estimator.
_WORTH = 10
_FLOOR = 1e-4
_AT_ONCE = 16_384


class Clustering(NamedTuple):
    """The estimator's result, numbered as the head's columns. See :class:`Snapshot`."""

    chances: Tensor
    clusters: Tensor
    seeds: Tensor
    flip_rate: float


def find_clusters(x: Tensor, rows: Tensor, known: Known, guesses: Tensor, count: int) -> Clustering:
    """Cluster all items.

    Args:
        x: ``[items, width]``: all items.
        rows: Those to fit the estimator on. It predicts the others.
        known: The pairs and labels.
        guesses: The head's column for each item, or −1. Clusters are numbered to agree with it.
        count: The number of clusters.
    """
    # Not at the top, since labels need neither SciPy nor scikit-learn.
    from scipy.optimize import linear_sum_assignment

    from torchcp.clustering.estimator import ConstrainedSpectralClustering

    # Its warnings are about embeddings that are still being learnt.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = ConstrainedSpectralClustering(count, random_state=0)
        model.fit(x[rows], **fit_arguments(known, rows))
    parts = (torch.from_numpy(model.predict_proba(each)) for each in x.split(_AT_ONCE))
    chances, clusters = (
        torch.cat(each).to(x.device) for each in zip(*map(likeliest, parts), strict=True)
    )
    best = clusters[:, 0].index_put((rows,), torch.from_numpy(model.labels_).to(clusters))
    shared = (best * count + guesses)[guesses >= 0].bincount(minlength=count**2)
    matched = linear_sum_assignment(shared.view(count, count).cpu(), maximize=True)[1]
    columns = torch.as_tensor(matched, device=x.device)
    sure = known.must_linked | known.has_label(torch.arange(len(x), device=x.device))
    seeds = columns[best].where(sure, -1)
    return Clustering(normalize(chances.float(), p=1), columns[clusters], seeds, model.flip_rate_)


def agreed_clusters(bank: Bank, rows: Tensor, known: Known, flip_rate: float) -> Tensor:
    """Return some items' likeliest clusters, given the head's predictions for them and partners.

    The clusters are balanced, or the head would merge some and leave others empty.
    """
    logs = (bank.predictions(rows, bank.n_columns) + _FLOOR).log()
    sizes = credible_sizes(logs.exp().sum(dim=0))
    if known.pairs is not None:
        pairs = known.pairs.take_rows(rows)
        partners = bank.predictions(pairs.col, bank.n_columns)
        logs.index_add_(0, pairs.row, pair_likelihoods(pairs, partners, flip_rate).log())
    return balanced(logs.softmax(dim=1), sizes, logs.new_ones(len(rows))).argmax(dim=1)


def blended(spread: Tensor, reach: Tensor, seeds: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Mix the seeds' probabilities with the estimator's ``prior``. Return the mix and its reach."""
    squares, known = seeds.sum(dim=0).square(), prior.any(dim=1)
    trust = squares / (squares + _WORTH**2)
    share = reach * (prior @ trust).where(known, trust.mean())
    mix = prior.lerp(spread, share[:, None]).where(known[:, None], spread)
    return mix, share.where(~known, 1)


def fit_arguments(known: Known, rows: Tensor | None = None) -> dict[str, Any]:
    """Return what is known of some items, or of all, as the estimator's ``fit`` takes it."""
    arguments = {}
    if known.codes is not None:
        arguments["partial_labels"] = known.codes if rows is None else known.codes[rows]
    if known.pairs is not None:
        pairs = known.pairs if rows is None else among(known.pairs, rows)
        for name, sign in (("must_link", 1), ("cannot_link", -1)):
            kind = pairs.where((sign * pairs.values > 0) & (pairs.row < pairs.col))
            arguments[name] = torch.stack([kind.row, kind.col], dim=1)
            arguments[f"{name}_weight"] = kind.values.abs()
    return arguments
