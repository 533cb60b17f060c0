"""A user's items together with what is known of them: pairs, labels, names, earlier clusters."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchcp.app.corrections.changes import Changes
from torchcp.app.corrections.previous import read_previous
from torchcp.app.corrections.reading import read_corrections
from torchcp.app.inputs.agreement import are_borne_out
from torchcp.app.inputs.class_names import encode_names, list_names, spelt_as
from torchcp.data.pairs import unweighted
from torchcp.encoders.names import DEFAULT_ENCODER, Modality, Precision
from torchcp.io import read_pairs
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.guided import GuidedItems
from torchcp.io.collection.items import Items
from torchcp.io.collection.listing import list_items
from torchcp.runtime.files import PathLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Collection(GuidedItems):
    """One input and the tables that go with it.

    Attributes:
        name: The input's name, without its folder.
        listed: Every item of the input, of which ``items`` take part.
        class_names: The names of the classes, as items of their own, if the user gave any.
        previous: Each item's earlier cluster, or -1 for a new one, if there was an earlier run.
        label_columns: The columns that were read from a file of labels.
        unused_label_columns: Those of the input that seem to hold labels, and were passed over.
        guessed_label_column: The one that gave the labels, if the user did not name it.
        changes: What a person changed in an earlier output, for each listed item.
        encoder: The encoder of ``items.vectors``, unless they came as features.
        precision: Its arithmetic.
    """

    name: str
    listed: Items
    class_names: Items | None = None
    previous: np.ndarray | None = None
    label_columns: dict[str, str] = field(default_factory=dict)
    unused_label_columns: list[str] = field(default_factory=list)
    guessed_label_column: str | None = None
    changes: Changes | None = None
    encoder: str | None = None
    precision: Precision = "float32"

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        constraints: Sequence[PathLike] = (),
        labels: PathLike | None = None,
        names: PathLike | None = None,
        previous: PathLike | None = None,
        modality: Modality | None = None,
        id_column: str | None = None,
        text_column: str | Sequence[str] | None = None,
        label_column: str | None = None,
        sheet: str | None = None,
    ) -> Self:
        """List the items and check every table against them, without encoding anything.

        ``label_column`` is a column of the file ``labels`` if there is one, and else of the input.
        """
        path = Path(path)
        listed = list_items(
            path,
            modality,
            id_column=id_column,
            text_column=text_column,
            label_column="" if labels else label_column,
            sheet=sheet,
            beside=[each for each in (labels, *constraints, previous) if each],
        )
        label_columns, changes = {}, None
        if labels:
            found, changes = read_corrections(
                labels, listed.keys, previous, id_column=id_column, label_column=label_column
            )
            listed, label_columns = replace(listed, labels=found.labels), found.columns
        unused = []
        if listed.sheet and (labels or label_column is None):
            unused = listed.sheet.unused_label_columns(listed.labels)
        if (class_names := list_names(names) if names else None) and listed.labels:
            listed = replace(listed, labels=spelt_as(class_names, listed.labels))
        return cls(
            name=path.resolve().name,
            listed=listed,
            items=listed,
            pairs=read_pairs(list(constraints), listed.keys) if constraints else unweighted(),
            class_names=class_names,
            previous=read_previous(previous, listed.keys) if previous else None,
            label_columns=label_columns,
            unused_label_columns=unused,
            guessed_label_column=listed.columns.get("label") if label_column is None else None,
            changes=changes,
        )

    @property
    def places(self) -> np.ndarray:
        """Each listed item's row in ``items``, or -1 if it was left out."""
        return self.listed.places_in(self.items).numpy()

    @property
    def skipped(self) -> list[str]:
        """The ids of the blank texts and unreadable images that were left out."""
        return self.listed.missing_from(self.items)

    def encoded(self, encoder: str | None, encoding: Encoding) -> Self:
        """Give the items their embeddings. An item that gets none takes its pairs with it."""
        modality, names = self.items.modality, self.class_names
        if names:  # First, as they take seconds, and show whether the encoder knows words.
            names = encode_names(names, modality, encoder, encoding)
            encoder = encoder if modality else None
        else:
            encoding.check_used(self.items)
        items = encoding.encode(self.items, encoder)
        name = encoder or (DEFAULT_ENCODER if modality else None)
        encoded = replace(self.keeping(items), encoder=name, precision=encoding.precision)
        return replace(encoded, class_names=names)._without_stray_labels()

    def keeping(self, items: Items) -> Self:
        """Replace the items by some of them, told by their ids."""
        kept = self.items.places_in(items).numpy() >= 0
        previous = None if self.previous is None else self.previous[kept]
        return replace(super().keeping(items), previous=previous)

    def guidance(self) -> dict[str, Any]:
        """Return the keyword arguments of a clustering model's ``fit``."""
        given: dict[str, Any] = self.pairs._asdict()
        if self.items.is_labelled:
            given["partial_labels"] = list(self.items.labels)
        if names := self.class_names:
            given |= {"class_features": names.vectors, "class_names": names.ids}
        if self.previous is not None:
            given["previous_labels"] = self.previous
        return given

    def spread(self, values: Sequence[Any]) -> list[Any]:
        """Turn a value for each of ``items`` into one, or ``None``, for each listed item."""
        return [values[row] if row >= 0 else None for row in self.places.tolist()]

    def _without_stray_labels(self) -> Self:
        """Drop a column that only its name made labels: a help desk's ``Group`` is a team."""
        column, sheet = self.guessed_label_column, self.listed.sheet
        if not column or not sheet or are_borne_out(self.items.labels, self.items.vectors):
            return self
        warnings.warn(
            f"{sheet.path}: column {column!r} is not used as labels, since the items that share a "
            "value there are no more alike than others. To use it, name it with --label-column.",
            stacklevel=2,
        )
        sheet = replace(sheet, labels=None, roles=replace(sheet.roles, label=None))
        return replace(
            self,
            listed=replace(self.listed, labels=(), sheet=sheet),
            items=replace(self.items, labels=(), sheet=self.items.sheet and sheet),
            unused_label_columns=[column, *self.unused_label_columns],
            guessed_label_column=None,
        )
