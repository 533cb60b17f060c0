"""Labels of any kind, turned into class numbers that several sources share."""

from collections.abc import Hashable, Set
from typing import Any

import torch
from torch import Tensor

from torchcp.linalg.tensors import as_tensor, first_true

UNLABELLED = -1
# torch's losses skip this target, so it means unlabelled too.
IGNORE_INDEX = -100
_BLANKS = (None, UNLABELLED, IGNORE_INDEX, "", "-1", "-1.0", "-100", "-100.0", "nan", b"nan", b"")
_USE_A_MATRIX = "Give multi-labels as an [items, classes] matrix of 0 and 1."


def encode_labels(*sources: Any) -> tuple[list[Tensor], list[Hashable]]:
    """Number the classes from 0 in sorted order, the same way for every source.

    Single labels may be numbers or strings; -1, -100, ``None``, NaN and ``""`` mean unlabelled and
    come back as -1. Multi-labels are ``[n, classes]`` matrices of 0 and 1, or a set of classes for
    each item, and become booleans.

    Returns:
        One tensor per source, and the class that each number stands for.

    Example:
        >>> encode_labels(["dog", "cat", None], ["dog", "emu"])
        ([tensor([ 1,  0, -1]), tensor([1, 2])], ['cat', 'dog', 'emu'])
    """
    parts = [_read(source) for source in sources]
    matrices = [part for part in parts if isinstance(part, Tensor) and part.ndim == 2]
    if matrices:
        if len(matrices) < len(parts) or len({part.shape[1] for part in matrices}) > 1:
            raise ValueError("Multi-labels must be matrices with the same columns in every source.")
        return [_indicator(part) for part in matrices], list(range(matrices[0].shape[1]))
    tensors = [part for part in parts if isinstance(part, Tensor)]
    if len(tensors) == len(parts):
        return _number_tensors(tensors)
    return _number_objects([p.tolist() if isinstance(p, Tensor) else p for p in parts])


def copy_labels(source: Any) -> Tensor | list[Any]:
    """Return a user's labels as a tensor or a list of their own, unless they are measurements."""
    labels = _read(source)
    if not isinstance(labels, Tensor):
        return labels
    if labels.is_floating_point() and labels.ndim == 1:
        known = labels[~blanks(labels) & ~labels.isnan()]
        if (known % 1 != 0).any() and len(known.unique()) > 0.9 * len(known):
            raise ValueError(
                f"The labels are fractions such as {known[known % 1 != 0][0]:g}, and hardly any "
                "two are equal. Give classes, not scores: round or bin them first."
            )
    return labels.detach().clone()


def share_a_label(first: Tensor, second: Tensor) -> Tensor:
    """Tell for every item of ``first`` and of ``second``, both encoded, if they share a class."""
    if first.ndim == 2:
        return first.float() @ second.float().T > 0
    return (first[:, None] == second) & (first[:, None] != UNLABELLED)


def is_labelled(labels: Tensor) -> Tensor:
    """Tell which items of encoded labels have any."""
    return labels.any(dim=1) if labels.ndim == 2 else labels != UNLABELLED


def blanks(labels: Tensor) -> Tensor:
    """Mark the numbers that stand for unlabelled, among labels as a user gave them."""
    return (labels == UNLABELLED) | (labels == IGNORE_INDEX)


def _read(source: Any) -> Tensor | list[Any]:
    if not isinstance(source, Tensor):
        import numpy as np

        try:
            array = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
        except ValueError as error:
            raise ValueError(_USE_A_MATRIX) from error
        if array.dtype.kind not in "biuf" and array.ndim and array.size == len(array):
            return np.asarray(source, dtype=object).ravel().tolist()
        source = array
    source = as_tensor(source, "labels").to_dense()
    if source.ndim not in (1, 2):
        raise ValueError(f"Labels need one entry or row per item, not shape {tuple(source.shape)}.")
    return source[:, 0] if source.ndim == 2 and source.shape[1] == 1 else source


def _indicator(matrix: Tensor) -> Tensor:
    blank = blanks(matrix).all(dim=1)
    if (row := first_true(((matrix != 0) & (matrix != 1)).any(dim=1) & ~blank)) is not None:
        raise ValueError(f"Row {row} of the multi-label matrix holds values other than 0 and 1.")
    return matrix == 1


def _number_tensors(parts: list[Tensor]) -> tuple[list[Tensor], list[Hashable]]:
    joined = torch.cat([part.to(parts[0].device) for part in parts])
    joined = joined.double() if joined.is_floating_point() else joined.long()
    known = ~blanks(joined) & ~joined.isnan()
    classes, numbers = joined[known].unique(return_inverse=True)
    codes = torch.full_like(joined, UNLABELLED, dtype=torch.long).masked_scatter_(known, numbers)
    return list(codes.split([len(part) for part in parts])), classes.tolist()


def _number_objects(parts: list[list[Any]]) -> tuple[list[Tensor], list[Hashable]]:
    if any(isinstance(label, Set) for part in parts for label in part):
        return _number_sets(parts)
    if not all(isinstance(label, Hashable) for part in parts for label in part):
        raise ValueError(_USE_A_MATRIX)
    found = {label for part in parts for label in part if not is_blank(label)}
    classes = sorted(found, key=lambda label: (isinstance(label, str), label))
    number = {label: code for code, label in enumerate(classes)}
    codes = [[number.get(label, UNLABELLED) for label in part] for part in parts]
    return [torch.tensor(part, dtype=torch.long, device="cpu") for part in codes], classes


def _number_sets(parts: list[list[Any]]) -> tuple[list[Tensor], list[Hashable]]:
    sets = [[each if isinstance(each, Set) else [each] for each in part] for part in parts]
    found = {label for part in sets for each in part for label in each if not is_blank(label)}
    # Columns that a file only numbers keep their order.
    classes = sorted(found, key=lambda x: (str(x).zfill(20 * str(x).isdecimal()), repr(x)))
    number = {label: code for code, label in enumerate(classes)}
    matrices = []
    for part in sets:
        ones = [(row, number[x]) for row, each in enumerate(part) for x in each if x in number]
        at = torch.tensor(ones, dtype=torch.long, device="cpu").view(-1, 2).unbind(dim=1)
        matrices.append(torch.zeros(len(part), len(classes), dtype=torch.bool, device="cpu"))
        matrices[-1][at] = True
    return matrices, classes


def is_blank(label: Any) -> bool:
    """Tell whether a label means unlabelled, also once NumPy has turned it into a string."""
    try:
        return label in _BLANKS or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True
