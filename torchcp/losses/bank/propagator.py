"""When the constraints are spread, over which graph, and the targets that come of it."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchcp.graph import Graph
from torchcp.losses.bank.classes import one_hot, KN
from torchcp.losses.bank.clusters import find_clusters
from torchcp.losses.bank.exchange import from_first_rank
from torchcp.losses.bank.graphs import among, bank_graph, feature_graph, with_pairs
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.links import Source
from torchcp.losses.bank.members import choose_members
from torchcp.losses.bank.memory import Bank, Snapshot
from torchcp.losses.bank.targets import Targets
from torchcp.runtime.randomness import make_generator, shuffled

# With a smaller share of the constraints in the graph, all items gather around those few.
_ONSET = 0.25
# Once the items have come so many times each, the missing ones may never come.
_REPEATS = 4
# The clusters are found anew after as many steps as have passed, within these many refreshes.
_SOONEST, _LATEST = 4, 12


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
        two = len(self.bank.sizes) == 2 if len(self.bank.vectors) else not self.known[0].z.one_source
        return self.known[: 1 + two]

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
        rest_may_not_come = bank.clock >= min(
            len(bank.vectors), _REPEATS * int(bank.last_seen.count_nonzero())
        )
        share = 1 if rest_may_not_come else share
        full = all(len(x) >= min(len(y), self.graph_size) for x, y in zip(members, seen, strict=True))
        ready = share == 1 and (full or rest_may_not_come)
        if alone := bool(self.features) and not ready:
            order = (1 + shuffled(len(x), make_generator(0), x.device) for x in seen)
            members, share = self._members(list(order))[0], 1
        if share <= _ONSET or min(map(len, members)) < 2:
            return
        snapshot.take(members, bank.vectors.split(bank.sizes))
        snapshot.scale, snapshot.features_alone = ((share - _ONSET) / (1 - _ONSET)) ** 2, alone
        self._warn_if_unconstrained(members)
        last = snapshot.clustered_at
        wait = min(max(last, KN.get("soon", _SOONEST) * every), KN.get("late", _LATEST) * every)
        if self.clustering and (ready and bank.steps >= last + wait if last else ready or alone):
            self.cluster(members[0], self.features[0] if self.features and not last else None)
        elif self.has_clusters and ready and bank.steps >= last + KN.get("em", 1e9):
            from torchcp.losses.bank import terms
            rows = members[0]; K = bank.n_columns
            logs = (bank.predictions(rows, K) + 1e-4).log()
            pairs = self.known[0].pairs.take_rows(rows)
            logs.index_add_(0, pairs.row, terms.pair_likelihoods(pairs, bank.predictions(pairs.col, K), 0.01).log())
            if KN.get("sk", 1):
                for _ in range(20): logs -= logs.softmax(1).mean(0).log()
            c = logs.argmax(1)
            if KN.get("only"): c = c.where(torch.zeros_like(c).index_add_(0, pairs.row, (pairs.values > 0).long()) > 0, -1)
            snapshot.clusters[rows] = c

    def _members(self, seen: list[Tensor]) -> tuple[list[Tensor], float]:
        sides = zip(self.sides, seen, seen[::-1], strict=True)
        chosen = [choose_members(side.z, *times, self.graph_size) for side, *times in sides]
        members, filled = zip(*(chosen[:1] * 2 if self.shared else chosen), strict=True)
        return list(members), min(filled)

    def _warn_if_unconstrained(self, members: list[Tensor]) -> None:
        z = self.known[0].z
        core = z.core.take_rows(z.row_groups[members[0]].unique())
        present = torch.isin(core.col, z.col_groups[members[-1]])
        if (z.core.values > 0).any() and not (present & (core.values > 0)).any():
            warnings.warn(
                "No label or must-link is among the items that PropagationLoss has seen, so it "
                "has nothing to spread. Are the constraints over the set that is trained on?",
                stacklevel=1,
            )

    def cluster(self, rows: Tensor, features: Tensor | None) -> None:
        """Cluster the features if given, and else the bank."""
        bank, snapshot = self.bank, self.snapshot
        if len(rows) < bank.n_columns:
            return
        seen = bank.last_seen > 0
        guesses = bank.guesses[:, 0].where(bank.chances[:, 0] > 0, -1)
        x = bank.vectors if features is None else features
        clusters, flip_rate = find_clusters(x, rows, self.known[0], guesses, bank.n_columns)
        clusters = clusters.where(seen, -1) if features is None else clusters
        snapshot.replace(clusters=from_first_rank(clusters))
        snapshot.clustered_at, snapshot.flip_rate = bank.steps, flip_rate

    @cached_property
    def targets(self) -> list[Targets]:
        """Each source's targets from the snapshot; none until there is one."""
        if not self.snapshot.scale:
            return []
        with torch.inference_mode(False), torch.no_grad():
            sources = self._sources()
            return list(map(self._targets, sources, sources[::-1], self.sides))

    @property
    def has_clusters(self) -> bool:
        return self.clustering and self.snapshot.clustered_at > 0

    def _targets(self, own: Source, other: Source, known: Known) -> Targets:
        if self.has_clusters:
            seeds = one_hot(self.snapshot.clusters[own.rows], self.bank.n_columns)
            return Targets.of_classes(own, known, seeds, self.alpha, given=False)
        if known.codes is None or self.clustering:
            return Targets.of_links(own, other, known, self.alpha)
        seeds = one_hot(known.codes[own.rows], len(known.classes))
        return Targets.of_classes(own, known, seeds, self.alpha, given=True)

    def places(self, side: int, rows: Tensor) -> Tensor:
        """Return where some items lie, in the space in which the graph was built."""
        if self.snapshot.features_alone and self.features:
            return self._features(side, rows)
        return self.bank.vectors[rows + side * self.bank.shape[0]]

    def _features(self, side: int, rows: Tensor) -> Tensor:
        if self.shared:
            return torch.cat([each[rows] for each in self.features], dim=1)
        return self.features[min(side, len(self.features) - 1)][rows]

    def _sources(self) -> list[Source]:
        members, known = self.snapshot.members(), self.known[0]
        k = self.n_neighbors or (KN.get("k", 7) if known.z.by_label else 10)
        alone = self.snapshot.features_alone and bool(self.features)
        graphs = [[] if alone else [bank_graph(points, k)] for _, points in members]
        graphs = [graphs[0] + graphs[1]] if self.shared else graphs
        for side, each in enumerate(graphs if self.features and (alone or KN.get("join", 1)) else ()):
            each.append(feature_graph(self._features(side, members[side][0]), KN.get("fk", k)))
        joined = [Graph(sum((x.entries for x in rest), first.entries)) for first, *rest in graphs]
        sources = [
            Source(rows, points, self._features(side, rows) if alone else points, graph, graph)
            for side, ((rows, points), graph) in enumerate(zip(members, joined * 2, strict=False))
        ]
        if known.z.one_source and known.pairs is not None and (known.z.by_label or self.has_clusters) and KN.get("adj", 1):
            pairs = among(known.pairs, members[0][0])
            return [each._replace(adjusted=with_pairs(each.graph, pairs)) for each in sources[:1]] + sources[1:]
        return sources
