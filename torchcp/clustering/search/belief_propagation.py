"""Hearing the pairs item by item, by belief propagation."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcp.clustering.search.mixture import Odds
from torchcp.linalg.matrix import SparseMatrix

# Breaking a pair that is believed costs more than any item's features can pay: 16 against 12.
_LEAST = 1e-7
# The share of each new message that is taken. A whole one makes two ends swap places for ever.
_STEP = 0.7


class Beliefs(NamedTuple):
    """Log-probabilities over the candidates, and for each pair P(together) had it been held out."""

    logs: Tensor
    held_out: Tensor


def likelihood(together: Tensor, links: Tensor, flip_rate: float | Tensor) -> Tensor:
    """Return the probability of each link, given that of its items' being together.

    A link is positive for a must-link. One of weight 0 is a coin's toss.
    """
    pull = links * (1 - 2 * flip_rate)
    return torch.addcmul((1 - pull) / 2, pull, together).clamp_(min=_LEAST)


def propagate_beliefs(odds: Odds, pairs: SparseMatrix, flip_rate: float, rounds: int) -> Beliefs:
    """Let the items of every pair tell each other, round by round, where they think they are."""
    if not len(pairs.values):
        return Beliefs(odds.logs.log_softmax(dim=1), pairs.values.to(odds.logs))
    # Candidates run down the rows here: work along a row of eight does not vectorise.
    count, prior = len(pairs.values), odds.logs.T.contiguous()
    ends = torch.cat([pairs.col, pairs.row]).expand(len(prior), -1)
    slots, shared = _slots(odds.clusters.T.int().contiguous().gather(1, ends))
    logs, messages, links = prior, prior.new_zeros(ends.shape), pairs.values.repeat(2)

    def told() -> tuple[Tensor, Tensor]:
        """What each end believes without the other's word, and what the other says of that."""
        own = logs.gather(1, ends).sub_(messages).softmax(dim=0)
        return own, own.roll(count, dims=1).gather(0, slots).mul_(shared)

    for done in range(rounds):
        messages.lerp_(likelihood(told()[1], links, flip_rate).log_(), _STEP if done else 1.0)
        logs = prior.scatter_add(1, ends, messages)
    held_out = torch.mul(*told())[:, :count].sum(dim=0).clamp(0, 1)
    return Beliefs(logs.log_softmax(dim=0).T.contiguous(), held_out)


def _slots(candidates: Tensor) -> tuple[Tensor, Tensor]:
    """Return where each end's candidates stand among the other end's, and 1 for those that do."""
    place = torch.zeros_like(candidates)
    for number, theirs in enumerate(candidates.roll(candidates.shape[1] // 2, dims=1), 1):
        place.add_(candidates == theirs, alpha=number)
    return (place - 1).clamp_(min=0).long(), place.clamp_(max=1).float()
