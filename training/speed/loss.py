"""The cost of a step of PropagationLoss, its refreshes averaged in, as the training set grows.

python -m training.speed.loss
"""

import resource
from functools import partial

import torch
from torch import Tensor

import torchcp
from training.common.tables import print_table
from training.common.timing import timed

SIZES, CLASSES, WIDTH, BATCH = (10_000, 100_000), 100, 64, 64
# Past the first steps, whose refreshes come more often.
WARM_UP, STEPS = 128, 200


def step_cost(kind: str, size: int) -> float:
    """Return the milliseconds of a forward and backward pass."""
    torch.manual_seed(0)
    classes = torch.arange(size) % CLASSES
    x = torch.randn(CLASSES, WIDTH)[classes] + torch.randn(size, WIDTH)
    if kind == "labels":
        constraints = torchcp.Constraints.from_labels(classes.where(torch.rand(size) < 0.05, -1))
    else:
        must = torch.arange(size).view(-1, 2, CLASSES).transpose(1, 2).reshape(-1, 2)
        cannot = must + torch.tensor([0, -1])
        constraints = torchcp.Constraints.from_pairs(must, cannot, size=size)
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


if __name__ == "__main__":
    header = ["Constraints", *(f"{size:,} items" for size in SIZES), "Ratio", "Peak of the process"]
    print_table(header, map(row, ["labels", "pairs"]))
