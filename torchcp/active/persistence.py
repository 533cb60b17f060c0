"""The stored form of a :class:`torchcp.ActiveClustering`."""

from typing import Any

import torch
from torch import Tensor

from torchcp.active.answers import Answers
from torchcp.active.rounds import Round, heeded
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.graph.whitening import Space
from torchcp.clustering.partition import Partition
from torchcp.clustering.persistence import matrix_state, read_matrix, settings, unfitted
from torchcp.clustering.pipeline import Outcome
from torchcp.clustering.search.local_search import View
from torchcp.clustering.supervision.noise import Trust
from torchcp.graph import Graph
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.devices import Device, choose_device
from torchcp.runtime.files import PathLike
from torchcp.runtime.storage import Format, under_prefix, with_prefix

FORMAT = Format("torchcp.active", version=1)

_UNDO_STEPS = 10


def save(learner: Any, rounds: list[Round], path: PathLike) -> None:
    now, geometry, view = rounds[-1], rounds[-1].outcome.geometry, rounds[-1].outcome.view
    tensors = {"points": geometry.points, "base": view.base} | now.answers._asdict()
    tensors |= matrix_state("graph", learner.graph_.entries) | matrix_state("given", now.given)
    tensors |= matrix_state("adjusted", geometry.graph.entries)
    info: dict[str, Any] = settings(learner) | {"on_sphere": geometry.on_sphere, "rounds": []}
    info["view"] = {"width": view.width, "on_sphere": view.on_sphere}
    if geometry.space is not None and geometry.centred is not None:
        tensors |= {"centred": geometry.centred} | with_prefix("space.", geometry.space.state())
        info["space"] = geometry.space.metric
    for number, each in enumerate(rounds[-_UNDO_STEPS - 1 :]):
        outcome, evidence = each.outcome, each.outcome.evidence
        own = {"labels": each.labels, "confidence": outcome.confidence}
        own |= {"trust": outcome.trust.pairs} | outcome.partition._asdict()
        own |= {} if outcome.view.metric is None else {"metric": outcome.view.metric}
        own |= {} if evidence.classes is None else {"classes": evidence.classes}
        tensors |= with_prefix(f"round{number}.", own)
        told, flip_rate = len(each.answers.links), outcome.trust.flip_rate
        info["rounds"].append({"answers": told, "flip_rate": flip_rate, "names": evidence.names})
    FORMAT.save(path, tensors, info)


def load(cls: type, path: PathLike, device: Device) -> tuple[Any, list[Round]]:
    """Return a learner with its settings and its graph, and its rounds."""
    with FORMAT.reading(path) as (tensors, info):
        tensors = {name: tensor.to(choose_device(device)) for name, tensor in tensors.items()}
        learner, points = unfitted(cls, info, device), tensors["points"]
        graph, adjusted, given = (
            read_matrix(name, tensors, len(points)) for name in ("graph", "adjusted", "given")
        )
        learner.graph_ = Graph(graph)
        space = Space(info["space"], **under_prefix("space.", tensors)) if "space" in info else None
        geometry = Geometry(
            points, Graph(adjusted), info["on_sphere"], space, tensors.get("centred")
        )
        answers = Answers(*(tensors[name] for name in Answers._fields))
        _check_range(answers.pairs, len(points))
        rounds = []
        for number, facts in enumerate(info["rounds"]):
            own = under_prefix(f"round{number}.", tensors)
            view = View(tensors["base"], **info["view"], metric=own.get("metric"))
            rounds.append(
                _round(own, facts, geometry, view, given, answers.first(facts["answers"]))
            )
        return learner, rounds


def _round(
    own: dict[str, Tensor],
    facts: dict[str, Any],
    geometry: Geometry,
    view: View,
    given: SparseMatrix,
    answers: Answers,
) -> Round:
    partition, trust = (
        Partition(own["parts"], own["owner"]),
        Trust(own["trust"], facts["flip_rate"]),
    )
    _check_range(partition.parts, len(partition.owner))
    evidence = heeded(answers.over(given), own.get("classes"), tuple(facts["names"]))
    outcome = Outcome(geometry, evidence, view, partition, own["confidence"], trust)
    return Round(outcome, own["labels"], given, answers)


def _check_range(indices: Tensor, size: int) -> None:
    if indices.dtype != torch.long or (indices // max(size, 1)).any():
        raise TypeError("an index is out of range")
