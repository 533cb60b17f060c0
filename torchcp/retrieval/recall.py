"""Recall@K, as image-text retrieval reports it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcp.retrieval.queries import Empty, mean_of, score_queries
from torchcp.runtime.errors import check_count

USUAL_K = (1, 5, 10)


def recall_at_k(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    k: int = 10,
    *,
    empty: Empty = "skip",
    exclude_self: bool = False,
) -> Tensor:
    """Return the share of queries that have a relevant item among their first ``k``.

    An item is relevant when it shares a label with the query; to count partners only, give each
    pair a label of its own. A tie across rank k counts as the chance of a hit if the tie were
    broken at random, so the order of the gallery does not matter.

    Args:
        similarity: ``[queries, gallery]`` scores of any sign: an array, or lazy ``Scores``, which
            are read in blocks.
        query_labels: Numbers, strings, or a multi-label matrix. -1 is relevant to nothing.
        gallery_labels: The same for the gallery.
        k: The number of ranks to look at.
        empty: A query without any relevant item is left out (``"skip"``), counts as ``"zero"``, or
            is an ``"error"``.
        exclude_self: Query i is item i of the gallery, and is taken out of its own ranking.

    Example:
        >>> recall_at_k(torch.tensor([[0.9, 0.1], [0.5, 0.5]]), [0, 1], [0, 1], k=1)
        tensor(0.7500)
    """
    each = recalls(similarity, query_labels, gallery_labels, k, exclude_self=exclude_self)
    return mean_of(each, empty)


def recalls(similarity: Any, query_labels: Any, gallery_labels: Any, k: int, **own: Any) -> Tensor:
    """Return each query's chance of a hit, and NaN where nothing is relevant."""
    check_count("k", k)
    return score_queries(similarity, query_labels, gallery_labels, partial(_block, k=k), **own)


def _block(scores: Tensor, relevant: Tensor, k: int) -> Tensor:
    best = scores.masked_fill(~relevant, -torch.inf).amax(dim=1, keepdim=True)
    tie = scores == best
    tied, wrong = tie.sum(dim=1), (tie & ~relevant).sum(dim=1)
    places = (min(k, scores.shape[1]) - (scores > best).sum(dim=1)).clamp(min=0)
    # A miss fills all the tie's places within the first k with its wrong items.
    miss = (_log_orders(wrong, places) - _log_orders(tied, places)).exp()
    return (1 - miss).clamp(min=0).where(places <= wrong, 1).to(scores.dtype)


def _log_orders(items: Tensor, places: Tensor) -> Tensor:
    """Return the logarithm of items! / (items − places)!."""
    return (items + 1).double().lgamma() - (items - places + 1).double().lgamma()
