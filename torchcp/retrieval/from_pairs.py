"""Fitting sources to pairs alone, with settings chosen by how well held-out partners are found."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcp.graph.kernel import KERNEL_ITEMS, SHARPNESS, Components
from torchcp.retrieval.alignment import align, partner_sums, pooled_codes
from torchcp.retrieval.fitted_metric import FittedMetric, metrics_for
from torchcp.retrieval.pair_folds import PairFold, Subset, deal_links, thinned
from torchcp.retrieval.readout import Readout
from torchcp.retrieval.shared_space import SharedSpace, Trial
from torchcp.retrieval.source import Fitted, SourceModel
from torchcp.retrieval.spreading import (
    MAX_K,
    Neighbors,
    as_seeds,
    graph_options,
    mean_code,
    widened,
)
from torchcp.retrieval.supervision import Supervision
from torchcp.retrieval.tuning import TUNING_ITEMS, descend, sample_rows

_PENALTIES = (0.1, 0.0001, 0.001, 0.01, 0.03, 0.3, 1.0)
# Each coordinate is scaled by its correlation to this power.
_POWERS = (2.0, 1.0, 4.0, 8.0)
# The graph's part of an embedding, beside the regression's.
_SHARES = (0.1, 0.25, 0.4, 0.55)
# Pairs can only test for the exact partner, while the graph helps to find others of its kind.
# So the graph gets the largest share that loses no more than this in the test.
_TOLERANCE = 1.06


def fit_pairs(
    given: Supervision, regression: bool, width: int, generator: torch.Generator, *, shared: bool
) -> Fitted:
    """Return every source's model, the readout that they share, and any blend with cosines."""
    tuner = _Tuner(given, width, generator)
    settings = tuner.choose(_shares(given, tuner.known) if regression else (1.0,))
    spaces = {
        name: FittedMetric.fit(x, settings[name]["metric"]) for name, x in given.features.items()
    }
    points = {name: spaces[name].points(x) for name, x in given.features.items()}
    common = next(iter(settings.values()))

    linked = Subset.linked(thinned(given.links, KERNEL_ITEMS, generator), generator)
    components = {
        name: Components.fit(points[name][rows], settings[name]["sharpness"], count=_count(width))
        for name, rows in linked.rows.items()
    }
    maps, strength = align(components, linked.links, common["penalty"], width)
    scale = strength ** common["power"]
    project = {name: components[name].project.then(maps[name] * scale) for name in points}
    own = {name: torch.cat([*map(project[name], x.split(4096))]) for name, x in points.items()}
    codes = pooled_codes(own, given.links)

    models = {}
    for name, chosen in settings.items():
        seeds = as_seeds(codes[name], tuner.known[name])
        neighborhood, values = Neighbors.search(points[name], chosen["k"]).spread(seeds, chosen)
        weights = _weights(chosen["share"], values)
        kernel = project[name] if regression else None
        models[name] = SourceModel(spaces[name], neighborhood, values, kernel, weights, chosen)
    space = SharedSpace.of(given.features.values()).tuned(tuner.trials()) if shared else None
    return Fitted(models, Readout("pairs", values.new_zeros(len(scale))), space)


def _shares(given: Supervision, linked: dict[str, Tensor]) -> tuple[float, ...]:
    """Offer the graph its least share where items have several partners, as an image has captions.

    Their codes are means already, and a search finds the best of those partners, which smoothing
    would draw toward the rest.
    """
    partners = [
        (z.values > 0).sum() / linked[name].sum()
        for pair, z in given.links.items()
        for name in pair
    ]
    return _SHARES[:1] if torch.stack(partners).max() >= 2 else _SHARES


def _count(width: int) -> int:
    return max(256, 2 * width)


def _weights(share: float, like: Tensor) -> Tensor:
    return like.new_tensor([share, 1 - share, 0])


class _Tuner:
    """A sample of the sources, with its links dealt into folds."""

    def __init__(self, given: Supervision, width: int, generator: torch.Generator) -> None:
        links = thinned(given.links, 2 * TUNING_ITEMS // 3, generator)
        linked = Subset.linked(links, generator)
        self.given, self.width = given, width
        self.linked = {name: linked.mask(name, len(x)) for name, x in given.features.items()}
        everyone = Subset.linked(given.links, generator)
        self.known = {name: everyone.mask(name, len(x)) for name, x in given.features.items()}
        rows = {}
        for name in given.features:
            # Items whose links were thinned out would make the pairs look scarcer than they are.
            (kept,) = (self.linked[name] | ~self.known[name]).nonzero(as_tuple=True)
            rows[name] = kept[sample_rows(self.linked[name][kept], generator)]
        self.rows = rows
        self.folds = deal_links(Subset.of(links, rows).links, generator)
        self.points, self.components = cache(self._points), cache(self._components)

    def choose(self, shares: tuple[float, ...]) -> dict[str, dict[str, Any]]:
        """Return each source's settings: those of the coordinates first, then its graph's."""
        options: dict[Any, tuple[Any, ...]] = {}
        for name, x in self.given.features.items():
            options |= {(name, "metric"): metrics_for(x)}
        options |= {"penalty": _PENALTIES, "power": _POWERS}
        options |= {(name, "sharpness"): SHARPNESS for name in self.rows}
        held = sum(fold.count for fold in self.folds)
        margin = 0.3 / max(held, 1)
        chosen = descend(options, lambda trial: self._loss(self._coordinates(trial)), margin)

        coordinates = self._coordinates(chosen)
        graphs, spread = {}, {}
        for name in self.rows:
            graphs[name], spread[name] = self._graph(name, chosen, coordinates, margin)

        def blended(share: float) -> list[dict[str, Tensor]]:
            return [
                {name: normalize(x).lerp(spread[name][:, f], share) for name, x in own.items()}
                for f, own in enumerate(coordinates)
            ]

        common = {key: chosen[key] for key in ("penalty", "power")}
        losses = {share: float(self._loss(blended(share))) for share in shares}
        limit = _TOLERANCE * min(losses.values())
        common["share"] = max(share for share, loss in losses.items() if loss <= limit)
        self._held_out = blended(common["share"])
        return {
            name: {"metric": chosen[name, "metric"], **graph}
            | {"sharpness": chosen[name, "sharpness"], **common}
            for name, graph in graphs.items()
        }

    def trials(self) -> list[Trial]:
        """Return how the hidden partners are found under the settings that were chosen."""
        features = {name: x[self.rows[name]] for name, x in self.given.features.items()}
        both = zip(self.folds, self._held_out, strict=True)
        return [trial for fold, coordinates in both for trial in fold.trials(features, coordinates)]

    def _loss(self, coordinates: list[dict[str, Tensor]]) -> Tensor:
        losses = [fold.loss(each) for fold, each in zip(self.folds, coordinates, strict=True)]
        return torch.stack(losses).double().mean() if losses else torch.zeros((), device="cpu")

    def _points(self, name: str, metric: str) -> Tensor:
        features = self.given.features[name][self.rows[name]]
        return FittedMetric.fit(features, metric).points(features)

    def _coordinates(self, trial: dict[Any, Any]) -> list[dict[str, Tensor]]:
        """Return, for each fold, the coordinates that its shown links give to every item."""
        result = []
        for fold in self.folds:
            fitted = {
                name: self.components(fold, name, trial[name, "metric"], trial[name, "sharpness"])
                for name in self.rows
            }
            components = {name: each[0] for name, each in fitted.items()}
            maps, strength = align(components, fold.shown.links, trial["penalty"], self.width)
            scale = strength ** trial["power"]
            # A fold with very few links has fewer coordinates than the others.
            spare = (0, self.width - len(scale))
            result.append(
                {n: pad(x @ (maps[n] * scale).to(x), spare) for n, (_, x) in fitted.items()}
            )
        return result

    def _components(
        self, fold: PairFold, name: str, metric: str, sharpness: float
    ) -> tuple[Components, Tensor]:
        points, count = self.points(name, metric), _count(self.width)
        shown = points[fold.shown.rows[name]]
        components = Components.fit(shown, sharpness, landmarks=2 * count, count=count)
        return components, components.project(points)

    def _graph(
        self, name: str, chosen: dict[Any, Any], coordinates: list[dict[str, Tensor]], margin: float
    ) -> tuple[dict[str, Any], Tensor]:
        """Return the graph whose spread codes best point at the hidden partners, and the codes."""
        points, rows = self.points(name, chosen[name, "metric"]), self.rows[name]
        options = graph_options(self.linked[name][rows], len(self.given.features[name]))
        if not self.folds:
            return {key: values[0] for key, values in options.items()}, points
        codes, shown, wanted = [], [], []
        for fold, own in zip(self.folds, coordinates, strict=True):
            codes.append(pooled_codes(own, fold.links)[name])
            shown.append(fold.shown.mask(name, len(points)))
            wanted.append(normalize(partner_sums(own, fold.hidden)[name]))
        seeds, goal = as_seeds(torch.stack(codes, 1), torch.stack(shown, 1)), torch.stack(wanted, 1)
        neighbors = Neighbors.search(points, MAX_K)

        def spread(trial: dict[str, Any]) -> Tensor:
            values = neighbors.out_of_sample(seeds, trial).unflatten(1, (len(codes), -1))
            return normalize(mean_code(values, values.new_zeros(())), dim=2)

        count = goal.any(dim=2).sum().clamp(min=1)
        best = descend(options, lambda trial: -(spread(trial) * goal).sum() / count, margin)
        return widened(best, self.linked[name][rows], self.known[name]), spread(best)
