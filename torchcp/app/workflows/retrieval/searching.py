"""From queries and an index to hits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, Self

from torchcp.app.workflows.outputs import written_together
from torchcp.app.workflows.retrieval.search_index import SearchIndex
from torchcp.encoders.names import Modality
from torchcp.io import write_table
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.io.collection.listing import list_items
from torchcp.io.table.classes import label_text
from torchcp.linalg.lazy import TopK
from torchcp.retrieval.feedback import ranking
from torchcp.runtime.devices import best_device


@dataclass(frozen=True, eq=False)
class SearchResults:
    """Embedded queries, a gallery, and each query's best rows of that."""

    queries: Items
    gallery: Items
    found: TopK
    name: str

    @classmethod
    def run(
        cls,
        path: Path,
        queries: Path | list[str],
        kind: Modality,
        encoding: Encoding,
        *,
        k: int = 10,
        among: Modality | None = None,
        encoder: str | None = None,
        like: Sequence[str] = (),
        unlike: Sequence[str] = (),
    ) -> Self:
        """Search the index at ``path`` with texts, or with a file or folder of that ``kind``.

        ``like`` and ``unlike`` are ids of items that are right and wrong for every query.
        """
        index = SearchIndex.load(path, device=best_device(encoding.device))
        gallery = index.galleries[among or index.searched_by(kind)]
        if not len(gallery):
            raise ValueError(f"{path} holds no {among}s. Leave out --among.")
        right, wrong = _rows(gallery, like, "--like"), _rows(gallery, unlike, "--unlike")
        if both := set(right) & set(wrong):
            raise ValueError(f"{gallery.ids[min(both)]!r} is given to both --like and --unlike.")
        items = _list(queries, kind)
        encoding.check_used(items)
        encoder = encoder or (index.encoders[kind] if items.contents else None)
        if items.contents and not encoder:
            raise ValueError(
                f"{path} was built from {kind} features, so it names no encoder. Pass the one "
                "that made them as --encoder, or query with a file of features."
            )
        items = index.embed_queries(kind, encoding.encode(items, encoder))
        judged = (product(range(len(items)), rows) for rows in (right, wrong))
        found = ranking(items.vectors, gallery.vectors, *judged).topk(k)
        return cls(items, gallery, found, path.name)

    @cached_property
    def results(self) -> list[dict[str, Any]]:
        """Each ``query`` with its ``hits``, best first."""
        queries = self.queries
        scores, rows = (part.tolist() for part in self.found)
        names = queries.ids if queries.named else queries.contents or queries.ids
        return [
            {"query": name, "hits": list(map(self._hit, rows[at], scores[at]))}
            for at, name in enumerate(names)
        ]

    def write(self, table: Path | None, report: Path | None) -> None:
        """Write the hits and the page, if wanted. A failure leaves earlier files as they were."""
        with written_together(table, report) as (table_file, page):
            if table_file:
                self._write_table(table_file)
            if page:
                from torchcp.app.pages.retrieval_page import write_search_page  # Loads matplotlib.

                write_search_page(page, self.queries, self.gallery, self.found, self.name)

    def _hit(self, row: int, score: float) -> dict[str, Any]:
        gallery = self.gallery
        found = {"id": gallery.ids[row], "score": round(score, 6)}
        if gallery.labels and gallery.labels[row] is not None:
            found["label"] = label_text(gallery.labels[row])
        if gallery.contents:
            content = gallery.contents[row]
            found["text" if isinstance(content, str) else "path"] = str(content)
        return found

    def _write_table(self, path: Path) -> None:
        hits = (hit for result in self.results for hit in result["hits"])
        columns = list({key: None for hit in hits for key in hit})
        rows = (
            [result["query"], rank, *(hit.get(key) for key in columns)]
            for result in self.results
            for rank, hit in enumerate(result["hits"], start=1)
        )
        write_table(path, ["query", "rank", *columns], rows)


def _rows(gallery: Items, given: Sequence[str], flag: str) -> list[int]:
    """Find items by the ids that a search prints, or images by their paths."""
    if not given:
        return []
    rows = {name: row for row, name in enumerate(gallery.ids)}
    if gallery.modality == "image" and not rows.keys() >= set(given):
        paths = {Path(path): row for row, path in enumerate(gallery.contents)}
        rows = {x: paths[Path(x).resolve()] for x in given if Path(x).resolve() in paths} | rows
    if unknown := [name for name in given if name not in rows]:
        raise ValueError(
            f"{flag} names {unknown[0]!r}, which is not among the items searched. Give ids as a "
            f"search prints them, such as {gallery.ids[0]!r}."
        )
    return [rows[name] for name in given]


def _list(queries: Path | list[str], kind: Modality) -> Items:
    if isinstance(queries, Path):
        return list_items(queries, kind)
    if not all(text.strip() for text in queries):
        raise ValueError("--text is empty. Describe what to find.")
    return Items.of(None, len(queries), contents=queries)
