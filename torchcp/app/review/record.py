"""What the user has said so far: answers about pairs, and labels for items."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from torchcp.app.inputs.collection import Collection
from torchcp.io import Pairs

Pair = frozenset[int]


class Answer(NamedTuple):
    """Two rows in the order shown, and whether they belong together; ``None`` is "can't say"."""

    first: int
    second: int
    same: bool | None

    @property
    def pair(self) -> Pair:
        return frozenset((self.first, self.second))


@dataclass(frozen=True, eq=False)
class Record:
    """A value that never changes, so that the page and the learner can each hold one.

    Attributes:
        answers: The latest answer for each pair, oldest first.
        labels: The label of each row that has one.
    """

    answers: dict[Pair, Answer]
    labels: Mapping[int, str]

    def with_answer(self, answer: Answer) -> Self:
        """Add an answer, or change it in its place."""
        return replace(self, answers={**self.answers, answer.pair: answer})

    def without_last_answer(self) -> Self:
        return replace(self, answers=dict(list(self.answers.items())[:-1]))

    def with_labels(self, labels: Mapping[int, str]) -> Self:
        """Add or change labels. They are the later word, so answers against them are reversed."""
        labelled = replace(self, labels={**self.labels, **labels})
        reversed_ = {
            pair: answer._replace(same=not answer.same)
            for pair, answer in self.answers.items()
            if labelled.goes_against(answer)
        }
        return replace(labelled, answers={**self.answers, **reversed_}) if reversed_ else labelled

    def settles(self, first: int, second: int) -> bool:
        """Tell whether there is no need to ask about a pair."""
        both_labelled = first in self.labels and second in self.labels
        return both_labelled or frozenset((first, second)) in self.answers

    def goes_against(self, answer: Answer) -> bool:
        """Tell whether the labels say the opposite of an answer."""
        first, second = self.labels.get(answer.first), self.labels.get(answer.second)
        return None not in (first, second, answer.same) and (first == second) != answer.same

    def answers_since(self, earlier: "Record") -> list[Answer]:
        """Return the new and changed answers, and "can't say" for those taken back."""
        new = [each for pair, each in self.answers.items() if earlier.answers.get(pair) != each]
        gone = (each for pair, each in earlier.answers.items() if pair not in self.answers)
        return new + [each._replace(same=None) for each in gone]

    def label_list(self, count: int) -> list[str | None]:
        return [self.labels.get(row) for row in range(count)]

    def applied_to(self, collection: Collection) -> Collection:
        """Return the collection with these labels, and these answers beside its own pairs."""
        found = {}
        for kind, same in (("must_link", True), ("cannot_link", False)):
            rows, weights = (getattr(collection.pairs, name) for name in (kind, f"{kind}_weight"))
            own = [
                (Answer(i, j, same), w) for (i, j), w in zip(rows.tolist(), weights, strict=True)
            ]
            kept = [(x, w) for x, w in own if not self._overrules(x)]
            kept += [(x, 1.0) for x in self.answers.values() if x.same is same]
            found[kind] = np.array([x[:2] for x, _ in kept], dtype=np.int64).reshape(-1, 2)
            found[f"{kind}_weight"] = np.array([weight for _, weight in kept])
        labelled = collection.with_labels(self.label_list(len(collection.items)))
        return replace(labelled, pairs=Pairs(**found))

    def _overrules(self, given: Answer) -> bool:
        return given.pair in self.answers or self.goes_against(given)
