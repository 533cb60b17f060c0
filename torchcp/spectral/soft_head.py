"""A clustering head that is trained, and so assigns unseen items in one forward pass."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear, normalize

from torchcp.linalg.tensors import as_float, as_matrix, as_tensor, full_precision
from torchcp.runtime.errors import check_count

# Keeps the head unsure at the borders between the first clusters, where they have to move.
_RIDGE = 3e-3


class ClusterHead(nn.Module):
    """Soft cluster assignments: a softmax over a linear map of the embedding's direction.

    Call :meth:`start_from` with the spectral clusters, since a head that starts at random merges
    clusters and stalls. Then train it with :func:`torchcp.normalized_cut_loss`.

    Args:
        in_features: The length of an embedding.
        n_clusters: The number of clusters.
        temperature: What the logits are divided by.

    Example:
        >>> head = ClusterHead(2, 2)
        >>> head.start_from(torch.eye(2), [1, 0])
        >>> head(torch.tensor([[3.0, 1.0]])).argmax(dim=1)
        tensor([1])
    """

    def __init__(self, in_features: int, n_clusters: int, *, temperature: float = 0.1) -> None:
        super().__init__()
        check_count("in_features", in_features)
        check_count("n_clusters", n_clusters)
        if not temperature > 0:
            raise ValueError(f"temperature={temperature!r} must be positive.")
        self.linear, self.temperature = nn.Linear(in_features, n_clusters), temperature

    def forward(self, embeddings: Tensor) -> Tensor:
        """Return ``[n, n_clusters]`` probabilities, in float32 or better."""
        logits = self.linear(normalize(embeddings, dim=-1))
        return (as_float(logits) / self.temperature).softmax(dim=-1)

    @full_precision
    def start_from(self, embeddings: Any, clusters: Any) -> None:
        """Fit the weights to ``clusters``, numbered from 0, by logistic regression."""
        layer = self.linear
        points = as_matrix(embeddings, "embeddings").detach().to(layer.weight.device)
        clusters = as_tensor(clusters, "clusters").to(points.device)
        if points.shape != (*clusters.shape, layer.in_features):
            raise ValueError(
                f"Expected embeddings of shape [n, {layer.in_features}] and n clusters, not "
                f"{list(points.shape)} and {list(clusters.shape)}."
            )
        if ((clusters < 0) | (clusters >= layer.out_features) | (clusters % 1 != 0)).any():
            raise ValueError(f"clusters must be whole numbers from 0 to {layer.out_features - 1}.")
        with torch.inference_mode(mode=False):
            weight, bias = self._regress(normalize(points, dim=1), clusters.long().clone())
        layer.load_state_dict({"weight": weight, "bias": bias})

    def _regress(self, points: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor]:
        weight = points.new_zeros(self.linear.weight.shape, requires_grad=True)
        bias = points.new_zeros(len(weight), requires_grad=True)
        optimizer = torch.optim.LBFGS([weight, bias], max_iter=50, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimizer.zero_grad()
            loss = cross_entropy(linear(points, weight, bias) / self.temperature, clusters)
            loss = loss + _RIDGE * weight.square().sum()
            loss.backward()
            return loss

        optimizer.step(objective)
        return weight, bias
