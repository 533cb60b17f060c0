"""Accuracy from class names alone: a table of docs/results-retrieval.md.

python -m training.accuracy.class_names [--draws 3] [DTD Cars ...]
"""

import argparse
import csv
from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp import ConstrainedSpectralClustering
from torchcp.clustering.supervision import names as method
from torchcp.constraints.labels import encode_labels
from torchcp.io.collection.encoding import Encoding
from torchcp.runtime.files import data_folder
from torchcp.runtime.randomness import make_generator
from training.accuracy.baselines.names import nearest_name, transclip, zlap
from training.common.tables import print_table

MINILM = "hf:sentence-transformers/all-MiniLM-L6-v2"


class Named(NamedTuple):
    """Unit vectors of items and names, the items' classes, and the encoder's usual logit scale."""

    items: Tensor
    names: Tensor
    classes: Tensor
    scale: float


def clip_set(name: str) -> Named:
    with np.load(data_folder() / "clip" / f"{name}.npz") as file:
        items, names = (
            torch.from_numpy(file[key]).float() for key in ("features", "name_features")
        )
        return Named(
            normalize(items), normalize(names), torch.from_numpy(file["labels"]).long(), 100
        )


def text_set(file: str, step: int, encoder: str) -> Named:
    with (data_folder() / "banking77" / file).open(encoding="utf-8") as lines:
        rows = list(csv.DictReader(lines))[::step]
    (classes,), intents = encode_labels([row["label"] for row in rows])
    texts = [row["text"] for row in rows], [str(name).replace("_", " ") for name in intents]
    items, names = (normalize(Encoding().embed(x, "text", encoder).embeddings) for x in texts)
    return Named(items, names, classes, 15)


SETS: dict[str, Callable[[], Named]] = {
    "DTD": partial(clip_set, "dtd"),
    "Cars": partial(clip_set, "stanford_cars"),
    "BANKING77": partial(text_set, "test.csv", 1, MINILM),
    "Untuned": partial(text_set, "train.csv", 4, "sentences"),
}
# An item's chance of being kept, by its class's place in a random order, from 0 to 1.
PRESENT: dict[str, Callable[[Tensor], Tensor]] = {
    "All": torch.ones_like,
    "A fifth": lambda place: place < 0.2,
    "Long tail": lambda place: 20**-place,
}


def draw(data: Named, present: str, seed: int) -> Named:
    generator, count = make_generator(seed), len(data.names)
    place = torch.randperm(count, generator=generator)[data.classes] / (count - 1)
    kept = torch.rand(len(place), generator=generator) < PRESENT[present](place)
    return data._replace(items=data.items[kept], classes=data.classes[kept])


def fitted(data: Named, seed: int) -> Tensor:
    model = ConstrainedSpectralClustering(None, random_state=seed)
    model.fit(data.items, class_features=data.names)
    return torch.tensor(model.cluster_names_)[model.labels_]


def accuracies(data: Named, seed: int) -> list[float]:
    pair = data.items, data.names
    found = [
        x.argmax(dim=1) for x in (nearest_name(*pair), zlap(*pair), transclip(*pair, data.scale))
    ]
    with patch.object(method, "_ALPHA", 1e-6), patch.object(method, "_VOTE_WEIGHT", 0.0):
        found.append(fitted(data, seed))
    return [(x == data.classes).float().mean().item() for x in (*found, fitted(data, seed))]


def rows(sets: list[str], draws: int) -> Iterator[list[str | float]]:
    for name in sets:
        data = SETS[name]()
        for present in PRESENT:
            runs = [accuracies(draw(data, present, seed), seed) for seed in range(draws)]
            yield [name, present, *map(mean, zip(*runs, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--draws", type=int, default=3)
    header = ["Data", "Classes", "Nearest name", "ZLaP", "TransCLIP", "No propagation", "torchcp"]
    print_table(header, rows(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
