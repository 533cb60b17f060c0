"""A small CNN from raw pixels: Fashion-MNIST's 60,000 images, with 25 labels a class.

    python -m training.accuracy.fashion_cnn [--folder /usr/share/datasets/fashion-mnist] [--seed 0]

Each step takes 64 random images and 16 of the labelled ones, without augmentation.
"""

import argparse
import gzip
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from training.accuracy import propagation_loss as loop
from training.common.tables import print_table

STEPS = 2000
Part = tuple[Tensor, Tensor]


def read(folder: Path, part: str) -> Part:
    def numbers(kind: str, header: int) -> Tensor:
        content = gzip.decompress((folder / f"{part}-{kind}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content[header:], "u1"))

    pixels = numbers("images-idx3", 16).view(-1, 1, 28, 28)
    return pixels / 127.5 - 1, numbers("labels-idx1", 8).long()


def accuracy(make: Callable[[Tensor], loop.Extra], train: Part, test: Part, seed: int) -> float:
    torch.manual_seed(seed)
    images, labels = train[0], loop.first_of_each(train[1], 25)
    encoder = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, stride=2), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(800, 128), nn.ReLU(), nn.Linear(128, loop.WIDTH)),
    )
    model, extra = nn.Sequential(encoder, nn.Linear(loop.WIDTH, 10)), make(labels)
    (labelled,) = (labels >= 0).nonzero(as_tuple=True)

    def loss(index: Tensor) -> Tensor:
        index = torch.cat([index, labelled[torch.randint(len(labelled), (16,))]])
        logits = model[1](z := encoder(images[index]))
        return loop.labelled_loss(logits, labels[index]) + extra(z, logits, index)

    loop.descend(model, map(loss, loop.shuffled(len(images), 64, STEPS)), lr=1e-3)
    with torch.no_grad():
        return (model(test[0]).argmax(dim=1) == test[1]).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    parts = read(given.folder, "train"), read(given.folder, "t10k")
    rows = ([name, accuracy(make, *parts, given.seed)] for name, make in loop.EXTRAS.items())
    print_table(["Loss", "Accuracy"], rows)


if __name__ == "__main__":
    main()
