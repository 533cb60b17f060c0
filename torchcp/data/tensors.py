"""A user's own features."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchcp.constraints.labels import encode_labels
from torchcp.constraints.pairs import read_pairs
from torchcp.data.base import BaseDataModule, Contents, check_fraction, pair_files
from torchcp.data.pairs import Pairs
from torchcp.data.split import Split, named_splits
from torchcp.linalg.tensors import as_matrix
from torchcp.runtime.files import is_path


class TensorDataModule(BaseDataModule):
    """Features that you already have, row for row.

    Args:
        sources: For each source's name, an [n, D] array or a file of features. One alone is named
            ``features``. Files that have ids are matched by them.
        labels: One label per item, as for :meth:`torchcp.Constraints.from_labels`, or a file.
        pairs: A table of must-links and cannot-links, or several, in place of the next four.
        must_link: [m, 2] row numbers. Paired items are never held out.
        cannot_link: Likewise.
        must_link_weight: One number in [0, 1], or one for each must-link.
        cannot_link_weight: Likewise.
        id_column: The column of the tables that names the items; guessed unless given.
        label_column: The column of the classes, in ``labels`` or else in the first source.
        split: ``"train"``, ``"val"`` or ``"test"`` for each item.
        test_fraction: Without ``split``, the share of the items held out for testing.
        **options: Those of :class:`BaseDataModule`.

    Example:
        >>> data = TensorDataModule(torch.eye(4), ["a", "a", "b", "b"], test_fraction=0.5)
        >>> data.setup()
        >>> data.splits["test"].labels, data.classes
        (tensor([0, 1]), ['a', 'b'])
    """

    def __init__(
        self,
        sources: Any,
        labels: Any = None,
        *,
        pairs: str | Path | Sequence[str | Path] | None = None,
        must_link: Any = None,
        cannot_link: Any = None,
        must_link_weight: Any = None,
        cannot_link_weight: Any = None,
        id_column: str | None = None,
        label_column: str | None = None,
        split: Any = None,
        test_fraction: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._sources = sources if isinstance(sources, Mapping) else {"features": sources}
        if not self._sources:
            raise ValueError("sources is empty; give at least one array of features.")
        self._labels = labels
        self._pair_files = pair_files(pairs)
        self._links = (must_link, cannot_link, must_link_weight, cannot_link_weight)
        if pairs and any(each is not None for each in self._links):
            raise ValueError("Give either the file pairs, or must_link and cannot_link.")
        if label_column and not (labels is None or is_path(labels)):
            raise ValueError("Give either labels as values, or label_column.")
        if (id_column or label_column) and not any(map(is_path, [labels, *self._sources.values()])):
            raise ValueError("id_column and label_column are for tables, and none is given.")
        self.id_column, self.label_column = id_column, label_column
        self._split = split
        self.test_fraction = check_fraction("test_fraction", test_fraction)

    def _read(self) -> Contents:
        sources, labels, ids, pairs = self._sources, self._labels, None, None
        if self._pair_files or any(map(is_path, [labels, *sources.values()])):
            from torchcp.io.collection.feature_files import read_feature_files

            columns = {"id_column": self.id_column, "label_column": self.label_column}
            sources, labels, ids, pairs = read_feature_files(
                sources, labels, self._pair_files, **columns
            )
        # float32 is what a model's weights are, and tables are read as float64.
        sources = {name: as_matrix(x, name).detach().float() for name, x in sources.items()}
        ids = ids or [str(row) for row in range(len(next(iter(sources.values()))))]
        (labels,), classes = encode_labels([None] * len(ids) if labels is None else labels)
        items = Split(sources, labels.cpu(), ids)
        held = {} if self._split is None else named_splits(list(self._split), len(ids))
        pairs = pairs or self._given_pairs(len(ids))
        return Contents(items, classes, held.get("test"), held.get("val"), pairs)

    def _given_pairs(self, n_items: int) -> Pairs | None:
        if all(each is None for each in self._links):
            return None
        found = read_pairs(*self._links, n_items)
        both = torch.stack([found.row, found.col], dim=1).numpy(force=True)
        signed = found.values.numpy(force=True)
        must, cannot = signed > 0, signed < 0
        return Pairs(both[must], both[cannot], signed[must], -signed[cannot])
