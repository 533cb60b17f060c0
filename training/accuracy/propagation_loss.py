"""What PropagationLoss adds to a plain loop: the first tables of docs/results-training.md.

    python -m training.accuracy.propagation_loss labels|pairs|head [SET…] [--batch 64] [--seeds 3]

A small network learns from stored features for 400 steps, and a quarter of the items is held out.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import count, islice
from typing import Self

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, normalize

import torchcp
from torchcp.runtime.files import data_folder
from training.common.tables import print_table

# The file, its features, and the labels given for each class.
SETS = {
    "Scene": ("embeddings/scene8", "dinov2_small", 5),
    "BANKING77": ("collections/banking77", "features", 3),
    "Isolet": ("collections/isolet", "features", 4),
    "Pets": ("clip/oxford_pets", "features", 4),
    "DTD": ("clip/dtd", "features", 4),
    "Caltech-101": ("clip/caltech101", "features", 2),
    "Flowers": ("clip/oxford_flowers", "features", 2),
    "HWU64": ("collections/hwu64", "features", 3),
    "UCF101": ("clip/ucf101", "features", 3),
}
STEPS, WIDTH, NEAREST = 400, 64, 50
# From a batch's embeddings, class logits and row numbers to a loss.
Extra = Callable[[Tensor, Tensor, Tensor], Tensor]


@cache
def read(name: str) -> tuple[Tensor, Tensor]:
    file, key, _ = SETS[name]
    stored = np.load(data_folder() / f"{file}.npz")
    x = torch.tensor(stored[key]).float()
    classes = np.unique(stored["labels"], return_inverse=True)[1]
    return normalize(x - x.mean(dim=0)) * x.shape[1] ** 0.5 / 2, torch.tensor(classes)


@dataclass
class Problem:
    x: Tensor
    classes: Tensor
    labels: Tensor  # Those of the classes that training may see, and else -1.
    test_x: Tensor
    test_classes: Tensor

    @classmethod
    def draw(cls, name: str, seed: int) -> Self:
        torch.manual_seed(seed)
        x, y = read(name)
        test, train = torch.randperm(len(y)).tensor_split([len(y) // 4])
        return cls(x[train], y[train], first_of_each(y[train], SETS[name][2]), x[test], y[test])

    def near_pairs(self) -> tuple[Tensor, Tensor]:
        """Pair half of the items with one of their nearest, and tell which are classmates."""
        first = torch.randperm(len(self.x))[: len(self.x) // 2]
        nearest = (self.x[first] @ self.x.T).topk(NEAREST + 1).indices[:, 1:]
        second = nearest.gather(1, torch.randint(NEAREST, (len(first), 1)))[:, 0]
        return torch.stack([first, second], dim=1), self.classes[first] == self.classes[second]

    def network(self) -> nn.Module:
        return nn.Sequential(nn.Linear(self.x.shape[1], 128), nn.ReLU(), nn.Linear(128, WIDTH))


def first_of_each(classes: Tensor, number: int) -> Tensor:
    place = nn.functional.one_hot(classes).cumsum(dim=0).gather(1, classes[:, None])[:, 0]
    return classes.where(place <= number, -1)


def shuffled(size: int, batch: int, steps: int) -> Iterator[Tensor]:
    return islice((x for _ in count() for x in torch.randperm(size).split(batch)), steps)


def descend(model: nn.Module, losses: Iterator[Tensor], lr: float = 3e-3) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
    for loss in losses:
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def labelled_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the mean cross-entropy of the labelled items, or 0 without any."""
    total = cross_entropy(logits, labels, ignore_index=-1, reduction="sum")
    return total / (labels >= 0).sum().clamp(min=1)


def nothing(labels: Tensor) -> Extra:
    return lambda z, logits, index: z.new_zeros(())


def pseudo_labels(labels: Tensor) -> Extra:
    """Take a prediction of at least 0.95 as an unlabelled item's label."""

    def loss(z: Tensor, logits: Tensor, index: Tensor) -> Tensor:
        confidence, guess = logits.detach().softmax(dim=1).max(dim=1)
        sure = (confidence >= 0.95) & (labels[index] < 0)
        return (cross_entropy(logits, guess, reduction="none") * sure).mean()

    return loss


def propagation(labels: Tensor, **options: float) -> Extra:
    loss = torchcp.PropagationLoss(torchcp.Constraints.from_labels(labels), **options)
    return lambda z, logits, index: loss(z, index)


# At so small an α, nothing leaves the items that it was given for.
UNSPREAD = {"alpha": 1e-20}
EXTRAS = {
    "Cross-entropy alone": nothing,
    "With pseudo-labels": pseudo_labels,
    "With the loss, nothing spread": partial(propagation, **UNSPREAD),
    "With `PropagationLoss`": propagation,
}


def accuracy(make: Callable[[Tensor], Extra], data: Problem, batch: int, steps: int) -> float:
    model = nn.Sequential(data.network(), nn.Linear(WIDTH, int(data.classes.max()) + 1))
    extra = make(data.labels)

    def loss(index: Tensor) -> Tensor:
        logits = model[1](z := model[0](data.x[index]))
        return labelled_loss(logits, data.labels[index]) + extra(z, logits, index)

    descend(model, map(loss, shuffled(len(data.x), batch, steps)))
    return (model(data.test_x).argmax(dim=1) == data.test_classes).float().mean().item()


def map_among(embeddings: Tensor, classes: Tensor) -> float:
    """Return the MAP of each item as a query for all the others."""
    z = normalize(embeddings.detach())
    order = (z @ z.T).fill_diagonal_(-2).argsort(dim=1, descending=True)[:, :-1]
    hits = (classes[order] == classes[:, None]).float()
    precision = hits.cumsum(dim=1) / torch.arange(1, len(z))
    return ((precision * hits).sum(dim=1) / hits.sum(dim=1)).nanmean().item()


def frozen(data: Problem, batch: int, steps: int) -> float:
    return map_among(data.test_x, data.test_classes)


def contrastive(data: Problem, batch: int, steps: int) -> float:
    """Train on batches of the pairs themselves, with a logistic loss on their cosines."""
    (pairs, same), model = data.near_pairs(), data.network()

    def loss(index: Tensor) -> Tensor:
        cosines = torch.cosine_similarity(*model(data.x[pairs[index].T]), dim=1)
        return binary_cross_entropy_with_logits((cosines - 0.5) / 0.1, same[index].float())

    descend(model, map(loss, shuffled(len(pairs), batch // 2, steps)))
    return map_among(model(data.test_x), data.test_classes)


def propagated(data: Problem, batch: int, steps: int, **options: float) -> float:
    (pairs, same), model = data.near_pairs(), data.network()
    constraints = torchcp.Constraints.from_pairs(pairs[same], pairs[~same], size=len(data.x))
    loss = torchcp.PropagationLoss(constraints, **options)
    descend(model, (loss(model(data.x[i]), i) for i in shuffled(len(data.x), batch, steps)))
    return map_among(model(data.test_x), data.test_classes)


def estimated(data: Problem, batch: int, steps: int) -> float:
    must, cannot = torchcp.sample_pairs(data.classes, len(data.x))
    model = torchcp.ConstrainedSpectralClustering(int(data.classes.max()) + 1, random_state=0)
    found = model.fit(data.x, must_link=must, cannot_link=cannot).predict(data.test_x)
    return adjusted_rand_score(data.test_classes, found)


def linear_head(data: Problem, batch: int, steps: int, *, pairs_alone: bool = False) -> float:
    """Return the ARI of a clustering head that learns from one random pair an item."""
    x, pairs = data.x, torchcp.sample_pairs(data.classes, len(data.x))
    loss = torchcp.PropagationLoss(torchcp.Constraints.from_pairs(*pairs, size=len(x)))
    head = nn.Linear(x.shape[1], int(data.classes.max()) + 1)

    def step(index: Tensor) -> Tensor:
        terms = loss._terms(x[index], index, logits=head(x[index]))
        return terms["pairs"] if pairs_alone else torch.stack([*terms.values()]).sum()

    descend(head, map(step, shuffled(len(x), batch, steps)))
    return adjusted_rand_score(data.test_classes, head(data.test_x).argmax(dim=1))


TABLES: dict[str, dict[str, Callable[..., float]]] = {
    "head": {
        "Estimator": estimated,
        "The given pairs alone": partial(linear_head, pairs_alone=True),
        "`PropagationLoss`": linear_head,
    },
    "labels": {name: partial(accuracy, make) for name, make in EXTRAS.items()},
    "pairs": {
        "Frozen features": frozen,
        "Contrastive loss": contrastive,
        "The loss, nothing spread": partial(propagated, **UNSPREAD),
        "`PropagationLoss`": propagated,
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("sets", nargs="*", default=list(SETS), help=", ".join(SETS))
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()

    def mean(method: Callable[..., float], name: str) -> float:
        runs = [method(Problem.draw(name, s), given.batch, given.steps) for s in range(given.seeds)]
        return sum(runs) / len(runs)

    methods = TABLES[given.table]
    rows = ([name, *(mean(each, name) for each in methods.values())] for name in given.sets)
    print_table(["Data", *methods], rows)


if __name__ == "__main__":
    main()
