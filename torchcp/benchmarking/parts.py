"""A benchmark's parts, and what a method is shown of them."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.constraints.labels import UNLABELLED, is_labelled
from torchcp.data.split import Split, first_of_each, hold_out
from torchcp.linalg.components import connected_components
from torchcp.retrieval.shared_space import share_a_space
from torchcp.retrieval.supervision import read_links
from torchcp.runtime.files import is_path

Sources = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Problem:
    """What a method receives. It holds no label or pair of a test item.

    Attributes:
        train: Each of the two sources' ``[items, dim]`` training features, by name.
        labels: Each source's classes, numbered from 0 with -1 for unlabelled, or as an
            ``[items, classes]`` mask. ``None`` if no training item has any.
        pairs: ``[pairs, 2]`` training rows of the first and the second source that go together.
        queries: Each source's test features.
        gallery: What the other source's queries search. Without a database, that is ``queries``.
        seed: The seed of this run.
        shared_space: Whether the sources' own cosines find each other.
        class_features: The names of the classes, embedded, if there are any.
    """

    train: Sources
    labels: Sources | None
    pairs: Tensor
    queries: Sources
    gallery: Sources
    seed: int
    shared_space: bool
    class_features: Any = None
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    def copy(self) -> Self:
        """Return a problem that a method may change in place."""
        return deepcopy(replace(self, cache={}))


@dataclass(frozen=True, eq=False)
class Part:
    """Two sources' features, their encoded labels, and the ``[pairs, 2]`` rows of partners."""

    features: Sources
    labels: Sources
    pairs: Tensor

    @classmethod
    def of_split(cls, split: Split) -> Self:
        """Take each image once, however many captions it has."""
        if len(split.sources) != 2 or not all(map(torch.is_tensor, split.sources.values())):
            raise ValueError(
                f"A benchmark needs the features of two sources, not {list(split.sources)}, and "
                "no raw items."
            )
        every = torch.arange(len(split))
        once = (every, every) if split.groups is None else first_of_each(split.groups)
        rows = {name: once if name in split.repeated else (every, every) for name in split.sources}
        return cls(
            {
                name: x[rows[name][0]] if name in split.repeated else x
                for name, x in split.sources.items()
            },
            {name: split.labels[kept] for name, (kept, _) in rows.items()},
            torch.stack([places for _, places in rows.values()], dim=1),
        )

    @property
    def is_labelled(self) -> bool:
        """Whether any item has a class."""
        return any(is_labelled(each).any() for each in self.labels.values())

    @property
    def has_captions(self) -> bool:
        """Whether any item has several partners."""
        return len(self.pairs) > min(len(ends.unique()) for ends in self.pairs.T)

    @property
    def partners(self) -> Sources:
        """A number for each item, which it shares with its partners."""
        return dict(zip(self.features, groups_of(self.features, self.pairs), strict=True))

    def some_labels(self, share: float, seed: int) -> Sources | None:
        """Return the labels of a ``share`` of each class. Partners keep or lose theirs together."""
        if not share or not self.is_labelled:
            return None
        if share == 1:
            return self.labels
        labels, groups = (torch.cat(list(x.values())) for x in (self.labels, self.partners))
        kept = hold_out(labels, is_labelled(labels), share, seed, groups)
        shown = labels & kept[:, None] if labels.ndim == 2 else labels.where(kept, UNLABELLED)
        if not kept.any():
            raise ValueError(f"A share of {share} of the labels is none of them. Raise it.")
        return dict(
            zip(self.labels, shown.split(list(map(len, self.labels.values()))), strict=True)
        )


@dataclass(frozen=True, eq=False)
class Parts:
    """Training items, test queries, and what those search if it is not each other."""

    train: Part
    test: Part
    gallery: Part | None = None
    shared_space: bool | None = None

    @classmethod
    def read(cls, data: Any) -> Self:
        """Take what :func:`torchcp.benchmark` takes as ``data``."""
        if isinstance(data, cls):
            return data
        from torchcp import data as modules  # Loads Lightning.

        if isinstance(data, str) and data in ("wikipedia", "pascal"):
            is_paper = data == "wikipedia"
            data = (
                modules.WikipediaDataModule() if is_paper else modules.PascalSentencesDataModule()
            )
        elif is_path(data) or isinstance(data, Mapping):
            data = modules.MatFileDataModule(data)
        elif not hasattr(data, "splits"):
            raise ValueError(
                "data must be 'wikipedia', 'pascal', a file, a mapping of arrays such as I_tr, or "
                f"a DataModule of torchcp.data, not {type(data).__name__}."
            )
        data.prepare_data()
        data.setup()
        if not len(data.splits["test"]):
            raise ValueError("The DataModule has no test items. Give it split or test_fraction.")
        train, test, gallery = map(data.splits.get, ("train", "test", "gallery"))
        return cls(Part.of_split(train), Part.of_split(test), gallery and Part.of_split(gallery))

    @property
    def ways(self) -> dict[str, tuple[str, str]]:
        """The source of the queries and that of the gallery, under names as ``image_to_text``."""
        a, b = self.train.features
        return {f"{a}_to_{b}": (a, b), f"{b}_to_{a}": (b, a)}

    def problem(self, seed: int, labelled: float = 1.0, class_features: Any = None) -> Problem:
        """Return what a method is shown, with a share of the training labels."""
        train, labels = self.train, self.train.some_labels(labelled, seed)
        links = read_links(train.pairs, None, {name: len(x) for name, x in train.features.items()})
        shared = share_a_space(train.features, links, labels or {}, self.shared_space)
        tests = self.test.features, (self.gallery or self.test).features
        return Problem(train.features, labels, train.pairs, *tests, seed, shared, class_features)


def groups_of(features: Sources, pairs: Tensor) -> tuple[Tensor, ...]:
    """Number the items of two sources so that partners, and only they, share a number."""
    sizes = [len(x) for x in features.values()]
    return connected_components(pairs[:, 0], pairs[:, 1] + sizes[0], sum(sizes)).split(sizes)
