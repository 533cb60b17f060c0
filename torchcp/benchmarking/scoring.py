"""From what a method returns to its figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from torch import Tensor

from torchcp.benchmarking.parts import Parts, Sources
from torchcp.linalg.forms import Factored
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.tensors import as_matrix, as_tensor
from torchcp.retrieval.average_precision import Denominator, Ties, mean_average_precision
from torchcp.retrieval.precision_recall import mean_precisions
from torchcp.retrieval.recall import USUAL_K, recall_at_k

Rankings = dict[str, Tensor | LazyMatrix]
"""``[queries, gallery]`` scores for each way of searching that a method has."""
Column = tuple[str, str]
"""A measure such as ``MAP@50``, and a way such as ``image_to_text``."""


def key_of(column: Column) -> str:
    """Return a column's name in data, such as ``map_at_50_image_to_text``."""
    return f"{column[0].lower().replace('@', '_at_')}_{column[1]}"


def rankings_of(result: Any, parts: Parts) -> Rankings:
    """Read a function that embeds, one matrix of scores, or one for each way."""
    ways, queries = parts.ways, parts.test.features
    gallery = (parts.gallery or parts.test).features
    if callable(result):
        asked = _embedded(result, queries)
        searched = asked if parts.gallery is None else _embedded(result, gallery)
        return {way: Factored(asked[a], searched[b]) for way, (a, b) in ways.items()}
    if result is None:
        raise ValueError("It returned nothing. Return scores, or a function that embeds items.")
    if isinstance(result, tuple) and len(result) == len(ways):
        result = dict(zip(ways, result, strict=True))
    given = result if isinstance(result, Mapping) else {next(iter(ways)): result}
    if not given or given.keys() - ways.keys():
        raise ValueError(f"Its scores are named {list(given)}, and the ways are {list(ways)}.")
    found: Rankings = {}
    for way, scores in given.items():
        found[way] = scores if isinstance(scores, LazyMatrix) else as_tensor(scores, way)
        a, b = ways[way]
        if (shape := list(found[way].shape)) != (wanted := [len(queries[a]), len(gallery[b])]):
            raise ValueError(
                f"Its scores have shape {shape}, and {way} needs {wanted}: a row for each {a} "
                f"query, and a column for each {b} that is searched."
            )
    if len(found) == 1 and parts.gallery is None:
        (scores,) = found.values()
        turned = (scores.to_dense() if isinstance(scores, LazyMatrix) else scores).T
        return {way: found.get(way, turned) for way in ways}
    return found


def _embedded(embed: Any, sources: Sources) -> Sources:
    vectors = {
        n: as_matrix(embed({n: x}), f"the embedded {n}s").detach() for n, x in sources.items()
    }
    first = next(iter(vectors.values()))
    if any(x.shape != (len(sources[name]), first.shape[1]) for name, x in vectors.items()):
        shapes = {name: list(x.shape) for name, x in vectors.items()}
        raise ValueError(f"Its embeddings {shapes} need a row for each item, and one width.")
    return {name: x.to(first) for name, x in vectors.items()}


@dataclass(frozen=True, eq=False)
class Scorer:
    """The measures of one benchmark. Without classes, only a query's partners are relevant."""

    parts: Parts
    k: Sequence[int | None] = (None,)
    ties: Ties = "last"
    denominator: Denominator = "retrieved"

    def figures(self, rankings: Rankings) -> dict[Column, float]:
        """Return MAP at each k, and the recall of partners where that is what the field reports."""
        found, test = dict[Column, float](), self.parts.test
        rules: dict[str, Any] = {"ties": self.ties, "denominator": self.denominator}
        for k in self.k:
            each = {
                way: mean_average_precision(scores, *self._relevance(way), k=k, **rules).item()
                for way, scores in rankings.items()
            }
            each |= {"mean": sum(each.values()) / 2} if len(each) == 2 else {}
            found |= {("MAP" if k is None else f"MAP@{k}", way): x for way, x in each.items()}
        if self.parts.gallery is None and (test.has_captions or not test.is_labelled):
            partners = test.partners
            for k, (way, scores) in product(USUAL_K, rankings.items()):
                a, b = self.parts.ways[way]
                found[f"Recall@{k}", way] = recall_at_k(scores, partners[a], partners[b], k).item()
        return found

    def curves(self, rankings: Rankings) -> dict[str, list[float]]:
        """Return the mean precision at each level of recall."""
        return {
            way: mean_precisions(x, *self._relevance(way)).tolist() for way, x in rankings.items()
        }

    def _relevance(self, way: str) -> tuple[Tensor, Tensor]:
        test, (a, b) = self.parts.test, self.parts.ways[way]
        if not test.is_labelled:
            return test.partners[a], test.partners[b]
        return test.labels[a], (self.parts.gallery or test).labels[b]
