"""What a fit does to sources that share a space: the table of docs/results-retrieval.md.

    python -m training.accuracy.shared_space [--seeds 3]

The sources are MiniLM's embeddings of the first and the second caption of each Pascal image.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcp import CrossModalRetriever, encoders
from torchcp.app.workflows.retrieval.search_index import SearchIndex
from torchcp.constraints.labels import encode_labels
from torchcp.data import TensorDataModule
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.items import Items
from torchcp.retrieval.evaluation import map_each_way, recall_each_way
from torchcp.runtime.files import data_folder
from torchcp.runtime.randomness import make_generator
from torchcp.tasks import RetrievalTask
from training.common.quiet import quiet_trainer
from training.common.tables import print_table

Sources = dict[str, Tensor]
Method = Callable[[Sources, Tensor | None, Sources], Sources]
ENCODER, TEST = "hf:sentence-transformers/all-MiniLM-L6-v2", 500


def read_captions() -> tuple[Sources, Tensor]:
    files = sorted((data_folder() / "pascal_sentences/sentence").glob("*/*"))
    captions = [file.read_text(errors="replace").strip().splitlines() for file in files]
    encoder = encoders.load_encoder(ENCODER, "text")
    first, second = (encoders.embed([each[at] for each in captions], encoder) for at in (0, 1))
    return {"image": first, "text": second}, encode_labels([f.parent.name for f in files])[0][0]


def cosines(train: Sources, labels: Tensor | None, test: Sources) -> Sources:
    return test


def retriever(
    train: Sources, labels: Tensor | None, test: Sources, shared: bool | None = None
) -> Sources:
    fitted = CrossModalRetriever(shared_space=shared).fit(train, labels)
    return {name: fitted.embed({name: x}) for name, x in test.items()}


def index(train: Sources, labels: Tensor | None, test: Sources) -> Sources:
    classes = () if labels is None else labels.tolist()
    image, text = (Items.of(None, len(x), vectors=x, labels=classes) for x in train.values())
    corpus = Corpus.from_sources(image, text, by_row=True)
    built = SearchIndex.build(corpus, dict.fromkeys(train), seed=0, device=None)
    return {n: built.embed(n, Items.of(None, len(x), vectors=x)).vectors for n, x in test.items()}


def task(train: Sources, labels: Tensor | None, test: Sources, **options: Any) -> Sources:
    model, data = RetrievalTask(**options), TensorDataModule(train, labels, batch_size=128)
    quiet_trainer(max_epochs=30, enable_checkpointing=False).fit(model, data)
    return model.cpu().eval().requires_grad_(False)(test)


def figures(
    method: Method, data: tuple[Sources, Tensor], count: int, classes: bool, seed: int
) -> list[float]:
    """Return Recall@1, Recall@5 and the MAP by class, each the mean of both directions."""
    torch.manual_seed(seed)
    sources, labels = data
    order = torch.randperm(len(labels), generator=make_generator(seed))
    parts = order[:count], order[-TEST:]
    train, test = ({name: x[rows] for name, x in sources.items()} for rows in parts)
    embeddings = method(train, labels[parts[0]] if classes else None, test)
    recalls = recall_each_way(embeddings, torch.arange(TEST))
    found = [mean(v for key, v in recalls.items() if f"_{k}_" in key) for k in (1, 5)]
    return [*found, mean(map_each_way(embeddings, labels[parts[1]]).values())]


def rows(seeds: int) -> Iterator[list[str | float]]:
    data = read_captions()

    def cell(method: Method, count: int, classes: bool) -> str:
        runs = [figures(method, data, count, classes, seed) for seed in range(seeds)]
        return " / ".join(f"{value:.3f}" for value in np.mean(runs, axis=0))

    yield ["Nothing", "Plain cosines", *[cell(cosines, 0, classes=False)] * 3]
    methods = {"Retriever": retriever, "Index": index, "`RetrievalTask`": task}
    apart = {"Retriever, `shared_space=False`": partial(retriever, shared=False)}
    for given, chosen in (("Pairs", methods | apart), ("Pairs and classes", methods)):
        for name, method in chosen.items():
            yield [given, name, *(cell(method, n, given != "Pairs") for n in (20, 100, 500))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    print_table(["Given", "Method", "20 items", "100", "500"], rows(parser.parse_args().seeds))


if __name__ == "__main__":
    main()
