"""The estimator's clusters of the graph's items, as the columns of a user's head."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchcp.losses.bank.graphs import among
from torchcp.losses.bank.known import Known


def find_clusters(
    x: Tensor, rows: Tensor, known: Known, guesses: Tensor, count: int
) -> tuple[Tensor, float]:
    """Return every item's column, and the estimated share of wrong pairs.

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
    found = model.labels_ if len(rows) == len(x) else model.predict(x)
    clusters = torch.as_tensor(found, device=x.device).clone()
    clusters[rows] = torch.as_tensor(model.labels_, device=x.device)
    shared = (clusters * count + guesses)[guesses >= 0].bincount(minlength=count**2)
    columns = linear_sum_assignment(shared.view(count, count).cpu(), maximize=True)[1]
    return torch.as_tensor(columns, device=x.device)[clusters], float(model.flip_rate_)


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
