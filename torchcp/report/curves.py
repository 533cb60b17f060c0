"""How good a ranking is: precision against recall, and average precision class by class."""

from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchcp.constraints.labels import encode_labels, share_a_label
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.tensors import as_tensor
from torchcp.report.axes import new_axes, plain_text, quieten
from torchcp.retrieval.average_precision import average_precisions, mean_average_precision
from torchcp.runtime.memory import blocks

_LEVELS = 100
_MOST_CLASSES = 40


def plot_precision_recall(
    similarity: Any,
    query_labels: Any,
    gallery_labels: Any,
    *,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean over queries of the best precision at or past each recall.

    Args:
        similarity: ``[queries, gallery]`` scores, as for :func:`torchcp.mean_average_precision`.
        query_labels: Each query's class, or a multi-label matrix.
        gallery_labels: The same for the gallery.
        label: The curve's name in the legend, which also gives its MAP.
        ax: The axes to draw on, perhaps beside other curves; by default, those of a new figure.

    Example:
        >>> ax = plot_precision_recall(torch.eye(2), [0, 1], [0, 1], label="Ours")
        >>> ax.get_legend_handles_labels()[1]
        ['Ours (MAP 1.000)']
    """
    score = mean_average_precision(similarity, query_labels, gallery_labels)
    precision = _mean_curve(similarity, query_labels, gallery_labels).tolist()
    ax = ax or new_axes(5, 4)
    name = f"{plain_text(label, 40)} (MAP {score:.3f})" if label else f"MAP {score:.3f}"
    ax.plot([level / _LEVELS for level in range(_LEVELS + 1)], precision, linewidth=2, label=name)
    ax.set(xlim=(0, 1), ylim=(0, 1.02), xlabel="Recall", ylabel="Precision")
    ax.grid(color="#eaecf0")
    ax.legend(frameon=False)
    quieten(ax)
    return ax


def plot_class_precision(
    similarity: Any, query_labels: Any, gallery_labels: Any, *, ax: Axes | None = None
) -> Axes:
    """Draw the mean average precision of each class's queries, the best at the top.

    Of more than 40 classes, the best 20 and the worst 20 are drawn.

    Args:
        similarity: ``[queries, gallery]`` scores, as for :func:`torchcp.mean_average_precision`.
        query_labels: Each query's class, or a multi-label matrix.
        gallery_labels: The same for the gallery.
        ax: The axes to draw on; by default, those of a new figure.

    Example:
        >>> len(plot_class_precision(torch.eye(2), ["cat", "dog"], ["cat", "dog"]).patches)
        2
    """
    each = average_precisions(similarity, query_labels, gallery_labels).cpu()
    (queries,), classes = encode_labels(query_labels)
    means = {}
    for code, name in enumerate(classes):
        members = queries[:, code] if queries.ndim == 2 else queries == code
        if not (mean := each[members.cpu()].nanmean()).isnan():
            means[name] = mean.item()
    names = sorted(means, key=means.__getitem__)
    if len(names) > _MOST_CLASSES:
        names = names[: _MOST_CLASSES // 2] + names[-_MOST_CLASSES // 2 :]

    ax = ax or new_axes(5, class_plot_height(len(names)))
    bars = ax.barh(range(len(names)), [means[name] for name in names], height=0.7)
    ax.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    ax.set_yticks(range(len(names)), map(plain_text, names))
    ax.set(xlim=(0, 1.1), ylim=(-0.7, len(names) - 0.3), xlabel="Average precision")
    quieten(ax)
    return ax


def class_plot_height(classes: int) -> float:
    """Return the inches that :func:`plot_class_precision` needs."""
    return 1 + 0.22 * min(classes, _MOST_CLASSES)


@torch.no_grad()
def _mean_curve(similarity: Any, query_labels: Any, gallery_labels: Any) -> Tensor:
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
