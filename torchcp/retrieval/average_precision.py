"""Mean average precision that is right for signed and for tied scores."""

from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchcp.retrieval.queries import Empty, mean_of, score_queries
from torchcp.runtime.errors import check_choice, check_count

Denominator = Literal["retrieved", "relevant"]


def mean_average_precision(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    *,
    k: int | None = None,
    denominator: Denominator = "retrieved",
    empty: Empty = "skip",
) -> Tensor:
    """Return the mean over queries of the precision at the rank of each relevant item.

    An item is relevant when it shares a label with the query. Tied items all take the last rank of
    their tie, as in scikit-learn's ``average_precision_score``, so their order does not matter.

    Args:
        similarity: ``[queries, gallery]`` scores of any sign: an array, or lazy ``Scores``, which
            are read in blocks.
        query_labels: Numbers, strings, or a multi-label matrix. -1 is relevant to nothing.
        gallery_labels: The same for the gallery.
        k: Look at the first ``k`` ranks only. A tie across rank k counts by its share inside.
        denominator: With ``k``, divide by the relevant items ``"retrieved"`` in the first k, or by
            min(k, all ``"relevant"`` items).
        empty: A query without any relevant item is left out (``"skip"``), counts as ``"zero"``, or
            is an ``"error"``.

    Example:
        >>> mean_average_precision(torch.tensor([[0.5, -0.1, -0.2]]), [1], [1, 0, 1])
        tensor(0.8333)
    """
    each = average_precisions(
        similarity, query_labels, gallery_labels, k=k, denominator=denominator
    )
    return mean_of(each, empty)


def average_precisions(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    *,
    k: int | None = None,
    denominator: Denominator = "retrieved",
) -> Tensor:
    """Return each query's average precision, and NaN where nothing is relevant."""
    check_choice("denominator", denominator, get_args(Denominator))
    if k is not None:
        check_count("k", k)
    block = partial(block_precisions, k=k, denominator=denominator)
    return score_queries(similarity, query_labels, gallery_labels, block)


def block_precisions(
    scores: Tensor, relevant: Tensor, k: int | None = None, denominator: Denominator = "retrieved"
) -> Tensor:
    """Return the average precision of each row of ``scores``, given a mask of the relevant."""
    width = scores.shape[1]
    k = min(k or width, width)
    scores, order = scores.sort(dim=1, descending=True)
    relevant = relevant.gather(1, order)
    hits = relevant.cumsum(dim=1)
    total = hits[:, -1]

    # For each rank, the number of items up to the end of its tie, and before its start.
    rank = torch.arange(1, width + 1, device=scores.device)
    changes = scores[:, 1:] != scores[:, :-1]
    edge = torch.ones_like(relevant[:, :1])
    end = rank.where(torch.cat([changes, edge], 1), width).flip(1).cummin(1).values.flip(1)
    credit = relevant.to(scores.dtype)
    if k < width:
        start = (rank - 1).where(torch.cat([edge, changes], 1), 0).cummax(1).values
        credit *= (k - start).clamp(min=0).to(credit).div(end - start).clamp(max=1)

    precision = hits.gather(1, end - 1).to(credit) / end
    count = credit.sum(dim=1) if denominator == "retrieved" else total.clamp(max=k)
    return (credit * precision).sum(dim=1) / count.where(count > 0, 1)
