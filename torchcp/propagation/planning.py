"""Choosing a route from the size of the problem and the memory at hand."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args
from zlib import crc32

from torchcp.constraints import Constraints
from torchcp.linalg.product import gpu_tile
from torchcp.linalg.tensors import SMALL
from torchcp.runtime.division import require_alike, together
from torchcp.runtime.errors import ApproximationWarning, check_choice, check_count
from torchcp.runtime.memory import fits, require_memory

Route = Literal["auto", "dense", "factored", "truncated"]

# A fixed default, so that one problem takes one route on every machine with that much free.
DEFAULT_BUDGET = 1 << 30

# The source, two iterates, the next one, and the difference that measures the residual.
_SOLVER_ARRAYS = 5
# W, the system and its factors, PY, PYB and F, each with a gradient.
_DIRECT_ARRAYS = 12

_REMEDIES = {
    "exact": "Use exact=False, which has routes without a dense matrix.",
    "dense": "Use route='auto', 'factored' or 'truncated', and read the scores by topk or block.",
    "factored": "Use route='truncated', fewer constraints, or a larger memory_budget.",
    "truncated": "Lower keep, or raise memory_budget.",
}


@dataclass(frozen=True)
class Planner:
    """The layers' arguments that decide how F is computed; see :class:`torchcp.E2CP`."""

    route: Route
    exact: bool
    memory_budget: int | None
    keep: int

    def __post_init__(self) -> None:
        check_choice("route", self.route, get_args(Route))
        check_count("keep", self.keep)
        budget = self.memory_budget
        if budget is not None and not (isinstance(budget, Real) and budget > 0):
            raise ValueError(f"memory_budget={budget!r} must be a number of bytes.")
        if self.exact and self.route not in ("auto", "dense"):
            raise ValueError(f"exact=True has only the dense route, not route={self.route!r}.")

    def solves_directly(self, constraints: Constraints) -> bool:
        """Tell whether the dense route is allowed, and is small enough to need no iteration."""
        size, item = (
            max(constraints.shape + constraints.core.shape),
            constraints.core.values.dtype.itemsize,
        )
        within = _DIRECT_ARRAYS * size * size * item <= (self.memory_budget or DEFAULT_BUDGET)
        return self.route in ("auto", "dense") and not self.exact and size <= SMALL and within

    def choose(self, constraints: Constraints, *, gradients: bool) -> str:
        """Return the route to take, or refuse before anything large is allocated."""
        needs = self._bytes(constraints, gradients)
        route: str = "exact" if self.exact else self.route
        if route == "auto":
            route = self._automatic(constraints, needs)
        height, width = constraints.shape
        require_memory(
            needs[route],
            constraints.core.device,
            what=f"The {route} route for {height:,} × {width:,} scores",
            remedy=_REMEDIES[route],
            budget=self.memory_budget,
            shared=True,
        )
        if route == "truncated" and self.route == "auto":
            warnings.warn(
                f"Exact {height:,} × {width:,} scores would pass the memory budget, so they are "
                f"approximate: each item keeps its {self.keep} largest.",
                ApproximationWarning,
                stacklevel=2,
            )
        return route

    def check_divided(self, constraints: Constraints, share: float, *, gradients: bool) -> None:
        """Refuse, on every rank, unless each can hold its ``share`` of the factored route."""
        core = constraints.core
        gradient = "with" if gradients else "without"
        links = f"{len(core.values)} links in {constraints} with checksum {_checksum(constraints)}"
        require_alike(f"{links}, {gradient} gradients, {self}")
        if self.exact or self.route not in ("auto", "factored"):
            raise ValueError(
                "Divided graphs have only the factored route. Leave out route and exact."
            )
        with together():
            require_memory(
                int(share * self._bytes(constraints, gradients)["factored"]),
                core.device,
                what=f"One rank's share of the factors for {core.shape[1]:,} groups",
                remedy="Each item in a pair is a group. Use labels, fewer pairs or more ranks.",
                budget=self.memory_budget,
            )

    def _automatic(self, constraints: Constraints, needs: dict[str, int]) -> str:
        low_rank = constraints.core.shape[1] <= min(constraints.shape) / 4
        budget = self.memory_budget or DEFAULT_BUDGET
        for route in ("factored", "dense") if low_rank else ("dense", "factored"):
            if fits(needs[route], constraints.core.device, budget, shared=True):
                return route
        # A class spreads over far more items than truncation would keep.
        return "factored" if constraints.by_label else "truncated"

    def _bytes(self, constraints: Constraints, gradients: bool) -> dict[str, int]:
        """Estimate each route's peak, from the number of large arrays that it holds at once."""
        (height, width), core = constraints.shape, constraints.core
        item = core.values.dtype.itemsize * (3 if gradients else 1)
        rows, groups = max(height, width), core.shape[1]

        def tiles(columns: int) -> int:
            """A CPU's tiles are small enough for its cache, but a GPU's count."""
            tile = 0 if core.device.type == "cpu" else min(gpu_tile(rows), columns)
            return _SOLVER_ARRAYS * rows * tile * core.values.dtype.itemsize

        return {
            "exact": 8 * height * width * item,
            "dense": (height + core.shape[0]) * width * item + tiles(rows),
            "factored": 3 * (height + width) * groups * item // 2 + tiles(groups),
            "truncated": (height + sum(core.shape)) * self.keep * (48 + 2 * item),
        }


def _checksum(constraints: Constraints) -> str:
    core, checksum = constraints.core, 0
    for part in (constraints.row_groups, constraints.col_groups, core.row, core.col, core.values):
        checksum = crc32(part.contiguous().numpy(force=True).data, checksum)
    return f"{checksum:08x}"
