"""The affinity before and after the constraints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from torch.nn.functional import adaptive_avg_pool2d

from torchcp.report.axes import MUTED, new_axes

if TYPE_CHECKING:
    from torchcp.clustering.estimator import ConstrainedSpectralClustering

_MOST_ITEMS = 2000
_MOST_CELLS = 250


@torch.no_grad()
def plot_affinity(
    model: "ConstrainedSpectralClustering", *, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw a fitted model's affinity before and after the constraints, on one colour scale.

    Items are sorted by cluster. Past 2,000 an even sample stands for them, and past 250 a cell is
    the mean over neighbouring items.

    Args:
        model: A fitted :class:`torchcp.ConstrainedSpectralClustering`.
        axes: Two axes to draw on; by default, those of a new figure.

    Example:
        >>> from torchcp import ConstrainedSpectralClustering
        >>> x = [[0.0], [0.1], [1.0], [1.1]]
        >>> model = ConstrainedSpectralClustering(2).fit(x, cannot_link=[(1, 2)])
        >>> before, after = plot_affinity(model)
    """
    axes = new_axes(9, 4.2, columns=2) if axes is None else axes
    order = np.argsort(model.labels_, kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_ITEMS)).astype(int)]
    cells = [
        adaptive_avg_pool2d(matrix.block(order, order)[None], min(len(order), _MOST_CELLS))
        .numpy(force=True)
        .squeeze(0)
        for matrix in (model.graph_, model.affinity_)
    ]
    # The square root keeps the sparse graph visible beside the filled blocks.
    scale = PowerNorm(0.5, vmin=0, vmax=max(float(np.max(cells)), 1e-12))
    clusters, sizes = np.unique(model.labels_[order], return_counts=True)
    middles = (np.cumsum(sizes) - sizes / 2) / len(order)
    roomy = sizes >= len(order) / 40
    for ax, values, title in zip(axes, cells, ("Before", "After"), strict=True):
        image = ax.imshow(values, "Blues", scale, interpolation="none", extent=(0, 1, 1, 0))
        ax.set_title(f"{title} the constraints", loc="left")
        ax.set_xticks(middles[roomy], clusters[roomy])
        ax.set_yticks(middles[roomy], clusters[roomy])
        ax.set_xlabel("Cluster", color=MUTED)
        ax.tick_params(length=0, labelcolor=MUTED)
        ax.spines[:].set_color("#d0d5dd")
    bar = axes[0].figure.colorbar(image, ax=list(axes), shrink=0.7)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(length=0, labelcolor=MUTED)
    return axes
