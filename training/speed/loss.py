"""What PropagationLoss costs, its refreshes averaged in.

    python -m training.speed.loss [items|fixmatch|refresh]

items: a step, as the training set grows. fixmatch: a CNN's whole step with two views, beside
FixMatch's. refresh: one refresh, as the graph grows.
"""

import argparse
import resource
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchcp
from training.accuracy import from_pixels
from training.accuracy.propagation_loss import first_of_each, labelled_loss
from training.common import pixels
from training.common.tables import print_table
from training.common.timing import timed

SIZES, CLASSES, WIDTH, BATCH = (10_000, 100_000), 100, 64, 64
# Past the first steps, whose refreshes come more often.
WARM_UP, STEPS = 128, 200


def problem(kind: str, size: int) -> tuple[Tensor, torchcp.Constraints]:
    torch.manual_seed(0)
    classes = torch.arange(size) % CLASSES
    x = torch.randn(CLASSES, WIDTH)[classes] + torch.randn(size, WIDTH)
    if kind == "labels":
        constraints = torchcp.Constraints.from_labels(classes.where(torch.rand(size) < 0.05, -1))
    else:
        must = torch.arange(size).view(-1, 2, CLASSES).transpose(1, 2).reshape(-1, 2)
        cannot = must + torch.tensor([0, -1])
        constraints = torchcp.Constraints.from_pairs(must, cannot, size=size)
    return x, constraints


def step_cost(kind: str, size: int) -> float:
    """Return the milliseconds of a forward and backward pass."""
    x, constraints = problem(kind, size)
    loss = torchcp.PropagationLoss(constraints)

    def run(batches: Tensor) -> None:
        for index in batches:
            loss(x[index].requires_grad_(), index).backward()

    run(torch.randperm(size).tensor_split(WARM_UP))
    seconds, _ = timed(partial(run, torch.randint(size, (STEPS, BATCH))), cpu=True)
    return 1000 * seconds / STEPS


def row(kind: str) -> list[str]:
    small, large = (step_cost(kind, size) for size in SIZES)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [kind, f"{small:.1f} ms", f"{large:.1f} ms", f"{large / small:.2f}×", f"{peak:.2f} GB"]


def items() -> None:
    header = ["Constraints", *(f"{size:,} items" for size in SIZES), "Ratio", "Peak of the process"]
    print_table(header, map(row, ["labels", "pairs"]))


def refresh_cost(kind: str, graph_size: int) -> float:
    """Return the least seconds of a step that refreshes a full graph."""
    x, constraints = problem(kind, 40_000)
    loss = torchcp.PropagationLoss(constraints, graph_size=graph_size, refresh_every=1)
    loss._fill(x)
    step = partial(loss, x[:BATCH], torch.arange(BATCH))
    return min(timed(step, cpu=True)[0] for _ in range(3))


def refresh() -> None:
    def cells(kind: str) -> list[str]:
        small, large = (refresh_cost(kind, size) for size in (4096, 20_000))
        return [kind, f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}×"]

    print_table(["Constraints", "4,096", "20,000", "Ratio"], map(cells, ["labels", "pairs"]))


def trainer_of(method: str) -> Callable[[], None]:
    """Return a function that trains for 50 more steps, which hold one refresh."""
    data, model = pixels.fashion(10_000), pixels.Network()
    labels = first_of_each(data.classes, 4)
    term, guided = from_pixels.METHODS[method](labels), (labels >= 0).nonzero()[:, 0]

    def loss(index: Tensor) -> Tensor:
        strong, mild = model(data.strong(index)), torch.no_grad()(lambda: model(data.mild(index)))
        return labelled_loss(strong[1], labels[index]) + term(strong, mild, index)

    return lambda: pixels.train(model, loss, pixels.batches_with(guided, len(labels), 50))


def fixmatch() -> None:
    """The two take turns, so that a busy machine slows both alike."""
    trainers = [trainer_of(method) for method in ("fixmatch", "two-views")]
    turns = torch.tensor([[timed(each, cpu=True)[0] for each in trainers] for _ in range(12)])
    theirs, ours = (turns[4:].mean(dim=0) * 1000 / 50).tolist()
    cells = [f"{theirs:.1f} ms", f"{ours:.1f} ms", f"{ours / theirs:.2f}×"]
    print_table(["FixMatch", "PropagationLoss", "Ratio"], [cells])


if __name__ == "__main__":
    tables = {each.__name__: each for each in (items, fixmatch, refresh)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=tables, default="items")
    tables[parser.parse_args().table]()
