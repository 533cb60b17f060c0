"""Making every pair hold: chains of must-links move as one, and cannot-links colour a graph."""

from collections import defaultdict

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchcp.clustering.partition import compact, group_argmax, must_link_chains
from torchcp.clustering.search.mixture import CEILING, Odds
from torchcp.linalg.matrix import SparseMatrix

# What it costs to open a cluster for items that their pairs drive out of every likely one.
_NEW_CLUSTER = CEILING / 2


def settle(
    labels: Tensor, odds: Odds, pairs: SparseMatrix, pinned: Tensor, limit: int, *, insist: bool
) -> Tensor:
    """Return the labels after the cheapest moves found that satisfy the ``pairs``.

    Args:
        labels: The clusters so far.
        odds: What each item's features say.
        pairs: No cannot-link may lie within a chain of must-links.
        pinned: The cluster that an item must be in, or -1.
        limit: New clusters may be opened up to this count.
        insist: Search longer before giving up.
    """
    chains = compact(must_link_chains(pairs))
    size, count = int(chains.max()) + 1, int(labels.max()) + 1
    # A cluster that is not among an item's candidates is as bad as can be: a gain of 0.
    logs = (odds.logs - odds.logs.amax(dim=1, keepdim=True) + CEILING) * (odds.clusters < count)
    cells = chains[:, None].expand_as(logs).flatten(), odds.clusters.clamp(max=count - 1).flatten()
    gains = SparseMatrix.from_entries(*cells, logs.flatten(), (size, count))
    # Each chain goes where a labelled member is, or else where the member is that suits it best.
    own = gains.at(chains, labels)
    leader = group_argmax(own.where(pinned < 0, torch.inf), chains, size)
    colour, fixed = labels.where(pinned < 0, pinned)[leader], pinned[leader] >= 0

    # A chain that cannot-links have pushed where it does not belong is better off alone.
    ends = chains[torch.stack([pairs.row, pairs.col])[:, pairs.values < 0]]
    loss = gains.values[group_argmax(gains.values, gains.row, size)] - own[leader]
    alone = ends[(loss[ends] > _NEW_CLUSTER) & ~fixed[ends]].unique()[: max(limit - count, 0)]
    colour[alone] = count + torch.arange(len(alone), device=alone.device)

    table = csr_array(tuple(x.cpu().numpy() for x in (gains.values, gains.col, gains.offsets())))
    board = (x.cpu().numpy() for x in (colour, fixed, ends[:, ~fixed[ends].all(dim=0)]))
    return labels.new_tensor(_recoloured(table, limit, 300 if insist else 5, *board))[chains]


def _recoloured(
    gains: csr_array,
    limit: int,
    effort: int,
    colour: np.ndarray,
    fixed: np.ndarray,
    ends: np.ndarray,
) -> np.ndarray:
    """Part the ``ends`` of each cannot-link, by min-conflicts search with a memory.

    One end of a broken link takes the colour that costs least. Each neighbour of that colour adds
    to the cost, and so does each time that the chain has had to leave it, which ends any circling.
    """
    both, count = np.concatenate([ends, ends[::-1]], axis=1), max(gains.shape[1], colour.max() + 1)
    apart = csr_array((np.ones(both.shape[1]), both), shape=(len(colour),) * 2)
    left: dict[int, list[int]] = defaultdict(list)

    def cheapest_move(chain: int) -> tuple[float, int, int]:
        gain, span = np.zeros(count + (count < limit)), slice(*gains.indptr[chain : chain + 2])
        gain[gains.indices[span]] = gains.data[span]
        gain[count:] = gain.max() - _NEW_CLUSTER
        around = colour[apart.indices[slice(*apart.indptr[chain : chain + 2])]].tolist()
        clashes = np.bincount(around + left[chain], minlength=len(gain))
        costs = gain[colour[chain]] - gain + 2 * CEILING * clashes
        costs[colour[chain]] = np.inf
        return costs.min(), chain, int(costs.argmin())

    kept, fewest = colour.copy(), np.equal(*colour[ends]).sum()
    moves = effort * (10 + fewest) * (limit > 1)
    while fewest and moves > 0:
        for pair in ends[:, np.equal(*colour[ends])].T:
            if colour[pair[0]] == colour[pair[1]]:
                _, chain, new = min(map(cheapest_move, pair[~fixed[pair]]))
                left[chain].append(colour[chain])
                colour[chain], count, moves = new, max(count, new + 1), moves - 1
        if (broken := np.equal(*colour[ends]).sum()) < fewest:
            kept, fewest = colour.copy(), broken
    return kept


def fill(labels: Tensor, count: int, sure: Tensor, pairs: SparseMatrix) -> Tensor:
    """Open clusters up to ``count``, each with the least ``sure`` short chain of must-links."""
    if not (missing := max(count - len(labels.unique()), 0)):
        return labels
    chains = must_link_chains(pairs)
    lengths, labels = chains.bincount()[chains], labels.clone()
    for _ in range(missing):
        sizes = labels.bincount()[labels]
        whole = lengths >= sizes  # Its cluster would be left empty, so the chain has to break.
        item = (sure + lengths + len(labels) * whole).where(sizes > 1, torch.inf).argmin()
        labels[item if whole[item] else chains == chains[item]] = labels.max() + 1
    return labels
