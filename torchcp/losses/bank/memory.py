"""What the loss remembers: each item's direction and prediction, and the last refresh's graph."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcp.losses.bank.batch import Batch
from torchcp.losses.bank.exchange import Exchange
from torchcp.losses.bank.state import State
from torchcp.runtime.storage import check_version

VERSION = 2
# Of a prediction only the likeliest columns are kept, so that no shape depends on the head.
GUESSES = 3


class Bank(State):
    """One unit vector an item, the same on every rank. A second source's rows follow the first's.

    Attributes:
        vectors: ``[items, width]``, zero until an item is seen.
        last_seen: ``[items]``: the value of ``clock`` when each came last, or 0 if it never has.
        guesses: ``[items, 3]``: the columns that the head found likeliest at that time.
        chances: Their probabilities.
        clock: The number of items that have come, repeats included.
        steps: The number of batches that have come.
        n_columns: The width of the logits, or 0 while none have come.
    """

    vectors: Tensor
    last_seen: Tensor
    guesses: Tensor
    chances: Tensor

    def __init__(self, shape: tuple[int, int], device: torch.device) -> None:
        super().__init__(**_empty_bank(0, 0, device))
        self.shape, self.clock, self.steps, self.n_columns = shape, 0, 0, 0
        self._exchange = Exchange()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of items of each source."""
        return self.shape[:1] if len(self.vectors) == self.shape[0] else self.shape

    def allocate(self, n_sources: int, width: int) -> None:
        self.replace(**_empty_bank(sum(self.shape[:n_sources]), width, self.device))

    def check(self, batches: list[Batch]) -> None:
        """Raise unless a batch is of the kind that the bank is for."""
        found = len(batches), batches[0].directions.shape[2]
        if len(self.vectors) and found != (len(self.sizes), self.vectors.shape[1]):
            raise ValueError(
                f"This batch has {found[0]} source(s) of width {found[1]}, but the bank holds "
                f"{len(self.sizes)} of width {self.vectors.shape[1]}. Give each kind of embedding "
                "a PropagationLoss of its own, and with width, paired=True for two sources."
            )
        if len(widths := ({self.n_columns} | {each.n_columns for each in batches}) - {0}) > 1:
            raise ValueError(
                f"The logits have had {min(widths)} columns and {max(widths)}. Give each head a "
                "PropagationLoss of its own."
            )

    def update(self, batches: list[Batch], *, gather: bool = True) -> Tensor:
        """Move each source's rows halfway to their new directions, and those of the other ranks.

        Returns:
            The rows of the bank that all ranks have drawn.
        """
        news = torch.cat([_news(each) for each in batches])
        rows = torch.cat([each.rows + at * self.shape[0] for at, each in enumerate(batches)])
        news, rows = self._exchange(news.float(), rows) if gather else (news.float(), rows)
        times = self.clock + 1 + torch.arange(len(rows), device=rows.device)
        self.last_seen.scatter_reduce_(0, rows, times, "amax")
        # Of an item that comes twice the later counts, in whatever order a GPU writes the two.
        latest = news[self.last_seen[rows] - self.clock - 1]
        directions, chances, guesses = latest.split([self.vectors.shape[1], GUESSES, GUESSES], 1)
        self.vectors[rows] = normalize(self.vectors[rows] + directions)
        self.chances[rows], self.guesses[rows] = chances, guesses.long()
        self.clock, self.steps = self.clock + len(rows), self.steps + 1
        self.n_columns = max(self.n_columns, *(each.n_columns for each in batches))
        return rows

    def predictions(self, rows: Tensor, n_columns: int) -> Tensor:
        """Return the head's latest ``[rows, columns]`` probabilities, even if it has none."""
        chances = self.chances[rows]
        rest = (1 - chances.sum(dim=1, keepdim=True)).clamp(min=0) / n_columns
        return rest.repeat(1, n_columns).scatter_add_(1, self.guesses[rows], chances)

    def mean_prediction(self, rows: Tensor, n_columns: int) -> Tensor:
        """Return the mean of :meth:`predictions`, without forming them."""
        chances, guesses = (x.index_select(0, rows).flatten() for x in (self.chances, self.guesses))
        kept = chances.new_zeros(n_columns).scatter_add_(0, guesses, chances) / max(len(rows), 1)
        return kept + (1 - kept.sum()).clamp(min=1e-3) / n_columns

    def get_extra_state(self) -> Tensor:
        counts = [VERSION, self.clock, self.steps, *self.shape, self.n_columns]
        return torch.tensor(counts, device=self.device)

    def set_extra_state(self, state: Tensor) -> None:
        version, *counts = map(int, state.tolist())
        check_version("The stored PropagationLoss", version, VERSION)
        clock, steps, *shape, n_columns = counts
        if tuple(shape) != self.shape:
            raise ValueError(
                f"The stored PropagationLoss had constraints of shape {tuple(shape)}, and this one "
                f"has {self.shape}. Give it those of the same training set."
            )
        self.clock, self.steps, self.n_columns = clock, steps, n_columns


class Snapshot(State):
    """The items of the last refresh, from which its targets can be computed again.

    Attributes:
        rows: ``[sources, graph size]``: the members of the graph, and then −1.
        points: ``[sources, graph size, width]``: their vectors at that time.
        clusters: ``[items, 3]``: each item's likeliest clusters by the estimator.
        chances: Their probabilities, or 0 for an item that it has not seen.
        seeds: ``[items]``: the cluster of each must-linked or labelled item, and else −1.
        scale: How far the loss has set in, from 0 to 1.
        features_alone: Whether the bank was still too empty to join the features' graph.
        clustered_at: The step at which the clusters were found, or 0.
        flip_rate: The share of wrong pairs that was estimated with them.
    """

    rows: Tensor
    points: Tensor
    clusters: Tensor
    chances: Tensor
    seeds: Tensor

    def __init__(self, device: torch.device) -> None:
        super().__init__(**_empty_snapshot(0, 0, 0, 0, device))
        self.scale, self.features_alone, self.clustered_at, self.flip_rate = 0.0, False, 0, 0.0

    def allocate(self, sizes: tuple[int, ...], graph_size: int, width: int) -> None:
        room = min(max(sizes), graph_size)
        self.replace(**_empty_snapshot(len(sizes), room, width, sizes[0], self.device))

    def take(self, members: list[Tensor], vectors: tuple[Tensor, ...]) -> None:
        room = max(self.rows.shape[1], *map(len, members))
        rows = [pad(each, (0, room - len(each)), value=-1) for each in members]
        points = [x[each] * (each >= 0)[:, None] for x, each in zip(vectors, rows, strict=True)]
        self.replace(rows=torch.stack(rows), points=torch.stack(points))

    def members(self) -> list[tuple[Tensor, Tensor]]:
        """Return each source's rows and points."""
        return [(x[x >= 0], y[x >= 0]) for x, y in zip(self.rows, self.points, strict=True)]

    def get_extra_state(self) -> Tensor:
        figures = [self.scale, self.features_alone, self.clustered_at, self.flip_rate]
        return torch.tensor(figures, dtype=torch.float64, device=self.device)

    def set_extra_state(self, state: Tensor) -> None:
        self.scale, alone, step, self.flip_rate = state.tolist()
        self.features_alone, self.clustered_at = bool(alone), int(step)


def likeliest(chances: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's three largest probabilities and their columns, padded with zeros."""
    values, columns = chances.topk(min(GUESSES, chances.shape[1]))
    missing = (0, GUESSES - values.shape[1])
    return pad(values, missing), pad(columns, missing)


def _news(batch: Batch) -> Tensor:
    """Return what a batch writes in the bank, side by side."""
    mild, predictions = batch.mild, batch.predictions
    if predictions is None:
        return pad(mild, (0, 2 * GUESSES))
    return torch.cat([mild, *likeliest(predictions)], dim=1)


def _empty_bank(size: int, width: int, device: torch.device) -> dict[str, Tensor]:
    zeros = torch.zeros(size, GUESSES, dtype=torch.float32, device=device)
    vectors, last_seen = zeros.new_zeros(size, width), zeros.new_zeros(size, dtype=torch.long)
    return {"vectors": vectors, "last_seen": last_seen, "guesses": zeros.long(), "chances": zeros}


def _empty_snapshot(
    n_sources: int, room: int, width: int, size: int, device: torch.device
) -> dict[str, Tensor]:
    rows = torch.full((n_sources, room), -1, device=device)
    points = rows.new_zeros(n_sources, room, width, dtype=torch.float32)
    clusters = {
        "clusters": rows.new_zeros(size, GUESSES),
        "chances": points.new_zeros(size, GUESSES),
    }
    return {"rows": rows, "points": points, "seeds": rows.new_full((size,), -1)} | clusters
