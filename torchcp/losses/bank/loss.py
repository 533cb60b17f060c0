"""A loss that spreads pairs or labels over the whole training set, one batch at a time."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchcp.constraints import Constraints
from torchcp.graph import Graph, knn_graph
from torchcp.linalg.tensors import full_precision
from torchcp.losses.bank.batch import Directions, read_batches
from torchcp.losses.bank.members import choose_members
from torchcp.losses.bank.memory import Bank
from torchcp.losses.bank.targets import Source, Targets
from torchcp.runtime.devices import refuse_mps
from torchcp.runtime.errors import check_count
from torchcp.runtime.randomness import make_generator, shuffled

# With a smaller share of the constraints in the graph, all items gather around those few.
_ONSET = 0.25
# A full graph then has 512 cells, and a refresh solves for one column a cell.
_ITEMS_PER_CELL = 8
# Keeps the logarithm of a row's share finite where its weight is 0.
_TINY = 1e-20


class PropagationLoss(nn.Module):
    """Draw each item toward those that propagated constraints link it to, at any batch size.

    A bank keeps a running mean of each training item's direction. Now and then the constraints
    spread over its k-NN graph, as F = PZP (E²CP) or between two sources as F = P_a Z P_b (MSCP).
    The loss is the cross-entropy between the positive part of an item's row of F, and a softmax
    of its cosines with the bank. It sets in during the first epoch, as the bank fills.

    The bank follows the module's device and is in its ``state_dict``. It changes only in training
    mode with gradients on, and then every DDP rank must make the call. Embeddings that are not
    finite are skipped, with a warning.

    Args:
        constraints: Labels or pairs over the whole training set. They need no balancing.
        alpha: How far constraints spread, in (0, 1).
        n_neighbors: k of the graph. Unless given, 5 for labels, which spares small classes, and 10
            for pairs, which have to be joined up along the graph.
        temperature: That of the softmax.
        refresh_every: The most steps between two propagations.
        graph_size: The most items of a source in the graph, which bounds the cost of a step.
            Raise it beyond a few hundred classes, to about 20 items a class.
        paired: Whether row i of both sources is one thing, as a photograph and its caption are.
            The two then share their graphs. Unless given, they are if their labels are the same.

    Example:
        >>> labels = torch.tensor([0, 0, 1, 1] + [-1] * 96)
        >>> loss, encoder = PropagationLoss(Constraints.from_labels(labels)), nn.Linear(8, 4)
        >>> x = torch.randn(100, 8)
        >>> for index in torch.randperm(100).split(32):
        ...     loss(encoder(x[index]), index).backward()
        >>> bool(encoder.weight.grad.any())
        True
    """

    def __init__(
        self,
        constraints: Constraints,
        *,
        alpha: float = 0.8,
        n_neighbors: int | None = None,
        temperature: float = 0.1,
        refresh_every: int = 50,
        graph_size: int = 4096,
        paired: bool | None = None,
    ) -> None:
        super().__init__()
        _check_constraints(constraints, paired)
        if not 0 < alpha < 1:
            raise ValueError(f"alpha={alpha!r} must be a number strictly between 0 and 1.")
        if not 0 < temperature < math.inf:
            raise ValueError(f"temperature={temperature!r} must be a positive number.")
        if n_neighbors is None:
            n_neighbors = 5 if constraints.by_label else 10
        check_count("n_neighbors", n_neighbors)
        check_count("refresh_every", refresh_every)
        check_count("graph_size", graph_size, least=_ITEMS_PER_CELL)
        self.alpha, self.n_neighbors, self.temperature = alpha, n_neighbors, temperature
        self.refresh_every, self.graph_size = refresh_every, graph_size
        self.paired = _has_the_same_labels(constraints) if paired is None else paired
        self._constraints = replace(constraints, core=constraints.core.detach())
        self.bank = Bank(constraints.shape, constraints.core.device)
        self.targets: Any = nn.ModuleList(Targets(self.bank.device) for _ in range(2))

    @full_precision
    def forward(self, embeddings: Tensor | tuple[Tensor, Tensor], index: Any) -> Tensor:
        """Return the loss of a batch, and in training put the batch in the bank.

        Args:
            embeddings: ``[batch, width]`` of any length, or a pair of them for two sources.
            index: ``[batch]``: each item's row in the constraints. A pair for two sources.
        """
        batches = read_batches(embeddings, index, self._constraints.shape)
        self._follow(batches)
        if self.training and torch.is_grad_enabled():
            with torch.no_grad():
                self.bank.update(batches)
                if self._refresh_is_due():
                    self._refresh()
        losses = [self._loss(batch, side, len(batches)) for side, batch in enumerate(batches)]
        return torch.stack(losses).sum()

    @full_precision
    @torch.no_grad()
    def _fill(self, embeddings: Tensor) -> None:
        """Start from the whole training set's embeddings, as if a long run had seen them."""
        order = shuffled(len(embeddings), make_generator(0), embeddings.device)
        self._follow(batches := read_batches(embeddings[order], order, self._constraints.shape))
        self.bank.update(batches, gather=False)
        self.bank.steps = 4 * self.refresh_every  # Past the early, frequent refreshes.
        self._refresh()

    def _follow(self, batches: list[Directions]) -> None:
        """Go to the batch's device, if it is one that this loss can take."""
        if len(batches) == 1 and not self._constraints.one_source:
            raise ValueError(
                "The constraints link two sources. Call loss((a, b), (index_a, index_b))."
            )
        self.bank.check(len(batches), batches[0].directions.shape[1])
        refuse_mps(device := batches[0].rows.device)
        if self.bank.device != device or self._constraints.core.device != device:
            self._constraints = self.to(device)._constraints.to(device)

    def _refresh_is_due(self) -> bool:
        """At first the bank changes fast, so the steps are 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
        early = max(2 ** self.bank.steps.bit_length() // 4, 1)
        return self.bank.steps % min(early, self.refresh_every) == 0

    def _refresh(self) -> None:
        bank, z = self.bank, self._constraints
        seen, vectors = bank.last_seen.split(bank.sizes), bank.vectors.split(bank.sizes)
        sides = [z] if len(seen) == 1 else [z, _transposed(z)]
        if shared := self.paired and len(sides) == 2:
            seen = (torch.minimum(*seen),) * 2
        chosen = [
            choose_members(*each, self.graph_size)
            for each in zip(sides, seen, seen[::-1], strict=True)
        ]
        members, filled = zip(*(chosen[:1] * 2 if shared else chosen), strict=True)
        # After an epoch's worth of items, those that are still missing may never come.
        share = 1 if bank.clock >= len(bank.vectors) else min(filled)
        if share <= _ONSET or not all(map(len, members)):
            return
        points = [each[rows] for each, rows in zip(vectors, members, strict=True)]
        groups = [side.row_groups[rows] for side, rows in zip(sides, members, strict=True)]
        graphs = [
            knn_graph(x, self.n_neighbors, weights="temperature", center=True) for x in points
        ]
        if shared:
            graphs = [Graph(graphs[0].entries + graphs[1].entries)] * 2
        sources = list(map(Source, members, groups, points, graphs))
        scale, n_cells = ((share - _ONSET) / (1 - _ONSET)) ** 2, self.graph_size // _ITEMS_PER_CELL
        for targets, a, b, side in zip(self.targets, sources, sources[::-1], sides, strict=False):
            targets.refresh(a, b, side, alpha=self.alpha, n_cells=n_cells, scale=scale)

    def _loss(self, batch: Directions, side: int, n_sources: int) -> Tensor:
        (directions, rows), z = batch, self._constraints
        own, other = self.targets[side], self.targets[n_sources - 1 - side]
        if not len(rows) or len(other.rows) < 2:
            return 0 * directions.sum()
        member = own.stand_ins(directions, rows, (z.col_groups if side else z.row_groups)[rows])
        scaled, weights = directions / self.temperature, own.weights[member].to(directions)
        logits = scaled @ other.points.to(scaled).T
        if n_sources == 1:
            total = logits.masked_fill(own.rows == rows[:, None], -math.inf).logsumexp(dim=1)
        else:
            # One softmax over the whole block. Row by row, each item's cosines could shift as they
            # liked, and the other source's queries would rank by those shifts.
            shares = normalize(weights + _TINY, p=1, dim=0, eps=0)
            total = (logits.logsumexp(dim=1) + shares.log()).logsumexp(dim=0)
        # The mean logit under the targets is the logit of their centre.
        return (weights * (total - (scaled * own.centres[member]).sum(dim=1))).mean()

    def extra_repr(self) -> str:
        return f"{self._constraints}, alpha={self.alpha}, temperature={self.temperature}"


def _check_constraints(constraints: Any, paired: bool | None) -> None:
    if not isinstance(constraints, Constraints):
        raise ValueError(
            f"Expected Constraints, not {type(constraints).__name__}. "
            "Use Constraints.from_labels or from_pairs, over the whole training set."
        )
    if paired and constraints.shape[0] != constraints.shape[1]:
        raise ValueError(f"paired=True needs sources of one size, not {constraints.shape}.")
    if not (constraints.core.values > 0).any():
        warnings.warn("Without a label or a must-link, PropagationLoss stays at 0.", stacklevel=3)


def _has_the_same_labels(z: Constraints) -> bool:
    return (z.by_label or z.one_source) and torch.equal(z.row_groups, z.col_groups)


def _transposed(z: Constraints) -> Constraints:
    return replace(z, row_groups=z.col_groups, col_groups=z.row_groups, core=z.core.T)
