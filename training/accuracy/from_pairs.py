"""A small CNN that learns Fashion-MNIST's classes from its pixels and random pairs.

    python -m training.accuracy.from_pairs [METHOD…] [--pairs 1000 5000] [--seeds 0 1 2]

Each of 3,000 steps takes 64 of the 60,000 images, 16 must-links and 16 cannot-links. A cell is the
accuracy on the test set, under the best matching of clusters to classes.
"""

import argparse
from collections.abc import Callable
from statistics import mean

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy

import torchcp
from torchcp.tasks.metrics import cluster_metrics
from training.common import pixels
from training.common.tables import print_table

STEPS, ITEMS, PER_KIND = 3000, 60_000, 16


def pooled(x: Tensor) -> Tensor:
    return avg_pool2d(x, 2).flatten(1)


def batches(must: Tensor, cannot: Tensor) -> list[Tensor]:
    others = cannot[torch.randint(len(cannot), (STEPS, PER_KIND))].flatten(1)
    first = pixels.batches_with(must, ITEMS, STEPS, PER_KIND)
    return [torch.cat(each) for each in zip(first, others, strict=True)]


def estimator(data: pixels.Images, must: Tensor, cannot: Tensor) -> Tensor:
    model = torchcp.ConstrainedSpectralClustering(pixels.CLASSES, random_state=0)
    model.fit(pooled(data.x), must_link=must, cannot_link=cannot)
    return torch.as_tensor(model.predict(pooled(data.test_x)))


def pairs_alone(data: pixels.Images, must: Tensor, cannot: Tensor) -> Tensor:
    """The likelihood of the batch's pairs (Hsu et al., 2019), on the same strong views."""
    model, linked = pixels.Network(), (torch.arange(2 * PER_KIND) < PER_KIND).float()

    def step(index: Tensor) -> Tensor:
        first, second = (
            model(data.strong(index[64:]))[1].softmax(dim=1).unflatten(0, (-1, 2)).unbind(1)
        )
        return binary_cross_entropy((first * second).sum(dim=1).clamp(max=1), linked)

    pixels.train(model, step, batches(must, cannot))
    return model.predict(data.test_x)


def propagated(data: pixels.Images, must: Tensor, cannot: Tensor) -> Tensor:
    constraints = torchcp.Constraints.from_pairs(must, cannot, size=ITEMS)
    model, loss = pixels.Network(), torchcp.PropagationLoss(constraints, features=pooled(data.x))

    def step(index: Tensor) -> Tensor:
        z, logits = model(data.strong(index))
        with torch.no_grad():
            teacher, teacher_logits = model(data.mild(index))
        return loss(z, index, logits=logits, teacher=teacher, teacher_logits=teacher_logits)

    pixels.train(model, step, batches(must, cannot))
    return model.predict(data.test_x)


METHODS: dict[str, Callable[[pixels.Images, Tensor, Tensor], Tensor]] = {
    "estimator": estimator,
    "pairs-alone": pairs_alone,
    "loss": propagated,
}


def accuracy(method: str, n_pairs: int, seed: int) -> float:
    torch.manual_seed(seed)
    data = pixels.fashion(ITEMS)
    found = METHODS[method](data, *torchcp.sample_pairs(data.classes, n_pairs))
    return cluster_metrics(found, data.test_classes)["accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", default=list(METHODS), help=", ".join(METHODS))
    parser.add_argument("--pairs", nargs="+", type=int, default=[1000, 5000, 10_000])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given = parser.parse_args()

    def row(method: str, n_pairs: int) -> list[str | float]:
        runs = [accuracy(method, n_pairs, seed) for seed in given.seeds]
        return [method, f"{n_pairs:,}", mean(runs), *runs]

    rows = (row(method, n_pairs) for method in given.methods for n_pairs in given.pairs)
    print_table(["Method", "Pairs", "Mean", *(f"Seed {seed}" for seed in given.seeds)], rows)


if __name__ == "__main__":
    main()
