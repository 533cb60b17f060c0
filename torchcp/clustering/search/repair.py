"""Making every pair hold: chains of must-links move as one, and cannot-links colour a graph."""

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array
from torch import Tensor

from torchcp.clustering.partition import must_link_chains
from torchcp.clustering.search.mixture import CEILING, Odds
from torchcp.linalg.matrix import SparseMatrix

# What it costs to open a cluster for items that their pairs drive out of every likely one.
_NEW_CLUSTER = 6.0
# The search for a colouring gives up after this many forced moves, and some more per conflict.
_KICKS, _KICKS_PER_CONFLICT = 300, 30
_COLOURS_TRIED = 8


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
        insist: Go on with forced moves where no move mends a cannot-link without breaking another.
    """
    must = pairs.values > 0
    roots = must_link_chains(pairs)
    chains = roots.unique(return_inverse=True)[1].numpy(force=True)
    ends = chains[torch.stack([pairs.row, pairs.col])[:, ~must].numpy(force=True)]
    board = _Board(chains, ends, labels.numpy(force=True), odds, pinned.numpy(force=True), limit)
    board.free_the_driven_out()
    board.resolve(insist)
    return torch.tensor(board.colour[chains], device=labels.device)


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


class _Board:
    """Chains, the cluster (colour) of each, and the cannot-links between them."""

    def __init__(
        self,
        chains: np.ndarray,
        ends: np.ndarray,
        labels: np.ndarray,
        odds: Odds,
        pinned: np.ndarray,
        limit: int,
    ) -> None:
        size, self.count, self.limit = chains.max() + 1, labels.max() + 1, limit
        clusters, logs = odds.clusters.numpy(force=True), odds.logs.numpy(force=True)
        shape = size, max(limit if limit < len(labels) else 0, self.count, clusters.max() + 1)
        rows = chains.repeat(clusters.shape[1])
        # A cluster that is not among an item's candidates is as bad as can be: a gain of 0.
        gains = (logs - logs.max(axis=1, keepdims=True) + CEILING).ravel()
        self.gains = csr_array((gains, (rows, clusters.ravel())), shape=shape)
        present = csr_array((np.full(len(labels), 1e6), (chains, labels)), shape=shape).sign()
        self.colour = _row_argmax(present + present.multiply(self.gains).tocsr())
        self.colour[chains[pinned >= 0]] = pinned[pinned >= 0]
        self.fixed = np.bincount(chains[pinned >= 0], minlength=size) > 0
        self.ends, both = ends, np.concatenate([ends, ends[::-1]], axis=1)
        self.apart = coo_array((np.ones(both.shape[1]), both), shape=(size, size)).tocsr()
        self.random = np.random.default_rng(0)

    def free_the_driven_out(self) -> None:
        """Open a cluster for each chain that cannot-links have pushed where it does not belong."""
        chains = np.unique(self.ends)
        if self.count >= self.limit or not len(chains):
            return
        gains = self.gains[chains]
        losses = (
            gains.max(axis=1).toarray().ravel() - gains[np.arange(len(chains)), self.colour[chains]]
        )
        for chain in chains[(losses > _NEW_CLUSTER) & ~self.fixed[chains]]:
            if self.count < self.limit:
                self.colour[chain], self.count = self.count, self.count + 1

    def resolve(self, insist: bool) -> None:
        kicks = insist * (_KICKS + _KICKS_PER_CONFLICT * self._conflicts().shape[1])
        best, fewest = self.colour.copy(), np.inf
        while (conflicts := self._conflicts()).size:
            if any([self._mend(*pair) for pair in conflicts.T]):  # noqa: C419
                continue
            if conflicts.shape[1] < fewest:
                best, fewest = self.colour.copy(), conflicts.shape[1]
            movable = conflicts.ravel()[~self.fixed[conflicts.ravel()]]
            if (kicks := kicks - 1) < 0 or not len(movable):
                self.colour = best
                return
            self._kick(self.random.choice(movable))

    def _conflicts(self) -> np.ndarray:
        return self.ends[:, self.colour[self.ends[0]] == self.colour[self.ends[1]]]

    def _neighbors(self, chain: int) -> np.ndarray:
        return self.apart.indices[self.apart.indptr[chain] : self.apart.indptr[chain + 1]]

    def _gain(self, chain: int) -> np.ndarray:
        row, span = np.zeros(max(self.count, self.gains.shape[1]) + 1), self.gains.indptr
        entries = slice(span[chain], span[chain + 1])
        row[self.gains.indices[entries]] = self.gains.data[entries]
        return row[: self.count + 1]

    def _mend(self, first: int, second: int) -> bool:
        """Part two chains by the cheapest swap that breaks no other cannot-link, if any."""
        old = self.colour[first]
        if old != self.colour[second]:
            return True
        options = []
        for chain, other in ((first, second), (second, first)):
            gain = self._gain(chain)
            if self.count < self.limit:
                gain[self.count] = gain[: self.count].max() - _NEW_CLUSTER
            gain = gain[: min(self.count + 1, max(self.limit, self.count))]
            taken = np.isin(np.arange(len(gain)), self.colour[self._neighbors(chain)])
            free = np.flatnonzero(~taken)
            tried = {*np.argsort(-gain)[:_COLOURS_TRIED], *free[np.argsort(-gain[free])[:1]]} - {
                old
            }
            for new in sorted(tried):
                if (swap := self._kempe_chain(chain, other, new)) is not None:
                    loss = gain[old] - gain[new] + sum(self._loss(c, old, new) for c in swap[1:])
                    options.append((loss, new, swap))
        if not options:
            return False
        _, new, swap = min(options, key=lambda option: option[0])
        self.colour[swap] = old + new - self.colour[swap]
        self.count = max(self.count, new + 1)
        return True

    def _loss(self, chain: int, old: int, new: int) -> float:
        gain = self._gain(chain)
        return gain[self.colour[chain]] - gain[old + new - self.colour[chain]]

    def _kempe_chain(self, start: int, other: int, new: int) -> list[int] | None:
        """Return the chains that must trade two colours for ``start`` to leave ``other``."""
        both, found, seen = self.colour[start] + new, [start], {start}
        for chain in found:
            if chain == other or self.fixed[chain]:
                return None
            around = self._neighbors(chain)
            fresh = set(around[self.colour[around] == both - self.colour[chain]].tolist()) - seen
            found += sorted(fresh)
            seen |= fresh
        return found

    def _kick(self, chain: int) -> None:
        clashes = np.bincount(self.colour[self._neighbors(chain)], minlength=self.count)
        clashes = clashes + 1.5 * self.random.random(self.count)
        clashes[self.colour[chain]] = np.inf
        self.colour[chain] = clashes.argmin()


def _row_argmax(matrix: csr_array) -> np.ndarray:
    """Return the column of each row's largest entry. No row is empty."""
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    return matrix.indices[np.lexsort((-matrix.data, rows))[matrix.indptr[:-1]]].astype(np.int64)
