"""How far each pair can be trusted, and how hard the pairs as a whole may pull."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcp.clustering.partition import must_link_chains
from torchcp.clustering.search.belief_propagation import likelihood
from torchcp.constraints.pairs import contradicted
from torchcp.linalg.matrix import SparseMatrix

FLIP_RATES = (0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.14, 0.18, 0.22, 0.26, 0.3)
# A person's pairs are most often all right. Any other account must be e⁵ times likelier.
_BURDEN = 5.0
# The log-odds of "together" rise by so much per standard deviation of closeness.
_SLOPES = (0.0, 0.4, 0.8, 1.2, 1.8, 2.5, 3.5, 5.0, 7.0)
# Pairs that were picked for their answers, and not blindly, cost at most this to assume.
_PICKED, _PICKED_PER_PAIR = 10.0, 0.02
# So few odd links are as well explained by items that lie among strangers.
_STRAYS = 0.02
# A link this unlikely is gross. Up to the first share are by chance; past the second, by intent.
_GROSS, _USUALLY_GROSS, _CORRECTIONS = 0.02, 0.03, 0.35
# At least so many pairs, whose closeness is within so many deviations of chance, were not picked.
_FEWEST_BLIND, _BLIND = 30, 0.5
# A search takes this share of the pairs to be wrong, so that wrong ones show and do no harm.
# Each check that the pairs pass against each other leaves so much of that.
LENIENCE, LEAST_LENIENCE, _PER_CHECK = 0.03, 0.001, 0.89
_BINS, _WEAK_GAIN = 96, 4.0


class Trust(NamedTuple):
    """Each pair's probability of being right, the share of wrong ones, and if they look random."""

    pairs: Tensor
    flip_rate: float
    blind: bool = False


def estimate_trust(
    pairs: SparseMatrix, closeness: Tensor, blind: Tensor, count: int | None
) -> Trust:
    """Fit P(together) = σ(a · closeness + b) to links that were flipped at an unknown rate.

    Flips show as must-links that stay as common however far apart their items are, and as more of
    them than the clusters have room for. Chains of pairs that agree speak against flips.

    Args:
        pairs: Positive for a must-link and negative for a cannot-link; the size is the weight.
        closeness: One number per pair.
        blind: The closeness of pairs that were drawn blindly.
        count: The number of clusters, if it is known.
    """
    scale = blind.std().nan_to_num(0).clamp(min=1e-6)
    closeness, blind = (((x - blind.mean()) / scale).clamp(-4, 8) for x in (closeness, blind))
    levels = torch.linspace(-4, 8, _BINS + 1, device=blind.device)
    must, weight = pairs.values > 0, pairs.values.abs()
    musts, cannots = (_histogram(closeness, weight * kind) for kind in (must, ~must))

    slopes = blind.new_tensor(_SLOPES)[:, None, None]
    middles = torch.linspace(-4, 8, 49, device=blind.device)[:, None]
    logits = slopes.clamp(min=0.4) * -middles + slopes * levels
    together, flips = logits.sigmoid(), blind.new_tensor(FLIP_RATES)
    linked = (together[..., None] * (1 - 2 * flips) + flips).clamp(1e-6, 1 - 1e-6)
    fit = musts @ linked.log() + cannots @ (1 - linked).log()

    fit += flip_prior(pairs)
    if count:
        implied = together @ _histogram(blind, torch.ones_like(blind)) / len(blind)
        mismatch = implied.logit(1e-6) - blind.new_tensor(1 / count).logit(1e-3)
        picked = min(_PICKED, _PICKED_PER_PAIR * len(must))
        fit -= (2 * mismatch.square()).clamp(max=picked)[..., None]

    slope, middle, flip = np.unravel_index(int(fit.argmax()), fit.shape)
    unpicked = len(must) >= _FEWEST_BLIND and bool(closeness.mean().abs() < _BLIND)
    flip_rate = min(FLIP_RATES[flip], 1 if unpicked else rate_shown(pairs))
    flip_rate *= flip_rate > _STRAYS
    expected = together[slope, middle][_bin(closeness)]
    return Trust(probability_right(expected, pairs.values, flip_rate), flip_rate, unpicked)


def probability_right(together: Tensor, links: Tensor, flip_rate: float) -> Tensor:
    """Return each link's probability of being right, given its items' of being together."""
    agrees, flip = together.where(links > 0, 1 - together).clamp(min=1e-6), max(flip_rate, 1e-8)
    return agrees * (1 - flip) / (agrees * (1 - flip) + (1 - agrees) * flip)


def lenience(pairs: SparseMatrix) -> float:
    """Return the share of wrong pairs that a search should allow for, from how they agree."""
    if contradicted(pairs, one_source=True).any():
        return min(max(LENIENCE, rate_shown(pairs)), 0.1)
    return max(LENIENCE * _PER_CHECK ** count_checks(pairs), LEAST_LENIENCE)


def rate_shown(pairs: SparseMatrix) -> float:
    """Return the share of wrong pairs that contradictions show. A single one is a slip."""
    failed = int(contradicted(pairs, one_source=True).sum())
    return min(failed / (2 * count_checks(pairs) + 10), FLIP_RATES[-1]) if failed > 1 else 0.0


def flip_rate_seen(pairs: SparseMatrix, held_out: Tensor, before: Trust) -> float:
    """Return the share of wrong pairs, or 0 if they are to be believed, after a lenient search.

    Pairs that a person or a learner picked are meant to surprise, so only their contradictions
    speak against them. Pairs drawn blindly also give themselves away by being grossly unlikely.

    Args:
        pairs: The given pairs.
        held_out: Each pair's probability of being together, without its own word.
        before: What :func:`estimate_trust` made of them.
    """
    gross = int((held_out.where(pairs.values > 0, 1 - held_out) < _GROSS).sum())
    too_many = max(_USUALLY_GROSS * len(held_out), 2) < gross <= _CORRECTIONS * len(held_out)
    as_suspected = before.flip_rate > 0 and gross > before.flip_rate * len(held_out) / 5
    shown = rate_shown(pairs)
    if not (shown or (before.blind and (too_many or as_suspected))):
        return 0.0
    rates = held_out.new_tensor(FLIP_RATES[1:])
    fit = likelihood(held_out[:, None], pairs.values[:, None], rates).log().sum(dim=0)
    return min(FLIP_RATES[1 + int(fit.argmax())], 1 if before.blind else round(shown, 3))


def choose_gain(pairs_per_item: float, flip_rate: float, n_neighbors: float) -> float:
    """Move geometrically from a weak gain to a strong one, as the pairs get many and clean.

    The weak gain lifts a pair's own score to about 1. The strong one does so for the items around
    it too, over which the score is spread the thinner the more neighbours there are.
    """
    strong = max(5 * n_neighbors, _WEAK_GAIN)
    evidence = min(pairs_per_item, 1) ** 0.5 / (1 + 10 * flip_rate)
    return _WEAK_GAIN * (strong / _WEAK_GAIN) ** evidence


def count_checks(pairs: SparseMatrix) -> int:
    """Return how many pairs follow from the others: each would expose a wrong one."""
    must, size = pairs.values > 0, pairs.shape[0]
    chain = must_link_chains(pairs)
    first, second = chain[pairs.row[~must]], chain[pairs.col[~must]]
    parted = (first.minimum(second) * size + first.maximum(second)).unique()
    return len(must) - (size - len(chain.unique())) - len(parted)


def flip_prior(pairs: SparseMatrix) -> Tensor:
    """Return the log-probability of each of the ``FLIP_RATES``, from how the pairs agree."""
    flips = pairs.values.new_tensor(FLIP_RATES)
    if contradictions := int(contradicted(pairs, one_source=True).sum()):
        return -_BURDEN * (flips > 0) - 3.0 * contradictions * (flips == 0)
    # A check is a ring of three pairs or more, and a flip of most of them would have shown.
    return -_BURDEN * (flips > 0) + 2 * count_checks(pairs) * (1 - flips).log()


def _bin(closeness: Tensor) -> Tensor:
    return ((closeness + 4) * _BINS / 12).round().long()


def _histogram(closeness: Tensor, weight: Tensor) -> Tensor:
    return weight.new_zeros(_BINS + 1).index_add_(0, _bin(closeness), weight)
