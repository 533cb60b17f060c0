"""Relevance feedback: judgements on a query's hits are constraints from one source to the other.

First the query moves toward the items judged right and away from those judged wrong (Rocchio,
1971). Then MSCP spreads the judgements over a graph of that query's best hits alone, so a gallery
of any size needs no graph. The constants were chosen on DTD, Cars, BANKING77 and Pascal's captions.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints.pairs import read_pairs
from torchcp.graph import knn_graph
from torchcp.linalg.forms import Dense, Factored
from torchcp.linalg.lazy import LazyMatrix, Selection, TopK
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import full_precision
from torchcp.propagation.seeds import propagate_seeds
from torchcp.retrieval.shared_space import evenly
from torchcp.runtime.memory import blocks

# Feedback is weighed in standard deviations of a query's first scores, which suits any encoder.
_FIRST = 20
_MOVE_WEIGHT, _SPREAD_WEIGHT = 7.0, 40.0
# A wrong item says less than a right one, about the query and about its own neighbours.
_WRONG_MOVE, _WRONG_SEED = 0.7, 0.3
_SHORTLIST, _NEIGHBORS, _TEMPERATURE, _ALPHA = 300, 14, 0.2, 0.7
# Directions with more than this many times the mean variance are damped: they part broad topics.
_RIDGE = 10.0


def ranking(queries: Tensor, gallery: Tensor, must_link: Any, cannot_link: Any) -> LazyMatrix:
    """Return the inner products of two embeddings, revised by any (query, item) pairs."""
    judged = read_pairs(must_link, cannot_link, None, None, (len(queries), len(gallery)))
    if not len(judged.values):
        return Factored(queries, gallery)
    return Revised(queries, gallery, judged.to(gallery.device, gallery.dtype))


class Revised(LazyMatrix):
    """Scores after feedback, computed a few whole rows at a time. Queries do not affect each other.

    Args:
        queries: ``[queries, width]`` embeddings.
        gallery: ``[items, width]`` embeddings.
        judged: ``[queries, items]``: 1 where an item is right, and −1 where it is wrong.
    """

    def __init__(self, queries: Tensor, gallery: Tensor, judged: SparseMatrix) -> None:
        super().__init__(judged.shape, gallery)
        self.queries, self.gallery, self.judged = queries, gallery, judged
        sample = gallery[evenly(len(gallery), gallery.device, 2048)]
        self.centre = sample.mean(dim=0)
        self.whitening = _whitening(sample - self.centre)

    @full_precision
    def topk(self, k: int, *, rows: Any = None) -> TopK:
        """Revise each row once, and not for its columns and again for their values."""
        chosen = torch.arange(self.shape[0], device=self.device)[self._select(rows, 0)]
        parts = blocks(len(chosen), self.shape[1], self.device)
        found = [Dense(self.block(chosen[part])).topk(k) for part in parts]
        return TopK(*(torch.cat(each) for each in zip(*found, strict=True)))

    def _at(self, row: Tensor, col: Tensor) -> Tensor:
        rows, place = row.unique(return_inverse=True)
        return self.block(rows)[place, col]

    def _block(self, rows: Selection, cols: Selection) -> Tensor:
        rows = torch.arange(self.shape[0], device=self.device)[rows]
        scores = self.queries[rows] @ self.gallery.T
        judged = self.judged.take_rows(rows)
        told = judged.row.unique()
        for part in blocks(len(told), self.shape[1], self.device):
            each = [judged.where(judged.row == row) for row in told[part]]
            moves = torch.stack([self._move(one.col, one.values) for one in each])
            gains = moves @ self.gallery.T - (moves @ self.centre)[:, None]
            for row, one, gain in zip(told[part].tolist(), each, gains, strict=True):
                self._revise(scores[row], gain, one.col, one.values)
        return scores[:, cols]

    def _points(self, items: Tensor) -> Tensor:
        return (self.gallery[items] - self.centre) @ self.whitening

    def _move(self, items: Tensor, signs: Tensor) -> Tensor:
        """Return the vector whose products with centred items are their likeness to the judged."""
        right, wrong = (normalize(x.clamp(min=0), p=1, dim=0) for x in (signs, -signs))
        return self.whitening @ ((right - _WRONG_MOVE * wrong) @ normalize(self._points(items)))

    def _revise(self, scores: Tensor, gain: Tensor, items: Tensor, signs: Tensor) -> None:
        """Change one query's scores in place."""
        unit = scores.topk(min(_FIRST, len(scores))).values.std(correction=0).clamp(min=1e-4)
        scores += unit * _MOVE_WEIGHT * gain
        best = scores.topk(min(_SHORTLIST, len(scores)), sorted=False).indices
        shortlist, place = torch.cat([items, best]).unique(return_inverse=True)
        seeds = scores.new_zeros(len(shortlist), 1)
        seeds[place[: len(items)], 0] = signs.clamp(min=-_WRONG_SEED)
        points = self._points(shortlist)
        graph = knn_graph(points, _NEIGHBORS, weights="temperature", temperature=_TEMPERATURE)
        spread = propagate_seeds(graph, seeds, _ALPHA, tol=1e-3)[:, 0]
        scores[shortlist] += unit * _SPREAD_WEIGHT * spread
        # What the user has said holds: the right items come first, and the wrong ones last.
        scores[items] = torch.where(signs > 0, scores.max() + unit, scores.min() - unit)


def _whitening(centred: Tensor) -> Tensor:
    """Return the map that damps the widest directions, and leaves a mean squared length of 1."""
    covariance = (centred.T @ centred).double() / len(centred)
    ridge = _RIDGE * covariance.diagonal().mean().clamp(min=1e-12)
    identity = torch.diag(torch.ones_like(covariance[0]))
    root = torch.linalg.cholesky(covariance + ridge * identity, upper=True)
    result = torch.linalg.solve_triangular(root, identity, upper=True)
    length = ((covariance @ result) * result).sum().clamp(min=1e-12).sqrt()
    return (result / length).to(centred)
