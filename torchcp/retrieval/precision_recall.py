"""Precision against recall, as numbers."""

from typing import Any

import torch
from torch import Tensor

from torchcp.constraints.labels import encode_labels, share_a_label
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.tensors import as_tensor
from torchcp.runtime.memory import blocks

_LEVELS = 100
RECALLS = tuple(level / _LEVELS for level in range(_LEVELS + 1))


@torch.no_grad()
def mean_precisions(similarity: Any, query_labels: Any, gallery_labels: Any) -> Tensor:
    """Return the mean over queries of the best precision at or past each of :data:`RECALLS`."""
    lazy = isinstance(similarity, LazyMatrix)
    similarity = similarity if lazy else as_tensor(similarity, "similarity")
    encoded, _ = encode_labels(query_labels, gallery_labels)
    queries, gallery = (labels.to(similarity.device) for labels in encoded)
    curves = []
    for rows in blocks(len(queries), 4 * len(gallery), similarity.device):
        scores = similarity.block(rows) if lazy else similarity[rows]
        relevant = share_a_label(queries[rows], gallery)
        counted = relevant.any(dim=1)
        curves.append(_curves(scores[counted], relevant[counted]))
    return torch.cat(curves).mean(dim=0)


def _curves(scores: Tensor, relevant: Tensor) -> Tensor:
    scores, order = scores.sort(dim=1, descending=True)
    hits = relevant.gather(1, order).cumsum(dim=1)
    precision = hits / torch.arange(1, hits.shape[1] + 1, device=hits.device)
    precision[:, :-1] *= scores[:, :-1] != scores[:, 1:]  # No threshold falls inside a tie.
    best_ahead = precision.flip(1).cummax(dim=1).values.flip(1)
    levels = torch.arange(_LEVELS + 1, device=hits.device)
    needed = (levels * hits[:, -1:] + _LEVELS - 1) // _LEVELS
    return best_ahead.gather(1, torch.searchsorted(hits, needed))
