"""What the user knows, from pairs and partial labels, as one list of pairs."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order
from torch import Tensor

from torchcp.clustering.partition import must_link_chains
from torchcp.constraints import Constraints
from torchcp.constraints.labels import UNLABELLED, encode_labels
from torchcp.constraints.pairs import contradicted, read_pairs
from torchcp.linalg.components import connected_components
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import first_true
from torchcp.runtime.randomness import make_generator, shuffled

# Labels imply a pair for every two labelled items. This many per item stand in for them all.
_MUST_LINKS, _CANNOT_LINKS = 2, 4
_PAIRS_NAMED = 8


class UnsatisfiableError(ValueError):
    """Some pairs cannot all hold.

    Attributes:
        pairs: The rows of their items.
    """

    def __init__(self, template: str, pairs: list[tuple[int, int]]) -> None:
        super().__init__(template, pairs)
        self.pairs = pairs

    @classmethod
    def of(cls, template: str, pairs: SparseMatrix) -> Self:
        return cls(template, list(zip(pairs.row.tolist(), pairs.col.tolist(), strict=True)))

    def __str__(self) -> str:
        return self.describe(str)

    def describe(self, name_of_row: Callable[[int], str]) -> str:
        """Return the message, with the items under other names than their rows."""
        named = [f"({name_of_row(i)}, {name_of_row(j)})" for i, j in self.pairs[:_PAIRS_NAMED]]
        more = f" and {len(self.pairs) - len(named)} more" if len(self.pairs) > len(named) else ""
        return self.args[0].format(pairs=", ".join(named) + more)


@dataclass(frozen=True, eq=False)
class Evidence:
    """Distinct pairs, each with its weight, negative for a cannot-link; and any labels.

    Attributes:
        given: The pairs that were given as such.
        pairs: Those, and a sample of the pairs that the labels imply.
        classes: Each item's class, or -1; ``None`` without any label.
        names: The label of each class.
    """

    given: SparseMatrix
    pairs: SparseMatrix
    classes: Tensor | None = None
    names: tuple[Hashable, ...] = ()

    @classmethod
    def gather(cls, pairs: SparseMatrix, partial_labels: Any) -> Self:
        """Join the result of ``read_pairs`` with any labels, which the pairs must not deny."""
        classes, names = read_classes(partial_labels, pairs)
        if classes is not None:
            denied = pairs.where(against_labels(pairs, classes) & (pairs.values != 0))
            if len(denied.values):
                template = "The pair {pairs} goes against the labels of its items. Correct one."
                raise UnsatisfiableError(template, [(int(denied.row[0]), int(denied.col[0]))])
        return cls.of_classes(pairs, classes, names)

    @classmethod
    def of_classes(
        cls, pairs: SparseMatrix, classes: Tensor | None, names: tuple[Hashable, ...]
    ) -> Self:
        pairs = pairs.where(pairs.values != 0)
        if classes is None:
            return cls(pairs, pairs)
        implied = _implied_pairs(classes.cpu()).to(pairs.device, pairs.values.dtype)
        both = pairs + implied.where(pairs.at(implied.row, implied.col) == 0)
        return cls(pairs, both, classes, names)

    def labels_alone(self) -> Self:
        return self.of_classes(
            self.given.with_values(0 * self.given.values), self.classes, self.names
        )

    def constraints(self, trust: Tensor) -> Constraints:
        """Return Z. Labels alone keep their low rank."""
        if self.classes is not None and not len(self.given.values):
            return Constraints.from_labels(self.classes, balance=True)
        return trusted_constraints(self.pairs, trust)

    def contradictions(self) -> Tensor:
        """Mark the pairs that no clustering can satisfy together with the rest.

        Those are the cannot-links within a chain of must-links, and the must-links of a chain that
        holds two classes.
        """
        pairs = self.pairs
        wrong = contradicted(pairs, one_source=True)
        if self.classes is None:
            return wrong
        chain = must_link_chains(pairs)
        known = self.classes != UNLABELLED
        held = (chain[known] * len(self.names) + self.classes[known]).unique() // len(self.names)
        mixed = held.bincount(minlength=len(chain)) > 1
        return wrong | (mixed[chain[pairs.row]] & (self.given.at(pairs.row, pairs.col) > 0))

    def refuse_contradictions(self) -> None:
        """Raise an error that names one ring of pairs that cannot all hold, if there is any."""
        if (e := first_true(self.contradictions())) is None:
            return
        pairs, first, second = self.pairs, int(self.pairs.row[e]), int(self.pairs.col[e])
        if pairs.values[e] < 0 and self.given.at(pairs.row[e, None], pairs.col[e, None]):
            template = (
                "These cannot all hold: {pairs}. The first is a cannot-link, and must-links or "
            )
            template += "labels join its items through the others. Correct one, or do not enforce."
            raise UnsatisfiableError(template, [(first, second), *self._chain(first, [second])])
        assert self.classes is not None
        known = self.classes != UNLABELLED
        path = self._chain(first, known.nonzero().flatten().tolist())
        start = path[-1][1] if path else first
        others = (known & (self.classes != self.classes[start])).nonzero().flatten().tolist()
        template = (
            "The must-links {pairs} join items of different labels. Correct one, or do not enforce."
        )
        raise UnsatisfiableError(template, self._chain(start, others))

    def _chain(self, start: int, ends: list[int]) -> list[tuple[int, int]]:
        """Return the fewest must-links that lead from ``start`` to one of the ``ends``."""
        links = self.pairs.where(self.pairs.values > 0)
        cells = torch.stack([links.row, links.col]).int().numpy(force=True)
        graph = coo_array((np.ones(cells.shape[1]), cells), shape=links.shape)
        order, before = breadth_first_order(graph.tocsr(), start, directed=False)
        path = [int(order[np.isin(order, ends)][0])]
        while path[-1] != start:
            path.append(int(before[path[-1]]))
        return list(pairwise(reversed(path)))

    def firm(self, point: Tensor, *, weighted_too: bool) -> SparseMatrix:
        """Return the points' pairs that are to hold: those of chains without a contradiction."""
        pairs = self.pairs
        chain = must_link_chains(pairs)
        tangled = torch.isin(chain[pairs.row], chain[pairs.row[self.contradictions()]])
        loose = (tangled & (chain[pairs.row] == chain[pairs.col])) | (pairs.values.abs() < 1)
        return pairs_of_points(pairs if weighted_too else pairs.where(~loose), point)

    def told_apart(self, point: Tensor, *, firmly: bool) -> Tensor:
        """Mark the items with a pair or label, where taking copies as one would contradict some.

        Args:
            point: Each item's point, which it shares with its copies.
            firmly: Mark them wherever they are, so that no count makes copies stand in the way.
        """
        pairs, must = self.given, self.given.values > 0
        classes = torch.full_like(point, UNLABELLED) if self.classes is None else self.classes
        known = classes != UNLABELLED
        named = known.index_fill(0, torch.cat([pairs.row, pairs.col]), True)
        # Each class is one more node, to which its items are linked.
        first = torch.cat([point[pairs.row[must]], point[known]])
        second = torch.cat([point[pairs.col[must]], len(point) + classes[known]])
        root = connected_components(first, second, len(point) + len(self.names))
        chain, tangled = root[point], root[len(point) :].bincount(minlength=len(root)) > 1
        tangled[chain[pairs.row[~must & (chain[pairs.row] == chain[pairs.col])]]] = True
        return named & (tangled[chain] | firmly)

    def on_points(self, point: Tensor) -> tuple[SparseMatrix, Tensor | None]:
        """Return the given pairs and the classes of the items' points."""
        pairs = pairs_of_points(self.given, point)
        if self.classes is None:
            return pairs, None
        classes = point.new_full(pairs.shape[:1], UNLABELLED)
        return pairs, classes.scatter_reduce(0, point, self.classes, "amax")

    def from_points(self, table: SparseMatrix, point: Tensor) -> Tensor:
        """Return for each of ``pairs`` the entry of its points in ``table``, or 0."""
        first, second = point[self.pairs.row], point[self.pairs.col]
        return table.at(first.minimum(second), first.maximum(second))

    def violated(self, clusters: Tensor) -> Tensor:
        """Mark the pairs that a clustering goes against."""
        return violated(self.pairs, clusters)


def read_classes(labels: Any, pairs: SparseMatrix) -> tuple[Tensor | None, tuple[Hashable, ...]]:
    """Return the classes of the items that ``pairs`` are about, if any has one, and their names."""
    if labels is None:
        return None, ()
    (classes,), names = encode_labels(labels)
    if classes.shape != pairs.shape[:1]:
        raise ValueError(
            f"partial_labels must hold one label for each of the {pairs.shape[0]} items, with "
            f"-1 for unlabelled, but has shape {list(classes.shape)}."
        )
    return (classes.to(pairs.device) if names else None), tuple(names)


def violated(pairs: SparseMatrix, clusters: Tensor) -> Tensor:
    """Mark the pairs that a clustering goes against."""
    return (clusters[pairs.row] == clusters[pairs.col]) != (pairs.values > 0)


def against_labels(pairs: SparseMatrix, classes: Tensor) -> Tensor:
    """Mark the pairs that the labels of both their items go against."""
    both = (classes[pairs.row] != UNLABELLED) & (classes[pairs.col] != UNLABELLED)
    return both & violated(pairs, classes)


def trusted_constraints(pairs: SparseMatrix, trust: Tensor) -> Constraints:
    """Return Z, with each pair weighted by its trust squared.

    Squaring keeps a strong gain from bringing a doubtful pair back to full strength.
    """
    weighted = pairs.with_values(pairs.values * trust.square())
    return Constraints.from_matrix((weighted + weighted.T).to_sparse())


def pairs_of_points(pairs: SparseMatrix, point: Tensor) -> SparseMatrix:
    """Return the pairs between the items' points, each once. Those within one point say nothing."""
    size, first, second = int(point.max()) + 1, point[pairs.row], point[pairs.col]
    ends = first.minimum(second), first.maximum(second)
    pairs = SparseMatrix.from_entries(*ends, pairs.values, (size, size))
    return pairs.with_values(pairs.values.clamp(-1, 1)).where(pairs.row != pairs.col)


def _implied_pairs(labels: Tensor) -> SparseMatrix:
    """Link each class in a ring, and part each labelled item from a few in other classes."""
    (items,), generator = (labels != UNLABELLED).nonzero(as_tuple=True), make_generator(0)
    items = items[shuffled(len(items), generator, items.device)]
    classes, order = labels[items].sort(stable=True)
    items, sizes = items[order], classes.bincount()
    size, start = sizes[classes, None], (sizes.cumsum(0) - sizes)[classes, None]

    place = torch.arange(len(items), device="cpu")[:, None]
    same = start + (place - start + torch.arange(1, _MUST_LINKS + 1, device="cpu")) % size
    shares = torch.rand(
        len(items), _CANNOT_LINKS * (len(sizes) > 1), generator=generator, device="cpu"
    )
    other = (start + size + (shares.double() * (len(items) - size)).long()) % max(len(items), 1)
    must, cannot = (
        items[torch.stack([place.expand_as(partner), partner], dim=2)].view(-1, 2)
        for partner in (same, other)
    )
    return read_pairs(must, cannot, None, None, len(labels))
