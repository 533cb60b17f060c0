"""A module's tensors that are stored and moved with it, but are not buffers."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class State(nn.Module):
    """Named tensors that follow the module's device and go into its ``state_dict``.

    Buffers would not do: DDP broadcasts them at every step, weight averaging blends them,
    ``half()`` rounds them, and their shapes must be known before the first batch.
    """

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        self._names = list(tensors)
        self.replace(**tensors)

    def replace(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            setattr(self, name, tensor)

    @property
    def device(self) -> torch.device:
        return getattr(self, self._names[0]).device

    @torch.inference_mode(False)  # Or a move during validation would leave them read-only.
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, device=self.device)).device
        self.replace(**{name: getattr(self, name).to(device) for name in self._names})
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: getattr(self, name) for name in self._names})

    @torch.inference_mode(False)
    def _load_from_state_dict(
        self, stored: Any, prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        keys = {name: prefix + name for name in self._names}
        missing.extend(key for key in keys.values() if key not in stored)
        found = {name: stored.pop(key) for name, key in keys.items() if key in stored}
        super()._load_from_state_dict(stored, prefix, metadata, strict, missing, *rest)
        self.replace(**{name: each.to(self.device, copy=True) for name, each in found.items()})
