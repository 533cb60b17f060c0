"""The stored form of a fitted :class:`torchcp.ConstrainedSpectralClustering`."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcp.clustering.predict import AffinityAssigner, Assigner
from torchcp.clustering.predict_v1 import RegressionAssigner
from torchcp.constraints import Constraints
from torchcp.graph import Graph
from torchcp.graph.knn import Neighborhood
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.devices import Device, choose_device
from torchcp.runtime.files import PathLike
from torchcp.runtime.storage import Format

FORMAT = Format("torchcp.clustering", version=3)

_ARRAYS = ("labels_", "pairs_", "links_", "trust_", "violated_", "contradictions_")
_OPTIONAL = {"embedding_", "confidence_"}
_VALUES = ("n_clusters_", "gain_", "flip_rate_", "route_")
_ENTRIES = ("row", "col", "values")


def save(model: Any, path: PathLike) -> None:
    FORMAT.save(path, *state(model))


def load(cls: type, path: PathLike, device: Device) -> Any:
    """Return the model that :func:`save` wrote."""
    with FORMAT.reading(path) as (tensors, info):
        return restore(cls, tensors, info, device)


def state(model: Any) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return all but the scores, which may be N×N and follow from the graph and the constraints."""
    tensors, info = results(model, *model._assigner.state())
    return tensors, info | settings(model)


def results(
    model: Any, tensors: dict[str, Tensor], info: dict[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Add what the fit found to the state of its assigner."""
    constraints, arrays = model._constraints, [*_ARRAYS, *vars(model).keys() & _OPTIONAL]
    tensors |= {name: torch.tensor(getattr(model, name), device="cpu") for name in arrays}
    tensors["groups"] = constraints.row_groups
    tensors |= matrix_state("graph", model.graph_.entries) | matrix_state("core", constraints.core)
    info |= {name: getattr(model, name) for name in (*_VALUES, "cluster_names_")}
    # An affinity that follows from the scores, as the paper's does, is left out.
    adjusted = model.affinity_ if model.refine and hasattr(model, "_outcome") else None
    if isinstance(affinity := vars(model).get("affinity_", adjusted), Graph):
        tensors |= matrix_state("adjusted", affinity.entries)
    info["objective_"] = None if math.isnan(model.objective_) else model.objective_
    info["by_label"], info["n_groups"] = constraints.by_label, constraints.core.shape[0]
    return tensors, info


def settings(model: Any) -> dict[str, Any]:
    """Return the arguments, and what scikit-learn noted of the features."""
    # A device or a generator belongs to one run.
    seed = model.random_state if isinstance(model.random_state, Integral) else None
    info = {"params": model.get_params() | {"device": None, "random_state": seed}}
    info["n_features_in_"] = model.n_features_in_
    if hasattr(model, "feature_names_in_"):
        info["feature_names"] = model.feature_names_in_.tolist()
    return info


def unfitted(cls: type, info: dict[str, Any], device: Device) -> Any:
    """Return a model with the :func:`settings` in ``info``."""
    model = cls(**info["params"] | {"device": device})
    model.n_features_in_ = info["n_features_in_"]
    if "feature_names" in info:
        model.feature_names_in_ = np.array(info["feature_names"], dtype=object)
    return model


def restore(cls: type, tensors: dict[str, Tensor], info: dict[str, Any], device: Device) -> Any:
    """Return the model of a :func:`state`, of any version."""
    model = unfitted(cls, info, device)
    take_results(model, tensors, info, choose_device(device))
    return model


def take_results(
    model: Any, tensors: dict[str, Tensor], info: dict[str, Any], place: torch.device
) -> None:
    """Undo :func:`results`."""
    arrays = [*_ARRAYS, *tensors.keys() & _OPTIONAL]
    vars(model).update({name: tensors[name].cpu().numpy() for name in arrays})
    vars(model).update({name: info[name] for name in _VALUES})
    tensors = {name: tensor.to(place) for name, tensor in tensors.items()}
    groups, core = tensors["groups"], read_matrix("core", tensors, info["n_groups"])
    model.graph_ = Graph(read_matrix("graph", tensors, len(groups)))
    model._constraints = Constraints(groups, groups, core, True, info["by_label"])
    model._assigner = _assigner(tensors, info, place)
    if "adjusted.row" in tensors:
        model.affinity_ = Graph(read_matrix("adjusted", tensors, len(groups)))
    model.objective_ = math.nan if info.get("objective_") is None else info["objective_"]
    # Version 1 kept no names, and no confidence: the neighbours' agreement stands in for that.
    model.cluster_names_ = info.get("cluster_names_", [None] * model.n_clusters_)
    if "confidence_" not in tensors:
        model.confidence_ = _agreement(model.graph_.entries, tensors["labels_"]).cpu().numpy()


def matrix_state(name: str, matrix: SparseMatrix) -> dict[str, Tensor]:
    return {f"{name}.{part}": getattr(matrix, part) for part in _ENTRIES}


def read_matrix(name: str, tensors: dict[str, Tensor], size: int) -> SparseMatrix:
    row, col, values = (tensors[f"{name}.{part}"] for part in _ENTRIES)
    # The sparse kernels trust their indices, and would crash on one out of range.
    if not len(row) == len(col) == len(values) or (torch.cat([row, col]) // max(size, 1)).any():
        raise TypeError(f"the {name} has an entry out of range")
    return SparseMatrix.from_entries(row, col, values, (size, size))


def _assigner(tensors: dict[str, Tensor], info: dict[str, Any], device: torch.device) -> Any:
    if "space" in info:
        return Assigner.from_state(tensors, info)
    if "neighborhood" in info:
        neighborhood = Neighborhood.from_state(tensors, info["neighborhood"], device)
        return RegressionAssigner(tensors["labels_"], neighborhood)
    return AffinityAssigner(tensors["labels_"])


def _agreement(edges: SparseMatrix, labels: Tensor) -> Tensor:
    within = edges.with_values(edges.values * (labels[edges.row] == labels[edges.col]))
    return (within.row_sums() / edges.row_sums()).nan_to_num(1)
