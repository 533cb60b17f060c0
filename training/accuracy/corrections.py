"""What names typed into the walk-through's output do for the other tickets.

    python -m training.accuracy.corrections [--names 60]

It needs BANKING77's test file and its embeddings under ``$TORCHCP_DATA``. The first draw types the
rows that the walk-through does, and the others type rows at random.
"""

import argparse
import random
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score

from torchcp import ConstrainedSpectralClustering
from torchcp.app.inputs.collection import Collection
from torchcp.app.workflows.clustering.clusters import fit_clusters
from torchcp.io import write_table
from torchcp.io.table.table import read_table
from torchcp.runtime.files import data_folder
from training.common.tables import print_table

TICKETS, KNOWN, DRAWS = 400, 20, 5


def cluster(folder: Path, out: str, **files: Path) -> np.ndarray:
    """Do what ``torchcp cluster --details`` does, and return each ticket's name."""
    collection = Collection.read(folder / "tickets.csv", **files)
    found = fit_clusters(collection, ConstrainedSpectralClustering(None, random_state=0))
    found.write_table(folder / out)
    return np.array([found.names[number] for number in found.model.labels_.tolist()], dtype=object)


def type_names(folder: Path, names: np.ndarray) -> None:
    table = read_table(folder / "groups.csv")
    header = table.header or []
    for row, name in zip(table.rows, names, strict=True):
        row.cells[header.index("name")] = name
    write_table(folder / "corrected.csv", header, (row.cells for row in table.rows))


def draws(folder: Path, x: np.ndarray, intents: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Yield, for each method, the ARI and how many untouched tickets have their right name."""
    known = [intent if row < KNOWN else None for row, intent in enumerate(intents)]
    rows = ([row, known[row], str(x[row].tolist())] for row in range(TICKETS))
    write_table(folder / "tickets.csv", ["id", "Category", "embedding"], rows)
    first = cluster(folder, "groups.csv")
    for draw in range(DRAWS):
        free = range(KNOWN, TICKETS)
        typed = random.Random(draw).sample(free, count) if draw else list(free[:count])
        given, edited = [*range(KNOWN), *typed], first.copy()
        edited[typed] = intents[typed]
        type_names(folder, edited)
        files = {"labels": folder / "corrected.csv", "previous": folder / "groups.csv"}
        classified = LogisticRegression(C=100).fit(x[given], intents[given]).predict(x)
        yield np.array(
            [
                (adjusted_rand_score(intents, names), np.delete(names == intents, given).sum())
                for names in (first, edited, classified, cluster(folder, "final.csv", **files))
            ]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", type=int, default=60, help="how many are typed")
    count = parser.parse_args().names
    warnings.filterwarnings("ignore", module="sklearn")  # Most classes have a single label.
    stored = np.load(data_folder() / "collections" / "banking77.npz")
    rows = random.Random(0).sample(range(len(stored["labels"])), 500)[:TICKETS]
    x, intents = stored["features"][rows], np.array([f"intent {y}" for y in stored["labels"][rows]])
    with tempfile.TemporaryDirectory() as scratch:
        found = np.stack(list(draws(Path(scratch), x.astype(np.float32), intents, count)))
    methods = ["First run", "The sheet as typed", "Logistic regression", "Second run"]
    figures = zip(methods, found[0], found[1:].mean(0), strict=True)
    print_table(
        ["", "ARI", "Others named rightly", "ARI, random rows", "Others, random rows"],
        (
            [name, f"{a[0]:.3f}", f"{a[1]:.0f}", f"{b[0]:.3f}", f"{b[1]:.0f}"]
            for name, a, b in figures
        ),
    )


if __name__ == "__main__":
    main()
