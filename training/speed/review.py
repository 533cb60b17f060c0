"""The page of ``torchcp review``, driven in Chromium by a script that knows the classes.

python -m training.speed.review waits [--answers 200] [--pauses 0.5 0]
python -m training.speed.review accuracy [--answers 300] [--pauses 0] [--seeds 3]

``waits`` times each key on BANKING77's training messages, beside a whole fit, both by the clock.
``accuracy`` scores the table exported from Scene's photographs, beside the learner in Python.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

from torchcp import ActiveClustering
from torchcp.app.corrections.previous import read_previous
from torchcp.app.inputs.collection import Collection
from torchcp.app.review.session import Session
from torchcp.app.review.store import Store
from torchcp.io import read_labels
from torchcp.io.collection.encoding import Encoding
from torchcp.runtime.files import data_folder
from training.common.browser import answer, chromium, exported, serving
from training.common.tables import print_table
from training.common.timing import timed

MINILM = "hf:sentence-transformers/all-MiniLM-L6-v2"


def review(
    collection: Collection, classes: np.ndarray, count: int, pause: float, seed: int = 0
) -> tuple[list[float], float]:
    """Answer on the page and export. Return the seconds after each key, and the table's ARI."""
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        store = Store(Path(folder, "answers.csv"), collection)
        learner = ActiveClustering(random_state=seed)
        with Session(collection, store, learner) as session, serving(session) as server:
            page = browser.new_page()
            page.goto(server.address)
            waits = answer(page, lambda i, j: bool(classes[i] == classes[j]), count, pause)
            (table := Path(folder, "groups.csv")).write_bytes(exported(page))
        return waits, adjusted_rand_score(classes, read_previous(table, collection.listed.keys))


def banking77() -> tuple[Collection, np.ndarray]:
    """Return the training messages without their labels, and those labels."""
    path = data_folder() / "banking77" / "train.csv"
    collection = Collection.read(path, label_column="").encoded(MINILM, Encoding())
    return collection, np.array(read_labels(path, collection.listed.keys, label_column="label"))


def scene() -> tuple[Collection, np.ndarray]:
    """Return the photographs with their stored DINOv2 features, and their classes."""
    stored = np.load(data_folder() / "embeddings" / "scene8.npz")
    vectors = torch.from_numpy(stored["dinov2_small"]).float()
    photographs = Collection.read(data_folder() / "scene8")
    return photographs.keeping(replace(photographs.items, vectors=vectors)), stored["labels"]


def waits(count: int, pauses: list[float]) -> Iterator[list[str | float]]:
    collection, classes = banking77()
    learner = ActiveClustering(random_state=0)
    for pause in pauses:
        fit, _ = timed(lambda: learner.fit(collection.items.vectors), runs=3, patience=20)
        seconds, _ = review(collection, classes, count, pause)
        median, high, longest = np.percentile(seconds, [50, 95, 100])
        yield [f"{pause:g}", median, high, longest, fit, high / fit]


def accuracy(count: int, pauses: list[float], seeds: int) -> Iterator[list[str | float]]:
    collection, classes = scene()
    rows = []
    for seed in range(seeds):
        learner = ActiveClustering(random_state=seed).fit(collection.items.vectors)
        learner.run(lambda i, j: bool(classes[i] == classes[j]), count)
        on_page = [review(collection, classes, count, pause, seed)[1] for pause in pauses]
        rows.append([adjusted_rand_score(classes, learner.labels_), *on_page])
        yield [str(seed), *rows[-1]]
    yield ["Mean", *np.mean(rows, axis=0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["waits", "accuracy"])
    parser.add_argument("--answers", type=int)
    parser.add_argument("--pauses", type=float, nargs="+", help="seconds before each key")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if given.what == "waits":
        header = ["Pause", "Median wait", "95th percentile", "Longest", "Whole fit", "95th / fit"]
        print_table(header, waits(given.answers or 200, given.pauses or [0.5, 0]))
    else:
        pauses = given.pauses or [0]
        header = ["Seed", "Python", *(f"Page, pause {pause:g}" for pause in pauses)]
        print_table(header, accuracy(given.answers or 300, pauses, given.seeds))


if __name__ == "__main__":
    main()
