"""Sources whose own cosines already find each other, as those of CLIP's two towers do.

A score is then that cosine plus a weight times what was fitted. The weight leaves its default only
where held-out queries gain by more than chance would explain.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints.labels import is_labelled, share_a_label
from torchcp.graph.metrics import place
from torchcp.linalg.forms import Sparse
from torchcp.retrieval.average_precision import average_precisions
from torchcp.retrieval.supervision import Links

# Weights are in standard deviations of the cosines, which differ threefold between encoders.
_WEIGHTS = (1.0, 2.0, 4.0, 8.0, 16.0, 64.0, 256.0)
# Class probabilities stay near the prior unless they are sure, so this much of them is safe.
CLASS_WEIGHT = 1.0
FEWEST_QUERIES = 10  # A handful can all agree by chance, and then show no variance.
_SAMPLE = 1000
# In a shared space, fewer than this share of the gallery outranks a typical partner or classmate.
# By chance it is a half, with a variance of 1/12 for each query.
_OUTRANKED = 1 / 3
# In standard errors. Two would let one of the many weights that are tried win by chance.
_SURE = 3.0


class Trial(NamedTuple):
    """Held-out queries against a gallery: the two ``[queries, gallery]`` scores, and the labels."""

    cosines: Tensor
    fitted: Tensor
    query_labels: Tensor
    gallery_labels: Tensor


class Matches(NamedTuple):
    """Unit vectors of two sources, which are relevant to which, and whether as partners."""

    queries: Tensor
    gallery: Tensor
    relevant: Tensor
    partners: bool


class HeldOut(NamedTuple):
    """Items of one source: their features, what a fit without them makes of them, their labels."""

    features: Tensor
    fitted: Tensor
    labels: Tensor

    def against(self, gallery: "HeldOut") -> Trial:
        cosines = directions(self.features) @ directions(gallery.features).T
        return Trial(cosines, self.fitted @ gallery.fitted.T, self.labels, gallery.labels)


@dataclass(frozen=True)
class SharedSpace:
    """How the sources' own cosine and the fitted score are blended.

    Attributes:
        spread: The standard deviation of the cosines between the sources.
        weight: That of the fitted score, in units of ``spread``.
    """

    spread: float
    weight: float = 0.0

    @classmethod
    def of(cls, features: Iterable[Tensor], weight: float = 0.0) -> Self:
        samples = [directions(x[evenly(len(x), x.device)]) for x in features]
        cosines = torch.cat([(a @ b.T).flatten() for a, b in combinations(samples, 2)])
        return cls(cosines.std(correction=0).item(), weight)

    @property
    def share(self) -> float:
        """The fitted score's part of a similarity; the rest is the cosine's."""
        return self.weight * self.spread / (1 + self.weight * self.spread)

    def embedding(self, fitted: Tensor, features: Sequence[Tensor]) -> Tensor:
        """Put the fitted coordinates before the mean direction of one or more sources."""
        return self.joined(fitted, mean_direction(x.to(fitted) for x in features))

    def joined(self, fitted: Tensor, *own: Tensor) -> Tensor:
        """Put the fitted coordinates before those of the cosine, each scaled to its share."""
        result = torch.cat([fitted, *own], dim=1)
        result[:, : fitted.shape[1]] *= self.share**0.5
        result[:, fitted.shape[1] :] *= (1 - self.share) ** 0.5
        return result

    def tuned(self, trials: Sequence[Trial]) -> Self:
        """Return the blend with the surest gain over this one, or else this one."""
        if not trials:
            return self
        start = self.precisions(trials)
        blends = [self, *(replace(self, weight=weight) for weight in _WEIGHTS)]
        return max(blends, key=lambda blend: sure_gain(blend.precisions(trials), start))

    def precisions(self, trials: Sequence[Trial]) -> Tensor:
        """Return each query's average precision; with one partner, its reciprocal rank."""
        return torch.cat(
            [
                average_precisions(cosines.lerp(fitted, self.share), *labels)
                for cosines, fitted, *labels in trials
            ]
        )


def sure_gain(after: Tensor, before: Tensor, errors: float = _SURE) -> float:
    """Return a lower bound on the mean gain of the same queries; 0 or less where it is in doubt."""
    gains = (after - before)[~before.isnan()]
    if len(gains) < FEWEST_QUERIES:
        return 0.0
    return (gains.mean() - errors * gains.std() / len(gains) ** 0.5).item()


def directions(features: Tensor) -> Tensor:
    """Return rows of unit length, whatever their scale, and zeros for rows of zeros."""
    return place(features, "cosine", center=False)[0][:, :-1]


def mean_direction(features: Iterable[Tensor]) -> Tensor:
    """Return one unit vector for each item that several sources describe."""
    first, *others = map(directions, features)
    return normalize(sum(others, start=first)) if others else first


def check_option(shared_space: bool | None) -> bool | None:
    """Return the argument ``shared_space`` if it is one of its three values."""
    if shared_space not in (None, True, False):
        raise ValueError(f"shared_space={shared_space!r} must be True, False or None.")
    return shared_space


def share_a_space(
    features: Mapping[str, Tensor], links: Links, labels: Mapping[str, Tensor], said: bool | None
) -> bool:
    """Tell whether plain cosines find partners or classmates, unless the user has ``said``."""
    widths = {name: x.shape[1] for name, x in features.items()}
    alike = len(set(widths.values())) == 1
    if said and not alike:
        raise ValueError(f"Sources of different widths cannot share a space: {widths}.")
    if said is not None or not alike:
        return bool(said)
    verdicts = [
        any(map(_find_each_other, known))
        for a, b in combinations(features, 2)
        if (known := known_matches(features, links, labels, a, b))
    ]
    return bool(verdicts) and all(verdicts)


def known_matches(
    features: Mapping[str, Tensor], links: Links, labels: Mapping[str, Tensor], a: str, b: str
) -> list[Matches]:
    """Return a sample of the partners from source ``a`` to ``b``, and one of the classmates."""
    samples = []
    if (a, b) in links or (b, a) in links:
        z = links[a, b] if (a, b) in links else links[b, a].T
        must = z.where(z.values > 0)
        chosen = evenly(len(must.row), must.device)
        rows, cols = must.row[chosen].unique(), must.col[chosen].unique()
        samples.append((rows, cols, Sparse(must).block(rows, cols) > 0, True))
    if labels:
        rows, cols = labelled_sample(labels[a]), labelled_sample(labels[b])
        samples.append((rows, cols, share_a_label(labels[a][rows], labels[b][cols]), False))
    found = []
    for rows, cols, relevant, partners in samples:
        if (telling := relevant.any(dim=1) & ~relevant.all(dim=1)).any():
            queries, gallery = directions(features[a][rows[telling]]), directions(features[b][cols])
            found.append(Matches(queries, gallery, relevant[telling], partners))
    return found


def _find_each_other(matches: Matches) -> bool:
    queries, gallery, relevant, _ = matches
    outranked = _mean_ranks(queries @ gallery.T, relevant).mean().item()
    beats_chance = outranked < min(_OUTRANKED, 0.5 - _SURE / (12 * len(queries)) ** 0.5)
    return beats_chance and _beats_rotations(queries, gallery, relevant)


def _beats_rotations(queries: Tensor, gallery: Tensor, relevant: Tensor) -> bool:
    """Tell whether relevant items are nearer than a random rotation of the gallery would put them.

    A few tight groups line up by luck in unrelated spaces, however many items they hold. The
    relevant items' lead in cosine is tr M, which over rotations has mean 0 and variance ‖M‖² / d.
    """
    contrast = normalize(relevant.to(gallery), p=1) - normalize((~relevant).to(gallery), p=1)
    toward = contrast @ gallery
    lead = (queries * toward).sum()
    variance = ((queries @ queries.T) * (toward @ toward.T)).sum() / gallery.shape[1]
    return bool(lead > _SURE * variance.sqrt())


def _mean_ranks(cosines: Tensor, relevant: Tensor) -> Tensor:
    """Return, for each query, the share of others above its relevant items."""
    others = cosines.masked_fill(relevant, -torch.inf).sort(dim=1).values
    at_or_above = others.shape[1] - torch.searchsorted(others, cosines)
    pairs = relevant.sum(dim=1) * (~relevant).sum(dim=1)
    return (at_or_above * relevant).sum(dim=1) / pairs


def labelled_sample(labels: Tensor) -> Tensor:
    """Return the rows of as many labelled items as a trial needs."""
    (rows,) = is_labelled(labels).nonzero(as_tuple=True)
    return rows[evenly(len(rows), rows.device)]


def evenly(count: int, device: torch.device, most: int = _SAMPLE) -> Tensor:
    """Return evenly spaced rows, or all if there are no more than ``most``."""
    size = min(count, most)
    return torch.arange(size, device=device) * count // max(size, 1)
