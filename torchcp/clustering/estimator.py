"""Constrained clustering with scikit-learn's manners."""

import warnings
from dataclasses import replace
from typing import Any, Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor

from torchcp.clustering.fitted import FittedClusters, to_host
from torchcp.clustering.graph.geometry import NEIGHBORS, Geometry
from torchcp.clustering.graph.inputs import (
    check_components,
    choose_metric,
    precomputed_graph,
    warn_of_copies,
)
from torchcp.clustering.numbering import number_clusters, read_previous
from torchcp.clustering.paper import as_published, paper_graph
from torchcp.clustering.pipeline import Outcome, Pipeline
from torchcp.clustering.supervision.evidence import Evidence
from torchcp.clustering.supervision.names import ClassNames
from torchcp.constraints.labels import is_blank
from torchcp.constraints.pairs import read_pairs
from torchcp.graph import Graph
from torchcp.graph.knn import GraphSettings
from torchcp.graph.metrics import Metric
from torchcp.graph.neighbors import SearchMethod
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_matrix, full_precision
from torchcp.propagation.planning import Route
from torchcp.runtime.devices import Device, choose_device
from torchcp.runtime.errors import check_choice, check_count
from torchcp.runtime.randomness import make_generator
from torchcp.spectral.head import check_cluster_count

Input = Literal["nearest_neighbors", "precomputed"]
ALPHA = 0.6  # The paper's.


class ConstrainedSpectralClustering(FittedClusters):
    """Clustering guided by pairs or labels, through :class:`torchcp.E2CP`.

    The pairs adjust a graph of nearest neighbours, and a search then seeks the likeliest clusters
    given the features, that graph and the pairs. Groups may be as unequal as the data are. Pairs
    hold, unless so many go against the rest that some must be wrong.

    Args:
        n_clusters: The number of clusters, or ``None`` to find it.
        affinity: ``"precomputed"`` takes a square matrix or a ``Graph`` in place of features. An
            asymmetric one is averaged with its transpose, one with entries above 1 is divided by
            the largest, and negative entries are an error.
        n_neighbors: k of the graph. Unless given, 14; for the paper's algorithm, 7 to 20.
        metric: As for :func:`torchcp.knn_graph`. ``"auto"`` is cosine from 50 features up, as
            suits embeddings, and Euclidean below.
        search: As for :func:`torchcp.knn_graph`.
        alpha: How far pairs spread, in (0, 1). Labels go farther: with a quarter of 1 − α, or on
            curves and sheets as far as they have to.
        gain: A number to multiply the scores by, or ``"auto"``.
        trust: Allow for wrong pairs, and weight each by its probability of being right.
        refine: Search, and not only take k-means of the adjusted graph's eigenvectors.
            ``gain=1, trust=False, refine=False`` is the paper's algorithm.
        enforce: Make every pair and label hold, or raise a ``ValueError`` that names pairs.
        n_init: Restarts of k-means, and twice those of the search where it restarts.
        max_clusters: The most that ``n_clusters=None`` may find. Reaching it gives a warning.
        route: As for :class:`torchcp.E2CP`. With ``"auto"``, the search takes the approximate
            ``"truncated"``.
        memory_budget: Likewise.
        device: Where to compute. Unless given, a tensor's own device, or the CPU.
        random_state: A seed, for the same result on every run on a CPU. On CUDA, sums are taken
            in no fixed order, so items in doubt may differ from run to run.

    Attributes:
        labels_: Each item's cluster, numbered in order of first appearance unless
            ``previous_labels`` gave the numbers.
        n_clusters_: The number of clusters.
        cluster_names_: For each cluster number, the label that its items were given, or ``None``.
        confidence_: The probability of each item's cluster.
        pairs_: ``[m, 2]``: the distinct pairs as (smaller, larger), sorted. For partial labels,
            a sample of the pairs that they imply.
        links_: 1 for each must-link of ``pairs_``, and −1 for each cannot-link.
        trust_: Each pair's probability of being right.
        violated_: A mask over ``pairs_`` of those that the clusters go against.
        contradictions_: ``[c, 2]`` cannot-links whose items a chain of must-links joins.
        flip_rate_: The estimated share of wrong pairs; 0 if all were believed.
        gain_: The gain of ``affinity_``.
        route_: The route of the scores behind ``affinity_``.
        graph_: The affinity before the pairs; ``affinity_`` is the one that was clustered.
        objective_: The number that the search raises. It compares fits of the same data and pairs.

    Example:
        >>> x = [[0.0], [0.1], [1.0], [1.1], [2.0], [2.1]]
        >>> model = ConstrainedSpectralClustering(2, n_neighbors=2, random_state=0)
        >>> model.fit(x, must_link=[(2, 4)], cannot_link=[(1, 2)]).labels_
        array([0, 0, 1, 1, 1, 1])
    """

    def __init__(
        self,
        n_clusters: int | None = 8,
        *,
        affinity: Input = "nearest_neighbors",
        n_neighbors: int | None = None,
        metric: Metric | Literal["auto"] = "auto",
        search: SearchMethod = "auto",
        alpha: float = ALPHA,
        gain: float | Literal["auto"] = "auto",
        trust: bool = True,
        refine: bool = True,
        enforce: bool = False,
        n_init: int = 10,
        max_clusters: int | None = None,
        route: Route = "auto",
        memory_budget: int | None = None,
        device: Device = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.search = search
        self.alpha = alpha
        self.gain = gain
        self.trust = trust
        self.refine = refine
        self.enforce = enforce
        self.n_init = n_init
        self.max_clusters = max_clusters
        self.route = route
        self.memory_budget = memory_budget
        self.device = device
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        must_link: Any = None,
        cannot_link: Any = None,
        must_link_weight: Any = None,
        cannot_link_weight: Any = None,
        partial_labels: Any = None,
        previous_labels: Any = None,
        class_features: Any = None,
        class_names: Any = None,
    ) -> Self:
        """Cluster ``X``, guided by any of pairs, labels and class names.

        Args:
            X: ``[items, features]``; with ``affinity="precomputed"``, ``[items, items]``.
            y: Not used, as in every scikit-learn clusterer, so that a search can score against it.
            must_link: ``[pairs, 2]`` rows that belong together.
            cannot_link: ``[pairs, 2]`` rows that do not.
            must_link_weight: Your confidence in [0, 1]: one number, or one per pair.
            cannot_link_weight: Likewise.
            partial_labels: A number or string per item, with -1 or ``None`` for unlabelled.
            previous_labels: Each item's cluster in an earlier result, or -1. Clusters keep those
                numbers, which change nothing else.
            class_features: ``[classes, features]``: the classes' names, embedded as ``X`` is.
            class_names: What to call those classes; unless given, their row numbers.
        """
        seed, X = self._draw_seed(), self._validate(X, reset=True)
        pipeline, size = self._pipeline(make_generator(seed)), X.shape[0]
        if y is not None and partial_labels is None:
            _warn_if_meant_as_guidance(to_host(y), size)
        pairs = read_pairs(must_link, cannot_link, must_link_weight, cannot_link_weight, size)
        previous = None if previous_labels is None else read_previous(previous_labels, size)
        self._fit(X, pipeline, pairs, partial_labels, previous, class_features, class_names)
        return self

    @torch.no_grad()
    @full_precision
    def _fit(
        self,
        X: Any,
        pipeline: Pipeline,
        pairs: SparseMatrix,
        labels: Any,
        previous: Tensor | None,
        class_features: Any,
        class_names: Any,
    ) -> None:
        check_choice("affinity", self.affinity, get_args(Input))
        device = choose_device(self.device, X)
        evidence = Evidence.gather(pairs.to(device, torch.float32), labels)
        check_cluster_count(self.n_clusters or 1, X.shape[0])
        names = None
        if class_features is not None or class_names is not None:
            if self.affinity == "precomputed" or not self.refine:
                raise ValueError(
                    "Class names need features, not a precomputed affinity, and refine=True."
                )
            X = as_matrix(X, "X").detach().to(device)
            names = X, ClassNames.read(class_features, class_names, X)
            evidence = names[1].respelling(evidence)
        pipeline.check_evidence(evidence)
        geometry, graph = self._geometry(X, device, pipeline.generator)
        if self.refine or graph is None:
            outcome, embedding = pipeline.fit(geometry, evidence, names), None
            warn_of_copies(geometry, evidence)
        else:
            outcome, embedding = as_published(pipeline, geometry, graph, evidence)
        pipeline.check_outcome(outcome)
        check_components(outcome.geometry, evidence, self.n_clusters)
        self._take(outcome, number_clusters(outcome.partition.labels, previous))
        self.__dict__.pop("graph_", None)
        if graph is not None:
            self.graph_ = graph
        if embedding is not None:
            self.embedding_ = to_host(embedding)

    def _geometry(
        self, X: Any, device: torch.device, generator: torch.Generator
    ) -> tuple[Geometry, Graph | None]:
        """Return the items as points, and their own graph if it is given or the paper's."""
        k, count, search = self._count("n_neighbors"), self._count("n_clusters"), self.search
        if self.affinity == "precomputed":
            if (k, self.metric, search) != (None, "auto", "auto"):
                raise ValueError(
                    "n_neighbors, metric and search do not apply to a precomputed affinity."
                )
            graph = precomputed_graph(X, device)
            return Geometry.of_affinity(graph, count, generator), graph
        X = as_matrix(X, "X").detach().to(device)
        metric = GraphSettings(k or NEIGHBORS, choose_metric(self.metric, X), search=search).metric
        geometry = Geometry.of_features(X, k or NEIGHBORS, metric, search, generator)
        return geometry, None if self.refine else paper_graph(X, count, k, metric, search)

    def _count(self, name: str) -> int | None:
        """Return a checked argument as Python's integer, since NumPy's narrow ones overflow."""
        if (count := getattr(self, name)) is None:
            return None
        check_count(name, count)
        return int(count)

    def _take(self, outcome: Outcome, labels: Tensor) -> None:
        self._assigner = self._fit_assigner(outcome, labels)
        # The features, and all that was cached for the search, are no longer needed.
        self._publish(outcome._replace(geometry=replace(outcome.geometry, centred=None)), labels)

    def _pipeline(self, generator: torch.Generator) -> Pipeline:
        return Pipeline(
            propagation=self._propagation(),
            n_clusters=self._count("n_clusters"),
            max_clusters=self._count("max_clusters"),
            trust=self.trust,
            enforce=self.enforce,
            n_init=self._count("n_init") or 1,
            generator=generator,
        )


def _warn_if_meant_as_guidance(y: np.ndarray, n_items: int) -> None:
    """A search passes whole labels to score against. Anything else was meant to be used."""
    if y.shape[:1] != (n_items,) or any(map(is_blank, y.ravel().tolist())):
        warnings.warn(
            "y is not used. Pass it by name, as partial_labels, must_link or cannot_link.",
            stacklevel=2,
        )
