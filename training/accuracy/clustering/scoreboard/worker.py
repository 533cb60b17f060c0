"""What runs in a worker process. It imports torchcp only once it is told which copy."""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits


def start(folder: Path) -> None:
    """Take torchcp from ``folder``, on one thread, and let it load what it loads lazily."""
    sys.path.insert(0, str(folder))
    import torch

    import torchcp

    if not Path(torchcp.__file__).is_relative_to(folder):
        raise ImportError(f"torchcp was imported from {torchcp.__file__}, and not from {folder}.")
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    points, halves = np.random.default_rng(0).random((60, 2)), np.arange(60) % 2
    fit(points, halves, 2, 0, {"must_link": [(0, 2)], "partial_labels": halves})


def fit(
    features: np.ndarray, truth: np.ndarray, count: int | None, seed: int, guidance: dict[str, Any]
) -> tuple[float, float]:
    """Return the ARI of the estimator's defaults, and the CPU seconds of the fit."""
    from torchcp import ConstrainedSpectralClustering

    began = time.process_time()
    model = ConstrainedSpectralClustering(count, random_state=seed).fit(features, **guidance)
    seconds = time.process_time() - began
    return adjusted_rand_score(truth, model.labels_), seconds
