"""A loss toward the scores that propagation found."""

from typing import Literal, get_args

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchcp.linalg.tensors import as_float, full_precision
from torchcp.runtime.errors import check_choice

Kind = Literal["binary", "softmax"]


@full_precision
def soft_target_loss(logits: Tensor, scores: Tensor, *, kind: Kind = "binary") -> Tensor:
    """Train a batch's ``logits`` toward propagated ``scores``, whatever the scores' scale.

    Args:
        logits: How strongly the model links each row to each column, such as cosines over a
            temperature.
        scores: F in the same shape, such as ``scores.block(index, index)``. No gradient reaches it.
        kind: ``"binary"`` takes each entry as a link or not by the sign of its score, weighted by
            the score's size. ``"softmax"`` takes each row's positive scores as a distribution over
            the columns, and so needs no cannot-links. Without any target the loss is 0.

    Example:
        >>> import torch
        >>> soft_target_loss(torch.tensor([[0.0, -9.0]]), torch.tensor([[0.01, -0.01]]))
        tensor(0.3466)
    """
    check_choice("kind", kind, get_args(Kind))
    if not isinstance(scores, Tensor) or scores.shape != logits.shape:
        raise ValueError(
            f"scores must be a tensor of the logits' shape {tuple(logits.shape)}. "
            "Read the batch's part of lazy scores with block(rows, cols)."
        )
    logits = as_float(logits)
    scores = scores.detach().to(logits)
    if kind == "binary":
        weight, linked = scores.abs(), (scores > 0).to(logits)
        each = binary_cross_entropy_with_logits(logits, linked, reduction="none")
    else:
        weight, each = scores.clamp(min=0), -logits.log_softmax(dim=-1)
        weight = weight / _nonzero(weight.sum(dim=-1, keepdim=True))
    # A logit of -inf is the usual way to leave an entry out.
    return (weight * each.where(weight > 0, 0)).sum() / _nonzero(weight.sum())


def _nonzero(total: Tensor) -> Tensor:
    return total.where(total > 0, 1)
