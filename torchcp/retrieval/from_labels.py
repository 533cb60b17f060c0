"""Fitting sources to class labels, and carrying labels across pairs to items that have none."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.graph.kernel import KERNEL_ITEMS, SHARPNESS, Components
from torchcp.linalg.product import sparse_matmul
from torchcp.retrieval.fitted_metric import FittedMetric, metrics_for
from torchcp.retrieval.readout import Readout
from torchcp.retrieval.shared_space import CLASS_WEIGHT, HeldOut, SharedSpace, labelled_sample
from torchcp.retrieval.source import Fitted, SourceModel
from torchcp.retrieval.spreading import (
    MAX_K,
    Neighbors,
    as_seeds,
    graph_options,
    is_scarce,
    mean_code,
    widened,
)
from torchcp.retrieval.supervision import Supervision
from torchcp.retrieval.tuning import FOLDS, deal_classes, descend, sample_rows
from torchcp.runtime.randomness import shuffled

# A blunter kernel varies less, and needs a smaller ridge, so the two are searched together.
_KERNELS = [
    {"sharpness": sharpness, "penalty": round(penalty * min(sharpness, 1), 6)}
    for sharpness in SHARPNESS
    for penalty in (0.3, 0.003, 0.03, 0.1, 1.0, 3.0, 10.0)
]
_SKETCH_LANDMARKS = 512

# The log-likelihood by which a setting must win, in nats.
_MARGIN = 1.0
# Newton steps for a trial, which bring its loss to within a hundredth of that.
_TRIAL_STEPS = 6

# With no more labels per class than this, the regression gains from the unlabelled items too.
_FEW = 20
_SELF_TAUGHT_WEIGHT = 3.5


def fit_labels(
    given: Supervision, regression: bool, generator: torch.Generator, *, shared: bool
) -> Fitted:
    """Return every source's model, the readout that they share, and any blend with cosines."""
    rows = torch.cat([each[each.any(dim=1)] for each in given.targets.values()])
    prior = (rows.sum(dim=0) + 1) / (len(rows) + (2 if given.multilabel else rows.shape[1]))
    readout = Readout("multilabel" if given.multilabel else "classes", prior)
    fitter = _Fitter(readout, regression, generator)

    models, held_out = {}, {}
    for name, targets in given.targets.items():
        if targets.any():
            models[name], held_out[name] = fitter.fit(given.features[name], targets)
    # A source without labels gets them from a partner, which may have to get its own first.
    waiting = list(given.features)
    while waiting:
        borrowed = _borrow_labels(given, models, readout, waiting)
        for name, targets in borrowed.items():
            models[name], predicted = fitter.fit(given.features[name], targets)
            held_out.setdefault(name, predicted)
        waiting = [name for name in given.features if name not in models]
    space = None
    if shared:
        trials = [a.against(b) for a, b in combinations(held_out.values(), 2) if len(b.labels)]
        space = SharedSpace.of(given.features.values(), CLASS_WEIGHT).tuned(trials)
    return Fitted({name: models[name] for name in given.features}, readout, space)


def _borrow_labels(
    given: Supervision, models: dict[str, SourceModel], readout: Readout, names: list[str]
) -> dict[str, Tensor]:
    """Return new targets for the sources whose unlabelled items have partners."""

    @cache
    def belief(name: str) -> Tensor:
        evidence = readout.evidence_of(given.targets[name])
        if (unknown := ~given.targets[name].any(dim=1)).any():
            features = given.features[name][unknown]
            evidence[unknown] = models[name].evidence(features, readout) if name in models else 0
        return evidence

    links = given.links | {(b, a): z.T for (a, b), z in given.links.items()}
    borrowed = {}
    for name in names:
        targets = given.targets[name]
        partners = {b: z for (a, b), z in links.items() if a == name and b in models}
        linked = torch.zeros_like(targets[:, 0], dtype=torch.bool)
        for z in partners.values():
            linked[z.row] = True
        if not (linked := linked & ~targets.any(dim=1)).any():
            continue
        evidence = belief(name).clone()
        for other, z in partners.items():
            apart = (1 - 0.99 * readout.embedding(belief(other))).log()
            evidence += sparse_matmul(z.with_values((z.values > 0).to(apart)), belief(other))
            evidence += sparse_matmul(z.with_values((z.values < 0).to(apart)), apart)
        borrowed[name] = readout.embedding(evidence).where(linked[:, None], targets)
    return borrowed


@dataclass(frozen=True, eq=False)
class _Fitter:
    readout: Readout
    regression: bool
    generator: torch.Generator

    def fit(self, features: Tensor, targets: Tensor) -> tuple[SourceModel, HeldOut]:
        """Choose one source's settings on a sample of its items, and fit it on all of them."""
        known = targets.any(dim=1)
        rows = sample_rows(known, self.generator)
        folds = _Folds(features[rows], targets[rows], self.readout)
        options = {"metric": metrics_for(features), **graph_options(known[rows], len(features))}
        chosen = descend(options, lambda trial: folds.loss(trial, None), _MARGIN)
        kernel = None
        if self.regression:
            kernel = descend(
                {"both": _KERNELS}, lambda trial: folds.loss(chosen, trial["both"]), _MARGIN
            )["both"]
        weights = folds.calibrate(chosen, kernel)
        settings = widened(chosen, known[rows], known)
        model = self._fit_all(features, targets, settings, kernel, weights)
        return model, folds.held_out(chosen, kernel, weights)

    def _fit_all(
        self,
        features: Tensor,
        targets: Tensor,
        chosen: dict[str, Any],
        kernel: dict[str, Any] | None,
        weights: Tensor,
    ) -> SourceModel:
        known = targets.any(dim=1)
        space = FittedMetric.fit(features, chosen["metric"])
        points = space.points(features)
        seeds = as_seeds(targets, known)
        neighborhood, values = Neighbors.search(points, chosen["k"]).spread(seeds, chosen)
        model = SourceModel(space, neighborhood, values, None, weights, chosen | (kernel or {}))
        if not kernel:
            return model
        order = shuffled(len(points), self.generator, points.device)
        taught = order[known[order]][:KERNEL_ITEMS]
        components = Components.fit(points[taught], kernel["sharpness"])
        model = replace(model, regression=components.ridge(targets[taught], kernel["penalty"]))
        if is_scarce(known) and len(taught) <= _FEW * targets.shape[1]:
            order = order[known[order].argsort(descending=True, stable=True)][:KERNEL_ITEMS]
            return self._self_taught(model, features[order], targets[order])
        return model

    def _self_taught(self, model: SourceModel, features: Tensor, targets: Tensor) -> SourceModel:
        """Regress again, on the labels that have now reached the unlabelled items as well."""
        guesses = self.readout.embedding(model.evidence(features, self.readout))
        if self.readout.kind == "classes":
            guesses = normalize(guesses.square(), p=1)
        targets = targets.where(targets.any(dim=1, keepdim=True), guesses)
        components = Components.fit(
            model.space.points(features), SHARPNESS[0], landmarks=_SKETCH_LANDMARKS
        )
        # These targets came from the graph, so folds cannot weigh the two. They get half each.
        weights = model.weights / 2
        weights[1] = _SELF_TAUGHT_WEIGHT
        return replace(model, regression=components.ridge(targets, 1.0), weights=weights)


class _Folds:
    """Predictions for items whose labels are hidden, under any settings."""

    def __init__(self, features: Tensor, targets: Tensor, readout: Readout) -> None:
        self.features, self.targets, self.readout = features, targets, readout
        known = targets.any(dim=1)
        self.fold, self.seeds = deal_classes(targets)
        # The only item of a class cannot be predicted, and says nothing about the settings.
        judged = (targets * (targets.sum(dim=0) - targets)).sum(dim=1) > 0
        # Rows, not masks, which the host would have to count at every use.
        self.known, self.judged = known.nonzero()[:, 0], judged.nonzero()[:, 0]
        self.neighbors, self.spread = cache(self._neighbors), cache(self._spread)
        self.components = cache(self._components)

    def loss(self, graph: dict[str, Any], kernel: dict[str, Any] | None) -> Tensor:
        terms = self._terms(graph, kernel)
        return self.readout.calibrate(terms, self.targets[self.judged], _TRIAL_STEPS)[1]

    def calibrate(self, graph: dict[str, Any], kernel: dict[str, Any] | None) -> Tensor:
        return self.readout.calibrate(self._terms(graph, kernel), self.targets[self.judged])[0]

    def held_out(
        self, graph: dict[str, Any], kernel: dict[str, Any] | None, weights: Tensor
    ) -> HeldOut:
        evidence = self.readout.evidence(self._terms(graph, kernel), weights)
        fitted, labels = self.readout.embedding(evidence), self.targets[self.judged] > 0.5
        rows = labelled_sample(labels)
        return HeldOut(self.features[self.judged][rows], fitted[rows], labels[rows])

    def _terms(self, graph: dict[str, Any], kernel: dict[str, Any] | None) -> Tensor:
        regressed = self._regressed(graph["metric"], **kernel) if kernel else None
        return self.readout.terms(self.spread(**graph), regressed)

    def _neighbors(self, metric: str) -> Neighbors:
        return Neighbors.search(
            FittedMetric.fit(self.features, metric).points(self.features), MAX_K
        )

    def _spread(self, metric: str, **graph: Any) -> Tensor:
        values = self.neighbors(metric).out_of_sample(self.seeds, graph).unflatten(1, (FOLDS, -1))
        return mean_code(values[self.judged, self.fold[self.judged]], self.readout.prior)

    def _components(self, metric: str, sharpness: float) -> Components:
        points = self.neighbors(metric).points[self.known]
        return Components.fit(points, sharpness, landmarks=_SKETCH_LANDMARKS)

    def _regressed(self, metric: str, sharpness: float, penalty: float) -> Tensor:
        components = self.components(metric, sharpness)
        predicted = components.leave_one_out(self.targets[self.known], penalty)
        return predicted[torch.searchsorted(self.known, self.judged)]
