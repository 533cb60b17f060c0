"""From a collection to named clusters, and on to a table, a report and a stored model."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcp.app.inputs.collection import Collection
from torchcp.app.pages.doubts import is_doubtful
from torchcp.app.workflows.clustering.assigning import ClusterModel
from torchcp.app.workflows.clustering.folders import copy_to_folders
from torchcp.app.workflows.clustering.names import name_clusters
from torchcp.app.workflows.outputs import write_clusters, written_together
from torchcp.clustering.supervision.evidence import UnsatisfiableError


class Link(NamedTuple):
    """One of the user's pairs, its rows in the order in which they were written."""

    first: int
    second: int
    must: bool


def check_request(collection: Collection, n_clusters: int | None) -> None:
    """Refuse what a fit would, but before the encoding, and by id and not by row."""
    items, sheet = collection.items, collection.listed.sheet
    if sheet and sheet.is_output and not collection.label_columns:
        warnings.warn(
            f"{sheet.path} is an earlier output, whose names and clusters are passed over. To keep "
            "your corrections, give it as --labels too.",
            stacklevel=2,
        )
    if (n_clusters or 0) > len(items):
        raise ValueError(
            f"--clusters {n_clusters} asks for more clusters than the {len(items)} items of "
            f"{collection.name}."
        )
    for first, second, must in _links(collection) if items.labels else ():
        labels = items.labels[first], items.labels[second]
        if None not in labels and (labels[0] == labels[1]) != must:
            raise ValueError(
                f"The pairs and the labels disagree on whether {items.ids[first]!r} and "
                f"{items.ids[second]!r} belong together. Correct one."
            )


def fit_clusters(collection: Collection, model: Any) -> "Clusters":
    """Fit a ``ConstrainedSpectralClustering`` or an ``ActiveClustering`` on encoded items."""
    try:
        model.fit(collection.items.vectors, **collection.guidance())
    except UnsatisfiableError as error:
        raise ValueError(error.describe(lambda row: repr(collection.items.ids[row]))) from error
    return Clusters(collection, model)


@dataclass(frozen=True, eq=False)
class Clusters:
    """A collection and a model that was fitted on it. After a refit, make a new one."""

    collection: Collection
    model: Any

    @cached_property
    def names(self) -> dict[int, str]:
        """Each cluster's name by its number: its label, its telling words, or "cluster 3"."""
        items = self.collection.items
        texts = [str(text) for text in items.contents] if items.modality == "text" else []
        given = self._given_names
        if self.collection.label_columns.get("label") == "cluster":  # Earlier numbers name nothing.
            given = {number: name for number, name in given.items() if not name.isdecimal()}
        return name_clusters(self.model.labels_, given, texts)

    @cached_property
    def item_names(self) -> list[str]:
        """The name of each item's cluster."""
        return [self.names[cluster] for cluster in self.model.labels_.tolist()]

    @cached_property
    def links(self) -> list[Link]:
        """The user's pairs, each once."""
        return list(_links(self.collection))

    @cached_property
    def violated_links(self) -> list[Link]:
        """Those that the clusters go against."""
        clusters = self.model.labels_
        return [x for x in self.links if (clusters[x.first] == clusters[x.second]) != x.must]

    @cached_property
    def violated_labels(self) -> list[int]:
        """The rows of the labelled items that lie outside the cluster named by their label."""
        labelled = zip(self.collection.items.labels, self.model.labels_.tolist(), strict=False)
        return [
            row
            for row, (label, cluster) in enumerate(labelled)
            if label is not None and self._given_names.get(cluster) != label
        ]

    def summary(self) -> dict[str, Any]:
        """Return the figures and findings, with items by id, as JSON can hold them."""
        model, items = self.model, self.collection.items
        written = {(min(a, b), max(a, b)): (a, b) for a, b, _ in self.links}

        def named(pairs: np.ndarray) -> list[list[str]]:
            return [[items.ids[x] for x in written.get((a, b), (a, b))] for a, b in pairs.tolist()]

        sizes = np.bincount(model.labels_).tolist()
        return {
            "items": len(items),
            "clusters": len(self.names),
            "sizes": sizes,
            "names": [self.names.get(number) for number in range(len(sizes))],
            "columns": self.collection.listed.columns,
            "label_columns": self.collection.label_columns,
            "unused_label_columns": self.collection.unused_label_columns,
            "must_links": int((model.links_ > 0).sum()),
            "cannot_links": int((model.links_ < 0).sum()),
            "violated": named(model.pairs_[model.violated_]),
            "doubtful": named(model.pairs_[is_doubtful(model)]),
            "contradictions": named(model.contradictions_),
            "labels": sum(label is not None for label in items.labels),
            "violated_labels": [[items.ids[x], items.labels[x]] for x in self.violated_labels],
            "skipped": self.collection.skipped,
            **self._name_findings(),
            **self._corrections(),
        }

    def write(
        self,
        out: Path | None,
        *,
        details: bool,
        report: Path | None = None,
        save: Path | None = None,
    ) -> None:
        """Write the table and what else is asked for. If one fails, none replaces an older file."""
        with written_together(out, report, save) as (table, page, model):
            if table:
                self.write_table(table, details=details)
            if page:
                self.write_report(page)
            if model:
                self.save(model)

    def write_table(self, path: Path, *, details: bool = True) -> None:
        """Write ``id, cluster``, or the input's columns and ``cluster, name, confidence``."""
        clusters = self.model.labels_.tolist()
        added = {"cluster": clusters}
        if details:
            added["name"] = self.item_names
            added["confidence"] = self._confidence().tolist()
        write_clusters(path, self.collection, added, details=details)

    def copy_to_folders(self, target: Path) -> None:
        """Copy the photographs into a folder for each name."""
        copy_to_folders(target, self.collection.items, self.item_names)

    def write_report(self, path: Path) -> None:
        """Write a page of the clusters, the affinity, and the pairs and labels to check."""
        from torchcp.app.pages.clustering_page import write_clustering_page  # Loads Matplotlib.

        write_clustering_page(
            path, self.model, self.collection, names=self.names, misplaced=self.violated_labels
        )

    def save(self, path: Path) -> None:
        """Store the model with its ids, names and encoder, for ``torchcp assign``."""
        ClusterModel.of(self.collection, self.model, self.names).save(path)

    def _confidence(self) -> np.ndarray:
        """Keep 1 for the labels that hold: that is how the next round of corrections finds them."""
        confidence = self.model.confidence_.astype(float).round(3).clip(max=0.999)
        labelled = {x for x, label in enumerate(self.collection.items.labels) if label is not None}
        confidence[list(labelled.difference(self.violated_labels))] = 1
        return confidence

    def _corrections(self) -> dict[str, Any]:
        """Count the names that a person changed, and the other rows that took one of those."""
        if (changes := self.collection.changes) is None:
            return {}
        names = self.collection.spread(self.item_names)
        rows = list(zip(changes.before, changes.changed, names, strict=True))
        typed = {name for _, changed, name in rows if changed}
        followed = [
            old not in ("", new) and new in typed for old, changed, new in rows if not changed
        ]
        return {
            "changes": sum(changes.changed),
            "renamed": changes.renamed,
            "followed": sum(followed),
        }

    def _name_findings(self) -> dict[str, list[str]]:
        """Return the class names that no item took, and the items that are unlike all."""
        if not (names := self.collection.class_names):
            return {}
        items, taken = self.collection.items, set(self._given_names.values())
        unfit = np.flatnonzero(self.model.fits_no_cluster(items.vectors)).tolist()
        return {
            "unused_names": [name for name in names.ids if name not in taken],
            "unfit": [items.ids[row] for row in unfit],
        }

    @cached_property
    def _given_names(self) -> dict[int, str]:
        names = enumerate(self.model.cluster_names_)
        return {number: str(name) for number, name in names if name is not None}


def _links(collection: Collection) -> Iterator[Link]:
    seen = set()
    for must, pairs in ((True, collection.pairs.must_link), (False, collection.pairs.cannot_link)):
        for first, second in pairs.tolist():
            if first != second and (pair := frozenset((first, second))) not in seen:
                seen.add(pair)
                yield Link(first, second, must)
