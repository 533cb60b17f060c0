"""One round of the active learner: all that it knows, and the step to the next."""

from dataclasses import replace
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
from torchcp.clustering.search.local_search import Search, Solution
from torchcp.clustering.supervision.evidence import Evidence, against_labels, read_classes
from torchcp.clustering.supervision.noise import probability_right
from torchcp.linalg.matrix import SparseMatrix

_SUSPECT = 0.5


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
        # A copy lets go of what only the starts needed.
        outcome = outcome._replace(geometry=replace(outcome.geometry, before=None))
        return cls(outcome, labels, outcome.evidence.given, Answers.read([], [], labels))

    def after(self, told: Answers, partial_labels: Any, pipeline: Pipeline) -> Self:
        """Learn from new answers. A change of labels is an edit, and moves only its own items."""
        answers, geometry = self.answers.followed_by(told), self.outcome.geometry
        classes, names = self.outcome.evidence.classes, self.outcome.evidence.names
        if partial_labels is not None:
            classes, names = read_classes(partial_labels, self.given)
        evidence = heeded(answers.over(self.given), classes, names)
        pipeline.check(geometry, evidence)
        learns = bool(told.links.any()) and partial_labels is None
        outcome = pipeline.revise(self.outcome, evidence, steady=not learns, groups=learns)
        labels = number_clusters(outcome.partition.labels, self.labels)
        return self._replace(outcome=outcome, labels=labels, answers=answers)

    def placed(self, labels: Tensor, pipeline: Pipeline) -> Self:
        """Take these clusters. An item at -1 joins the one with the nearest centre."""
        outcome, known = self.outcome, labels >= 0
        numbers, clusters = labels[known].unique(return_inverse=True)
        centres, _ = group_means(outcome.view.points[known], clusters)
        nearest = all_distances(outcome.view.points, centres).argmin(dim=1)
        clusters = nearest.masked_scatter(known, clusters)
        partition = Partition.of(clusters)
        search = pipeline.search(outcome.geometry, outcome.evidence)
        solution = search.step(partition, outcome.view)
        confidence = (solution.chances * (solution.odds.clusters == clusters[:, None])).sum(dim=1)
        outcome = outcome._replace(partition=partition, confidence=confidence)
        return self._replace(outcome=outcome, labels=numbers[clusters])

    def questions(self, pipeline: Pipeline, count: int) -> list[Pair]:
        summary = Summary(*self._resume(pipeline), self.answers.over(self.given))
        ledger = Ledger(summary.said, self.outcome.evidence)
        return fill_batch(streams(summary, ledger), ledger, count)

    def suspects(self, pipeline: Pipeline) -> Tensor:
        """Return the pairs that the features, the labels and the other pairs speak against."""
        search, solution = self._resume(pipeline)
        pairs, said = search.evidence.pairs, self.answers.over(self.given)
        right = probability_right(solution.beliefs.held_out, pairs.values, search.flip_rate)
        # An answer against the labels is not among the pairs, and so gets 0.
        is_heard = search.evidence.given.at(said.row, said.col) != 0
        right = pairs.with_values(right).at(said.row, said.col) * is_heard
        right, order = right.where(said.values != 0, 1).sort(stable=True)
        return torch.stack([said.row, said.col], dim=1)[order[right < _SUSPECT]]

    def _resume(self, pipeline: Pipeline) -> tuple[Search, Solution]:
        outcome = self.outcome
        search = pipeline.search(outcome.geometry, outcome.evidence)
        return search, search.step(outcome.partition, replace(outcome.view))


def heeded(said: SparseMatrix, classes: Tensor | None, names: tuple) -> Evidence:
    """Return the evidence of labels, and of the pairs that those do not deny."""
    pairs = said if classes is None else said.where(~against_labels(said, classes))
    return Evidence.of_classes(pairs, classes, names)
