"""The propagated constraints F, in the form that each route leaves them in."""

from inspect import unwrap
from typing import ClassVar

from torch import Tensor

from torchcp.linalg.divided import DividedFactored
from torchcp.linalg.forms import Dense, Factored, Sparse
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.topk import top_columns


class Scores(LazyMatrix):
    """F: positive where two items belong together, and negative where they do not.

    Read it with :meth:`to_dense`, :meth:`block`, :meth:`at` or :meth:`topk`.

    Attributes:
        route: ``"dense"``, ``"factored"`` or ``"truncated"``.
        approximate: Whether small entries were dropped, as on the truncated route.

    Example:
        >>> from torchcp import E2CP, Constraints, Graph
        >>> graph = Graph.from_affinity([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        >>> scores = E2CP()(graph, Constraints.from_pairs([(0, 2)], size=3))
        >>> scores.topk(2, rows=[2]).indices  # Item 2's partner, and the partner's neighbour.
        tensor([[0, 1]])
    """

    route: ClassVar[str]
    approximate: ClassVar[bool] = False


class DenseScores(Dense, Scores):
    route = "dense"


class DirectScores(DenseScores):
    """F = ``left @ right.T`` for a batch. It is held whole, so that reading it compiles."""

    def __init__(self, left: Tensor, right: Tensor) -> None:
        super().__init__(left @ right.T)
        self.left, self.right = left, right

    # These only pick entries, and so can do without `full_precision`, which leaves the graph.
    block, at, topk = unwrap(Scores.block), unwrap(Scores.at), unwrap(Scores.topk)

    def _top_columns(self, rows: Tensor, k: int) -> Tensor:
        return top_columns(self.matrix[rows], k)


class FactoredScores(Factored, Scores):
    """F = ``left @ right.T``: the rows of the two factors are embeddings."""

    route = "factored"


class DividedScores(DividedFactored, Scores):
    """The same on divided graphs, where the factors are this rank's rows."""

    route = "factored"


class TruncatedScores(Sparse, Scores):
    route = "truncated"
    approximate = True
