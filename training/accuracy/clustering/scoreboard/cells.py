"""The scoreboard's sets and kinds of supervision."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from training.accuracy.clustering.problems import (
    CLIP,
    COLLECTIONS,
    MANY,
    TO_CHECK_ON,
    Pairs,
    Problem,
    load,
    shapes,
    small_sets,
)

Guidance = dict[str, np.ndarray]

GROUPS: dict[str, Callable[[], Sequence[str]]] = {
    "shapes": lambda: list(shapes()),
    "collections": lambda: [*COLLECTIONS, "COIL-20"],
    "clip": lambda: list(CLIP),
    "pccc": lambda: list(small_sets()),
    "check": lambda: list(TO_CHECK_ON),
}
COUNTS = ("given", "open")
# On more items than this the pairs are so many that one draw is like another.
_LARGE = 1100


def _labels(problem: Problem, seed: int, each: int, share: float = 1.0) -> Guidance:
    return {"partial_labels": problem.few_labels(each, seed, share)}


def _pairs(pairs: Pairs) -> Guidance:
    return {"must_link": pairs[0].numpy(), "cannot_link": pairs[1].numpy()}


def _random(problem: Problem, seed: int, flip: float = 0.0) -> Guidance:
    return _pairs(problem.random(min(MANY, len(problem.labels)), seed, flip))


KINDS: dict[str, Callable[[Problem, int], Guidance]] = {
    "nothing": lambda *_: {},
    "1-label": partial(_labels, each=1),
    "3-labels": partial(_labels, each=3),
    "some-classes": partial(_labels, each=3, share=0.5),
    "near-pairs": lambda problem, seed: _pairs(problem.near(seed)),
    "random-pairs": _random,
    "wrong-pairs": partial(_random, flip=0.2),
}


class Cell(NamedTuple):
    """One set under one kind of supervision, with the count given or open."""

    group: str
    data: str
    kind: str
    count: str

    def draws(self, most: int) -> Iterator[tuple[int, Guidance]]:
        """Yield each draw's seed, and its arguments for ``fit``."""
        problem = load(self.data)
        once = self.kind.endswith("pairs") and len(problem.labels) > _LARGE
        for seed in range(1 if once else most):
            yield seed, KINDS[self.kind](problem, seed)


def cells(groups: Sequence[str], kinds: Sequence[str], counts: Sequence[str]) -> list[Cell]:
    return [
        Cell(group, data, kind, count)
        for group in groups
        for data in GROUPS[group]()
        for kind in kinds
        for count in counts
    ]
