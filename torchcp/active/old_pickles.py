"""Learners that were pickled by 0.2.0, as the files that it would have saved."""

from typing import Any

from torch import Tensor

from torchcp.clustering.old_pickles import space_state
from torchcp.clustering.persistence import matrix_state
from torchcp.runtime.storage import with_prefix


def stored_form(attributes: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the rounds among a pickle's attributes."""
    outcome, _, given, answers = attributes["_rounds"][-1].fields
    land = outcome.fields[0]
    tensors = {"points": land.points} | matrix_state("given", given)
    tensors["pairs"], tensors["links"], tensors["surprised"] = answers.fields
    tensors |= matrix_state("graph", attributes["graph_"].entries)
    tensors |= matrix_state("adjusted", land.graph.entries)
    info = {"on_sphere": land.on_sphere, "rounds": []}
    if land.space is not None and land.centred is not None:
        tensors |= {"centred": land.centred} | space_state(land.space)
        info["space"] = land.space.metric
    for number, each in enumerate(attributes["_rounds"]):
        own, facts = _round(*each.fields)
        tensors |= with_prefix(f"round{number}.", own)
        info["rounds"].append(facts)
    return tensors, info


def _round(outcome: Any, labels: Tensor, _: Any, answers: Any) -> tuple[dict, dict[str, Any]]:
    _, evidence, view, (parts, owner), confidence, trust, *_ = outcome.fields
    own = {"labels": labels, "parts": parts, "owner": owner, "confidence": confidence}
    own |= {"trust": trust.fields[0], "metric": view.metric, "classes": evidence.classes}
    facts = {"answers": len(answers.fields[1]), "flip_rate": trust.fields[1]}
    return {name: x for name, x in own.items() if x is not None}, facts | {"names": evidence.names}
