"""Ways to give items class names without labels, written from their papers, at their settings.

Each takes unit vectors of the items and of the names, and returns ``[items, names]`` scores.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize


def nearest_name(items: Tensor, names: Tensor) -> Tensor:
    """Zero-shot classification, as everybody does it."""
    return items @ names.T


def zlap(items: Tensor, names: Tensor, k: int = 5, gamma: int = 5, alpha: float = 0.3) -> Tensor:
    """Label propagation from the names, as nodes of the items' graph (Stojnić et al., 2024)."""
    count = len(names)
    weights = items.new_zeros(count + len(items), count + len(items))
    weights[count:, :count] = _nearest(items @ names.T, k) ** gamma
    weights[count:, count:] = _nearest((items @ items.T).fill_diagonal_(-1), k)
    weights = weights + weights.T
    scale = weights.sum(dim=1).clamp(min=1e-12).rsqrt()
    transition = (scale[:, None] * weights * scale).to_sparse()
    spread = seeds = torch.eye(len(weights), count)
    for _ in range(15):
        spread = alpha * (transition @ spread) + seeds
    return spread[count:]


def transclip(items: Tensor, names: Tensor, scale: float, k: int = 3) -> Tensor:
    """A Gaussian mixture, held to the names' softmax and to the graph (Zanella et al., 2024)."""
    prior = (scale * items @ names.T).log_softmax(dim=1)
    edges = _nearest((items @ items.T).fill_diagonal_(-1), k)
    edges = ((edges + edges.T) / (2 * k)).to_sparse()
    shares = prior.exp()
    means = normalize(_nearest(shares.T, 8) @ items)
    variance = torch.full_like(items[0], 1 / items.shape[1])
    for _ in range(10):
        likelihood = (items / variance) @ means.T - (means.square() / variance).sum(dim=1) / 2
        for _ in range(5):
            shares = (prior + likelihood / 50 + edges @ shares).softmax(dim=1)
        sums = shares.T @ items
        means = normalize(sums)
        squares = shares.sum(dim=0) @ means.square() - 2 * (sums * means).sum(dim=0)
        # MiniLM has features that never vary.
        variance = (items.square().mean(dim=0) + squares / len(items)).clamp(min=1e-5)
    return shares


def _nearest(similarity: Tensor, k: int) -> Tensor:
    values, columns = similarity.topk(k)
    return torch.zeros_like(similarity).scatter_(1, columns, values.clamp(min=0))
