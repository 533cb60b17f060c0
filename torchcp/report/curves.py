"""How good a ranking is: precision against recall, and average precision class by class."""

from typing import Any

from matplotlib.axes import Axes

from torchcp.constraints.labels import encode_labels
from torchcp.report.axes import new_axes, plain_text, quieten
from torchcp.retrieval.average_precision import average_precisions, mean_average_precision
from torchcp.retrieval.precision_recall import RECALLS, mean_precisions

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
        >>> import torch
        >>> ax = plot_precision_recall(torch.eye(2), [0, 1], [0, 1], label="Ours")
        >>> ax.get_legend_handles_labels()[1]
        ['Ours (MAP 1.000)']
    """
    score = mean_average_precision(similarity, query_labels, gallery_labels)
    precision = mean_precisions(similarity, query_labels, gallery_labels).tolist()
    ax = ax or new_axes(5, 4)
    name = f"{plain_text(label, 40)} (MAP {score:.3f})" if label else f"MAP {score:.3f}"
    ax.plot(RECALLS, precision, linewidth=2, label=name)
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
        >>> import torch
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
