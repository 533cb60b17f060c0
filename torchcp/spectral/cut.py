"""The normalised cut, made differentiable by soft assignments."""

from torch import Tensor

from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.tensors import as_float, full_precision


@full_precision
def normalized_cut_loss(assignments: Tensor, affinity: Tensor | LazyMatrix) -> Tensor:
    """Return the mean share of a cluster's affinity that leads out of it, in [0, 1].

    That is 1 − mean over clusters of qᵀWq / qᵀW1, with q a cluster's column of ``assignments``.
    For hard assignments it is Shi and Malik's normalised cut over the number of clusters. An
    empty cluster counts as 1, so putting every item in one cluster does not pay.

    Args:
        assignments: ``[n, clusters]`` probabilities, as from :class:`torchcp.ClusterHead`.
        affinity: ``[n, n]`` non-negative weights: a tensor, a ``Graph`` or an ``Affinity``. For a
            batch, pass ``affinity.block(index, index)``. Gradients reach it too.

    Example:
        >>> import torch
        >>> normalized_cut_loss(torch.eye(2), torch.tensor([[3.0, 1.0], [1.0, 3.0]]))
        tensor(0.2500)
    """
    if assignments.ndim != 2 or tuple(affinity.shape) != (len(assignments),) * 2:
        raise ValueError(
            f"Expected [n, clusters] assignments and an [n, n] affinity, not "
            f"{list(assignments.shape)} and {list(affinity.shape)}. For a batch, pass "
            "affinity.block(index, index)."
        )
    shares = as_float(assignments)
    weights = (affinity.to_dense() if isinstance(affinity, LazyMatrix) else affinity).to(shares)
    inside, volume = (weights @ shares * shares).sum(dim=0), weights.sum(dim=1) @ shares
    return 1 - (inside / volume.clamp(min=1e-12)).mean()
