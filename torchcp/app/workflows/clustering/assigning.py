"""Named clusters kept in a file, and the placing of new items in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchcp.app.inputs.collection import Collection
from torchcp.app.workflows.clustering.names import name_clusters
from torchcp.app.workflows.outputs import write_clusters
from torchcp.clustering import persistence
from torchcp.clustering.estimator import ConstrainedSpectralClustering
from torchcp.encoders.names import Modality, Precision
from torchcp.io.collection.encoding import Encoding
from torchcp.io.readers.sheet import Roles
from torchcp.runtime.devices import Device
from torchcp.runtime.storage import (
    Format,
    format_of,
    from_json_tensor,
    to_json_tensor,
    under_prefix,
    with_prefix,
)

_FORMAT = Format("torchcp.named_clusters", version=2)
_SETTINGS = ("modality", "encoder", "precision", "columns", "joined_by_guess")


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterModel:
    """What ``torchcp cluster --save`` writes and ``torchcp assign`` reads.

    Attributes:
        model: The fitted model.
        ids: The id of each item that it was fitted on.
        names: Each cluster's name by its number.
        modality: What the items were, or ``None`` for features.
        encoder: The name of their encoder, or ``None`` for features.
        precision: Its arithmetic.
        columns: The columns that were read, if the input was a table.
        joined_by_guess: Whether several gave the texts without being named, and so lost their set
            phrases. Version 1 of the format has no such texts.
    """

    model: Any
    ids: list[str]
    names: dict[int, str]
    modality: Modality | None = None
    encoder: str | None = None
    precision: Precision = "float32"
    columns: dict[str, Any]
    joined_by_guess: bool = False

    @classmethod
    def of(cls, collection: Collection, model: Any, names: dict[int, str]) -> Self:
        """Take what ``assign`` needs of a collection."""
        roles = collection.listed.sheet.roles if collection.listed.sheet else Roles()
        return cls(
            model=model,
            ids=collection.items.ids,
            names=names,
            modality=collection.items.modality,
            encoder=collection.encoder,
            precision=collection.precision,
            columns=collection.listed.columns,
            joined_by_guess=len(roles.texts) > 1 and not roles.texts_were_chosen,
        )

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically."""
        tensors, about = persistence.state(self.model)
        tensors = with_prefix("model.", tensors) | {"ids": to_json_tensor(self.ids)}
        info = {name: getattr(self, name) for name in _SETTINGS}
        _FORMAT.save(path, tensors, info | {"model": about, "names": list(self.names.items())})

    @classmethod
    def load(cls, path: Path, *, device: Device = None) -> Self:
        """Read what :meth:`save` wrote, or what the estimator's own ``save`` did."""
        if format_of(path) == persistence.FORMAT.name:
            model = ConstrainedSpectralClustering.load(path, device=device)
            given = {at: str(x) for at, x in enumerate(model.cluster_names_) if x is not None}
            return cls(model=model, ids=[], names=name_clusters(model.labels_, given), columns={})
        with _FORMAT.reading(path) as (tensors, info):
            info = {"joined_by_guess": False} | info
            own = under_prefix("model.", tensors)
            return cls(
                model=persistence.restore(
                    ConstrainedSpectralClustering, own, info["model"], device
                ),
                ids=from_json_tensor(tensors["ids"]),
                names=dict(info["names"]),
                **{name: info[name] for name in _SETTINGS},
            )

    def read(
        self,
        path: Path,
        *,
        id_column: str | None = None,
        text_column: str | Sequence[str] | None = None,
        sheet: str | None = None,
    ) -> Collection:
        """List new items. A table with the columns of the fitted one is read as that one was."""
        read = partial(Collection.read, path, modality=self.modality, sheet=sheet)
        then = self.columns
        try:
            return read(
                id_column=then.get("id") if id_column is None else id_column,
                text_column=text_column or (None if self.joined_by_guess else then.get("text")),
                label_column=then.get("label", ""),
            )
        except ValueError:
            return read(id_column=id_column, text_column=text_column, label_column="")

    def assign(
        self, collection: Collection, encoding: Encoding, encoder: str | None = None
    ) -> "Assignment":
        """Encode new items as the fitted ones were, and place them."""
        if modality := collection.items.modality:
            if not (encoder := encoder or self.encoder):
                raise ValueError(
                    f"The model was fitted on features, and {collection.name} holds {modality}s. "
                    "Pass the encoder that made the features as --encoder."
                )
            if encoding.precision == Encoding.precision:
                encoding = replace(encoding, precision=self.precision)
        collection = collection.encoded(encoder, encoding)
        vectors = self._in_fitted_order(collection)
        clusters = self.model.predict(vectors)
        return Assignment(
            collection=collection,
            names=self.names,
            clusters=clusters,
            confidence=self.model.predict_proba(vectors)[np.arange(len(clusters)), clusters],
            fits=~self.model.fits_no_cluster(vectors),
        )

    def _in_fitted_order(self, collection: Collection) -> Tensor:
        """Match the columns of a table of features by their names."""
        items = collection.items
        then, now = self.columns.get("features"), collection.listed.columns.get("features")
        if then and now and then != now:
            if odd := set(then) ^ set(now):
                raise ValueError(
                    f"The column {min(odd)!r} is a feature in only one of {collection.name} and "
                    "the table that the model was fitted on. Give both the same columns."
                )
            return items.vectors[:, [now.index(name) for name in then]]
        if (width := items.vectors.shape[1]) != self.model.n_features_in_:
            raise ValueError(
                f"The items of {collection.name} have {width} features, and the model was fitted "
                f"on {self.model.n_features_in_}. Embed both with the same encoder."
            )
        return items.vectors


@dataclass(frozen=True, eq=False, kw_only=True)
class Assignment:
    """Each new item's likeliest cluster, its chance, and whether the item ``fits`` it at all."""

    collection: Collection
    names: dict[int, str]
    clusters: np.ndarray
    confidence: np.ndarray
    fits: np.ndarray

    def write(self, path: Path, *, details: bool) -> None:
        """Write the id, or the input's own columns, then ``cluster, name, confidence, fits``."""
        added = {
            "cluster": self.clusters.tolist(),
            "name": [self.names[cluster] for cluster in self.clusters.tolist()],
            "confidence": self.confidence.astype(float).round(3).tolist(),
            "fits": ["yes" if fits else "no" for fits in self.fits],
        }
        write_clusters(path, self.collection, added, details=details)

    def summary(self) -> dict[str, Any]:
        """Return the counts and the ids of the items that fit nowhere, as JSON can hold them."""
        numbers, columns = range(max(self.names) + 1), self.collection.listed.columns
        return {
            "items": len(self.clusters),
            "sizes": np.bincount(self.clusters[self.fits], minlength=len(numbers)).tolist(),
            "names": [self.names.get(number) for number in numbers],
            "columns": {role: names for role, names in columns.items() if role != "label"},
            "unfit": [self.collection.items.ids[row] for row in np.flatnonzero(~self.fits)],
            "skipped": self.collection.skipped,
        }
