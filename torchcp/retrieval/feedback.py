"""Relevance feedback: judgements on a query's hits are constraints from one source to the other.

First the query moves toward the items judged right and away from those judged wrong (Rocchio,
1971). Then MSCP spreads the judgements over a graph of that query's best hits alone, so a gallery
of any size needs no graph. The constants were chosen on DTD, Stanford Cars and BANKING77.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints.pairs import read_pairs
from torchcp.graph import Graph
from torchcp.linalg.forms import Dense, Factored
from torchcp.linalg.lazy import LazyMatrix, Selection, TopK
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import full_precision
from torchcp.linalg.topk import top_columns
from torchcp.propagation.seeds import propagate_seeds
from torchcp.retrieval.shared_space import evenly
from torchcp.runtime.memory import blocks

# Feedback is weighed in standard deviations of a query's first scores, which suits any encoder.
_FIRST = 20
_MOVE_WEIGHT, _SPREAD_WEIGHT = 9.0, 60.0
# A wrong item says less than a right one, about the query and about its own neighbours.
_WRONG_MOVE, _WRONG_SEED = 0.9, 0.3
_SHORTLIST, _NEIGHBORS, _TEMPERATURE, _ALPHA = 200, 14, 0.2, 0.65
# What an edge's cosine loses for each standard deviation between its two items' scores.
_SCORE_GAP = 0.05
# Directions with more than this many times the mean variance are damped: they part broad topics.
_RIDGE = 5.0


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
        told = self.judged.take_rows(rows).row.unique()
        for part in blocks(len(told), self.shape[1] + _SHORTLIST * len(self.centre), self.device):
            some = told[part]
            scores[some] = self._revised(scores[some], self.judged.take_rows(rows[some]))
        return scores[:, cols]

    def _revised(self, plain: Tensor, judged: SparseMatrix) -> Tensor:
        first = plain.gather(1, top_columns(plain, min(_FIRST, self.shape[1])))
        unit = first.std(dim=1, correction=0, keepdim=True).clamp(min=1e-4)
        # A wrong hit is often the near miss beside the right one. It tells which way to go only
        # in contrast with a right one, and alone is just taken out.
        contrast = judged.with_values(judged.values.clamp(min=0)).row_sums() > 0
        step = unit * contrast[:, None]
        move = step * _MOVE_WEIGHT * self._moves(judged)
        scores = torch.addmm(plain, move, self.gallery.T).sub_((move @ self.centre)[:, None])

        at = judged.row, judged.col
        scores[at] = scores.amax(dim=1)[judged.row]  # So that they are on the shortlist.
        shortlist = top_columns(scores, min(_SHORTLIST, self.shape[1]))
        graph = _shortlist_graph(self._points(shortlist), plain.gather(1, shortlist))
        queries = torch.arange(len(plain), device=self.device)[:, None]
        seeds = judged.at(queries, shortlist).clamp(min=-_WRONG_SEED)
        spread = propagate_seeds(graph, seeds.view(-1, 1), _ALPHA, tol=1e-3).view_as(seeds)
        scores.scatter_add_(1, shortlist, step * _SPREAD_WEIGHT * spread)

        # What the user has said holds: the right items come first, and the wrong ones last.
        ends = torch.cat(
            [scores.amin(1, keepdim=True) - unit, scores.amax(1, keepdim=True) + unit], 1
        )
        return scores.index_put_(at, ends[judged.row, (judged.values > 0).long()])

    def _points(self, items: Tensor) -> Tensor:
        return normalize((self.gallery[items] - self.centre) @ self.whitening, dim=-1)

    def _moves(self, judged: SparseMatrix) -> Tensor:
        """Return vectors whose products with centred items are their likeness to the judged."""
        items, place = judged.col.unique(return_inverse=True)
        signs = SparseMatrix(
            judged.row, place, judged.values, (judged.shape[0], len(items))
        ).to_dense()
        right, wrong = (normalize(x.clamp(min=0), p=1) for x in (signs, -signs))
        return (right - _WRONG_MOVE * wrong) @ self._points(items) @ self.whitening.T


def _shortlist_graph(points: Tensor, scores: Tensor) -> Graph:
    """Return one graph, with a part for each query, of ``[queries, shortlist, width]`` points.

    Items that look alike but that the query tells apart, as two makes of a red car, link weakly.
    """
    count, length = scores.shape
    scores = scores / scores.std(dim=1, correction=0, keepdim=True).clamp(min=1e-4)
    likeness = points @ points.mT - _SCORE_GAP * (scores[:, :, None] - scores[:, None]).abs()
    likeness.diagonal(dim1=1, dim2=2).fill_(-torch.inf)
    nearest, neighbors = likeness.topk(min(_NEIGHBORS, length))
    neighbors += length * torch.arange(count, device=points.device)[:, None, None]
    weights = ((nearest - 1) / _TEMPERATURE).exp().flatten(0, 1)
    return Graph(
        SparseMatrix.from_rows(neighbors.flatten(0, 1), weights, len(weights)).symmetrized()
    )


def _whitening(centred: Tensor) -> Tensor:
    """Return the map that damps the widest directions, and leaves a mean squared length of 1."""
    covariance = (centred.T @ centred).double() / len(centred)
    ridge = _RIDGE * covariance.diagonal().mean().clamp(min=1e-12)
    identity = torch.diag(torch.ones_like(covariance[0]))
    root = torch.linalg.cholesky(covariance + ridge * identity, upper=True)
    result = torch.linalg.solve_triangular(root, identity, upper=True)
    length = ((covariance @ result) * result).sum().clamp(min=1e-12).sqrt()
    return (result / length).to(centred)
