"""A data set whose samples say which row they are."""

from collections.abc import Mapping, Sized
from typing import Any

from torch.utils.data import Dataset, IterableDataset


class Indexed(Dataset[Any]):
    """Give each sample its row number, as :class:`torchcp.PropagationLoss` needs.

    The number comes last in a tuple, or as ``"index"`` in a dict. Wrap the very data set that the
    constraints are over: after ``random_split`` or ``Subset``, rows have other numbers.

    Args:
        dataset: A map-style data set.

    Example:
        >>> Indexed([("a cat", 1), ("a bus", 0)])[1]
        ('a bus', 0, 1)
        >>> Indexed([{"text": "a cat"}])[0]
        {'text': 'a cat', 'index': 0}
    """

    def __init__(self, dataset: Any) -> None:
        if isinstance(dataset, IterableDataset) or not (
            isinstance(dataset, Sized) and hasattr(dataset, "__getitem__")
        ):
            raise ValueError(
                f"Row numbers need a data set with a length and indexing, which "
                f"{type(dataset).__name__} is not."
            )
        self.dataset: Any = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        row = range(len(self))[index]
        sample = self.dataset[row]
        if isinstance(sample, Mapping):
            return {**sample, "index": row}
        return (*sample, row) if isinstance(sample, tuple | list) else (sample, row)
