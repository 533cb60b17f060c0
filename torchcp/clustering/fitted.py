"""What a fitted clusterer offers: its results, answers for unseen items, and its file."""

import math
import warnings
from collections.abc import Hashable
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchcp.clustering import persistence
from torchcp.clustering.graph.adjusted import Propagation
from torchcp.clustering.numbering import name_clusters
from torchcp.clustering.old_pickles import stored_form
from torchcp.clustering.paper import paper_gain
from torchcp.clustering.pipeline import Outcome
from torchcp.clustering.predict import AffinityAssigner, Assigner
from torchcp.constraints import Constraints
from torchcp.constraints.pairs import contradicted
from torchcp.graph import Graph
from torchcp.linalg.tensors import full_precision
from torchcp.moved import Record
from torchcp.propagation import E2CP, Scores
from torchcp.propagation.affinity import Affinity, adjust_affinity
from torchcp.runtime.devices import Device
from torchcp.runtime.errors import ApproximationWarning
from torchcp.runtime.files import PathLike
from torchcp.runtime.randomness import make_generator
from torchcp.spectral.eigenvectors import spectrum

_LAZY = ("scores_", "affinity_", "embedding_", "route_", "gain_", "_constraints")
_OWN_OBJECTS = {
    "_outcome",
    "_rounds",
    "_assigner",
    "_constraints",
    "graph_",
    "scores_",
    "affinity_",
}


class FittedClusters(ClusterMixin, BaseEstimator):
    """The half of :class:`torchcp.ConstrainedSpectralClustering` that follows ``fit``."""

    enforce = False  # For pickles of 0.1.0.

    @torch.no_grad()
    def predict(self, X: Any) -> np.ndarray:
        """Give each unseen item its likeliest cluster.

        With ``affinity="precomputed"``, ``X`` holds the ``[new, fitted]`` affinities.
        """
        return to_host(self._logits(X).argmax(dim=1))

    @torch.no_grad()
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each unseen item's probability of each cluster, with a column per number."""
        return to_host(self._logits(X).double().softmax(dim=1))

    @torch.no_grad()
    @full_precision
    def fits_no_cluster(self, X: Any) -> np.ndarray:
        """Mark the unseen items that are farther from every cluster than 99% of its members."""
        check_is_fitted(self)
        return to_host(self._assigner.is_stranger(self._validate(X, reset=False)))

    @cached_property
    def graph_(self) -> Graph:
        """The items' affinities before any pairs."""
        check_is_fitted(self)
        return self._outcome.geometry.of_items(self._outcome.geometry.graph)

    @cached_property
    def affinity_(self) -> Graph | Affinity:
        """The affinities that were clustered: ``graph_``, as the pairs adjusted it."""
        check_is_fitted(self)
        if self.refine and hasattr(self, "_outcome"):
            return self._outcome.geometry.of_items(self._outcome.geometry.adjusted)
        return adjust_affinity(self.graph_, self.scores_, self.gain_)

    @cached_property
    def scores_(self) -> Scores:
        """All the pairs and labels propagated over ``graph_``, computed when first asked for."""
        check_is_fitted(self)
        return self._propagation().layer(self.graph_, self._constraints)

    @cached_property
    def route_(self) -> str:
        """The route of the scores behind ``affinity_``; without any, that of ``scores_``."""
        check_is_fitted(self)
        constraints = self._constraints.to(self.graph_.device, self.graph_.dtype)
        with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
            planner = self._propagation().layer._planner
            return self._outcome.route or planner.choose(constraints, gradients=False)

    @cached_property
    def gain_(self) -> float:
        """What eq. 13 multiplies the scores by."""
        check_is_fitted(self)
        facts = self.graph_, self._outcome.evidence, self.n_clusters_
        return float(self._outcome.gain or paper_gain(self._propagation(), *facts))

    @cached_property
    @torch.no_grad()
    @full_precision
    def embedding_(self) -> np.ndarray:
        """The spectral embedding of ``affinity_``, a column per cluster, computed when asked."""
        check_is_fitted(self)
        affinity = self.affinity_ if len(self.pairs_) else self.graph_
        count, budget = self.n_clusters_, self.memory_budget
        return to_host(
            spectrum(affinity, count, make_generator(0), memory_budget=budget).embedding(count)
        )

    def save(self, path: PathLike) -> None:
        """Write the fitted model to one safetensors file, atomically."""
        check_is_fitted(self)
        persistence.save(self, path)

    @classmethod
    def load(cls, path: PathLike, *, device: Device = None) -> Self:
        """Read what :meth:`save` wrote, onto ``device`` or the CPU."""
        return persistence.load(cls, path, device)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle torchcp's own objects in the versioned form of a file."""
        plain = {k: x for k, x in super().__getstate__().items() if k not in _OWN_OBJECTS}
        return plain | ({"_stored": self._packed()} if hasattr(self, "labels_") else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of 0.3.0 hold the objects themselves, and earlier ones records of them.
        if "_stored" in state or any(isinstance(x, Record) for x in state.values()):
            self._unpack(state)
            gone = {"_stored", "_rounds", "_assigner", "_evidence", "_trust"}
            state = {key: value for key, value in state.items() if key not in gone}
        super().__setstate__(state)

    def __copy__(self) -> Self:
        twin: Any = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _packed(self) -> dict[str, Any]:
        return persistence.FORMAT.pack(*persistence.results(self, *self._assigner.state()))

    def _unpack(self, state: dict[str, Any]) -> None:
        stored = state.get("_stored")
        tensors, info = persistence.FORMAT.unpack(stored) if stored else stored_form(state)
        persistence.take_results(self, tensors, info, tensors["graph.values"].device)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.affinity == "precomputed"
        return tags

    @staticmethod
    def _fit_assigner(outcome: Outcome, labels: Tensor) -> Any:
        if outcome.geometry.space is None:
            return AffinityAssigner(labels)
        return Assigner.fit(outcome, labels)

    def _publish(self, outcome: Outcome, labels: Tensor) -> None:
        """Set the results. Those that few users read, or that cost time, wait until asked for."""
        for name in _LAZY:
            self.__dict__.pop(name, None)
        evidence, pairs = outcome.evidence, outcome.evidence.pairs
        self._outcome, self.objective_ = outcome, outcome.objective
        self.labels_, self.n_clusters_ = to_host(labels.clone()), outcome.partition.n_clusters
        sources = [(evidence.classes, evidence.names)]
        if outcome.naming:
            sources.append((outcome.naming.choice, tuple(outcome.naming.names)))
        self.cluster_names_: list[Hashable] = name_clusters(labels, sources)
        self.confidence_ = to_host(outcome.confidence.clamp(0, 1))
        self.pairs_ = to_host(torch.stack([pairs.row, pairs.col], dim=1))
        self.links_ = to_host(pairs.values.sign().long())
        self.trust_, self.flip_rate_ = to_host(outcome.trust.pairs.clone()), outcome.trust.flip_rate
        self.violated_ = to_host(evidence.violated(labels))
        self.contradictions_ = self.pairs_[to_host(contradicted(pairs, one_source=True))]

    @cached_property
    def _constraints(self) -> Constraints:
        return self._outcome.evidence.constraints(self._outcome.trust.pairs)

    @full_precision
    def _logits(self, X: Any) -> Tensor:
        check_is_fitted(self)
        return self._assigner.logits(self._validate(X, reset=False))

    def _propagation(self) -> Propagation:
        if self.gain != "auto" and not _is_gain(self.gain):
            raise ValueError(f"gain={self.gain!r} must be 'auto' or a number of at least 0.")
        E2CP(self.alpha, route=self.route, memory_budget=self.memory_budget)  # Checks them.
        gain = None if self.gain == "auto" else self.gain
        return Propagation(self.alpha, gain, self.route, self.memory_budget)

    def _draw_seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _validate(self, X: Any, *, reset: bool) -> Any:
        """Let scikit-learn check shapes and names. The layers name any row that is not finite."""
        X = X.to_sparse() if isinstance(X, Graph) else X
        if isinstance(X, torch.Tensor) and X.ndim != 2:
            raise ValueError(f"X must have one row per item, not shape {tuple(X.shape)}.")
        return validate_data(
            self,
            X,
            reset=reset,
            skip_check_array=isinstance(X, torch.Tensor),
            accept_sparse="csr",
            dtype=[np.float32, np.float64],
            ensure_all_finite=False,
        )


def _is_gain(number: Any) -> bool:
    return isinstance(number, Real) and 0 <= float(number) < math.inf


def to_host(array: Any) -> np.ndarray:
    return array.numpy(force=True) if isinstance(array, Tensor) else np.asarray(array)
