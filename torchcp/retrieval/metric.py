"""The retrieval metrics for torchmetrics, whose own MAP drops scores at or below 0."""

from typing import Any, get_args

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torchcp.retrieval.average_precision import Denominator, Ties, average_precisions, check_rules
from torchcp.retrieval.queries import Empty, counted, read_index
from torchcp.retrieval.recall import recalls
from torchcp.runtime.errors import check_choice, check_count

_SHIFTS = (0, 22, 44)


class _QueryMean(Metric):
    """The mean of one figure per query. Those that come with an index are kept, to count once."""

    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    exclude_self, _total = False, "total"  # As pickles of earlier releases have them.
    queries: Tensor
    indexed: list[Tensor]

    def __init__(self, figure: str, empty: Empty, exclude_self: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_choice("empty", empty, get_args(Empty))
        self.empty, self.exclude_self = empty, exclude_self
        # `MetricCollection` merges metrics whose states have the same names and, after one batch,
        # the same values. So the name says what is summed.
        self._total = f"total_{figure}_{empty}" + "_of_others" * exclude_self
        self.add_state(self._total, torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("queries", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("indexed", [], dist_reduce_fx="cat")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "indexed" not in state:  # Up to release 0.3.0.
            self.add_state("indexed", [], dist_reduce_fx="cat")

    def _figures(self, ranking: tuple[Any, Any, Any], **own: Any) -> Tensor:
        raise NotImplementedError

    def update(
        self, similarity: Any, query_labels: Any, gallery_labels: Any, *, index: Any = None
    ) -> None:
        """Add a batch of queries.

        Args:
            similarity: ``[queries, gallery]`` scores against the whole gallery.
            query_labels: Numbers, strings, or a multi-label matrix.
            gallery_labels: The same for the gallery.
            index: Each query's row in its data set. One that comes again, as when a distributed
                sampler evens out the ranks, counts once. With ``exclude_self``, it is also the
                query's place in the gallery.
        """
        ranking = similarity, query_labels, gallery_labels
        each = self._figures(ranking, exclude_self=self.exclude_self, index=index)
        figures, total = counted(each, self.empty), getattr(self, self._total)
        if index is None:
            # Not in place: a reset under `inference_mode` leaves states that refuse that outside.
            setattr(self, self._total, total + figures.sum().to(total))
            self.queries = self.queries + len(figures)
        else:
            index = read_index(index, len(each)).to(each.device)
            index = index[~each.isnan()] if self.empty == "skip" else index
            self.indexed.append(_packed(index, figures).to(total))

    def compute(self) -> Tensor:
        total, queries = getattr(self, self._total), self.queries
        if not len(self.indexed):
            return total / queries
        rows = dim_zero_cat(self.indexed).view(-1, len(_SHIFTS) + 1)
        index = (rows[:, :-1].long() << rows.new_tensor(_SHIFTS).long()).sum(dim=1)
        _, query, repeats = index.unique(return_inverse=True, return_counts=True)
        return (total + (rows[:, -1] / repeats[query]).sum()) / (queries + len(repeats))


def _packed(index: Tensor, figures: Tensor) -> Tensor:
    """Return each query's index, in parts that float32 holds exactly, and then its figure.

    A rank without queries sends an empty vector of floats, so the others must send floats too.
    """
    parts = [(index >> shift) & 0x3FFFFF for shift in _SHIFTS]
    return torch.stack([*(part.to(figures) for part in parts), figures], dim=1).flatten()


class MeanAveragePrecision(_QueryMean):
    """:func:`torchcp.mean_average_precision` over batches of queries, each with a whole gallery.

    ``update`` takes a ``[queries, gallery]`` similarity, both sides' labels, and perhaps the
    queries' ``index``. The result is NaN until a query has been counted.

    Args:
        k: Look at the first k ranks only.
        denominator: With ``k``, divide by the relevant items ``"retrieved"``, or by min(k, all
            ``"relevant"`` items).
        empty: A query with no relevant item is left out (``"skip"``), counts as ``"zero"``, or is
            an ``"error"``.
        ties: As for :func:`torchcp.mean_average_precision`.
        exclude_self: Each query is in the gallery, and is taken out of its own ranking.
        **kwargs: The options of ``torchmetrics.Metric``.

    Example:
        >>> metric = MeanAveragePrecision()
        >>> metric.update(torch.tensor([[0.5, -0.1, -0.2]]), [1], [1, 0, 1])
        >>> metric.compute()
        tensor(0.8333)
    """

    ties: Ties = "last"

    def __init__(
        self,
        *,
        k: int | None = None,
        denominator: Denominator = "retrieved",
        empty: Empty = "skip",
        ties: Ties = "last",
        exclude_self: bool = False,
        **kwargs: Any,
    ) -> None:
        check_rules(k, denominator, ties)
        figure = f"precision_at_{k}_of_{denominator}" + f"_ties_{ties}" * (ties != "last")
        super().__init__(figure, empty, exclude_self, **kwargs)
        self.k, self.denominator, self.ties = k, denominator, ties

    def _figures(self, ranking: tuple[Any, Any, Any], **own: Any) -> Tensor:
        return average_precisions(
            *ranking, k=self.k, denominator=self.denominator, ties=self.ties, **own
        )


class RecallAtK(_QueryMean):
    """:func:`torchcp.recall_at_k` over batches of queries, each with a whole gallery.

    ``update`` takes a ``[queries, gallery]`` similarity, both sides' labels, and perhaps the
    queries' ``index``. The result is NaN until a query has been counted.

    Args:
        k: The number of ranks in which a relevant item counts.
        empty: As for :class:`MeanAveragePrecision`.
        exclude_self: Likewise.
        **kwargs: The options of ``torchmetrics.Metric``.

    Example:
        >>> metric = RecallAtK(k=1)
        >>> metric.update(torch.tensor([[0.9, 0.1], [0.8, 0.2]]), [0, 1], [0, 1])
        >>> metric.compute()
        tensor(0.5000)
    """

    def __init__(
        self, k: int = 10, *, empty: Empty = "skip", exclude_self: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(f"recall_at_{k}", empty, exclude_self, **kwargs)
        check_count("k", k)
        self.k = k

    def _figures(self, ranking: tuple[Any, Any, Any], **own: Any) -> Tensor:
        return recalls(*ranking, k=self.k, **own)
