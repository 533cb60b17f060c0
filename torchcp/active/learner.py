"""Clustering that asks which pairs it should be told about."""

import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchcp.active import persistence
from torchcp.active.answers import RECENT, Answers, read_answer
from torchcp.active.old_pickles import stored_form
from torchcp.active.rounds import Round
from torchcp.clustering.estimator import ALPHA, ConstrainedSpectralClustering, Input
from torchcp.clustering.fitted import to_host
from torchcp.clustering.numbering import read_previous
from torchcp.clustering.pipeline import Outcome
from torchcp.graph.metrics import Metric
from torchcp.graph.neighbors import SearchMethod
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.devices import Device
from torchcp.runtime.errors import check_count
from torchcp.runtime.files import PathLike
from torchcp.runtime.randomness import make_generator

_UNDO_STEPS = 100


class ActiveClustering(ConstrainedSpectralClustering):
    """Clusters that improve, round by round, from the answers to well-chosen questions.

    ``fit``, the arguments and the results are those of :class:`ConstrainedSpectralClustering`.
    Clusters keep their numbers from one round to the next, so the numbers may have gaps. Answers
    are not propagated, which would gain nothing: ``alpha`` is for labels and the pairs of ``fit``.

    Attributes:
        answers_: Every ``(first, second, answer)`` that was told, in order.
        surprise_: The share of the last 100 answers that went against the clusters of their time,
            or ``None`` before the first. Once it stays low, there is little left to put right.
        change_: How far those answers moved the clusters, as 1 − ARI between then and now, or
            ``None`` before the first. It is about what the next 100 can gain at most.

    Example:
        >>> x = [[0.0], [0.1], [1.0], [1.1], [2.0], [2.1]]
        >>> learner = ActiveClustering(random_state=0).fit(x)
        >>> labels = learner.run(lambda i, j: (i < 2) == (j < 2), budget=10).labels_
        >>> labels == labels[0]
        array([ True,  True, False, False, False, False])
    """

    gain, refine, enforce, n_init, route, memory_budget = "auto", True, False, 10, "auto", None

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        affinity: Input = "nearest_neighbors",
        n_neighbors: int | None = None,
        metric: Metric | Literal["auto"] = "auto",
        search: SearchMethod = "auto",
        alpha: float = ALPHA,
        trust: bool = True,
        max_clusters: int | None = None,
        device: Device = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.search = search
        self.alpha = alpha
        self.trust = trust
        self.max_clusters = max_clusters
        self.device = device
        self.random_state = random_state

    @torch.no_grad()
    @full_precision
    def ask(self, n: int = 20) -> np.ndarray:
        """Return ``[n, 2]`` rows to compare, best first; fewer when questions run out.

        It changes nothing, so it returns the same pairs until something is told.
        """
        check_is_fitted(self)
        check_count("n", n, least=0)
        pairs = self._rounds[-1].questions(self._pipeline(make_generator(0)), n)
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    @torch.no_grad()
    @full_precision
    def tell(self, pairs: Any, answers: Iterable[Any], *, partial_labels: Any = None) -> Self:
        """Take answers about any pairs, asked or not, and update the clusters.

        Args:
            pairs: ``[m, 2]`` row numbers.
            answers: ``True``, ``False``, or ``None`` for "can't say". Each replaces any earlier
                answer about its pair.
            partial_labels: As for ``fit``, in place of all earlier labels. Such a call is an edit:
                it moves no groups, which waits for the next answers. An answer that goes against
                the labels of both its items is kept, but not obeyed.
        """
        check_is_fitted(self)
        now = self._rounds[-1]
        told = Answers.read(pairs, answers, now.labels)
        if len(told.links) or partial_labels is not None:
            after = now.after(told, partial_labels, self._pipeline(make_generator(0)))
            self._enter([*self._rounds[-_UNDO_STEPS:], after])
        return self

    @torch.no_grad()
    @full_precision
    def place(self, labels: Any) -> Self:
        """Put the items in exactly these clusters, and go on from there.

        Args:
            labels: Each item's cluster number, or -1 for the likeliest of those clusters.
        """
        check_is_fitted(self)
        now = self._rounds[-1]
        numbers = read_previous(labels, len(now.labels)).to(now.labels.device)
        if numbers.max() < 0:
            raise ValueError("labels must give at least one item a cluster, but all are -1.")
        self._enter([*self._rounds[:-1], now.placed(numbers, self._pipeline(make_generator(0)))])
        return self

    def undo(self) -> Self:
        """Take back the last ``tell``. The last 100 can be; after ``load``, the last 10."""
        check_is_fitted(self)
        if len(self._rounds) < 2:
            raise ValueError("There is nothing left to undo. To change an answer, tell a new one.")
        self._enter(self._rounds[:-1])
        return self

    def run(
        self, oracle: Callable[[int, int], Any], budget: int = 300, *, batch_size: int = 20
    ) -> Self:
        """Ask ``oracle(i, j)`` up to ``budget`` questions, and tell its answers batch by batch.

        If the oracle raises, or is interrupted, the answers that it gave before are kept.
        """
        check_count("budget", budget, least=0)
        check_count("batch_size", batch_size)
        while len(pairs := self.ask(min(batch_size, budget)).tolist()):
            answers: list[Any] = []
            try:
                for first, second in pairs:
                    read_answer(answer := oracle(first, second))
                    answers.append(answer)
            except Exception as error:
                kept = len(self.answers_) + len(answers)
                error.add_note(
                    f"The oracle failed on ({first}, {second}). {kept} answers are kept."
                )
                raise
            finally:
                self.tell(pairs[: len(answers)], answers)
            budget -= len(pairs)
        return self

    @torch.no_grad()
    @full_precision
    def suspects(self) -> np.ndarray:
        """Return ``[s, 2]``: the answered pairs that may well be wrong, the likeliest first."""
        check_is_fitted(self)
        return to_host(self._rounds[-1].suspects(self._pipeline(make_generator(0))))

    @property
    def answers_(self) -> list[tuple[int, int, bool | None]]:
        check_is_fitted(self)
        return self._rounds[-1].answers.as_list()

    @property
    def surprise_(self) -> float | None:
        check_is_fitted(self)
        return self._rounds[-1].answers.surprise()

    @property
    def change_(self) -> float | None:
        check_is_fitted(self)
        if not (told := len(self._rounds[-1].answers.links)):
            return None
        earlier = [each for each in self._rounds if len(each.answers.links) <= told - RECENT]
        then = earlier[-1] if earlier else self._rounds[0]
        return 1 - adjusted_rand_score(to_host(then.labels), self.labels_)

    def save(self, path: PathLike) -> None:
        """Write the learner to one safetensors file, atomically."""
        check_is_fitted(self)
        persistence.save(self, self._rounds, path)

    @classmethod
    def load(cls, path: PathLike, *, device: Device = None) -> Self:
        """Read what :meth:`save` wrote, to go on where it stopped."""
        learner, rounds = persistence.load(cls, path, device)
        learner._enter(rounds)
        return learner

    def _packed(self) -> dict[str, Any]:
        return persistence.FORMAT.pack(*persistence.state(self._rounds))

    def _unpack(self, state: dict[str, Any]) -> None:
        stored = state.get("_stored")
        tensors, info = persistence.FORMAT.unpack(stored) if stored else stored_form(state)
        self._enter(persistence.restore(tensors, info))

    def _take(self, outcome: Outcome, labels: Tensor) -> None:
        if self.alpha != ALPHA and not (
            outcome.evidence.names or len(outcome.evidence.pairs.values)
        ):
            warnings.warn(
                f"alpha={self.alpha} spreads labels and the pairs of fit, and there are none. "
                "Answers move items and groups without being propagated.",
                stacklevel=2,
            )
        self._enter([Round.first(outcome, labels)])

    def _enter(self, rounds: list[Round]) -> None:
        self._rounds = rounds
        self.__dict__.pop("_assigner", None)
        self._publish(rounds[-1].outcome, rounds[-1].labels)

    @cached_property
    def _assigner(self) -> Any:
        """Most rounds are never asked about an unseen item."""
        return self._fit_assigner(self._rounds[-1].outcome, self._rounds[-1].labels)
