"""Several sources of features with their labels and pairs, of which any may be a file."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchcp.data.pairs import Pairs, keep_links
from torchcp.io import read_labels, read_pairs
from torchcp.io.collection.items import Items
from torchcp.io.collection.listing import list_items
from torchcp.linalg.tensors import as_matrix
from torchcp.runtime.files import PathLike, is_path


class FeatureFiles(NamedTuple):
    """What the files hold, in the order of the first source that has ids."""

    sources: dict[str, Tensor]
    labels: Any
    ids: list[str]
    pairs: Pairs | None


def read_feature_files(
    sources: Mapping[str, Any],
    labels: Any,
    pairs: Sequence[PathLike],
    *,
    id_column: str | None,
    label_column: str | None,
) -> FeatureFiles:
    """Read the arguments of :class:`torchcp.data.TensorDataModule`, and match them by their ids."""
    beside = [*filter(is_path, [labels]), *pairs]
    listed: dict[str, Items] = {}
    for name, source in sources.items():
        if is_path(source):
            column = label_column if labels is None and not listed else None
            listed[name] = list_items(
                source,
                id_column=id_column,
                kind="features",
                label_column=column or "",
                beside=beside,
            )
        else:
            values = as_matrix(source, name)
            listed[name] = Items.of(None, len(values), vectors=values)
    first = next((each for each in listed.values() if each.named), next(iter(listed.values())))
    ordered = {name: _in_order(items, first, name) for name, items in listed.items()}
    if is_path(labels):
        labels = read_labels(labels, first.keys, id_column=id_column, label_column=label_column)
    elif labels is None:
        labels = list(first.labels) or None
    links = keep_links(read_pairs(pairs, first.keys), range(len(first))) if pairs else None
    return FeatureFiles(ordered, labels, first.ids, links)


def _in_order(items: Items, first: Items, name: str) -> Tensor:
    if not items.named:
        return items.vectors
    if odd := set(first.ids) ^ set(items.ids):
        raise ValueError(f"The id {min(odd)!r} is in only one of {name} and the other sources.")
    return items.vectors[first.places_in(items)]
