"""Lowering hubs, and feedback on five hits: two tables of docs/results-retrieval.md.

python -m training.accuracy.hubs_and_feedback [--draws 3] [DTD Cars ...]
"""

import argparse
from collections.abc import Iterator
from itertools import product
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp import CrossModalRetriever, recall_at_k
from torchcp.retrieval import feedback
from torchcp.retrieval.average_precision import block_precisions
from torchcp.runtime.files import data_folder
from torchcp.runtime.randomness import make_generator
from training.accuracy.class_names import SETS, Named
from training.common.tables import print_table

JUDGED = 5
# The weights of the right and of the wrong items' means. The best is chosen on the test queries.
ROCCHIO = list(product((0.05, 0.1, 0.25, 0.5, 1.0, 2.0), (0.0, 0.05, 0.1, 0.25, 0.5)))


def halves(count: int, seed: int) -> tuple[Tensor, ...]:
    return torch.randperm(count, generator=make_generator(seed)).chunk(2)


def coco(seed: int) -> list[float]:
    """Return Recall@1 by cosines and after a fit, for text queries and then for image queries."""
    with np.load(data_folder() / "clip/coco500.npz") as file:
        pairs = {
            name: normalize(torch.from_numpy(file[name]).float()) for name in ("text", "image")
        }
    train, test = ({name: x[rows] for name, x in pairs.items()} for rows in halves(500, seed))
    retriever = CrossModalRetriever(random_state=seed).fit(train)
    fitted = retriever.similarity({"text": test["text"]}, {"image": test["image"]})
    cosines, rows = test["text"] @ test["image"].T, torch.arange(250)
    return [recall_at_k(x, rows, rows, k=1).item() for x in (cosines, fitted, cosines.T, fitted.T)]


def search_by_name(data: Named, seed: int) -> tuple[list[float], list[float]]:
    """Return MAP before and after lowering hubs; and on the unjudged items, for each method."""
    bank, asked = halves(len(data.names), seed)
    query, gallery = {"text": data.names[asked]}, {"image": data.items}
    retriever = CrossModalRetriever().fit(gallery | {"text": data.names[bank]}, paired=False)
    scores, relevant = retriever.similarity(query, gallery), asked[:, None] == data.classes
    judged = torch.zeros_like(relevant).scatter_(1, scores.topk(JUDGED).indices, True)
    right, wrong = judged & relevant, judged & ~relevant

    def precision(scores: Tensor, among: Tensor = ~judged) -> float:
        wanted = relevant & among
        each = block_precisions(scores.masked_fill(~among, -torch.inf), wanted)
        return each[wanted.any(dim=1)].mean().item()

    def revised() -> float:
        told = {"must_link": right.nonzero(), "cannot_link": wrong.nonzero()}
        return precision(retriever.similarity(query, gallery, **told))

    toward, away = (normalize(x.float(), p=1) @ data.items @ data.items.T for x in (right, wrong))
    rocchio = [precision(scores + beta * toward - gamma * away) for beta, gamma in ROCCHIO]
    with patch.object(feedback, "propagate_seeds", lambda _, seeds, *__, **___: seeds):
        moved = revised()
    hubs = [precision(x, torch.ones_like(judged)) for x in (query["text"] @ data.items.T, scores)]
    return hubs, [precision(scores), moved, revised(), *rocchio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--draws", type=int, default=3)
    arguments = parser.parse_args()
    seeds, revisions = range(arguments.draws), []

    def rows() -> Iterator[list[str | float]]:
        recalls = np.mean([coco(seed) for seed in seeds], axis=0)
        yield ["COCO, text to image", "Recall@1", *recalls[:2]]
        yield ["COCO, image to text", "Recall@1", *recalls[2:]]
        for name in arguments.sets:
            data = SETS[name]()
            hubs, judged = zip(*(search_by_name(data, seed) for seed in seeds), strict=True)
            plain, moved, both, *rocchio = np.mean(judged, axis=0)
            revisions.append([name, plain, max(rocchio), moved, both])
            yield [name, "MAP", *np.mean(hubs, axis=0)]

    print_table(["Data", "Measure", "Cosines", "Hubs lowered"], rows())
    print_table(["Data", "No feedback", "Best Rocchio", "No propagation", "torchcp"], revisions)


if __name__ == "__main__":
    main()
