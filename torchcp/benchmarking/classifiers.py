"""Class probabilities from each source alone. Their inner product is the chance of a shared class.

Every setting is chosen on held-out training items.
"""

import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import torch
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import additive_chi2_kernel
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints.labels import is_labelled

Map = Callable[[Tensor], Tensor]

_FOLDS = 5
_ENOUGH = 1000  # Once so many items have been held out, further folds cost more than they tell.


def standardizer(features: Tensor) -> Map:
    """Return the map that gives every column of these features mean 0 and spread 1."""
    mean, spread = features.mean(dim=0), features.std(dim=0)
    return lambda x: (x - mean) / spread.where(spread > 1e-6 * spread.max(), torch.inf)


def _by_direction(features: Tensor) -> Map:
    """Return the map to centred directions, with one scale for all columns."""
    mean = normalize(features).mean(dim=0)
    spread = (normalize(features) - mean).std().clamp(min=1e-12)
    return lambda x: (normalize(x) - mean) / spread


def logistic(features: Tensor, labels: Tensor, classes: int) -> Map:
    """Fit a logistic regression, or one for each column of multi-labels, on scaled features."""
    # Standardising tags or words would blow up their rare columns.
    is_sparse = 2 * features.count_nonzero() < features.numel()
    scale, known = (_by_direction if is_sparse else standardizer)(features), is_labelled(labels)
    x, y = scale(features[known]).numpy(), labels[known].numpy()
    predict = _Logistic(y, classes).fit(x, _tuned(x, y, classes))
    return lambda new: torch.from_numpy(predict(scale(new).numpy()))


def _tuned(x: np.ndarray, y: np.ndarray, classes: int) -> float:
    """Return the inverse penalty with the least held-out cross-entropy."""
    folds, best = [(held, _Logistic(y[~held], classes)) for held in _folds(y)], (np.inf, 1.0)
    for strength in np.logspace(-3, 1, 5):
        loss = 0.0
        for held, model in folds:
            chances = model.fit(x[~held], strength)(x[held]).clip(1e-6, 1 - 1e-6)
            loss -= np.log(_of_the_truth(chances, y[held])).sum()
        if loss > best[0]:  # It only rises from here, and the fits get slower.
            break
        best = loss, strength
    return best[1]


class _Logistic:
    """scikit-learn's model, with a column for every class, also for those that it has not seen."""

    def __init__(self, labels: np.ndarray, classes: int) -> None:
        self.targets, self.classes = list(labels.T) if labels.ndim == 2 else [labels], classes
        self.models = [LogisticRegression(max_iter=300, warm_start=True) for _ in self.targets]
        self.multilabel = labels.ndim == 2

    def fit(self, x: np.ndarray, strength: float) -> "_Logistic":
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            for model, y in zip(self.models, self.targets, strict=True):
                if (y != y[0]).any():
                    model.set_params(C=strength).fit(x, y)
        return self

    def __call__(self, x: np.ndarray) -> np.ndarray:
        count = 2 if self.multilabel else self.classes
        each = [_chances(*fit, x, count) for fit in zip(self.models, self.targets, strict=True)]
        return np.stack(each, axis=1)[..., 1] if self.multilabel else each[0]


def chi_squared_svm(features: Tensor, labels: Tensor, classes: int) -> Map:
    """Fit an SVM for each class with the kernel exp(−γ χ²), calibrated by Platt's method."""
    known = is_labelled(labels) & (labels.clamp(min=0).bincount()[labels.clamp(min=0)] > 1)
    x, y = features[known].numpy(), labels[known].numpy()
    distances = -additive_chi2_kernel(x)
    unit = distances.mean() or 1.0

    def hits(setting: tuple[float, float]) -> int:
        kernel, model = (
            np.exp(-setting[0] * distances / unit),
            SVC(C=setting[1], kernel="precomputed"),
        )
        folds = (held for held in _folds(y) if len(set(y[~held])) > 1)
        fits = ((held, model.fit(kernel[~held][:, ~held], y[~held])) for held in folds)
        return sum((fit.predict(kernel[held][:, ~held]) == y[held]).sum() for held, fit in fits)

    gamma, strength = max(product((2.0, 1.0, 3.0, 4.0), (1.0, 3.0, 10.0)), key=hits)
    folds = int(min(_FOLDS, np.unique(y, return_counts=True)[1].min()))
    machines = OneVsRestClassifier(SVC(C=strength, kernel="precomputed"))
    model = CalibratedClassifierCV(machines, cv=folds, ensemble=False)
    model.fit(np.exp(-gamma * distances / unit), y)

    def predict(new: Tensor) -> Tensor:
        kernels = (
            np.exp(gamma * additive_chi2_kernel(part.numpy(), x) / unit) for part in new.split(4096)
        )
        return torch.from_numpy(np.concatenate([_chances(model, y, k, classes) for k in kernels]))

    return predict


def _folds(labels: np.ndarray) -> Iterator[np.ndarray]:
    """Yield masks of held-out items, with each class spread over them."""
    order = np.argsort(labels.argmax(axis=1) if labels.ndim == 2 else labels, kind="stable")
    fold = np.argsort(order) % _FOLDS
    for number in range(min(_FOLDS, len(labels)) if len(labels) > 1 else 0):
        yield fold == number
        if (fold <= number).sum() >= _ENOUGH:
            return


def _chances(model: Any, seen: np.ndarray, x: np.ndarray, classes: int) -> np.ndarray:
    chances, columns = np.zeros((len(x), classes), np.float32), np.unique(seen).astype(int)
    chances[:, columns] = model.predict_proba(x) if len(columns) > 1 else 1
    return chances


def _of_the_truth(chances: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if labels.ndim == 2:
        return np.where(labels, chances, 1 - chances)
    return chances[np.arange(len(labels)), labels]
