"""Small grey images, two views of them, and the network that learns from them."""

import gzip
import math
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample, pad

from torchcp.runtime.files import data_folder

# Where Debian's package dataset-fashion-mnist puts it.
FASHION = Path("/usr/share/datasets/fashion-mnist")
SIDE, WIDTH, CLASSES = 28, 64, 10
PARTS = ("train", "t10k")
_ALONG = torch.arange(SIDE)
_CENTRES = (2 * _ALONG + 1) / SIDE - 1
_GRID = pad(torch.cartesian_prod(_CENTRES, _CENTRES).flip(1), (0, 1), value=1)


class Images(NamedTuple):
    """``[items, 1, 28, 28]`` pixels in [0, 1], and whether a mirror image has the same class."""

    x: Tensor
    classes: Tensor
    test_x: Tensor
    test_classes: Tensor
    mirror: bool

    def mild(self, index: Tensor) -> Tensor:
        """Shift by up to a pixel."""
        shifts = pad(self._mirrored(index), (1, 1, 1, 1)).unfold(2, SIDE, 1).unfold(3, SIDE, 1)
        down, right = torch.randint(3, (2, len(index)))
        return shifts[torch.arange(len(index)), :, down, right]

    def strong(self, index: Tensor) -> Tensor:
        """Turn by up to 0.2, zoom and shift by 15%, change gamma and brightness, blank a square."""
        turn, zoom, right, down, gamma, light = 2 * torch.rand(6, len(index)) - 1
        cos, sin = (1 + 0.15 * zoom) * torch.stack([(0.2 * turn).cos(), (0.2 * turn).sin()])
        maps = torch.stack([cos, -sin, 0.15 * right, sin, cos, 0.15 * down], dim=1).view(-1, 3)
        grid = (maps @ _GRID.T).view(-1, 2, SIDE, SIDE).movedim(1, 3)
        x = grid_sample(self._mirrored(index), grid, align_corners=False)
        x = x.add_(1e-4).log_().mul_((0.5 * gamma).exp().view(-1, 1, 1, 1)).exp_()
        corner = torch.randint(SIDE - 9, (2, len(index), 1))
        rows, cols = ((corner <= _ALONG) & (corner + 10 > _ALONG)).float()
        x *= (1 - rows[:, None, :, None] * cols[:, None, None]) * (1 + 0.3 * light).view(
            -1, 1, 1, 1
        )
        return x.clamp_(max=1)

    def _mirrored(self, index: Tensor) -> Tensor:
        x = self.x[index]
        if self.mirror:
            (chosen,) = (torch.rand(len(x)) < 0.5).nonzero(as_tuple=True)
            x[chosen] = x[chosen].flip(3)
        return x


@cache
def fashion(count: int) -> Images:
    """Return the first ``count`` training images of Fashion-MNIST, and its test set."""

    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress((FASHION / f"{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content[header:], "u1"))

    x, test_x = (read(f"{part}-images-idx3", 16).view(-1, 1, SIDE, SIDE) for part in PARTS)
    y, test_y = (read(f"{part}-labels-idx1", 8).long() for part in PARTS)
    return Images(x[:count] / 255, y[:count], test_x / 255, test_y, mirror=True)


@cache
def mnist() -> Images:
    """Return 8,000 of MNIST's 10,000 test images to train on, and the others to test on."""
    stored = np.load(data_folder() / "pixels/mnist.npz")
    x = torch.tensor(stored["images"]).view(-1, 1, SIDE, SIDE) / 255
    y = torch.tensor(stored["labels"]).long()
    return Images(x[:8000], y[:8000], x[8000:], y[8000:], mirror=False)


class Network(nn.Module):
    """Two convolutions and a 128-unit layer, each with batch norm; an embedding; a linear head."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            *(nn.Conv2d(1, 16, 5, stride=2, padding=2), nn.BatchNorm2d(16), nn.ReLU(inplace=True)),
            *(nn.Conv2d(16, 32, 3, stride=2, padding=1), nn.BatchNorm2d(32), nn.ReLU(inplace=True)),
            *(nn.Flatten(), nn.Linear(32 * 49, 128), nn.BatchNorm1d(128), nn.ReLU(inplace=True)),
            nn.Linear(128, WIDTH),
        ).to(memory_format=torch.channels_last)
        self.head = nn.Linear(WIDTH, CLASSES)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.encoder(x)
        return z, self.head(z)

    @torch.no_grad()
    def predict(self, x: Tensor) -> Tensor:
        return torch.cat([self.eval()(part)[1].argmax(dim=1) for part in x.split(250)])


def train(model: nn.Module, loss: Callable[[Tensor], Tensor], batches: list[Tensor]) -> None:
    """Descend by AdamW, at a rate that falls from 0.002 to 0 along a cosine."""
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    for step, index in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 1e-3 * (1 + math.cos(math.pi * step / len(batches)))
        loss(index).backward()
        optimizer.step()
        optimizer.zero_grad()


def batches_with(guided: Tensor, size: int, steps: int, count: int = 16) -> list[Tensor]:
    """Return batches of 64 shuffled items, and then ``count`` draws from ``guided``."""
    epochs: Iterable[Tensor] = (torch.randperm(size) for _ in range(64 * steps // size + 1))
    shuffled = torch.cat(list(epochs))[: 64 * steps].view(steps, 64)
    drawn = guided[torch.randint(len(guided), (steps, count))].flatten(1)
    return list(torch.cat([shuffled, drawn], dim=1))
