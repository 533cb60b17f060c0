"""Checking a batch before it touches the bank."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints.labels import UNLABELLED, blanks, copy_labels, is_blank
from torchcp.linalg.tensors import as_float, as_tensor, first_true
from torchcp.losses.bank.known import Known

_DIRECTIONS = {"directions", "teacher"}


class Batch(NamedTuple):
    """One source's part of a batch.

    Attributes:
        directions: ``[batch, views, width]`` unit vectors, which learn.
        rows: ``[batch]`` row numbers.
        logits: ``[batch, views, columns]``, which learn too.
        teacher: ``[batch, width]`` unit vectors of the milder view.
        teacher_logits: ``[batch, columns]``.
    """

    directions: Tensor
    rows: Tensor
    logits: Tensor | None = None
    teacher: Tensor | None = None
    teacher_logits: Tensor | None = None

    @property
    def mild(self) -> Tensor:
        """What goes into the bank: the teacher's directions, or else the mean of the views."""
        if self.teacher is None:
            return _mean_direction(self.directions)
        return self.teacher

    @property
    def n_columns(self) -> int:
        """The width of the logits, or 0 without any."""
        logits = self.teacher_logits if self.logits is None else self.logits
        return 0 if logits is None else logits.shape[-1]

    @property
    def predictions(self) -> Tensor | None:
        """The head's probabilities, likewise."""
        if self.teacher_logits is not None:
            return self.teacher_logits.softmax(dim=1)
        return None if self.logits is None else self.logits.detach().softmax(dim=2).mean(dim=1)


def _mean_direction(views: Tensor) -> Tensor:
    views = views.detach()
    return views[:, 0] if views.shape[1] == 1 else normalize(views.mean(dim=1))


def read_batches(embeddings: Any, index: Any, known: list[Known], **more: Any) -> list[Batch]:
    """Return one source or two, or say what is wrong with them."""
    if isinstance(embeddings, Tensor):
        return [_read(embeddings, index, known[0], **more)]
    if not all(map(_is_pair, (embeddings, index))):
        raise ValueError(
            "Call loss(embeddings, index), or for two sources loss((a, b), (index_a, index_b))."
        )
    given = {name: value for name, value in more.items() if value is not None}
    if single := [name for name, value in given.items() if not _is_pair(value)]:
        raise ValueError(f"With two sources, give {single[0]} as a pair: one for each source.")
    a, b = (
        _read(embeddings[at], index[at], known[at], **{k: v[at] for k, v in given.items()})
        for at in range(2)
    )
    if a.directions.shape[2] != b.directions.shape[2]:
        raise ValueError(
            f"The sources have widths {a.directions.shape[2]} and {b.directions.shape[2]}, but "
            "their cosines need one space. End both encoders in the same width."
        )
    return [a, b]


def _is_pair(value: Any) -> bool:
    return isinstance(value, Sequence) and len(value) == 2


def _read(embeddings: Any, index: Any, known: Known, labels: Any = None, **more: Any) -> Batch:
    views = _views(embeddings, "The embeddings", "width")
    rows, size = as_tensor(index, "index").to(views.device), known.z.shape[0]
    if rows.shape != (len(views),) or rows.is_floating_point() or rows.dtype == torch.bool:
        raise ValueError(
            f"index must hold a whole row number for each of the {len(views)} embeddings, "
            f"not {rows.dtype} of shape {tuple(rows.shape)}."
        )
    rows, given = rows.long(), {"directions": views, **_companions(views, **more)}
    usable = _usable(given)
    outside = (rows < 0) | (rows >= size)
    mislabelled = _mislabelled(labels, rows.clamp(0, size - 1), known)
    if (outside | mislabelled | ~usable).any():  # The step's one wait for a GPU.
        _refuse(rows, outside, mislabelled, known)
        warnings.warn(
            "PropagationLoss skips embeddings and logits that are not finite, and embeddings that "
            "are all zero.",
            stacklevel=1,
        )
        rows, given = rows[usable], {name: each[usable] for name, each in given.items()}
    for name in given.keys() & _DIRECTIONS:
        given[name] = given[name] / given[name].norm(dim=2, keepdim=True)
    if "teacher" in given:
        given["teacher"] = _mean_direction(given["teacher"])
    if "teacher_logits" in given:
        given["teacher_logits"] = given["teacher_logits"].detach().mean(dim=1)
    return Batch(rows=rows, **given)


def _views(value: Any, name: str, last: str) -> Tensor:
    if not isinstance(value, Tensor) or value.ndim not in (2, 3) or 0 in value.shape[1:]:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"{name} must be a [batch, {last}] or [batch, views, {last}] tensor, not {found}."
        )
    return as_float(value if value.ndim == 3 else value[:, None])


def _companions(views: Tensor, **more: Any) -> dict[str, Tensor]:
    """Return those of ``logits``, ``teacher`` and ``teacher_logits`` that are given."""
    found = {
        name: _views(value, name, "width" if name == "teacher" else "classes").to(views)
        for name, value in more.items()
        if value is not None
    }
    for name, each in found.items():
        like = views if name == "teacher" else found.get("logits", each)
        if (len(each), each.shape[2]) != (len(views), like.shape[2]):
            raise ValueError(
                f"{name} must have {len(views)} rows of {like.shape[2]}, for the same items as the "
                f"embeddings, not shape {tuple(more[name].shape)}."
            )
    return found


def _usable(given: dict[str, Tensor]) -> Tensor:
    lengths = {name: each.detach().norm(dim=2) for name, each in given.items()}
    # The logarithm of 0 is not finite either.
    sizes = [each.log() if name in _DIRECTIONS else each for name, each in lengths.items()]
    return torch.cat(sizes, dim=1).isfinite().all(dim=1)


def _mislabelled(labels: Any, rows: Tensor, known: Known) -> Tensor:
    """Mark the items that the batch and the constraints both label, and differently."""
    if labels is None:
        return torch.zeros_like(rows, dtype=torch.bool)
    if known.codes is None:
        raise ValueError(
            "labels are checked against constraints with one label an item. Omit them."
        )
    labels = labels if isinstance(labels, Tensor) else copy_labels(labels)
    if getattr(labels, "shape", (len(labels),)) != rows.shape:
        raise ValueError(f"labels must hold one label for each of the {len(rows)} embeddings.")
    codes = known.codes[rows.to(known.codes.device)].to(rows.device)
    if isinstance(labels, Tensor) and known.numbered:
        labels, expected = labels.to(rows.device), known.columns.to(rows.device)[codes]
        return (codes != UNLABELLED) & ~blanks(labels) & ~labels.isnan() & (labels != expected)
    pairs = zip(
        labels.tolist() if isinstance(labels, Tensor) else labels, codes.tolist(), strict=True
    )
    wrong = [code >= 0 and not is_blank(x) and x != known.classes[code] for x, code in pairs]
    return torch.tensor(wrong, dtype=torch.bool, device=rows.device)


def _refuse(rows: Tensor, outside: Tensor, mislabelled: Tensor, known: Known) -> None:
    advice = (
        "Give each item's row in the training set, and constraints over all of that set. After "
        "random_split or Subset, wrap the part in Indexed and take the labels of that part."
    )
    if (at := first_true(outside)) is not None:
        last = known.z.shape[0] - 1
        raise ValueError(
            f"index holds {int(rows[at])}, but the constraints' rows go from 0 to {last}. {advice}"
        )
    if (at := first_true(mislabelled)) is not None and known.codes is not None:
        label = known.classes[known.codes[int(rows[at])]]
        raise ValueError(
            f"Row {int(rows[at])} has the label {label!r} in the constraints, and another in "
            f"labels. {advice}"
        )
