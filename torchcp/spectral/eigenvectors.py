"""The leading eigenvectors of a normalised affinity, whichever way it is held."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.graph.graph import Graph, inverse_sqrt_degree, transition_matrix
from torchcp.linalg.components import connected_components
from torchcp.linalg.eigen import leading_eigenpairs
from torchcp.linalg.product import Renumbered, renumbered_product
from torchcp.linalg.tensors import first_true
from torchcp.propagation.affinity import Affinity
from torchcp.propagation.planning import DEFAULT_BUDGET
from torchcp.runtime.errors import ApproximationWarning
from torchcp.runtime.memory import fits
from torchcp.spectral.sparsify import sparsify

# Eigenvectors cost the square of their number.
_MOST_EIGENPAIRS = 512


class Spectrum(NamedTuple):
    """The leading eigenpairs of D^-1/2 W D^-1/2, and the number of W's connected components."""

    values: Tensor
    vectors: Tensor
    components: int

    def embedding(self, dim: int) -> Tensor:
        """Return each item's first ``dim`` coordinates, scaled to unit length."""
        return normalize(self.vectors[:, :dim], dim=1)


def warn_of_components(components: int, n_clusters: int) -> None:
    """Warn if a graph is in more pieces than there are clusters."""
    if components > n_clusters:
        warnings.warn(
            f"The graph has {components} connected components for {n_clusters} clusters, "
            "so some have to be joined. Use more neighbours or more clusters.",
            stacklevel=2,
        )


def spectrum(
    affinity: Graph | Affinity,
    count: int,
    generator: torch.Generator,
    *,
    memory_budget: int | None = None,
    roughly: bool = False,
) -> Spectrum:
    """Return the ``count`` leading eigenpairs, the constant one among them."""
    held, size = _hold(affinity, memory_budget, generator), affinity.shape[0]
    width = min(size, 8 * (count * 5 // 32 + 2))
    start = torch.randn(size, width, generator=generator, device="cpu").to(held.device, held.dtype)
    multiply, inward, outward = _normalized(held)
    values, vectors, converged = leading_eigenpairs(
        multiply, inward(start), min(count, size), roughly=roughly
    )
    if not converged:
        warnings.warn(
            "The eigenvectors are approximate, since the graph's leading eigenvalues are nearly "
            "equal. More neighbours per item would part them.",
            ApproximationWarning,
            stacklevel=2,
        )
    # Counting on a dense matrix is slow, and constraints seldom split a connected graph.
    components = _count_components(affinity.graph if isinstance(affinity, Affinity) else affinity)
    if components > 1 and isinstance(affinity, Affinity):
        components = _count_components(held)
    return Spectrum(values, outward(vectors), components)


def spectrum_past_gap(graph: Graph, generator: torch.Generator) -> Spectrum:
    """Return enough leading eigenpairs for :func:`eigengap_count` to see past its answer."""
    count = 32
    while True:
        leading = spectrum(graph, count, generator)
        rates, found = 1 - leading.values, eigengap_count(leading)
        # So far from 1, or so far past the gap, no further eigenvalue stands for a cluster.
        beyond = rates[-1] > 0.5 or (found <= count // 2 and rates[-1] > 0.1)
        thin = found <= count // 4 and rates[-1] > 20 * rates[found - 1] + 1e-4
        if beyond or thin or count >= min(len(graph), _MOST_EIGENPAIRS):
            return leading
        count *= 2


def eigengap_count(leading: Spectrum) -> int:
    """Return the count with the clearest eigengap, or 1 for a graph without a well-parted group."""
    rates = (1 - leading.values[1:]).clamp(min=0)
    # An eigenvalue below 1/2 stands for a group that has most of its weight outside itself.
    rates = rates[: int((rates < 0.5).sum()) + 1]
    if len(rates) < 2:
        return 1
    # A wide gap marks compact clusters. Long, thin ones show only as a jump from almost 0.
    score = (rates + 0.5).log().diff() + (rates + 1e-4).log().diff() / 15 * (rates[:-1] < 5e-4)
    return int(score.argmax()) + 2


def _hold(
    affinity: Graph | Affinity, budget: int | None, generator: torch.Generator
) -> Graph | Tensor:
    """Return the affinity as a dense matrix if it is one or fits, and otherwise as a graph."""
    if isinstance(affinity, Graph):
        return affinity
    route, size = affinity.scores.route, affinity.shape[0]
    needed = 2 * size**2 * affinity.dtype.itemsize
    small = fits(needed, affinity.device, budget or DEFAULT_BUDGET, shared=True)
    if route == "dense" or (route == "factored" and small):
        dense = affinity.to_dense()
        # Only an asymmetric Z makes it asymmetric, and sums show that sooner than a transpose.
        symmetric = torch.allclose(dense.sum(dim=0), dense.sum(dim=1), rtol=1e-3)
        return dense if symmetric else (dense + dense.T).div_(2)
    if route == "factored":
        warnings.warn(
            f"The {size:,} × {size:,} affinity is too large to hold, so it is approximate: "
            "weights off the graph's edges are sampled.",
            ApproximationWarning,
            stacklevel=2,
        )
    return Graph(sparsify(affinity, generator))


def _count_components(affinity: Graph | Tensor) -> int:
    size = len(affinity)
    if isinstance(affinity, Graph):
        edges = affinity.entries.where(affinity.entries.values > 0)
        return len(connected_components(edges.row, edges.col, size).unique())
    # Each component is found by growing a front, which needs no list of the N² edges.
    linked, count = affinity > 0, 0
    unseen = linked.any(dim=1)
    isolated = size - int(unseen.sum())
    while (seed := first_true(unseen)) is not None:
        front, count = torch.arange(size, device=linked.device) == seed, count + 1
        while front.any():
            unseen &= ~front
            front = linked[front].any(dim=0) & unseen
    return count + isolated


def _normalized(affinity: Graph | Tensor) -> Renumbered:
    if isinstance(affinity, Graph):
        return renumbered_product(transition_matrix(affinity))
    scale = inverse_sqrt_degree(affinity.sum(dim=1, keepdim=True))
    return Renumbered(lambda vectors: (affinity @ (vectors * scale)).mul_(scale))
