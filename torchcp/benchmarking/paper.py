"""The paper's own method: MSCP over graphs that hold the test items too."""

from typing import Any

import torch
from torch import Tensor

from torchcp.benchmarking.parts import Problem
from torchcp.constraints import Constraints
from torchcp.constraints.labels import UNLABELLED
from torchcp.graph import Graph, knn_graph
from torchcp.linalg.forms import Factored
from torchcp.propagation import MSCP
from torchcp.runtime.devices import Device

# Lu, Ip and Peng's Table III, on Wikipedia's original features: image query, text query.
TABLE_III = {
    "CA": (0.249, 0.196),
    "SA": (0.225, 0.223),
    "CA+SA": (0.277, 0.226),
    "SYLV": (0.329, 0.256),
    "MSCP": (0.329, 0.256),
}
K = 90
_TEXT_ALPHA, _IMAGE_ALPHA = 0.1, 0.025


def alphas(problem: Problem) -> dict[str, float]:
    """Return each source's α. Unless they are named so, the first is taken for the images."""
    names = sorted(problem.train, key=lambda name: name == "text")
    chosen = dict(zip(names, (_IMAGE_ALPHA, _TEXT_ALPHA), strict=True))
    return {name: chosen[name] for name in problem.train}


def propagate(
    problem: Problem, *, printed: bool, exact: bool = False, device: Device = None
) -> tuple[Any, Any]:
    """Return the scores of both ways of searching, with the paper's k and α.

    Args:
        problem: It must have labels.
        printed: Take plain cosines and Z = ±1. Otherwise Z is balanced and the cosines are
            centred, and for histograms they are those of the square roots (Hellinger).
        exact: Solve the Sylvester equation, which the paper calls SYLV.
        device: Where to compute.
    """
    assert problem.labels is not None
    graphs, shown, queries, gallery = zip(
        *(_source(problem, name, problem.labels[name], printed, device) for name in problem.train),
        strict=True,
    )
    first, second = alphas(problem).values()
    scores = MSCP((first, second), exact=exact)(
        *graphs, Constraints.from_labels(*shown, balance=not printed)
    )
    if isinstance(scores, Factored):
        a, b = scores.left, scores.right
        return Factored(a[queries[0]], b[gallery[1]]), Factored(b[queries[1]], a[gallery[0]])
    return scores.block(queries[0], gallery[1]), scores.block(gallery[0], queries[1]).T


def count_nodes(problem: Problem) -> int:
    """Return the number of items in the larger graph."""
    return max(sum(map(len, _nodes(problem, name))) for name in problem.train)


def _nodes(problem: Problem, name: str) -> list[Tensor]:
    """Return the training items, the queries, and the gallery unless it is one of those."""
    parts = [problem.train[name], problem.queries[name]]
    is_known = any(torch.equal(part, problem.gallery[name].to(part)) for part in parts)
    return parts if is_known else [*parts, problem.gallery[name]]


def _source(
    problem: Problem, name: str, labels: Tensor, printed: bool, device: Device
) -> tuple[Graph, Tensor, slice, slice]:
    """Return a source's graph, its nodes' labels, and the nodes of the queries and the gallery."""
    parts = _nodes(problem, name)
    nodes, ends = (
        torch.cat(parts).to(device),
        torch.tensor([0, *map(len, parts)]).cumsum(0).tolist(),
    )
    at = max(at for at, x in enumerate(parts) if torch.equal(x, problem.gallery[name].to(x)))
    metric: Any = "cosine" if printed or nodes.min() < 0 else "hellinger"
    blank = False if labels.ndim == 2 else UNLABELLED
    shown = torch.cat(
        [labels, labels.new_full((len(nodes) - len(labels), *labels.shape[1:]), blank)]
    )
    graph = knn_graph(nodes, K, metric=metric, center=not printed)
    return graph, shown, slice(*ends[1:3]), slice(*ends[at : at + 2])
