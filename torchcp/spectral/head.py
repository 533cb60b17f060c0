"""Spectral clustering as a layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcp.graph import Graph
from torchcp.linalg.tensors import full_precision
from torchcp.propagation.affinity import Affinity
from torchcp.runtime.devices import refuse_mps
from torchcp.runtime.errors import check_count
from torchcp.runtime.randomness import make_generator
from torchcp.spectral.eigenvectors import spectrum, warn_of_components
from torchcp.spectral.kmeans import kmeans


class SpectralHead(nn.Module):
    """Normalised spectral clustering (Ng, Jordan and Weiss), in torch on the input's device.

    Items are placed by the leading eigenvectors of D^-1/2 W D^-1/2, scaled to unit length, and
    grouped by k-means. No gradient passes; :class:`ClusterHead` is the trainable head.

    Args:
        n_clusters: How many clusters to return. None of them is empty.
        n_init: Restarts of k-means.
        random_state: The seed, or ``None`` to draw one from torch's global generator.

    Example:
        >>> SpectralHead(2)(torch.block_diag(torch.ones(2, 2), torch.ones(3, 3)))
        tensor([0, 0, 1, 1, 1])
    """

    def __init__(
        self, n_clusters: int = 8, *, n_init: int = 10, random_state: int | None = 0
    ) -> None:
        super().__init__()
        check_count("n_clusters", n_clusters)
        check_count("n_init", n_init)
        self.n_clusters, self.n_init, self.random_state = int(n_clusters), n_init, random_state

    @torch.no_grad()
    @full_precision
    def forward(self, affinity: Any) -> Tensor:
        """Return each item's cluster, given an ``Affinity``, a ``Graph`` or any affinity matrix."""
        refuse_mps(getattr(affinity, "device", "cpu"))
        if not isinstance(affinity, Affinity | Graph):
            affinity = Graph.from_affinity(affinity)
        check_cluster_count(self.n_clusters, affinity.shape[0])
        generator = make_generator(self.random_state)
        leading = spectrum(affinity, self.n_clusters, generator)
        warn_of_components(leading.components, self.n_clusters)
        return kmeans(leading.embedding(self.n_clusters), self.n_clusters, self.n_init, generator)

    def extra_repr(self) -> str:
        return f"n_clusters={self.n_clusters}"


def check_cluster_count(n_clusters: int, n_items: int) -> None:
    """Raise if there are more clusters than items."""
    if n_clusters > n_items:
        raise ValueError(
            f"n_clusters={n_clusters} asks for more clusters than items (n_samples={n_items})."
        )
