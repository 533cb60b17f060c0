"""What the retrieval metrics share: scoring queries in blocks, and those with nothing to find."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchcp.constraints.labels import encode_labels, share_a_label
from torchcp.linalg.forms import Dense
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.tensors import as_float, as_tensor, first_true, full_precision
from torchcp.runtime.errors import check_choice

Empty = Literal["skip", "zero", "error"]


@full_precision
@torch.no_grad()
def score_queries(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    score: Callable[[Tensor, Tensor], Tensor],
    *,
    exclude_self: bool = False,
    index: Any = None,
) -> Tensor:
    """Return each query's figure, and NaN where nothing is relevant.

    ``score`` maps a block of similarities and its mask of relevant items to a figure in [0, 1]
    for each row. With ``exclude_self`` it does not see a query's own column, which is its
    ``index``, or else its row.
    """
    lazy = isinstance(similarity, LazyMatrix)
    similarity = similarity if lazy else as_tensor(similarity, "similarity").to_dense()
    sources, _ = encode_labels(query_labels, gallery_labels)
    queries, gallery = (labels.to(similarity.device) for labels in sources)
    if tuple(similarity.shape) != (len(queries), len(gallery)) or not len(gallery):
        raise ValueError(
            f"similarity has shape {tuple(similarity.shape)}, but there are {len(queries)} query "
            f"labels and {len(gallery)} gallery labels."
        )
    own = (
        _own_columns(index, len(queries), len(gallery)).to(gallery.device) if exclude_self else None
    )
    dtype = torch.float64 if similarity.dtype == torch.float64 else torch.float32

    def score_block(rows: slice, scores: Tensor) -> Tensor:
        scores = as_float(scores) if scores.is_floating_point() else scores.double()
        relevant = share_a_label(queries[rows], gallery)
        if own is not None:
            others = torch.arange(len(gallery) - 1, device=own.device)
            others = others + (others >= own[rows, None])
            scores, relevant = scores.gather(1, others), relevant.gather(1, others)
        figures = score(scores, relevant).where(relevant.any(dim=1), torch.nan)
        return figures.masked_fill(scores.isnan().any(dim=1), -1)

    # Bad rows are marked and refused after the exchange, so that every rank raises.
    result = (similarity if lazy else Dense(similarity)).per_row(score_block, dtype)
    if (row := first_true(result < 0)) is not None:
        raise ValueError(f"Row {row} of similarity holds NaN.")
    return result


def read_index(index: Any, count: int) -> Tensor:
    """Return the argument ``index`` as a whole number for each of ``count`` queries."""
    index = as_tensor(index, "index")
    if index.shape != (count,) or (
        count and (index.is_floating_point() or index.dtype == torch.bool)
    ):
        raise ValueError(
            f"index needs a whole number for each of the {count} queries, not {index.dtype} "
            f"values of shape {tuple(index.shape)}."
        )
    return index.long()


def _own_columns(index: Any, queries: int, gallery: int) -> Tensor:
    if gallery < 2:
        raise ValueError("exclude_self leaves nothing of a gallery of one item.")
    if index is None:
        if queries != gallery:
            raise ValueError(
                f"exclude_self takes query i for item i, but there are {queries} queries and "
                f"{gallery} items. For a batch of queries, give the metric's update their index."
            )
        return torch.arange(queries, device="cpu")
    index = read_index(index, queries)
    if (row := first_true((index < 0) | (index >= gallery))) is not None:
        raise ValueError(
            f"Query {row} has the index {int(index[row])}, and with exclude_self that must be its "
            f"place in the gallery, from 0 to {gallery - 1}."
        )
    return index


def counted(figures: Tensor, empty: Empty) -> Tensor:
    """Apply the rule for queries without a relevant item, whose figure is NaN."""
    check_choice("empty", empty, get_args(Empty))
    missing = figures.isnan()
    if empty == "error" and (query := first_true(missing)) is not None:
        raise ValueError(f"Query {query} has no relevant item in the gallery.")
    return figures[~missing] if empty == "skip" else figures.nan_to_num(0)


def mean_of(figures: Tensor, empty: Empty) -> Tensor:
    """Return the mean over the queries that count."""
    if not len(figures := counted(figures, empty)):
        raise ValueError("No query has a relevant item in the gallery. Check the labels.")
    return figures.mean()
