"""When the constraints are spread, over which graph, and the targets that come of it."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchcp.constraints import Constraints
from torchcp.graph import Graph
from torchcp.losses.bank.classes import one_hot
from torchcp.losses.bank.clusters import agreed_clusters, find_clusters
from torchcp.losses.bank.exchange import from_first_rank
from torchcp.losses.bank.graphs import among, bank_graph, feature_graph, with_pairs
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.links import Source
from torchcp.losses.bank.members import any_order, choose_members
from torchcp.losses.bank.memory import Bank, Snapshot
from torchcp.losses.bank.targets import Targets

# With a smaller share of the constraints in the graph, all items gather around those few.
_ONSET = 0.25
# Once the items have come so many times each, the missing ones may never come.
_REPEATS = 4
# In refreshes: how long the head learns new clusters before it has a say, and how long they last.
_SETTLING, _LIFE = 2, 12
# Fewer neighbours spare small classes. Pairs have to be joined up along the graph.
_LABEL_NEIGHBORS, _PAIR_NEIGHBORS = 7, 10


@dataclass(frozen=True, eq=False)
class Propagator:
    """Takes snapshots of the bank, and computes targets from them.

    Attributes:
        clustering: Whether the head's columns are clusters, and not the labels' classes.
        figures: The metrics of these targets, once they have been asked for.
    """

    bank: Bank
    snapshot: Snapshot
    known: list[Known]
    features: list[Tensor]
    alpha: float | None
    n_neighbors: int | None
    graph_size: int
    paired: bool
    clustering: bool
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def sides(self) -> list[Known]:
        z, bank = self.known[0].z, self.bank
        return self.known[: len(bank.sizes) if len(bank.vectors) else 2 - z.one_source]

    @property
    def shared(self) -> bool:
        """Whether two sources have one graph."""
        return self.paired and len(self.sides) == 2

    def refresh(self, every: int) -> None:
        """Take a new snapshot, unless the bank is still too empty and there are no features."""
        bank, snapshot = self.bank, self.snapshot
        seen = list(bank.last_seen.split(bank.sizes))
        seen = [torch.minimum(*seen)] * 2 if self.shared else seen
        members, share = self._members(seen)
        n_seen = int(bank.last_seen.count_nonzero())
        rest_may_not_come = bank.clock >= min(len(bank.vectors), _REPEATS * n_seen)
        share = 1 if rest_may_not_come or self.has_clusters else share
        full = [len(x) for x in members] == [min(size, self.graph_size) for size in bank.sizes]
        ready = share == 1 and (full or rest_may_not_come)
        if alone := bool(self.features) and not ready:
            order = (1 + any_order(len(x), x.device) for x in seen)
            members, share = self._members(list(order))[0], 1
        if share <= _ONSET or min(map(len, members)) < 2:
            return
        snapshot.take(members, bank.vectors.split(bank.sizes))
        snapshot.scale, snapshot.features_alone = ((share - _ONSET) / (1 - _ONSET)) ** 2, alone
        if rest_may_not_come:
            self._warn_if_idle(members)
        if self.clustering and (ready or alone):
            self._update_clusters(members[0], every)

    def _members(self, seen: list[Tensor]) -> tuple[list[Tensor], float]:
        first = [side.z for side in self.sides]
        must = self.known[0].must_links
        if self.has_clusters and must is not None and not first[0].by_label:
            first = [Constraints._from_entries(must, one_source=True)]  # The seeds to be.
        sides = zip(first, seen, seen[::-1], strict=True)
        chosen = [choose_members(*each, self.graph_size) for each in sides]
        members, filled = zip(*(chosen[:1] * 2 if self.shared else chosen), strict=True)
        return list(members), min(filled)

    def _warn_if_idle(self, members: list[Tensor]) -> None:
        known, z = self.known[0], self.known[0].z
        core = z.core.take_rows(z.row_groups[members[0]].unique())
        present = torch.isin(core.col, z.col_groups[members[-1]]) & (core.values > 0)
        if (z.core.values > 0).any() and not present.any():
            problem = "no label or must-link, so it has nothing to spread"
        elif known.labelled < 0.5 and known.has_label(members[0]).all():
            problem = "labelled items alone, so it has nothing to spread their labels to"
        else:
            return
        warnings.warn(
            f"PropagationLoss has seen {problem}. Train on all the items that the constraints are "
            "over, or build constraints over those that you train on.",
            stacklevel=1,
        )

    def _update_clusters(self, rows: Tensor, every: int) -> None:
        bank, snapshot, known = self.bank, self.snapshot, self.known[0]
        first, age = not snapshot.clustered_at, bank.steps - snapshot.clustered_at
        if len(rows) < bank.n_columns or (snapshot.features_alone and not first):
            return
        if first or age >= _LIFE * every:
            self._cluster(rows, self.features[0] if first and self.features else None)
        if not first and age >= _SETTLING * every:
            agreed = agreed_clusters(bank, rows, known, snapshot.flip_rate)
            agreed = agreed.where(known.must_linked[rows], snapshot.seeds[rows])
            snapshot.replace(seeds=snapshot.seeds.index_put((rows,), agreed))

    def _cluster(self, rows: Tensor, features: Tensor | None) -> None:
        """Cluster the features if they are given, and else the bank."""
        bank, snapshot = self.bank, self.snapshot
        guesses = bank.guesses[:, 0].where(bank.chances[:, 0] > 0, -1)
        x = bank.vectors if features is None else features
        found = find_clusters(x, rows, self.known[0], guesses, bank.n_columns)
        seen = (bank.last_seen > 0) | (features is not None)
        snapshot.replace(
            clusters=from_first_rank(found.clusters),
            chances=from_first_rank(found.chances * seen[:, None]),
            seeds=from_first_rank(found.seeds.where(seen, -1)),
        )
        snapshot.clustered_at, snapshot.flip_rate = bank.steps, float(found.flip_rate)

    @cached_property
    def targets(self) -> list[Targets]:
        """Each source's targets from the snapshot; none until there is one."""
        if not self.snapshot.scale or self.clustering != self.has_clusters:
            return []
        with torch.inference_mode(False), torch.no_grad():
            sources = self._sources()
            return list(map(self._targets, sources, sources[::-1], self.sides))

    @property
    def has_clusters(self) -> bool:
        return self.clustering and self.snapshot.clustered_at > 0

    def _targets(self, own: Source, other: Source, known: Known) -> Targets:
        if self.has_clusters:
            seeds = one_hot(self.snapshot.seeds[own.rows], self.bank.n_columns)
            clusters, chances = self.snapshot.clusters[own.rows], self.snapshot.chances[own.rows]
            prior = torch.zeros_like(seeds).scatter_add_(1, clusters, chances)
            return Targets.of_classes(own, known, seeds, self.alpha, prior)
        if known.codes is None:
            return Targets.of_links(own, other, known, self.alpha)
        seeds = one_hot(known.codes[own.rows], len(known.classes))
        return Targets.of_classes(own, known, seeds, self.alpha)

    @property
    def _features_alone(self) -> bool:
        return self.snapshot.features_alone and bool(self.features)

    def places(self, side: int, rows: Tensor) -> Tensor:
        """Return where some items lie, in the space in which the graph was built."""
        if self._features_alone:
            return self._features(side, rows)
        return self.bank.vectors[rows + side * self.bank.shape[0]]

    def _features(self, side: int, rows: Tensor) -> Tensor:
        if self.shared:
            return torch.cat([each[rows] for each in self.features], dim=1)
        return self.features[min(side, len(self.features) - 1)][rows]

    def _sources(self) -> list[Source]:
        members = self.snapshot.members()
        sources: list[Source] = []
        for side, (rows, points) in enumerate(members):
            places = self._features(side, rows) if self._features_alone else points
            graphs = sources[0][3:] if side and self.shared else self._graphs(side, members)
            sources.append(Source(rows, points, places, *graphs))
        return sources

    def _graphs(self, side: int, members: list[tuple[Tensor, Tensor]]) -> tuple[Graph, Graph]:
        """Return a source's graph, and the same as the pairs adjust it."""
        known, rows = self.known[side], members[side][0]
        k = self.n_neighbors or (_LABEL_NEIGHBORS if known.z.by_label else _PAIR_NEIGHBORS)
        banks = [] if self._features_alone else members if self.shared else [members[side]]
        parts = [bank_graph(points, k).entries for _, points in banks]
        if self.features:
            parts.append(feature_graph(self._features(side, rows), k).entries)
        graph = Graph(sum(parts[1:], parts[0]))
        # Without classes or clusters, the pairs are Z and not a part of the graph.
        if known.pairs is None or not (known.z.by_label or self.has_clusters):
            return graph, graph
        return graph, with_pairs(graph, among(known.pairs, rows)) if known.z.one_source else graph
