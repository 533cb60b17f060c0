"""Checking a batch before it touches the bank."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcp.linalg.tensors import as_float, as_tensor, first_true


class Directions(NamedTuple):
    """One source's ``[batch, width]`` unit vectors, and their ``[batch]`` row numbers."""

    directions: Tensor
    rows: Tensor


def read_batches(embeddings: Any, index: Any, shape: tuple[int, int]) -> list[Directions]:
    """Return one source or two, or say what is wrong with them."""
    if isinstance(embeddings, Tensor):
        return [_read(embeddings, index, shape[0])]
    if not all(isinstance(x, Sequence) and len(x) == 2 for x in (embeddings, index)):
        raise ValueError(
            "Call loss(embeddings, index), or for two sources loss((a, b), (index_a, index_b))."
        )
    a, b = map(_read, embeddings, index, shape)
    if a.directions.shape[1] != b.directions.shape[1]:
        raise ValueError(
            f"The sources have widths {a.directions.shape[1]} and {b.directions.shape[1]}, but "
            "their cosines need one space. End both encoders in the same width."
        )
    return [a, b]


def _read(embeddings: Any, index: Any, size: int) -> Directions:
    if not isinstance(embeddings, Tensor) or embeddings.ndim != 2:
        found = getattr(embeddings, "shape", type(embeddings).__name__)
        raise ValueError(f"The embeddings must be a [batch, width] tensor, not {found}.")
    rows = as_tensor(index, "index").to(embeddings.device)
    if rows.shape != (len(embeddings),) or rows.is_floating_point() or rows.dtype == torch.bool:
        raise ValueError(
            f"index must hold a whole row number for each of the {len(embeddings)} embeddings, "
            f"not {rows.dtype} of shape {tuple(rows.shape)}."
        )
    embeddings, rows = as_float(embeddings), rows.long()
    lengths = embeddings.detach().norm(dim=1)
    outside, usable = (rows < 0) | (rows >= size), lengths.isfinite() & (lengths > 0)
    if (outside | ~usable).any():  # The step's one wait for a GPU.
        if (at := first_true(outside)) is not None:
            raise ValueError(
                f"index holds {int(rows[at])}, but the constraints' rows go from 0 to {size - 1}. "
                "Give each item's row in the training set, and constraints over all of that set."
            )
        warnings.warn(
            "PropagationLoss skips embeddings that are not finite, or all zero.", stacklevel=1
        )
        embeddings, rows = embeddings[usable], rows[usable]
    return Directions(embeddings / embeddings.norm(dim=1, keepdim=True), rows)
