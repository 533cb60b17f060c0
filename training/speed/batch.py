"""One batch through ``knn_graph``, ``E2CP`` and backward, beside a plain dense inverse.

    python -m training.speed.batch [--width 512] [--device cuda]

Both start from the features and the labels or pairs, and end with the features' gradient.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchcp
from training.common.tables import print_table
from training.common.timing import timed

SIZES, WIDTH, K, ALPHA, CLASSES = (64, 256, 1024), 512, 20, 0.6, 10
HEADER = ["Batch", "torchcp", "Dense inverse", "Speed", "Gradient's error"]


def ours(x: Tensor, constraints: Callable[[], torchcp.Constraints], layer: torchcp.E2CP) -> Tensor:
    return layer(torchcp.knn_graph(x, K), constraints()).to_dense()


def plain_graph(x: Tensor) -> Tensor:
    unit, identity = normalize(x), torch.eye(len(x), device=x.device)
    values, neighbors = (unit @ unit.T - 2 * identity).topk(K)
    w = torch.zeros_like(identity).scatter(1, neighbors, values.relu())
    return (w + w.T) / 2


def plain(x: Tensor, z: Callable[[], Tensor]) -> Tensor:
    """Eq. 12 as one would write it without a library."""
    w, identity = plain_graph(x), torch.eye(len(x), device=x.device)
    scale = w.sum(dim=1).rsqrt()
    p = (1 - ALPHA) * torch.linalg.inv(identity - ALPHA * scale[:, None] * w * scale)
    return p @ z() @ p


def z_of(labels: Tensor) -> Tensor:
    known = labels >= 0
    return (2.0 * (labels[:, None] == labels) - 1) * (known[:, None] & known)


def compare(x: Tensor, *forwards: Callable[[], Tensor]) -> list[str]:
    """Time both in turns, so that a busy machine slows them alike."""

    def step(forward: Callable[[], Tensor]) -> Tensor:
        return torch.autograd.grad(forward().square().sum(), x)[0].cpu()

    runs = max(2048 // len(x), 2)
    rounds = [
        [timed(partial(step, f), runs=runs, cpu=x.is_cpu) for f in forwards] for _ in range(5)
    ]
    fast, slow = torch.tensor([[seconds for seconds, _ in each] for each in rounds]).median(0)[0]
    (_, found), (_, expected) = rounds[0]
    error = (found - expected).abs().max() / expected.abs().max()
    return [f"{1e3 * fast:.2f} ms", f"{1e3 * slow:.2f} ms", f"{slow / fast:.2f}×", f"{error:.0e}"]


def rows(
    width: int, device: torch.device | str, sizes: Sequence[int] = SIZES
) -> Iterator[list[str]]:
    layer = torchcp.E2CP(ALPHA)
    for size in sizes:
        classes = torch.arange(size, device=device) % CLASSES
        x = torch.randn(CLASSES, width).to(device)[classes] + 2 * torch.randn(size, width).to(
            device
        )
        labels = classes.where(torch.rand(size, device=device) < 0.5, -1)
        pairs = torchcp.Constraints.from_pairs(*torchcp.sample_pairs(classes, size // 2), size=size)
        cases = {
            "labels": (partial(torchcp.Constraints.from_labels, labels), partial(z_of, labels)),
            "pairs": (partial(pairs.to, device), pairs.to_dense().detach),
        }
        for name, (constraints, z) in cases.items():
            forwards = partial(ours, x.requires_grad_(), constraints, layer), partial(plain, x, z)
            yield [f"{size:,} items, {name}", *compare(x, *forwards)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=WIDTH)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    print_table(HEADER, rows(arguments.width, arguments.device))


if __name__ == "__main__":
    main()
