"""The flip rate: how many of the pairs are wrong, and which."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcp.clustering.partition import must_link_chains
from torchcp.constraints.pairs import contradicted
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.randomness import make_generator

_FLIP_RATES = (0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.14, 0.18, 0.22, 0.26, 0.3)
# The log-odds of "together" rise by so much per standard deviation of closeness.
_SLOPES = (0.0, 0.4, 0.8, 1.2, 1.8, 2.5, 3.5, 5.0, 7.0)
# At least so many pairs, whose closeness is within so many deviations of chance, were not picked.
_FEWEST_RANDOM, _RANDOM = 30, 0.5
# A search takes this share of the pairs to be wrong, so that wrong ones show and do no harm.
LENIENCE = 0.02
# True random pairs on overlapping classes go grossly against the clusters up to this often.
_USUALLY_GROSS = 0.06
_BINS = 96

Closeness = Callable[[Tensor, Tensor], Tensor]


class Trust(NamedTuple):
    """Each pair's probability of being right, and the share of wrong ones."""

    pairs: Tensor
    flip_rate: float


def estimate_trust(pairs: SparseMatrix, closeness: Closeness, count: int | None) -> Trust:
    """Fit P(together) = σ(a · closeness + b) to links that were flipped at an unknown rate.

    Among random pairs, flips show as must-links that stay as common however far apart their items
    are. Pairs that a person or a learner picked are meant to surprise, so only their contradictions
    speak against them.

    Args:
        pairs: Positive for a must-link and negative for a cannot-link; the size is the weight.
        closeness: Gives a number for each pair of items.
        count: The number of clusters, if it is known.
    """
    own = _standardized(pairs, closeness)
    must, weight = pairs.values > 0, pairs.values.abs()
    failed = int(contradicted(pairs, one_source=True).sum())
    is_random = _look_random(own)
    if not is_random and failed < 2:  # A single contradiction is a slip.
        return Trust(torch.ones_like(weight), 0.0)
    bins = ((own + 4) * _BINS / 12).round().long()
    musts, cannots = (
        own.new_zeros(_BINS + 1).index_add_(0, bins, weight * x) for x in (must, ~must)
    )

    levels = torch.linspace(-4, 8, _BINS + 1, device=pairs.device)
    slopes, flips = own.new_tensor(_SLOPES)[:, None, None], own.new_tensor(_FLIP_RATES)
    together = (slopes * levels - slopes.clamp(min=0.4) * levels[::2, None]).sigmoid()
    linked = (together[..., None] * (1 - 2 * flips) + flips).clamp(1e-6, 1 - 1e-6)
    fit = musts @ linked.log() + cannots @ (1 - linked).log()

    checks = _count_checks(pairs)
    # A check is a ring of three pairs or more, and a flip of most of them would have shown.
    fit += -3.0 * failed * (flips == 0) if failed else 2 * checks * (1 - flips).log()
    if count and is_random:
        # One random pair in `count` lies in one cluster: never fewer, and more if sizes differ.
        excess = (count * together @ (musts + cannots) / weight.sum()).clamp(min=1e-9).log()
        fit -= (excess.square() * torch.where(excess < 0, weight.sum() / count, 2.0))[..., None]
    slope, middle, flip = np.unravel_index(int(fit.argmax()), fit.shape)

    # So few odd links as 2% are as well explained by items among strangers.
    flip_rate = _FLIP_RATES[flip] if is_random and flip > 2 else LENIENCE * (failed > 1)
    right = probability_right(together[slope, middle][bins], pairs.values, flip_rate)
    return Trust(right, flip_rate)


def confirmed(
    flip_rate: float, pairs: SparseMatrix, held_out: Tensor, closeness: Closeness
) -> float:
    """Return the flip rate in view of the clusters, which explain odd pairs or show more."""
    gross = int((held_out.where(pairs.values > 0, 1 - held_out) < 0.02).sum())
    if not flip_rate:
        too_many = gross > _USUALLY_GROSS * len(held_out)
        missed = too_many and look_random(pairs, closeness)
        return min(round(gross / len(held_out), 3), _FLIP_RATES[-1]) if missed else 0.0
    shown = gross > flip_rate * len(held_out) / 5 or contradicted(pairs, one_source=True).sum() > 1
    return flip_rate if shown else 0.0


def probability_right(together: Tensor, links: Tensor, flip_rate: float) -> Tensor:
    """Return each link's probability of being right, given its items' of being together."""
    agrees, flip = together.where(links > 0, 1 - together).clamp(min=1e-6), max(flip_rate, 1e-8)
    return agrees * (1 - flip) / (agrees * (1 - flip) + (1 - agrees) * flip)


def look_random(pairs: SparseMatrix, closeness: Closeness) -> bool:
    """Tell whether the pairs were drawn at random, and not picked."""
    return _look_random(_standardized(pairs, closeness))


def _standardized(pairs: SparseMatrix, closeness: Closeness) -> Tensor:
    """Return the closeness of the pairs, in deviations of that of random ones."""
    drawn = torch.randint(pairs.shape[0], (2, 4096), generator=make_generator(0), device="cpu")
    own, chance = closeness(pairs.row, pairs.col), closeness(*drawn.to(pairs.device))
    return ((own - chance.mean()) / chance.std().clamp(min=1e-6)).clamp(-4, 8)


def _look_random(standardized: Tensor) -> bool:
    return len(standardized) >= _FEWEST_RANDOM and bool(standardized.mean().abs() < _RANDOM)


def _count_checks(pairs: SparseMatrix) -> int:
    """Return how many pairs follow from the others: each would expose a wrong one."""
    must, size = pairs.values > 0, pairs.shape[0]
    chain = must_link_chains(pairs)
    first, second = chain[pairs.row[~must]], chain[pairs.col[~must]]
    parted = (first.minimum(second) * size + first.maximum(second)).unique()
    return len(must) - (size - len(chain.unique())) - len(parted)
