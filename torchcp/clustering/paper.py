"""The published algorithm, whole: E²CP, eq. 13, and k-means of the eigenvectors."""

from dataclasses import replace

from torch import Tensor

from torchcp.clustering.graph.adjusted import Propagation
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.partition import Partition
from torchcp.clustering.pipeline import Outcome, Pipeline
from torchcp.clustering.search.local_search import View
from torchcp.clustering.search.mixture import EFFECTIVE_WIDTH
from torchcp.clustering.search.repair import fill, settle
from torchcp.clustering.supervision.evidence import Evidence
from torchcp.clustering.supervision.noise import Trust
from torchcp.graph import Graph
from torchcp.graph.knn import knn_graph
from torchcp.graph.metrics import Metric
from torchcp.graph.neighbors import SearchMethod
from torchcp.propagation.affinity import Affinity, adjust_affinity
from torchcp.spectral.eigenvectors import eigengap_count, spectrum, spectrum_past_gap
from torchcp.spectral.kmeans import kmeans


def paper_graph(
    features: Tensor, count: int | None, k: int | None, metric: Metric, search: SearchMethod
) -> Graph:
    """Return the k-NN graph with Gaussian weights, in float32."""
    # A neighbourhood should cover at most half of a typical cluster.
    k = k or min(max(len(features) // (2 * (count or 8)), 7), 20)
    edges = knn_graph(features, k, metric=metric, weights="gaussian", search=search).entries
    return Graph(edges.with_values(edges.values.float()))


def paper_gain(propagation: Propagation, graph: Graph, evidence: Evidence, count: int) -> float:
    """Return the gain of eq. 13 for the scores of ``evidence.constraints``."""
    gain = propagation.gain_for(graph, len(evidence.pairs.values))
    if propagation.gain is not None or evidence.classes is None or len(evidence.given.values):
        return gain
    # Balanced labels give each item one must-link's worth, where their sampled pairs have four.
    # In a tiny class that worth falls on very few items, and would spill over to the next one.
    return 2 * min(gain, len(graph) / count)


def as_published(
    pipeline: Pipeline, geometry: Geometry, graph: Graph, evidence: Evidence
) -> tuple[Outcome, Tensor]:
    """Return the paper's clusters of the items' ``graph``, and their spectral embedding."""
    propagation, generator = pipeline.propagation, pipeline.generator
    geometry = geometry.separating(geometry.point >= 0)  # The paper knows nothing of copies.
    order, pairs = geometry.point, evidence.pairs
    geometry = replace(geometry, point=order.sort().values, points=geometry.points[order])
    geometry = replace(geometry, graph=graph, adjusted=graph)
    search, right = pipeline.search(geometry, evidence)
    doubt = search.pairs.with_values(1 - right).at(pairs.row, pairs.col)
    trust = Trust(1 - doubt, search.flip_rate)
    count = search.count or min(eigengap_count(spectrum_past_gap(graph, generator)), search.limit)

    affinity: Graph | Affinity = graph
    if len(pairs.values):
        scores = propagation.layer(graph, evidence.constraints(trust.pairs))
        affinity = adjust_affinity(graph, scores, paper_gain(propagation, graph, evidence, count))
    leading = spectrum(affinity, count, generator, memory_budget=propagation.memory_budget)
    embedding = leading.embedding(count)
    labels = kmeans(embedding, count, pipeline.n_init, generator)

    # One step of the search moves nothing here, and gives the confidence and the objective.
    view = View(embedding, min(count, EFFECTIVE_WIDTH), True)
    solution = replace(search, classes=None).step(Partition.of(labels), view)
    if pipeline.enforce:
        labels = settle(labels, solution.odds, pairs, solution.pinned, search.limit, insist=True)
        labels = fill(labels, search.count or 0, solution.chance_of(labels), pairs)
    objective = search.objective(labels, solution.beliefs.held_out)
    found = Partition.of(labels), solution.chance_of(labels), trust, objective
    return Outcome(geometry, evidence, *found), embedding
