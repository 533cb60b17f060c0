"""The retrieval metrics for torchmetrics, whose own MAP drops scores at or below 0."""

from typing import Any, get_args

import torch
from torch import Tensor
from torchmetrics import Metric

from torchcp.retrieval.average_precision import Denominator, average_precisions
from torchcp.retrieval.queries import Empty, counted
from torchcp.retrieval.recall import recalls
from torchcp.runtime.errors import check_choice, check_count


class _QueryMean(Metric):
    """The mean of one figure per query."""

    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    queries: Tensor

    def __init__(self, figure: str, empty: Empty, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_choice("empty", empty, get_args(Empty))
        self.empty = empty
        # `MetricCollection` merges metrics whose states have the same names and, after one batch,
        # the same values. So the name says what is summed.
        self._total = f"total_{figure}_{empty}"
        self.add_state(self._total, torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("queries", torch.tensor(0), dist_reduce_fx="sum")

    def _add(self, figures: Tensor) -> None:
        figures = counted(figures, self.empty)
        # Not in place: a reset under `inference_mode` leaves states that refuse that outside it.
        total = getattr(self, self._total)
        setattr(self, self._total, total + figures.sum().to(total))
        self.queries = self.queries + len(figures)

    def compute(self) -> Tensor:
        return getattr(self, self._total) / self.queries


class MeanAveragePrecision(_QueryMean):
    """:func:`torchcp.mean_average_precision` over batches of queries, each with a whole gallery.

    ``update`` takes a ``[queries, gallery]`` similarity and both sides' labels. The result is NaN
    until a query has been counted.

    Args:
        k: Look at the first k ranks only.
        denominator: With ``k``, divide by the relevant items ``"retrieved"``, or by min(k, all
            ``"relevant"`` items).
        empty: A query with no relevant item is left out (``"skip"``), counts as ``"zero"``, or is
            an ``"error"``.
        **kwargs: The options of ``torchmetrics.Metric``.

    Example:
        >>> metric = MeanAveragePrecision()
        >>> metric.update(torch.tensor([[0.5, -0.1, -0.2]]), [1], [1, 0, 1])
        >>> metric.compute()
        tensor(0.8333)
    """

    def __init__(
        self,
        *,
        k: int | None = None,
        denominator: Denominator = "retrieved",
        empty: Empty = "skip",
        **kwargs: Any,
    ) -> None:
        super().__init__(f"precision_at_{k}_of_{denominator}", empty, **kwargs)
        check_choice("denominator", denominator, get_args(Denominator))
        if k is not None:
            check_count("k", k)
        self.k, self.denominator = k, denominator

    def update(self, similarity: Any, query_labels: Any, gallery_labels: Any) -> None:
        self._add(
            average_precisions(
                similarity, query_labels, gallery_labels, k=self.k, denominator=self.denominator
            )
        )


class RecallAtK(_QueryMean):
    """:func:`torchcp.recall_at_k` over batches of queries, each with a whole gallery.

    ``update`` takes a ``[queries, gallery]`` similarity and both sides' labels. The result is NaN
    until a query has been counted.

    Args:
        k: The number of ranks in which a relevant item counts.
        empty: As for :class:`MeanAveragePrecision`.
        **kwargs: The options of ``torchmetrics.Metric``.

    Example:
        >>> metric = RecallAtK(k=1)
        >>> metric.update(torch.tensor([[0.9, 0.1], [0.8, 0.2]]), [0, 1], [0, 1])
        >>> metric.compute()
        tensor(0.5000)
    """

    def __init__(self, k: int = 10, *, empty: Empty = "skip", **kwargs: Any) -> None:
        super().__init__(f"recall_at_{k}", empty, **kwargs)
        check_count("k", k)
        self.k = k

    def update(self, similarity: Any, query_labels: Any, gallery_labels: Any) -> None:
        self._add(recalls(similarity, query_labels, gallery_labels, self.k))
