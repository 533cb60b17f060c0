"""MAP and recall between the embeddings of several sources."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import permutations
from typing import Any

from torch import Tensor

from torchcp.linalg.forms import Factored
from torchcp.retrieval.average_precision import mean_average_precision
from torchcp.retrieval.recall import USUAL_K, recall_at_k

Sources = Mapping[str, Tensor]
Gallery = tuple[Sources, Any] | None


def map_each_way(embeddings: Sources, labels: Any, gallery: Gallery = None) -> dict[str, float]:
    """Return the MAP of inner products from every source to every other.

    Rows share ``labels``, unless it maps each source to its own. The items search each other,
    unless there is a ``gallery`` of embeddings and labels.
    """
    return _each_way(embeddings, labels, gallery, mean_average_precision)


def recall_each_way(embeddings: Sources, labels: Any) -> dict[str, float]:
    """Return Recall@1, 5 and 10 likewise, under keys such as ``"recall_at_5_image_to_text"``."""
    return {
        f"recall_at_{k}_{way}": recall
        for k in USUAL_K
        for way, recall in _each_way(embeddings, labels, None, partial(recall_at_k, k=k)).items()
    }


def _each_way(
    embeddings: Sources, labels: Any, gallery: Gallery, metric: Callable[..., Tensor]
) -> dict[str, float]:
    searched, theirs = gallery or (embeddings, labels)
    labels, theirs = (
        each if isinstance(each, Mapping) else dict.fromkeys(embeddings, each)
        for each in (labels, theirs)
    )
    return {
        f"{a}_to_{b}": metric(Factored(embeddings[a], searched[b]), labels[a], theirs[b]).item()
        for a, b in permutations(embeddings, 2)
    }
