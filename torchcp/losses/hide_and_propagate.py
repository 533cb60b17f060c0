"""A loss that trains an encoder through propagation, within one batch."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchcp.constraints import Constraints
from torchcp.constraints.hiding import hide
from torchcp.graph.divided import DividedGraph
from torchcp.linalg.tensors import full_precision
from torchcp.losses.soft_targets import soft_target_loss
from torchcp.propagation.layers import E2CP, MSCP
from torchcp.runtime.division import common_generator

# Evidence below this share of the mean counts as none, which bounds the logits.
_SMOOTHING = 1e-3
# Two labels of a class make a hidden must-link, and a third is needed to find it.
_LABELS_PER_CLASS = 3


class HideAndPropagateLoss(nn.Module):
    """Hide some constraints, propagate the rest, and score the hidden ones.

    The visible must-links and cannot-links spread to F⁺ and F⁻, where F = F⁺ − F⁻. The loss is
    the cross-entropy of each hidden constraint under P(must-link) = F⁺ / (F⁺ + F⁻), weighted by
    |Z|. It is low when linked items lie near other linked items, and its gradient reaches the
    features through the fixed point and the graph's weights.

    It sees one batch, which needs at least three labels of each class in it. With fewer it does
    harm, and warns once: use :class:`PropagationLoss` there.

    Args:
        layer: The :class:`E2CP` or :class:`MSCP` layer; ``E2CP()`` unless given.
        hide: The share of the pairs, or of the labelled items, to hide at each call.

    Example:
        >>> from torchcp import knn_graph
        >>> x = torch.randn(32, 8, requires_grad=True)
        >>> labels = Constraints.from_labels(torch.arange(32) % 2)
        >>> HideAndPropagateLoss()(knn_graph(x, k=5), labels).backward()
        >>> x.grad.shape
        torch.Size([32, 8])
    """

    # Defaults of the class, since objects that were pickled before release 0.3.0 lack them.
    _short_batches, _warned = 0, False

    def __init__(self, layer: E2CP | MSCP | None = None, *, hide: float = 0.5) -> None:
        super().__init__()
        if not isinstance(layer, E2CP | MSCP | None):
            raise ValueError(f"layer must be an E2CP or an MSCP, not {layer!r}.")
        if not 0 < hide < 1:
            raise ValueError(f"hide={hide!r} must lie strictly between 0 and 1.")
        self.layer, self.hide = E2CP() if layer is None else layer, hide

    @full_precision
    def forward(self, *inputs: Any, generator: torch.Generator | None = None) -> Tensor:
        """Return the loss, which is 0 if there is nothing to hide.

        Args:
            *inputs: The layer's own arguments: one graph or two, and then the constraints.
            generator: Decides what is hidden.
        """
        if not inputs or not isinstance(inputs[-1], Constraints):
            raise ValueError("Call the loss as its layer: the graph or graphs, then Constraints.")
        *graphs, constraints = inputs
        self._count_labels(constraints)
        if any(isinstance(graph, DividedGraph) for graph in graphs):
            generator = common_generator(generator)  # Every rank must hide the same constraints.
        visible, hidden = hide(constraints, self.hide, generator)
        must, cannot = (
            self.layer(*graphs, _one_kind(visible, sign)).at(hidden.row, hidden.col).clamp(min=0)
            for sign in (1, -1)
        )
        floor = _SMOOTHING * (must + cannot).sum() / max(len(must), 1) + 1e-20
        return soft_target_loss((must + floor).log() - (cannot + floor).log(), hidden.values)

    def _count_labels(self, constraints: Constraints) -> None:
        """Warn once if most batches have too few. An epoch's short last batch is no cause."""
        if self._warned:
            return
        found = int((constraints.row_groups >= 0).sum())
        classes = constraints.core.shape[0] if constraints.by_label else 0
        needed = _LABELS_PER_CLASS * max(classes, 2)
        self._short_batches += 1 if found < needed else -1
        if self._short_batches > 0:
            self._warned = True
            warnings.warn(
                f"This batch has too few labels or pairs for HideAndPropagateLoss: they cover "
                f"{found} items, and it needs {needed}. Use larger batches, or PropagationLoss, "
                "which spreads them over the whole training set.",
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return f"hide={self.hide}"


def _one_kind(constraints: Constraints, sign: int) -> Constraints:
    core = constraints.core
    return replace(constraints, core=core.with_values((sign * core.values).clamp(min=0)))
