"""From a collection to the pairs that are most worth asking about."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchcp.active.learner import ActiveClustering
from torchcp.app.inputs.collection import Collection
from torchcp.app.workflows.clustering.clusters import fit_clusters
from torchcp.data.pairs import keep_pairs
from torchcp.io import read_answers, write_table
from torchcp.io.collection.items import Items
from torchcp.io.table.table import read_table

_LONGEST_TEXT = 2000  # Characters: enough to judge by, and a workbook's cell holds only 32,767.


def fit_learner(
    collection: Collection, learner: ActiveClustering, *, unsure: Sequence[tuple[int, int]] = ()
) -> None:
    """Fit the learner, and keep it from asking about the ``unsure`` pairs again."""
    fit_clusters(collection, learner)
    if len(unsure):
        learner.tell(np.asarray(unsure), [None] * len(unsure))


def read_unsure(collection: Collection, paths: Sequence[Path]) -> list[tuple[int, int]]:
    """Return the pairs of these tables that got "can't say" and no other answer, as model rows."""
    answers = [each for path in paths for each in read_answers(path, collection.listed.keys)]
    known = {frozenset((i, j)) for i, j, same in answers if same is not None}
    unsure = {frozenset((i, j)): (i, j) for i, j, _ in answers if i != j}
    rows = [pair for key, pair in unsure.items() if key not in known]
    return [(i, j) for i, j in keep_pairs(rows, collection.places)[0].tolist()]


def check_unanswered(path: Path) -> None:
    """Refuse to put new questions in the place of ones that somebody has answered."""
    answered = False
    with suppress(OSError, ValueError):
        table = read_table(path, names=["first", "second", "link"])
        answered = (link := table.called("link")) is not None and any(table.column(link))
    if answered:
        raise ValueError(f"{path} holds answers. Give it as --constraints, and name a new --out.")


def write_questions(path: Path, items: Items, pairs: np.ndarray) -> None:
    """Write ``first``, ``second``, a blank ``link``, and the two texts or the images' paths."""
    shown = {"text": "text", "image": "path", None: None}[items.modality]
    header = ["first", "second", "link", *([f"first {shown}", f"second {shown}"] if shown else [])]

    def content(row: int) -> str:
        found = items.contents[row]
        if isinstance(found, Path):
            return str(found.absolute())
        return found[:_LONGEST_TEXT] + "…" * (len(found) > _LONGEST_TEXT)

    rows = (
        [*(items.ids[row] for row in pair), None, *(map(content, pair) if shown else ())]
        for pair in pairs.tolist()
    )
    write_table(path, header, rows)
