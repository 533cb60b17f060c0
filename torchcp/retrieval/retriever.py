"""Retrieval across sources, for items that were not there at fit time."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.linalg.lazy import TopK
from torchcp.linalg.tensors import full_precision
from torchcp.retrieval.feedback import ranking
from torchcp.retrieval.from_labels import fit_labels
from torchcp.retrieval.from_names import with_names
from torchcp.retrieval.from_pairs import fit_pairs
from torchcp.retrieval.hubs import BANK, Hubs
from torchcp.retrieval.open_set import with_other_class
from torchcp.retrieval.readout import Readout
from torchcp.retrieval.shared_space import (
    CLASS_WEIGHT,
    SharedSpace,
    check_option,
    evenly,
    mean_direction,
    share_a_space,
)
from torchcp.retrieval.source import Fitted, SourceModel
from torchcp.retrieval.supervision import Supervision, read_sources
from torchcp.runtime.devices import Device, choose_device
from torchcp.runtime.errors import check_count
from torchcp.runtime.files import PathLike
from torchcp.runtime.memory import require_memory
from torchcp.runtime.randomness import make_generator
from torchcp.runtime.storage import Format, under_prefix, with_prefix

_FORMAT = Format("torchcp.retriever", version=4)
_OPTIONS = ("width", "regression", "shared_space", "random_state")
_FITTED = {"_widths", "_models", "_readout", "_shared", "_hubs", "_classes", "_others"}
# Beside class probabilities, the length of the pairs' embedding for an item of a labelled class.
# For an item of another class it is 1.
_LIKENESS = 0.3


class CrossModalRetriever:
    """Search one kind of item with another, after fitting on labels or pairs.

    Constraints are propagated over each source's neighbour graph (MSCP), and a new item takes
    the mean of its neighbours, blended with a kernel regression. Each source's metric, graph and
    blend are chosen on folds of the training items. The sources need not share a feature space.
    Where they do, as CLIP's images and texts, their own cosine is the starting point: the fit
    lowers hubs, and adds what held-out items support.

    Args:
        width: The most coordinates in an embedding fitted on pairs. Labels give one per class,
            and these as well if the unlabelled items show further classes.
        regression: Whether to blend in the regression; without it, the graph alone decides.
        shared_space: Whether the sources share a space. Unless given, they do if plain cosines
            find the partners or classmates of the fit.
        random_state: The seed of the folds and samples.
        device: Where to compute and keep the model; that of the first source unless given.

    Example:
        >>> text = torch.tensor([[0.0, 1.0], [0.1, 0.9], [1.0, 0.0], [0.9, 0.1]])
        >>> image = torch.tensor([[5.0], [6.0], [-5.0], [-6.0]])
        >>> labels = ["cat", "cat", "dog", "dog"]
        >>> retriever = CrossModalRetriever().fit({"text": text, "image": image}, labels=labels)
        >>> retriever.search({"text": [[0.8, 0.0]]}, {"image": [[5.5], [-5.5]]}, k=1).indices
        tensor([[1]])
    """

    # A fit on the pairs alone, for items of no labelled class.
    _others: "CrossModalRetriever | None" = None

    def __init__(
        self,
        *,
        width: int = 64,
        regression: bool = True,
        shared_space: bool | None = None,
        random_state: int = 0,
        device: Device = None,
    ) -> None:
        check_count("width", width)
        if not hasattr(random_state, "__index__"):
            raise ValueError(f"random_state={random_state!r} must be a whole number.")
        self.shared_space = check_option(shared_space)
        self.width, self.regression = int(width), bool(regression)
        self.random_state, self.device = int(random_state), device
        self._widths: dict[str, int] = {}
        self._models: dict[str, SourceModel] = {}
        self._shared: SharedSpace | None = None
        self._hubs: Hubs | None = None

    @torch.no_grad()
    @full_precision
    def fit(
        self,
        sources: Mapping[str, Any],
        labels: Any = None,
        *,
        must_link: Any = None,
        cannot_link: Any = None,
        paired: bool = True,
        class_features: Any = None,
        class_names: Any = None,
    ) -> Self:
        """Fit on two or more named sources.

        Row i of every source goes with row i of the others, unless ``must_link`` is given or the
        labels are given per source. Pairs carry labels to the items that have none.

        Args:
            sources: Each source's ``[items, dim]`` features, by name.
            labels: Numbers or strings, with -1 or ``None`` for unlabelled, or an
                ``[items, classes]`` matrix of 0 and 1; or a mapping with such labels per source.
            must_link: ``[pairs, 2]`` rows of the first and the second source that go together, or
                a mapping such as ``{("text", "image"): pairs}``.
            cannot_link: The same for rows that do not.
            paired: ``False`` says that the rows are unrelated. Without labels or pairs, the sources
                must then share a space, and each serves as typical queries of the others, by which
                hubs are lowered.
            class_features: ``[classes, dim]`` names of the classes, embedded in the sources' shared
                space, in place of labels or beside them. In separate spaces, a mapping such as
                ``{"text": features}`` says whose space they are in.
            class_names: What to call those classes; unless given, their row numbers.
        """
        features = read_sources(sources, "sources")
        device = choose_device(self.device, next(iter(features.values())))
        dtype = reduce(torch.promote_types, (x.dtype for x in features.values()))
        features = {name: x.to(device, dtype) for name, x in features.items()}
        generator = make_generator(self.random_state)
        given = Supervision.read(features, labels, must_link, cannot_link, generator, paired=paired)
        # Unrelated rows without any guidance can only be meant to share a space.
        guided = paired or given.is_tied or isinstance(class_features, Mapping)
        said = self.shared_space if guided else self.shared_space is not False
        shared = share_a_space(given.features, given.links, given.memberships, said)
        if class_features is not None:
            if not shared and not isinstance(class_features, Mapping):
                raise ValueError(
                    "The sources share no space, so say whose space the names are in, as in "
                    "class_features={'text': ...}. If they do share one, pass shared_space=True."
                )
            given = with_names(given, class_features, class_names)
        elif class_names is not None:
            raise ValueError("class_names needs class_features: the names, embedded.")
        if paired or given.is_tied:
            given.check_reach()
        elif not shared:
            raise ValueError("Unpaired sources in separate spaces need labels or must_link.")
        return self._fit(given, generator, shared=shared)

    def _fit(self, given: Supervision, generator: torch.Generator, *, shared: bool) -> Self:
        self._others, width = None, self.width
        # Lowering hubs takes a coordinate for each source, which a narrow embedding cannot spare.
        lowers = not (shared or given.targets) and width >= 4 * len(given.features)
        if given.targets:
            fitted = self._fit_labels(given, generator, shared=shared)
        elif given.links:
            width -= len(given.features) * lowers
            fitted = fit_pairs(given, self.regression, width, generator, shared=shared)
        else:
            nothing = next(iter(given.features.values())).new_empty(0)
            fitted = Fitted({}, Readout("pairs", nothing), SharedSpace.of(given.features.values()))
        self._models, self._readout, self._shared = fitted
        self._hubs = Hubs.fit(given, self._shared) if self._shared else None
        if lowers:
            samples = {n: x[evenly(len(x), x.device, BANK)] for n, x in given.features.items()}
            embedded = {n: self._fitted_coordinates({n: x}) for n, x in samples.items()}
            self._hubs = Hubs.of_fitted(
                embedded, next(iter(self._models.values())).settings["share"]
            )
        self._classes = given.classes
        self._widths = {name: x.shape[1] for name, x in given.features.items()}
        return self

    def _fit_labels(
        self, given: Supervision, generator: torch.Generator, *, shared: bool
    ) -> Fitted:
        """Fit on the labels. Items of other classes keep the order that they have without any."""
        pairs = replace(given, targets={}, classes=[])
        # Among multi-labels, a row of zeros is as often an item to which no label applies.
        is_open = not given.multilabel and (shared or not pairs.unreached())
        wider = is_open and with_other_class(given, make_generator(self.random_state))
        fitted = fit_labels(wider or given, self.regression, generator, shared=shared)
        if wider and fitted.shared:
            # Held-out labels would favour a weight under which the cosine no longer counts.
            return fitted._replace(shared=replace(fitted.shared, weight=2 * CLASS_WEIGHT))
        if wider:
            others = type(self)(**{key: getattr(self, key) for key in _OPTIONS}, device=self.device)
            self._others = others._fit(pairs, make_generator(self.random_state), shared=False)
        return fitted

    @property
    def cosine_share_(self) -> float:
        """The part of a score that is the sources' own cosine; 0 unless they share a space."""
        self._check_fitted()
        return 1 - self._shared.share if self._shared else 0.0

    @property
    def settings_(self) -> dict[str, dict[str, Any]]:
        """What the folds chose, for each source by name."""
        self._check_fitted()
        return {name: dict(model.settings) for name, model in self._models.items()}

    @property
    def classes_(self) -> list[Hashable]:
        """The class of each first coordinate of an embedding; empty after a fit on pairs."""
        self._check_fitted()
        return list(self._classes)

    @torch.no_grad()
    @full_precision
    def embed(self, items: Mapping[str, Any]) -> Tensor:
        """Return ``[items, width]`` vectors whose inner products are the similarities.

        Queries and galleries are embedded alike. With several sources, row i of each describes
        item i, and their evidence is combined. In a shared space, the item's own direction follows
        the fitted coordinates, and then one coordinate for each source if hubs are lowered.
        """
        features = self._read(items)
        fitted = self._fitted_coordinates(features)
        if self._others:
            length = _LIKENESS + (1 - _LIKENESS) * fitted[:, -1:]
            return torch.cat([fitted[:, :-1], length * self._others.embed(features)], dim=1)
        if not self._shared:
            return self._hubs.joined(fitted, features) if self._hubs else fitted
        own = mean_direction(x.to(fitted) for x in features.values())
        hubs = [self._hubs.coordinates(own, features)] if self._hubs else []
        return self._shared.joined(fitted, own, *hubs)

    def _read(self, items: Mapping[str, Any]) -> dict[str, Tensor]:
        self._check_fitted()
        features = read_sources(items, "The items")
        for name, x in features.items():
            if name not in self._widths:
                raise ValueError(f"There is no source {name!r}; the fit had {list(self._widths)}.")
            if x.shape[1] != self._widths[name]:
                raise ValueError(
                    f"Source {name!r} was fitted with {self._widths[name]} features, and these "
                    f"items have {x.shape[1]}. Embed both with the same encoder."
                )
        if len({len(x) for x in features.values()}) > 1:
            sizes = {name: len(x) for name, x in features.items()}
            raise ValueError(f"Combined sources need one row per item each, not {sizes}.")
        return features

    def _fitted_coordinates(self, features: dict[str, Tensor]) -> Tensor:
        if not self._models:
            return self._readout.prior.new_empty(len(next(iter(features.values()))), 0)
        evidence = (self._models[name].evidence(x, self._readout) for name, x in features.items())
        return self._readout.embedding(reduce(torch.add, evidence))

    def similarity(
        self,
        query: Mapping[str, Any],
        gallery: Mapping[str, Any],
        *,
        must_link: Any = None,
        cannot_link: Any = None,
    ) -> Tensor:
        """Return the dense ``[queries, gallery]`` scores, given what :meth:`search` takes."""
        scores = ranking(self.embed(query), self.embed(gallery), must_link, cannot_link)
        height, width = scores.shape
        require_memory(
            height * width * scores.dtype.itemsize,
            scores.device,
            what=f"A dense {height:,} × {width:,} similarity",
            remedy="Use search(query, gallery, k) for the topk, or a block of queries at a time.",
        )
        return scores.to_dense()

    def search(
        self,
        query: Mapping[str, Any],
        gallery: Mapping[str, Any],
        k: int = 10,
        *,
        must_link: Any = None,
        cannot_link: Any = None,
    ) -> TopK:
        """Return each query's ``k`` best scores and their gallery rows, in bounded memory.

        Args:
            query: ``[queries, dim]`` features, under the name of their source.
            gallery: The same for the items to search.
            k: The number of hits.
            must_link: Feedback, as ``[pairs, 2]`` rows of a query and of an item that is right for
                it. That item comes first, and items like it rise. Nothing is refitted or kept.
            cannot_link: The same for wrong items, which come last. Items like them fall only if the
                query has a right item too.
        """
        check_count("k", k)
        return ranking(self.embed(query), self.embed(gallery), must_link, cannot_link).topk(k)

    def save(self, path: PathLike) -> None:
        """Write the fitted retriever as a versioned safetensors file."""
        _FORMAT.save(path, *self._state())

    @classmethod
    def load(cls, path: PathLike, *, device: Device = None) -> Self:
        """Read what :meth:`save` wrote, onto ``device`` or the CPU."""
        with _FORMAT.reading(path) as (tensors, info):
            return cls._from_state(tensors, info, device)

    def _state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the JSON that :meth:`_from_state` takes, for an index too."""
        self._check_fitted()
        own, hubs = self._hubs.state() if self._hubs else ({}, None)
        tensors, sources = {"prior": self._readout.prior, **with_prefix("hubs.", own)}, {}
        for number, (name, model) in enumerate(self._models.items()):
            own, sources[name] = model.state()
            tensors |= with_prefix(f"{number}.", own)
        own, others = self._others._state() if self._others else ({}, None)
        return tensors | with_prefix("others.", own), {
            "options": {key: getattr(self, key) for key in _OPTIONS},
            "shared": self._shared and asdict(self._shared),
            "hubs": hubs,
            "others": others,
            "widths": self._widths,
            "kind": self._readout.kind,
            "classes": self._classes,
            "sources": list(sources.items()),
        }

    @classmethod
    def _from_state(cls, tensors: dict[str, Tensor], info: dict[str, Any], device: Device) -> Self:
        retriever, target = cls(**info["options"], device=device), choose_device(device)
        retriever._restore({key: value.to(target) for key, value in tensors.items()}, info)
        return retriever

    def _restore(self, tensors: dict[str, Tensor], info: dict[str, Any]) -> None:
        target = tensors["prior"].device
        self._readout = Readout(info["kind"], tensors["prior"])
        self._classes = info["classes"]
        if shared := info.get("shared"):  # Version 1 knows of no shared space.
            self._shared = SharedSpace(**shared)
        for number, (name, each) in enumerate(info["sources"]):
            own = under_prefix(f"{number}.", tensors)
            self._models[name] = SourceModel.from_state(own, each, target)
        # Versions 1 and 2 have no hubs, and a model of every source.
        if hubs := info.get("hubs"):
            self._hubs = Hubs.from_state(under_prefix("hubs.", tensors), hubs)
        if others := info.get("others"):  # Since version 4.
            self._others = self._from_state(under_prefix("others.", tensors), others, target)
        widths = {name: len(model.space.origin) for name, model in self._models.items()}
        self._widths = info.get("widths", widths)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fit in the versioned form of a file."""
        plain = {key: value for key, value in vars(self).items() if key not in _FITTED}
        return plain | ({"_stored": _FORMAT.pack(*self._state())} if self._widths else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Up to 0.3.0 a pickle holds the objects themselves, and may lack what came later.
        widths = {name: len(model.space.origin) for name, model in state.get("_models", {}).items()}
        vars(self).update(vars(CrossModalRetriever()) | {"_widths": widths} | state)
        if stored := vars(self).pop("_stored", None):
            self._restore(*_FORMAT.unpack(stored))

    def __repr__(self) -> str:
        return f"CrossModalRetriever(sources={list(self._widths)})"

    def _check_fitted(self) -> None:
        if not self._widths:
            raise ValueError("This retriever is not fitted yet. Call fit or load first.")
