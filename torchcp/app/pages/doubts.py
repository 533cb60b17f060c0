"""The pairs and labels that deserve a second look."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torchcp.clustering.estimator import ConstrainedSpectralClustering


class Doubt(NamedTuple):
    first: int
    second: int
    must: bool
    trust: float
    reasons: list[str]


class LabelDoubt(NamedTuple):
    row: int
    score: float
    suggested: str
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


def label_doubts(
    features: Any, labels: Sequence[str | None], misplaced: Sequence[int], **settings: Any
) -> list[LabelDoubt]:
    """Return the doubtful labels and those of ``misplaced`` rows, the most doubtful first."""
    from torchcp.clustering.label_issues import label_issues

    scores, suggested = label_issues(features, labels, **settings)
    marks = {"doubtful": scores > 0.5, "violated": np.isin(np.arange(len(scores)), misplaced)}
    flagged = np.flatnonzero(np.any(list(marks.values()), axis=0))
    return [
        LabelDoubt(
            int(row),
            float(scores[row]),
            suggested[row],
            [reason for reason, mask in marks.items() if mask[row]],
        )
        for row in flagged[np.argsort(-scores[flagged], kind="stable")]
    ]
