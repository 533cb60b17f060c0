"""The arguments of ``CrossModalRetriever.fit``, checked and brought to one form."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.constraints.labels import UNLABELLED, encode_labels, is_labelled
from torchcp.constraints.pairs import read_pairs
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_matrix, first_true
from torchcp.runtime.memory import blocks, require_memory
from torchcp.runtime.randomness import make_generator, shuffled

# Z between two sources, which are named in the order of the fit: > 0 for a must-link.
Links = dict[tuple[str, str], SparseMatrix]

# More classes than this, with a handful of items each, are identities and not categories.
_MANY_CLASSES = 256


def read_sources(sources: Any, argument: str) -> dict[str, Tensor]:
    """Return each named source as a finite matrix."""
    if not isinstance(sources, Mapping) or not sources:
        raise ValueError(
            f"{argument} must map names of sources to their features, as in {{'text': features}}."
        )
    if wrong := [name for name in sources if not isinstance(name, str)]:
        raise ValueError(f"The name of a source must be a string, not {wrong[0]!r}.")
    return {name: as_matrix(x, f"source {name!r}").detach() for name, x in sources.items()}


@dataclass(frozen=True, eq=False)
class Supervision:
    """Sources, and what is known of their items.

    Attributes:
        targets: ``[items, classes]`` in [0, 1], with rows of 0 for the unlabelled. Empty for pairs.
    """

    features: dict[str, Tensor]
    links: Links
    targets: dict[str, Tensor]
    classes: list[Hashable]
    multilabel: bool = False

    @classmethod
    def read(
        cls,
        features: dict[str, Tensor],
        labels: Any,
        must_link: Any,
        cannot_link: Any,
        generator: torch.Generator,
        *,
        paired: bool = True,
    ) -> Self:
        sizes = {name: len(x) for name, x in features.items()}
        if len(sizes) < 2 or min(sizes.values()) < 2:
            raise ValueError(f"fit needs two or more sources of two or more items, not {sizes}.")
        by_row = labels is not None and not isinstance(labels, Mapping)
        if by_row and not paired:
            raise ValueError(
                "With paired=False, give labels per source, as in {'text': ..., 'image': ...}."
            )
        if paired and must_link is None and not isinstance(labels, Mapping):
            must_link = _row_by_row(sizes)
        links = read_links(must_link, cannot_link, sizes)
        like = next(iter(features.values()))
        links = {pair: z.to(like.device, like.dtype) for pair, z in links.items()}
        given = cls(features, links, {}, [])
        if labels is not None:
            given = given._labelled(labels, generator)
        for name in features:
            given = given._without_copies(name)
        return given

    @property
    def is_tied(self) -> bool:
        """Whether there is any pair or label to fit on."""
        return bool(self.links or self.targets)

    @property
    def memberships(self) -> dict[str, Tensor]:
        """The targets as ``[items, classes]`` masks."""
        return {name: targets > 0.5 for name, targets in self.targets.items()}

    def must_links(self, a: str, b: str) -> tuple[Tensor, Tensor]:
        """Return the rows in ``a`` and in ``b`` of the must-links between two linked sources."""
        z = self.links[a, b] if (a, b) in self.links else self.links[b, a].T
        z = z.where(z.values > 0)
        return z.row, z.col

    def partners(self, name: str) -> dict[str, Tensor]:
        """Return a partner for each item, from the sources in which every item has one."""
        found = {}
        for other in (b if a == name else a for a, b in self.links if name in (a, b)):
            row, col = self.must_links(name, other)
            none = row.new_full((len(self.features[name]),), -1)
            found[other] = none.scatter_reduce(0, row, col, "amax")
        return {other: rows for other, rows in found.items() if rows.min() >= 0}

    def _labelled(self, labels: Any, generator: torch.Generator) -> Self:
        codes, classes = _read_labels(labels, self.features)
        multilabel = next(iter(codes.values())).ndim == 2
        most = max(int(is_labelled(each).sum()) for each in codes.values())
        if not most:
            raise ValueError("labels marks every item as unlabelled. Leave it out to fit on pairs.")
        if not multilabel and len(classes) > max(_MANY_CLASSES, most / 8):
            return replace(self, links=_link_classmates(codes, self.links, generator))
        targets = {}
        for name, x in self.features.items():
            require_memory(
                16 * len(x) * len(classes) * x.itemsize,
                x.device,
                what=f"Spreading {len(classes):,} classes over {len(x):,} items",
                remedy="Give pairs as must_link instead of labels.",
            )
            every = torch.arange(len(classes), device=x.device)
            targets[name] = (codes[name] if multilabel else codes[name][:, None] == every).to(x)
        return replace(self, targets=targets, classes=classes, multilabel=multilabel)

    def unreached(self) -> list[str]:
        """Return the sources that neither labels nor pairs tie to the others."""
        labelled = {name for name, targets in self.targets.items() if targets.any()}
        reached = set(labelled or [next(iter(self.features))])
        for _ in self.features:
            reached |= {name for pair in self.links if reached & set(pair) for name in pair}
        return [name for name in self.features if name not in reached]

    def check_reach(self) -> None:
        """Raise if there is such a source."""
        if apart := self.unreached():
            tied = min(self.features.keys() - apart)
            raise ValueError(
                f"Nothing ties source {apart[0]!r} to {tied!r}. Give it labels or pairs."
            )

    def _without_copies(self, name: str) -> Self:
        """Merge identical items, such as an image repeated for each of its captions.

        A copy in another fold would make memorising look like the best setting.
        """
        features = self.features[name]
        distinct, item = _fingerprints(features).unique(return_inverse=True)
        # A source of few distinct rows is categorical, and new items will repeat them too.
        if not max(len(item) / 20, 50) <= len(distinct) < len(item):
            return self
        rows = torch.arange(len(item), device=item.device)
        first = torch.zeros_like(distinct).scatter_reduce(0, item, rows, "amin", include_self=False)
        links, targets = dict(self.links), dict(self.targets)
        for pair, z in self.links.items():
            if name in pair:
                z = z if name == pair[0] else z.T
                z = z.from_entries(item[z.row], z.col, z.values, (len(first), z.shape[1]))
                links[pair] = _signs(z if name == pair[0] else z.T)
        if targets:
            known = targets[name].any(dim=1).to(features)
            count = known.new_zeros(len(first)).index_add_(0, item, known).clamp(min=1)
            total = torch.zeros_like(targets[name][first]).index_add_(0, item, targets[name])
            targets[name] = total / count[:, None]
        merged = self.features | {name: features[first]}
        return replace(self, features=merged, links=links, targets=targets)


def _fingerprints(features: Tensor) -> Tensor:
    """Hash each row's bits; ``unique(dim=0)`` would take minutes on a large source."""
    bits = features.contiguous().view(torch.int32)
    factors = torch.randint(1 << 62, bits.shape[1:], generator=make_generator(0), device="cpu")
    factors = factors.to(bits.device)
    parts = blocks(len(bits), bits.shape[1], bits.device)
    return torch.cat([(bits[rows] * factors).sum(dim=1) for rows in parts])


def _row_by_row(sizes: dict[str, int]) -> dict[tuple[str, str], Tensor]:
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The sources differ in size ({sizes}), so row i cannot go with row i. Give labels "
            "per source, as in labels={'text': ..., 'image': ...}, or pairs as must_link, "
            "or paired=False for unrelated rows in one space."
        )
    rows = torch.arange(max(sizes.values()), device="cpu")
    return dict.fromkeys(combinations(sizes, 2), torch.stack([rows, rows], dim=1))


def read_links(must_link: Any, cannot_link: Any, sizes: dict[str, int]) -> Links:
    """Return Z between every two sources that have any pair."""
    must = _by_sources(must_link, "must_link", list(sizes))
    cannot = _by_sources(cannot_link, "cannot_link", list(sizes))
    links = {}
    for a, b in combinations(sizes, 2):
        parts = [
            read_pairs(must.get(key), cannot.get(key), None, None, (sizes[key[0]], sizes[key[1]]))
            for key in ((a, b), (b, a))
        ]
        forward, backward = parts[0].to("cpu"), parts[1].to("cpu").T
        z = forward + backward
        if (e := first_true(z.values == 0)) is not None:
            pair = f"({int(z.row[e])}, {int(z.col[e])}) of {a!r} and {b!r}"
            raise ValueError(f"The pair {pair} is both a must-link and a cannot-link.")
        if len(z.values):
            links[a, b] = _signs(z)
    return links


def _by_sources(pairs: Any, argument: str, names: list[str]) -> Mapping[Any, Any]:
    if pairs is None:
        return {}
    if not isinstance(pairs, Mapping):
        if len(names) == 2:
            return {tuple(names): pairs}
        raise ValueError(
            f"With {len(names)} sources, {argument} must say which two it joins, as in "
            f"{{{tuple(names[:2])}: pairs}}."
        )
    for key in pairs:
        if not (isinstance(key, tuple) and len(key) == len(set(key) & set(names)) == 2):
            raise ValueError(f"{argument} has the key {key!r}; give two different ones of {names}.")
    return pairs


def _read_labels(
    labels: Any, features: dict[str, Tensor]
) -> tuple[dict[str, Tensor], list[Hashable]]:
    labels = labels if isinstance(labels, Mapping) else dict.fromkeys(features, labels)
    if unknown := [name for name in labels if name not in features]:
        raise ValueError(f"labels names {unknown[0]!r}, but the sources are {list(features)}.")
    if not (labels := {name: each for name, each in labels.items() if each is not None}):
        raise ValueError("labels holds no source's labels. Leave it out to fit on pairs.")
    encoded, classes = encode_labels(*labels.values())
    codes = dict(zip(labels, encoded, strict=True))
    blank = False if encoded[0].ndim == 2 else UNLABELLED
    for name, x in features.items():
        if name not in codes:
            codes[name] = encoded[0].new_full((len(x), *encoded[0].shape[1:]), blank)
        if len(codes[name]) != len(x):
            raise ValueError(f"Source {name!r} has {len(x)} items, but {len(codes[name])} labels.")
    return {name: codes[name].to(x.device) for name, x in features.items()}, classes


def _link_classmates(codes: dict[str, Tensor], links: Links, generator: torch.Generator) -> Links:
    """Add a must-link from every labelled item to one of its class in each other source."""
    links = dict(links)
    for a, b in combinations(codes, 2):
        rows, their_cols = _classmates(codes[a], codes[b], generator)
        cols, their_rows = _classmates(codes[b], codes[a], generator)
        row, col = torch.cat([rows, their_rows]), torch.cat([their_cols, cols])
        ones = torch.ones(len(row), device=row.device)
        z = SparseMatrix.from_entries(row, col, ones, (len(codes[a]), len(codes[b])))
        if len(row):
            links[a, b] = _signs(z + links[a, b] if (a, b) in links else z)
    return links


def _classmates(own: Tensor, other: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    ordered, order = other.sort(stable=True)
    start = torch.searchsorted(ordered, own)
    count = torch.searchsorted(ordered, own, right=True) - start
    (items,) = ((count > 0) & is_labelled(own)).nonzero(as_tuple=True)
    return items, order[start[items] + shuffled(len(items), generator, own.device) % count[items]]


def _signs(z: SparseMatrix) -> SparseMatrix:
    return z.with_values(z.values.sign())
