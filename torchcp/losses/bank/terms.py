"""The terms of the loss, for one source's batch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.linalg.matrix import SparseMatrix
from torchcp.losses.bank.batch import Batch

_VIEW_TEMPERATURE = 0.2
# Even where no pair has shown to be wrong, one that the head cannot fit costs only so much.
_LEAST_FLIP_RATE = 0.01
# Keeps the logarithm of a row's share finite where its weight is 0.
_TINY = 1e-20


def embedding_term(
    batch: Batch,
    centres: Tensor,
    weights: Tensor,
    members: tuple[Tensor, Tensor],
    temperature: float,
    one_source: bool,
) -> Tensor:
    """Return the cross-entropy between the targets and a softmax of the cosines with the members.

    The mean logit under an item's targets is the logit of their centre.
    """
    (rows, points), scaled = members, batch.directions / temperature
    logits = scaled @ points.to(scaled).T
    if one_source:
        total = logits.masked_fill_(rows == batch.rows[:, None, None], -math.inf).logsumexp(dim=2)
    else:
        # One softmax over the whole block. Row by row, each item's cosines could shift as they
        # liked, and the other source's queries would rank by those shifts.
        shares = normalize(weights + _TINY, p=1, dim=0, eps=0)[:, None]
        total = (logits.logsumexp(dim=2) + shares.log()).logsumexp(dim=0)
    return (weights[:, None] * (total - (scaled * centres[:, None]).sum(dim=2))).mean()


def view_term(batch: Batch) -> Tensor:
    """Return InfoNCE between each item and its own teacher, among the batch's other items."""
    logits = batch.directions @ batch.mild.T / _VIEW_TEMPERATURE
    repeats = (batch.rows[:, None] == batch.rows).fill_diagonal_(False)
    logs = logits.masked_fill(repeats[:, None], -math.inf).log_softmax(dim=2)
    return -logs.diagonal(dim1=0, dim2=2).mean()


def head_term(logs: Tensor, chances: Tensor, weights: Tensor) -> Tensor:
    """Return the cross-entropy of the head's ``[batch, views, classes]`` log-probabilities."""
    return -(weights[:, None] * (chances[:, None] * logs).sum(dim=2)).mean()


def pair_term(logs: Tensor, pairs: SparseMatrix, likelihoods: Tensor) -> Tensor:
    """Return the negative log-likelihood of the batch's pairs, as a mean over items or pairs."""
    each = (logs.exp()[pairs.row] * likelihoods[:, None]).sum(dim=2).log().mean(dim=1)
    return -each.sum() / max(len(each), len(logs))


def pair_likelihoods(pairs: SparseMatrix, partners: Tensor, flip_rate: float) -> Tensor:
    """Return ``[pairs, classes]``: the probability of each link, were its item of that class.

    A link of weight 0 is a coin's toss.
    """
    pull = pairs.values[:, None].to(partners) * (1 - 2 * min(max(flip_rate, _LEAST_FLIP_RATE), 0.5))
    return torch.addcmul((1 - pull) / 2, pull, partners)
