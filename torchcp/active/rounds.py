"""One round of the active learner: all that it knows, and the step to the next."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchcp.active.acquisition import streams
from torchcp.active.answers import Answers
from torchcp.active.batch import Ledger, Pair, fill_batch
from torchcp.active.summary import Summary
from torchcp.clustering.numbering import number_clusters
from torchcp.clustering.partition import Partition, all_distances, group_means
from torchcp.clustering.pipeline import Outcome, Pipeline
from torchcp.clustering.search.local_search import View
from torchcp.clustering.supervision.evidence import (
    Evidence,
    against_labels,
    pairs_of_points,
    read_classes,
)
from torchcp.linalg.matrix import SparseMatrix


class Round(NamedTuple):
    """Everything follows from this alone, so to store it is enough to resume or to undo.

    Attributes:
        outcome: The clusters.
        labels: The same, under the numbers that the user sees.
        given: The pairs that ``fit`` was given.
        answers: All that was told since.
    """

    outcome: Outcome
    labels: Tensor
    given: SparseMatrix
    answers: Answers

    @classmethod
    def first(cls, outcome: Outcome, labels: Tensor) -> Self:
        return cls(outcome, labels, outcome.evidence.given, Answers.read([], [], labels))

    def after(self, told: Answers, partial_labels: Any, pipeline: Pipeline) -> Self:
        """Learn from new answers. A change of labels is an edit, and moves only its own items."""
        answers = self.answers.followed_by(told)
        classes, names = self.outcome.evidence.classes, self.outcome.evidence.names
        if partial_labels is not None:
            classes, names = read_classes(partial_labels, self.given)
        evidence = heeded(answers.over(self.given), classes, names)
        pipeline.check_evidence(evidence)
        learns = bool(told.links.any()) and partial_labels is None
        outcome = pipeline.revise(self.outcome, evidence, steady=not learns, groups=learns)
        pipeline.check_outcome(outcome)
        labels = number_clusters(outcome.partition.labels, self.labels)
        return self._replace(outcome=outcome, labels=labels, answers=answers)

    def placed(self, labels: Tensor, pipeline: Pipeline) -> Self:
        """Take these clusters. An item at -1 joins the one with the nearest centre."""
        geometry, known = self.outcome.geometry, labels >= 0
        numbers, clusters = labels[known].unique(return_inverse=True)
        points = View.of(geometry, self.outcome.metric).points[geometry.point]
        nearest = all_distances(points, group_means(points[known], clusters)[0]).argmin(dim=1)
        clusters = nearest.masked_scatter(known, clusters)
        outcome = self.outcome._replace(partition=Partition.of(clusters))
        solution = pipeline.resume(outcome)
        geometry = solution.search.geometry
        own = clusters[geometry.items]
        outcome = outcome._replace(
            geometry=geometry,
            confidence=solution.chance_of(own)[geometry.point],
            objective=solution.search.objective(own, solution.beliefs.held_out),
        )
        return self._replace(outcome=outcome, labels=numbers[clusters])

    def questions(self, pipeline: Pipeline, count: int) -> list[Pair]:
        """Return the worthiest pairs. The first item of each point stands for its copies."""
        solution = pipeline.resume(self.outcome)
        search, said = solution.search, self.answers.over(self.given)
        summary = Summary(search, solution, pairs_of_points(said, search.geometry.point))
        ledger, items = Ledger(summary.said, search), search.geometry.items.tolist()
        batch = fill_batch(streams(summary), ledger, count)
        return [(items[first], items[second]) for first, second in batch]

    def suspects(self, pipeline: Pipeline) -> Tensor:
        """Return the pairs that the features, the labels and the other pairs speak against."""
        solution, evidence = pipeline.resume(self.outcome), self.outcome.evidence
        search, said = solution.search, self.answers.over(self.given)
        doubt = evidence.from_points(solution.doubt(search.allowed), search.geometry.point)
        # An answer against the labels is not among the pairs, and so gets 0.
        is_used = evidence.given.at(said.row, said.col) != 0
        right = evidence.pairs.with_values(1 - doubt).at(said.row, said.col) * is_used
        right, order = right.where(said.values != 0, 1).sort(stable=True)
        return torch.stack([said.row, said.col], dim=1)[order[right < 0.5]]


def heeded(said: SparseMatrix, classes: Tensor | None, names: tuple) -> Evidence:
    """Return the evidence of labels, and of the pairs that those do not deny."""
    pairs = said if classes is None else said.where(~against_labels(said, classes))
    return Evidence.of_classes(pairs, classes, names)
