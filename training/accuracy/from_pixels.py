"""A small CNN from pixels and a few labels, beside FixMatch with the same views and steps.

    python -m training.accuracy.from_pixels [METHOD…] [--sets fashion-4 mnist-2] [--seeds 0 1 2]

Each of 2,000 steps takes 64 shuffled images and 16 labelled ones. Every method adds its own term to
the cross-entropy of the labelled images' strong views.
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import mean

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

import torchcp
from training.accuracy.propagation_loss import UNSPREAD, first_of_each, labelled_loss
from training.common import pixels
from training.common.tables import print_table

STEPS = 2000
SETS = {
    "fashion-4": (partial(pixels.fashion, 10_000), 4),
    "fashion-25": (partial(pixels.fashion, 10_000), 25),
    "mnist-2": (pixels.mnist, 2),
}
View = tuple[Tensor, Tensor]
# From the embeddings and logits of the strong view, a way to get the mild one's, and row numbers.
Term = Callable[[View, Callable[[], View], Tensor], Tensor]


def nothing(labels: Tensor) -> Term:
    return lambda strong, mild, index: strong[0].new_zeros(())


def fixmatch(labels: Tensor, *, align: bool = False) -> Term:
    """Sohn et al., 2020. ``align`` divides by the running mean prediction, as ReMixMatch does."""
    average = torch.full((pixels.CLASSES,), 1 / pixels.CLASSES)

    def term(strong: View, mild: Callable[[], View], index: Tensor) -> Tensor:
        chances = mild()[1][:64].softmax(dim=1)
        if align:
            chances = normalize(chances / average.lerp_(chances.mean(dim=0), 0.01), p=1)
        confidence, guess = chances.max(dim=1)
        each = cross_entropy(strong[1][:64], guess, reduction="none")
        return (each * (confidence >= 0.95)).mean()

    return term


def one_view(labels: Tensor) -> Term:
    loss = torchcp.PropagationLoss(torchcp.Constraints.from_labels(labels))
    return lambda strong, mild, index: loss(strong[0], index)


def two_views(labels: Tensor, **options: float) -> Term:
    loss = torchcp.PropagationLoss(torchcp.Constraints.from_labels(labels), **options)

    def term(strong: View, mild: Callable[[], View], index: Tensor) -> Tensor:
        (z, logits), (teacher, teacher_logits) = strong, mild()
        return loss(z, index, logits=logits, teacher=teacher, teacher_logits=teacher_logits)

    return term


METHODS: dict[str, Callable[[Tensor], Term]] = {
    "cross-entropy": nothing,
    "fixmatch": fixmatch,
    "fixmatch-aligned": partial(fixmatch, align=True),
    "one-view": one_view,
    "nothing-spread": partial(two_views, **UNSPREAD),
    "two-views": two_views,
}


def trained(
    make: Callable[[Tensor], Term], data: pixels.Images, count: int, seed: int, steps: int = STEPS
) -> pixels.Network:
    """Return the network after training on ``count`` labels a class, which ``seed`` draws."""
    torch.manual_seed(seed)
    order = torch.randperm(len(data.x))
    labels = first_of_each(data.classes[order], count)[order.argsort()]
    model, term = pixels.Network(), make(labels)

    def loss(index: Tensor) -> Tensor:
        strong, mild = model(data.strong(index)), torch.no_grad()(lambda: model(data.mild(index)))
        return labelled_loss(strong[1], labels[index]) + term(strong, mild, index)

    pixels.train(model, loss, pixels.batches_with((labels >= 0).nonzero()[:, 0], len(order), steps))
    return model


def accuracy(method: str, name: str, seed: int) -> float:
    read, count = SETS[name]
    found = trained(METHODS[method], data := read(), count, seed).predict(data.test_x)
    return (found == data.test_classes).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", default=list(METHODS), help=", ".join(METHODS))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given = parser.parse_args()

    def row(method: str, name: str) -> list[str | float]:
        runs = [accuracy(method, name, seed) for seed in given.seeds]
        return [method, name, mean(runs), *runs]

    rows = (row(method, name) for method in given.methods for name in given.sets)
    print_table(["Method", "Data", "Mean", *(f"Seed {seed}" for seed in given.seeds)], rows)


if __name__ == "__main__":
    main()
