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
from torchcp.linalg.tensors import as_matrix, as_tensor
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
        groups: For images with several captions, each caption's row among the images, which are
            the shorter source. Each caption is then an item, and an image's captions stay in one
            split. ``labels`` and ``split`` are given for the images.
        split: ``"train"``, ``"val"`` or ``"test"`` for each item.
        test_fraction: Without ``split``, the share of the items held out for testing.
        **options: Those of :class:`BaseDataModule`.

    Example:
        >>> data = TensorDataModule(torch.eye(4), ["a", "a", "b", "b"], test_fraction=0.5)
        >>> data.setup()
        >>> data.splits["test"].labels, data.classes
        (tensor([0, 1]), ['a', 'b'])
    """

    _groups: Any = None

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
        groups: Any = None,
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
        if groups is not None and (pairs or any(each is not None for each in self._links)):
            raise ValueError("groups pairs the captions with their images; leave out the pairs.")
        self._groups, self._split = groups, split
        self.test_fraction = check_fraction("test_fraction", test_fraction)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._links = (*self._links, None, None)[:4]  # Release 0.1.0 had no weights.

    def _read(self) -> Contents:
        if self._groups is None:
            return self._read_rows(self._sources)
        groups = as_tensor(self._groups, "groups").cpu()
        if groups.ndim != 1 or groups.is_floating_point():
            raise ValueError(
                "groups must be whole numbers: for each caption, the row of its image."
            )
        read = {name: _features(name, x) for name, x in self._sources.items()}
        captions = {name: x for name, x in read.items() if len(x) == len(groups)}
        if len(captions) in (0, len(read)):
            sizes = {name: len(x) for name, x in read.items()}
            raise ValueError(
                f"groups has {len(groups)} entries, and the sources have {sizes} rows. It needs a "
                "source of captions with as many, and a source with each image once."
            )
        images = self._read_rows({n: x for n, x in self._sources.items() if n not in captions})
        if not torch.equal(groups.unique().long(), torch.arange(len(images.items))):
            raise ValueError(
                f"groups must name each of the rows 0 to {len(images.items) - 1}, and no other."
            )
        items = images.items.captioned(captions, groups := groups.long())
        items.sources = {name: items.sources[name] for name in read}
        test, val = (None if mask is None else mask[groups] for mask in (images.test, images.val))
        return Contents(items, images.classes, test, val)

    def _read_rows(self, sources: Mapping[str, Any]) -> Contents:
        labels, ids, pairs = self._labels, None, None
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
        if self._groups is None and len(sizes := {len(x) for x in sources.values()}) > 1:
            name = next(name for name, x in sources.items() if len(x) != len(ids))
            raise ValueError(
                f"{name} has {len(sources[name])} rows, but there are {len(ids)} items. If each of "
                f"{min(sizes)} images has several captions, say which by groups."
            )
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


def _features(name: str, source: Any) -> torch.Tensor:
    if is_path(source):
        from torchcp.io import read_features

        source = read_features(source).values
    return as_matrix(source, name).detach().float()
