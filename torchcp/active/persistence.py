"""The stored form of a :class:`torchcp.ActiveClustering`."""

from typing import Any

import torch
from torch import Tensor

from torchcp.active.answers import Answers
from torchcp.active.rounds import Round, heeded
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.graph.whitening import Space
from torchcp.clustering.init.from_names import Naming
from torchcp.clustering.partition import Partition
from torchcp.clustering.persistence import matrix_state, read_matrix, settings, unfitted
from torchcp.clustering.pipeline import Outcome
from torchcp.clustering.supervision.names import NameReach
from torchcp.clustering.supervision.noise import Trust
from torchcp.graph import Graph
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.devices import Device, choose_device
from torchcp.runtime.files import PathLike
from torchcp.runtime.storage import Format, under_prefix, with_prefix

FORMAT = Format("torchcp.active", version=2)

_UNDO_STEPS = 10


def save(learner: Any, rounds: list[Round], path: PathLike) -> None:
    tensors, info = state(rounds[-_UNDO_STEPS - 1 :])
    FORMAT.save(path, tensors, settings(learner) | info)


def load(cls: type, path: PathLike, device: Device) -> tuple[Any, list[Round]]:
    """Return a learner with its settings, and its rounds."""
    with FORMAT.reading(path) as (tensors, info):
        tensors = {name: tensor.to(choose_device(device)) for name, tensor in tensors.items()}
        return unfitted(cls, info, device), restore(tensors, info)


def state(rounds: list[Round]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    now, geometry = rounds[-1], rounds[-1].outcome.geometry
    tensors = {"point": geometry.point, "points": geometry.points} | now.answers._asdict()
    tensors |= matrix_state("graph", geometry.graph.entries) | matrix_state("given", now.given)
    tensors |= matrix_state("adjusted", geometry.adjusted.entries)
    info: dict[str, Any] = {"on_sphere": geometry.on_sphere, "rounds": []}
    info["is_thin"] = geometry.is_thin
    if geometry.space is not None and geometry.centred is not None:
        tensors |= {"centred": geometry.centred} | with_prefix("space.", geometry.space.state())
        info["space"] = geometry.space.metric
    if naming := now.outcome.naming:
        tensors |= {"choice": naming.choice} | with_prefix("reach.", naming.reach._asdict())
        info["class_names"] = naming.names
    for number, (outcome, labels, _, answers) in enumerate(rounds):
        every = {"labels": labels, "confidence": outcome.confidence, "trust": outcome.trust.pairs}
        maybe = {"metric": outcome.metric, "classes": outcome.evidence.classes}
        own = every | {name: tensor for name, tensor in maybe.items() if tensor is not None}
        tensors |= with_prefix(f"round{number}.", own | outcome.partition._asdict())
        facts = {"answers": len(answers.links), "names": outcome.evidence.names}
        facts |= {"flip_rate": outcome.trust.flip_rate, "objective": str(outcome.objective)}
        info["rounds"].append(facts | {"gain": outcome.gain, "route": outcome.route})
    return tensors, info


def restore(tensors: dict[str, Tensor], info: dict[str, Any]) -> list[Round]:
    """Return the rounds of a :func:`state`, of any version."""
    geometry = _geometry(tensors, info)
    given = read_matrix("given", tensors, len(geometry.point))
    answers = Answers(*(tensors[name] for name in Answers._fields))
    _check_range(answers.pairs, len(geometry.point))
    rounds = [
        _round(under_prefix(f"round{number}.", tensors), facts, geometry, given, answers)
        for number, facts in enumerate(info["rounds"])
    ]
    if "choice" in tensors:
        _check_range(tensors["choice"], len(info["class_names"]))
        reach = NameReach(**under_prefix("reach.", tensors))
        naming = Naming(info["class_names"], tensors["choice"], reach)
        rounds = [x._replace(outcome=x.outcome._replace(naming=naming)) for x in rounds]
    return rounds


def _geometry(tensors: dict[str, Tensor], info: dict[str, Any]) -> Geometry:
    points = tensors["points"]
    # In version 1 every item was a point.
    point = tensors.get("point", torch.arange(len(points), device=points.device))
    _check_range(point, len(points))
    graph, adjusted = (Graph(read_matrix(x, tensors, len(points))) for x in ("graph", "adjusted"))
    space = Space(info["space"], **under_prefix("space.", tensors)) if "space" in info else None
    rest = space, tensors.get("centred"), info.get("is_thin", True)
    return Geometry(point, points, graph, adjusted, info["on_sphere"], *rest)


def _round(
    own: dict[str, Tensor],
    facts: dict[str, Any],
    geometry: Geometry,
    given: SparseMatrix,
    answers: Answers,
) -> Round:
    partition, answers = Partition(own["parts"], own["owner"]), answers.first(facts["answers"])
    _check_range(partition.parts, len(partition.owner))
    evidence = heeded(answers.over(given), own.get("classes"), tuple(facts["names"]))
    trust, objective = Trust(own["trust"], facts["flip_rate"]), float(facts.get("objective", "nan"))
    maybe = own.get("metric"), facts.get("gain"), facts.get("route")
    outcome = Outcome(geometry, evidence, partition, own["confidence"], trust, objective, *maybe)
    return Round(outcome, own["labels"], given, answers)


def _check_range(indices: Tensor, size: int) -> None:
    if indices.dtype != torch.long or (indices // max(size, 1)).any():
        raise TypeError("an index is out of range")
