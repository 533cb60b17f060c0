"""Estimators that were pickled by 0.1.0 or 0.2.0, as the files that those would have saved."""

import math
import warnings
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from torchcp.clustering.persistence import results
from torchcp.clustering.supervision.evidence import trusted_constraints
from torchcp.constraints import Constraints
from torchcp.propagation.planning import Planner
from torchcp.runtime.errors import ApproximationWarning
from torchcp.runtime.storage import with_prefix


def stored_form(attributes: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the results among a pickle's attributes. 0.2.0 computed some only when asked."""
    old = SimpleNamespace(**attributes, objective_=math.nan)
    vars(old).setdefault("cluster_names_", [None] * old.n_clusters_)
    if "_evidence" in attributes:
        evidence, (trust, flip_rate, _) = old._evidence, old._trust.fields
        if by_label := evidence.classes is not None and not len(evidence.given.values):
            old._constraints = Constraints.from_labels(evidence.classes, balance=True)
        else:
            old._constraints = trusted_constraints(evidence.pairs, trust)
        gain = _gain(old, len(trust), flip_rate, by_label) if old.gain == "auto" else old.gain
        vars(old).setdefault("gain_", float(gain))
        vars(old).setdefault("route_", _route(old))
    return results(old, *_assigner_state(old._assigner))


def space_state(space: Any) -> dict[str, Tensor]:
    parts = {name: getattr(space, name) for name in ("origin", "centre", "reach", "axes")}
    return with_prefix("space.", parts)


def _assigner_state(old: Any) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if neighborhood := getattr(old, "neighborhood", None):
        tensors, info = neighborhood.state()
        return tensors, {"neighborhood": info}
    if not hasattr(old, "space"):
        return {}, {}
    tensors = {"points": old.points, "parts": old.parts, "owner": old.owner}
    tensors |= {} if old.metric is None else {"metric": old.metric}
    tensors["outline.centres"], tensors["outline.reach"] = old.outline.fields
    return tensors | space_state(old.space), {"space": old.space.metric}


def _route(old: Any) -> str:
    constraints = old._constraints.to(old.graph_.device, old.graph_.dtype)
    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        return Planner(old.route, False, old.memory_budget, 64).choose(constraints, gradients=False)


def _gain(old: Any, n_pairs: int, flip_rate: float, by_label: bool) -> float:
    """Return the gain by the rule of 0.2.0."""
    weights, size = old.graph_.entries, len(old.graph_)
    spread = weights.row_sums().square() / weights.with_values(weights.values**2).row_sums()
    strong = max(5 * min(spread.nan_to_num(0, posinf=0).mean().item() / 1.3, 20), 4)
    gain = 4 * (strong / 4) ** (min(n_pairs / size, 1) ** 0.5 / (1 + 10 * flip_rate))
    return 2 * min(gain, size / old.n_clusters_) if by_label else gain
