"""The learner as the review uses it. It proposes moves and questions; the groups are the user's."""

import copy
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from torchcp.active.learner import ActiveClustering
from torchcp.app.inputs.collection import Collection
from torchcp.app.review.groups import Groups, avoiding, obeying
from torchcp.app.review.kept import Kept
from torchcp.app.review.record import Record
from torchcp.app.workflows.clustering.questions import fit_learner
from torchcp.app.workflows.clustering.words import Words
from torchcp.io.table.classes import class_key

_READY = 40  # Questions kept ready: more than the quickest hand answers during a round.
_SPARE = 360  # More to choose from, where those about checked items are passed over.
# Fewer answers since the last start move the groups little, however much is left to do.
_FEWEST_FOR_A_SIGN = 50


class Advice(NamedTuple):
    """What the learner says of some groups.

    Attributes:
        questions: The pairs that it would ask about, best first.
        suspects: The pairs whose answers look wrong, worst first.
        change: How far the recent answers moved the groups, once enough were told.
    """

    questions: list[list[int]]
    suspects: list[list[int]]
    change: float | None


class Adviser:
    """Brings an ``ActiveClustering`` to the groups that it is asked about. Not thread-safe."""

    def __init__(self, learner: ActiveClustering) -> None:
        self._learner = learner

    def start(
        self, collection: Collection, captions: list[str], record: Record, kept: Kept, absent: Kept
    ) -> Groups:
        """Fit the learner. Return its groups, or those that were ``kept`` with new items placed."""
        guided, items = record.applied_to(collection), collection.items
        unsure = [each[:2] for each in record.answers.values() if each.same is None]
        resumes = (kept.numbers >= 0).any()
        previous = kept.numbers if resumes else guided.previous
        fit_learner(replace(guided, previous=previous), self._learner, unsure=unsure)
        self._told, fitted = record, self._learner.labels_
        if not resumes:
            record = record.with_labels(self._names_as_labels(record))
        is_new_topic = ~np.isin(fitted, fitted[kept.numbers >= 0])
        numbers = obeying(np.where(is_new_topic, fitted, kept.numbers), record.labels)
        if (numbers < 0).any():
            numbers = self._learner.place(numbers).labels_.copy()
        numbers = avoiding(numbers, np.setdiff1d(absent.numbers, kept.numbers))
        stayed = numbers == kept.numbers
        groups = Groups(
            items=items,
            captions=list(compress(captions, collection.places >= 0)),
            words=Words([each for each in items.contents if isinstance(each, str)]),
            record=record,
            numbers=numbers,
            confidence=kept.confidence,
            checked=kept.checked & stayed,
            absent=absent,
        )
        names = absent.group_names() | kept.group_names()
        groups = self.rated(groups.with_labels(_labels_for(groups, names, stayed)))
        is_kept = stayed & np.isfinite(kept.confidence)
        return replace(groups, confidence=np.where(is_kept, kept.confidence, groups.confidence))

    def rated(self, groups: Groups) -> Groups:
        """Return the same groups, with the learner's confidence in each item's place."""
        self._bring_to(groups)
        return replace(groups, confidence=self._learner.confidence_.astype(float))

    def after(self, groups: Groups, record: Record) -> Groups:
        """Return the groups that the further answers of ``record`` lead to."""
        self._bring_to(groups)
        answered = replace(groups, record=record)
        self._tell(answered)
        return self.rated(answered.regrouped(self._learner.labels_))

    def advice(self, groups: Groups) -> Advice:
        self._bring_to(groups)
        learner = self._learner
        pairs = learner.ask(_READY + _SPARE * bool(groups.checked.any()))
        return Advice(
            questions=pairs[~groups.checked[pairs].any(axis=1)][:_READY].tolist(),
            suspects=learner.suspects().tolist(),
            change=learner.change_ if len(learner.answers_) >= _FEWEST_FOR_A_SIGN else None,
        )

    def model(self, groups: Groups) -> ActiveClustering:
        """Return a model whose results are those of the page, for an export."""
        self._bring_to(groups)
        model = copy.copy(self._learner)
        model.confidence_ = groups.confidence
        given = {groups.numbers[row]: label for row, label in groups.said.labels.items()}
        model.cluster_names_ = [given.get(number) for number in range(max(groups.members) + 1)]
        return model

    def _names_as_labels(self, record: Record) -> dict[int, str]:
        """Label the surest member of each group that took a class name, as if it were typed."""
        learner, used = self._learner, set(record.labels.values())
        order = np.argsort(-learner.confidence_, kind="stable")
        free = order[~np.isin(order, list(record.labels))]
        numbers, firsts = np.unique(learner.labels_[free], return_index=True)
        names = (learner.cluster_names_[number] for number in numbers)
        found = zip(free[firsts].tolist(), names, strict=True)
        return {row: str(name) for row, name in found if name is not None and name not in used}

    def _bring_to(self, groups: Groups) -> None:
        self._tell(groups)
        if not np.array_equal(self._learner.labels_, groups.numbers):
            self._learner.place(groups.numbers)

    def _tell(self, groups: Groups) -> None:
        """Tell what has changed."""
        now = groups.said
        answers, relabelled = now.answers_since(self._told), {}
        if now.labels != self._told.labels:
            relabelled["partial_labels"] = now.label_list(len(groups.numbers))
        if answers or relabelled:
            pairs = np.array([each[:2] for each in answers], dtype=np.int64).reshape(-1, 2)
            self._learner.tell(pairs, [each.same for each in answers], **relabelled)
            self._told = now


def _labels_for(groups: Groups, names: dict[int, str], stayed: np.ndarray) -> dict[int, str]:
    """Label a typical member of each group that has a stored name, and no labelled member left."""
    labels, used = {}, set(map(class_key, groups.given.values()))
    answered = set().union(*groups.record.answers)  # A label might reverse their answers.
    for number, name in names.items():
        if number in groups.members and number not in groups.given and class_key(name) not in used:
            rows = groups.members[number].tolist()
            row = min(rows, key=lambda x: (not stayed[x], not groups.checked[x], x in answered))
            labels[row] = name
            used.add(class_key(name))
    return labels
