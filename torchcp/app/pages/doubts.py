"""The pairs that deserve a second look."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torchcp.clustering.estimator import ConstrainedSpectralClustering


class Doubt(NamedTuple):
    first: int
    second: int
    must: bool
    trust: float
    reasons: list[str]


def is_doubtful(model: "ConstrainedSpectralClustering") -> np.ndarray:
    """Mark the pairs that are more likely wrong than right."""
    return model.trust_ < 0.5


def doubts(model: "ConstrainedSpectralClustering", among: np.ndarray) -> list[Doubt]:
    """Return the doubtful, violated and contradicted pairs in a mask, the least trusted first."""
    keys = np.array([len(model.labels_), 1])
    marks = {
        "doubtful": is_doubtful(model),
        "violated": model.violated_,
        "contradicted": np.isin(model.pairs_ @ keys, model.contradictions_ @ keys),
    }
    flagged = np.flatnonzero(np.any(list(marks.values()), axis=0) & among)
    return [
        Doubt(
            int(model.pairs_[pair, 0]),
            int(model.pairs_[pair, 1]),
            bool(model.links_[pair] > 0),
            float(model.trust_[pair]),
            [reason for reason, mask in marks.items() if mask[pair]],
        )
        for pair in flagged[np.argsort(model.trust_[flagged], kind="stable")]
    ]
