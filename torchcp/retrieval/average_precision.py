"""Mean average precision that is right for signed and for tied scores."""

from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcp.retrieval.queries import Empty, mean_of, score_queries
from torchcp.runtime.errors import check_choice, check_count

Denominator = Literal["retrieved", "relevant"]
Ties = Literal["last", "mean", "order"]


def mean_average_precision(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    *,
    k: int | None = None,
    denominator: Denominator = "retrieved",
    empty: Empty = "skip",
    ties: Ties = "last",
    exclude_self: bool = False,
) -> Tensor:
    """Return the mean over queries of the precision at the rank of each relevant item.

    An item is relevant when it shares a label with the query.

    Args:
        similarity: ``[queries, gallery]`` scores of any sign: an array, or lazy ``Scores``, which
            are read in blocks.
        query_labels: Numbers, strings, or a multi-label matrix. -1 is relevant to nothing.
        gallery_labels: The same for the gallery.
        k: Look at the first ``k`` ranks only.
        denominator: With ``k``, divide by the relevant items ``"retrieved"`` in the first k, or by
            min(k, all ``"relevant"`` items).
        empty: A query without any relevant item is left out (``"skip"``), counts as ``"zero"``, or
            is an ``"error"``.
        ties: With ``"last"``, tied items all take the last rank of their tie, as in scikit-learn's
            ``average_precision_score``, and a tie across rank k counts by its share inside.
            ``"mean"`` is the exact mean over all orders of the tied items, which suits hash codes.
            ``"order"`` ranks them as they stand in the gallery.
        exclude_self: Query i is item i of the gallery, and is taken out of its own ranking.

    Example:
        >>> mean_average_precision(torch.tensor([[0.5, -0.1, -0.2]]), [1], [1, 0, 1])
        tensor(0.8333)
    """
    rules: dict[str, Any] = {"denominator": denominator, "ties": ties, "exclude_self": exclude_self}
    return mean_of(
        average_precisions(similarity, query_labels, gallery_labels, k=k, **rules), empty
    )


def check_rules(k: int | None, denominator: Denominator, ties: Ties) -> None:
    """Raise unless these are values that :func:`mean_average_precision` takes."""
    check_choice("denominator", denominator, get_args(Denominator))
    check_choice("ties", ties, get_args(Ties))
    if k is not None:
        check_count("k", k)


def average_precisions(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    *,
    k: int | None = None,
    denominator: Denominator = "retrieved",
    ties: Ties = "last",
    **own: Any,
) -> Tensor:
    """Return each query's average precision, and NaN where nothing is relevant.

    ``own`` holds the ``exclude_self`` and ``index`` of :func:`score_queries`.
    """
    check_rules(k, denominator, ties)
    block = partial(block_precisions, k=k, denominator=denominator, ties=ties)
    return score_queries(similarity, query_labels, gallery_labels, block, **own)


def block_precisions(
    scores: Tensor,
    relevant: Tensor,
    k: int | None = None,
    denominator: Denominator = "retrieved",
    ties: Ties = "last",
) -> Tensor:
    """Return the average precision of each row of ``scores``, given a mask of the relevant."""
    width = scores.shape[1]
    k = min(k or width, width)
    scores, order = scores.sort(dim=1, descending=True, stable=ties == "order")
    relevant = relevant.gather(1, order)
    hits = pad(relevant.cumsum(dim=1), (1, 0))  # Column j counts those among the first j.
    most = hits[:, -1].clamp(min=1, max=k)

    # For each rank, the number of items up to the end of its tie, and before its start.
    rank = torch.arange(1, width + 1, device=scores.device)
    changes = (scores[:, 1:] != scores[:, :-1]) | (ties == "order")
    end = rank.where(pad(changes, (0, 1), value=True), width).flip(1).cummin(1).values.flip(1)
    if k < width or ties == "mean":
        start = (rank - 1).where(pad(changes, (1, 0), value=True), 0).cummax(1).values
    if ties == "mean":
        divisor = most if denominator == "relevant" else None
        return _expected(hits, start[:, :k], end[:, :k], divisor).to(scores.dtype)

    credit = relevant.to(scores.dtype)
    if k < width:
        credit *= (k - start).clamp(min=0).to(credit).div(end - start).clamp(max=1)
    precision = hits.gather(1, end).to(credit) / end
    count = credit.sum(dim=1) if denominator == "retrieved" else most
    return (credit * precision).sum(dim=1) / count.where(count > 0, 1)


def _expected(hits: Tensor, start: Tensor, end: Tensor, divisor: Tensor | None) -> Tensor:
    """Return the mean average precision of the first ranks over all orders within ties.

    In a tie of n items, r of them relevant, place j holds a relevant one with probability r / n,
    and then (j − 1)(r − 1) / (n − 1) more are expected ahead of it (McSherry and Najork, 2008).
    Without a ``divisor`` the sum is divided by the number retrieved. That depends on how many of
    the last tie fall inside, so each such number is taken with its hypergeometric probability.
    """
    rank = torch.arange(1, start.shape[1] + 1, device=hits.device).double()
    before = hits.gather(1, start).double()
    size, found, ahead = (end - start).double(), hits.gather(1, end) - before, rank - 1 - start
    terms = found / size * (before + 1 + ahead * (found - 1) / (size - 1).clamp(min=1)) / rank
    if divisor is not None:
        return terms.sum(dim=1) / divisor
    last = start == start[:, -1:]
    earlier, first_order, second_order = (
        x.sum(dim=1, keepdim=True) for x in (terms * ~last, last / rank, last * ahead / rank)
    )
    before, size, found, places = (x[:, -1:] for x in (before, size, found, ahead + 1))
    inside = pad(rank, (1, 0))
    others = (inside - 1) / (places - 1).clamp(min=1)
    total = earlier + inside / places * ((before + 1) * first_order + others * second_order)
    ways = _log_choices(found, inside) + _log_choices(size - found, places - inside)
    return (ways.softmax(dim=1) * total / (before + inside).clamp(min=1)).sum(dim=1)


def _log_choices(items: Tensor, chosen: Tensor) -> Tensor:
    """Return the logarithm of the binomial coefficient, which is −∞ outside 0 ≤ chosen ≤ items."""
    ways = (items + 1).lgamma() - (chosen + 1).lgamma() - (items - chosen + 1).lgamma()
    return ways.where((chosen >= 0) & (chosen <= items), -torch.inf)
