"""Filling a batch from ranked questions, with nothing in it that is known already."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import count, product
from typing import NamedTuple

import torch

from torchcp.clustering.partition import must_link_chains
from torchcp.clustering.search.local_search import LocalSearch
from torchcp.linalg.matrix import SparseMatrix

# A question about groups keeps this share of its worth for each earlier one about its clusters.
_REPEATED = 0.5

Pair = tuple[int, int]


class Question(NamedTuple):
    """Any of ``firsts`` may be compared with any of ``seconds``; earlier ones are better.

    A question about groups names their ``clusters``. One about a single item names none.
    """

    worth: float
    firsts: list[int]
    seconds: list[int]
    clusters: tuple[int, ...] = ()
    is_check: bool = False


class Ledger:
    """The pairs that were answered, and those that follow from the answers and the labels."""

    def __init__(self, said: SparseMatrix, search: LocalSearch) -> None:
        pairs, classes = search.pairs, search.classes
        must, chain = pairs.values > 0, must_link_chains(pairs)
        if classes is not None:  # Chains with a label go by their class.
            known = torch.full_like(chain, -1).scatter_reduce(0, chain, classes, "amax")[chain]
            chain = chain.where(known < 0, len(chain) + known)
        self._chain = chain.tolist()
        self._asked = _as_set(said.row, said.col)
        self._apart = _as_set(chain[pairs.row[~must]], chain[pairs.col[~must]])
        self._labelled = set() if classes is None else set(chain[classes >= 0].tolist())

    def is_open(self, first: int, second: int, *, checking: bool) -> bool:
        """Tell whether a pair is worth asking. A check may be one that follows from others."""
        if first == second or _ordered(first, second) in self._asked:
            return False
        chains = _ordered(self._chain[first], self._chain[second])
        implied = chains[0] == chains[1] or chains in self._apart or self._labelled >= {*chains}
        return checking or not implied

    def book(self, first: int, second: int) -> None:
        """Note that a pair is being asked, so that its answer is not asked for twice in a batch."""
        self._asked.add(_ordered(first, second))
        self._apart.add(_ordered(self._chain[first], self._chain[second]))


def fill_batch(streams: Iterable[Iterator[Question]], ledger: Ledger, size: int) -> list[Pair]:
    """Return the worthiest pairs, spread over the clusters. Each stream is in falling order."""
    batch: list[Pair] = []
    uses: Counter[int] = Counter()
    subjects: set[int] = set()
    heap: list[tuple[float, int, Question, Iterator[Question] | None]] = []
    ticket = count()

    def draw(stream: Iterator[Question] | None) -> None:
        if stream is not None and (question := next(stream, None)) is not None:
            heapq.heappush(heap, (-question.worth, next(ticket), question, stream))

    for stream in streams:
        draw(stream)
    while heap and len(batch) < size:
        key, _, question, source = heapq.heappop(heap)
        draw(source)
        worth = question.worth * _REPEATED ** min(sum(uses[x] for x in question.clusters), 8)
        if worth < -key:
            heapq.heappush(heap, (-worth, next(ticket), question, None))
        elif (pair := _best_pair(question, ledger, subjects)) is not None:
            batch.append(pair)
            ledger.book(*pair)
            subjects.add(pair[0])
            uses.update(question.clusters)
    return batch


def _best_pair(question: Question, ledger: Ledger, subjects: set[int]) -> Pair | None:
    firsts = [item for item in question.firsts if question.clusters or item not in subjects]
    for (_, first), (_, second) in sorted(
        product(enumerate(firsts), enumerate(question.seconds)), key=lambda x: x[0][0] + x[1][0]
    ):
        if ledger.is_open(first, second, checking=question.is_check):
            return first, second
    return None


def _ordered(first: int, second: int) -> Pair:
    return min(first, second), max(first, second)


def _as_set(first: torch.Tensor, second: torch.Tensor) -> set[Pair]:
    return set(zip(first.minimum(second).tolist(), first.maximum(second).tolist(), strict=True))
