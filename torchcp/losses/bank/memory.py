"""The bank: a running mean of each item's direction, and the order in which items were seen."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.losses.bank.batch import Directions
from torchcp.losses.bank.exchange import Exchange
from torchcp.losses.bank.state import State
from torchcp.runtime.storage import check_version

_VERSION = 1


class Bank(State):
    """One unit vector an item, the same on every rank. A second source's rows follow the first's.

    Attributes:
        vectors: ``[items, width]``, zero until an item is seen. The first batch sets the shape.
        last_seen: ``[items]``: the value of ``clock`` when each came last, or 0 if it never has.
        clock: The number of items that have come, repeats included.
        steps: The number of batches that have come.
    """

    vectors: Tensor
    last_seen: Tensor

    def __init__(self, shape: tuple[int, int], device: torch.device) -> None:
        empty = torch.zeros(0, device=device)
        super().__init__(vectors=empty, last_seen=empty.long())
        self.shape, self.clock, self.steps = shape, 0, 0
        self._exchange = Exchange()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of items of each source."""
        return self.shape[:1] if len(self.vectors) == self.shape[0] else self.shape

    def check(self, n_sources: int, width: int) -> None:
        """Raise unless a batch is of the same kind as the earlier ones."""
        if self.steps and (n_sources, width) != (len(self.sizes), self.vectors.shape[1]):
            raise ValueError(
                f"This batch has {n_sources} source(s) of width {width}, but the bank holds "
                f"{len(self.sizes)} of width {self.vectors.shape[1]}. Give each kind of embedding "
                "a PropagationLoss of its own."
            )

    def update(self, batches: list[Directions], *, gather: bool = True) -> None:
        """Move each source's rows halfway to their new directions, and those of the other ranks."""
        directions = torch.cat([each for each, _ in batches]).float()
        rows = torch.cat([each + at * self.shape[0] for at, (_, each) in enumerate(batches)])
        if gather:
            directions, rows = self._exchange(directions, rows)
        if not self.steps:
            size = sum(self.shape[: len(batches)])
            self.vectors = directions.new_zeros(size, directions.shape[1])
            self.last_seen = rows.new_zeros(size)
        times = self.clock + 1 + torch.arange(len(rows), device=rows.device)
        self.last_seen.scatter_reduce_(0, rows, times, "amax")
        # Of an item that comes twice the later counts, in whatever order a GPU writes the two.
        latest = directions[self.last_seen[rows] - self.clock - 1]
        self.vectors[rows] = normalize(self.vectors[rows] + latest)
        self.clock, self.steps = self.clock + len(rows), self.steps + 1

    def get_extra_state(self) -> Tensor:
        return torch.tensor([_VERSION, self.clock, self.steps, *self.shape], device=self.device)

    def set_extra_state(self, state: Tensor) -> None:
        version, clock, steps, *shape = map(int, state.tolist())
        check_version("The stored PropagationLoss", version, _VERSION)
        if tuple(shape) != self.shape:
            raise ValueError(
                f"The stored PropagationLoss had constraints of shape {tuple(shape)}, and this one "
                f"has {self.shape}. Give it those of the same training set."
            )
        self.clock, self.steps = clock, steps
