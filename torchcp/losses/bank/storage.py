"""The loss's stored forms: its state of release 0.3.0, and constraints as plain tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcp.constraints import Constraints
from torchcp.linalg.matrix import SparseMatrix
from torchcp.losses.bank.memory import VERSION, Bank, Snapshot


def upgrade(stored: dict[str, Any], prefix: str, graph_size: int) -> None:
    """Bring a state of version 1 up to date, in place. Its targets are computed again."""
    counts = stored.get(f"{prefix}bank._extra_state")
    if counts is None or counts[0] != 1 or f"{prefix}bank.vectors" not in stored:
        return
    keys = [key for key in stored if key.startswith(f"{prefix}targets.")]
    old = {key.removeprefix(f"{prefix}targets."): stored.pop(key) for key in keys}
    vectors = stored[f"{prefix}bank.vectors"]
    bank, snapshot = Bank(tuple(counts[3:].tolist()), vectors.device), Snapshot(vectors.device)
    if len(vectors):
        bank.allocate(1 if len(vectors) == bank.shape[0] else 2, vectors.shape[1])
        snapshot.allocate(bank.sizes, graph_size, vectors.shape[1])
    if len(old.get("0.rows", ())) > 1:
        members = [old[f"{side}.rows"] for side in range(len(bank.sizes))]
        snapshot.take(members, vectors.split(bank.sizes))
        snapshot.scale = 1.0
    new = {"bank.guesses": bank.guesses, "bank.chances": bank.chances}
    new |= snapshot.state_dict(prefix="snapshot.")
    new["bank._extra_state"] = torch.cat([counts.new_tensor([VERSION]), pad(counts[1:], (0, 1))])
    stored.update({prefix + key: value for key, value in new.items()})


def pack(z: Constraints) -> dict[str, Any]:
    """Return constraints as tensors and plain values, so that a pickle names no class of theirs."""
    return {
        "groups": (z.row_groups, z.col_groups),
        "matrices": [_entries(each) for each in (z.core, z._beside) if each is not None],
        "kind": (z.one_source, z.by_label, z._labels, z._balanced),
    }


def unpack(packed: dict[str, Any]) -> Constraints:
    core, *beside = (SparseMatrix(*each) for each in packed["matrices"])
    return Constraints(*packed["groups"], core, *packed["kind"], *beside)  # type: ignore[call-arg]


def _entries(matrix: SparseMatrix) -> tuple[Tensor, Tensor, Tensor, tuple[int, int]]:
    return matrix.row, matrix.col, matrix.values, matrix.shape


def from_first_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what ``__getstate__`` would have made of a loss that release 0.3.0 pickled."""
    attributes = attributes | {"_features": [], "_always_clusters": False}
    modules = attributes["_modules"] = dict(attributes["_modules"])
    bank, targets = modules.pop("bank"), modules.pop("targets")
    counts = torch.tensor([1, bank.clock, bank.steps, *bank.shape], device=bank.vectors.device)
    state = {"bank.vectors": bank.vectors, "bank.last_seen": bank.last_seen}
    state |= {f"targets.{side}.rows": each.rows for side, each in enumerate(targets)}
    return {
        "version": 1,
        "constraints": pack(attributes.pop("_constraints")),
        "attributes": attributes,
        "state": state | {"bank._extra_state": counts},
    }
