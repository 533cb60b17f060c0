"""What training gains, and what propagation adds to it: the tables of docs/results-training.md.

    python -m training.accuracy.trained_tasks clustering|retrieval [--seeds 3]

Tasks run with their defaults and the epochs of configs/. The checkpoint, and the strength of the
logistic baseline, are chosen on the validation split. Features are the embeddings stored under
$TORCHCP_DATA, or Wikipedia's own.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from torch import Tensor
from torch.nn.functional import normalize, one_hot

import torchcp
from torchcp.data import PascalSentencesDataModule, SceneDataModule, WikipediaDataModule
from torchcp.data.base import BaseDataModule
from torchcp.data.split import Split, hold_out
from torchcp.tasks import ClusteringTask, RetrievalTask
from training.common.quiet import quiet_trainer
from training.common.tables import print_table

Method = Callable[[BaseDataModule], list[float]]


class GivenAlone(RetrievalTask):
    """The same model on the given labels, or on each item's own partner."""

    def refresh_graph(self, embeddings: Tensor) -> None:
        super().refresh_graph(embeddings)
        labels = self._data.splits["train"].labels.to(self.device)
        self._class_scores = one_hot(labels + 1)[:, 1:].float()
        self._scores = [torchcp.Graph.from_affinity(torch.eye(len(labels), device=self.device))]


def trained(task: Any, data: BaseDataModule, monitor: str, **schedule: int) -> Any:
    """Return the task at its best epoch."""
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor=monitor, mode="max")
        quiet_trainer(callbacks=[best], **schedule).fit(task, data)
        task.load_state_dict(torch.load(best.best_model_path)["state_dict"])
    return task.cpu().eval().requires_grad_(False)


def cluster_trained(make: Callable[[], ClusteringTask], data: BaseDataModule) -> list[float]:
    task = trained(make(), data, "val/ari", max_epochs=20, check_val_every_n_epoch=5)
    splits = data.splits["train"], data.splits["test"]
    return [adjusted_rand_score(s.labels, task(s.sources).argmax(dim=1)) for s in splits]


def cluster_untrained(data: BaseDataModule) -> list[float]:
    train, test = data.splits["train"], data.splits["test"]
    model = torchcp.ConstrainedSpectralClustering(8, random_state=0)
    model.fit(train.sources["image"], must_link=data.must_link, cannot_link=data.cannot_link)
    unseen = adjusted_rand_score(test.labels, model.predict(test.sources["image"]))
    return [adjusted_rand_score(train.labels, model.labels_), unseen]


def both_ways(similarity: Tensor, split: Split) -> list[float]:
    """Return MAP for image queries, for text queries, and their mean."""
    ways = (similarity, similarity.T)
    found = [torchcp.mean_average_precision(s, split.labels, split.labels).item() for s in ways]
    return [*found, sum(found) / 2]


def retrieve_trained(
    kind: type[RetrievalTask], data: BaseDataModule, **options: Any
) -> list[float]:
    histograms = ["image", "text"] if isinstance(data, WikipediaDataModule) else []
    task = trained(kind(histograms=histograms, **options), data, "val/map", max_epochs=30)
    embeddings = task(data.splits["test"].sources)
    return both_ways(embeddings["image"] @ embeddings["text"].T, data.splits["test"])


def retrieve_logistic(data: BaseDataModule) -> list[float]:
    """Rank by the inner product of each source's class probabilities."""
    train = data.splits["train"]
    known, roots = train.labels >= 0, isinstance(data, WikipediaDataModule)

    def features(split: Split, name: str) -> Tensor:
        return normalize(split.sources[name].sqrt() if roots else split.sources[name])

    def score(models: dict[str, LogisticRegression], split: Split) -> list[float]:
        image, text = (model.predict_proba(features(split, name)) for name, model in models.items())
        return both_ways(torch.tensor(image @ text.T), split)

    candidates = [
        {
            name: LogisticRegression(C=strength, max_iter=1000).fit(
                features(train, name)[known], train.labels[known]
            )
            for name in ("image", "text")
        }
        for strength in (1, 3, 10, 30, 100, 300)
    ]
    best = max(candidates, key=lambda models: score(models, data.splits["val"])[-1])
    return score(best, data.splits["test"])


def scene(key: str, n_pairs: int, seed: int) -> BaseDataModule:
    shares = {"val_fraction": 0.1, "test_fraction": 0.2}
    data = SceneDataModule(encoder=f"stored:{key}", n_pairs=n_pairs, seed=seed, **shares)
    data.setup()
    return data


def paired(name: str, labelled: float, seed: int) -> BaseDataModule:
    options: dict[str, Any] = {"val_fraction": 0.1, "batch_size": 128, "seed": seed}
    stored = {"image_encoder": "stored:dinov2_small", "text_encoder": "stored:minilm"}
    wikipedia = name == "Wikipedia"
    data = (
        WikipediaDataModule(**options)
        if wikipedia
        else PascalSentencesDataModule(**stored, **options)
    )
    data.setup()
    train, val = data.splits["train"], data.splits["val"]
    train.labels = train.labels.where(hold_out(train.labels, train.labels >= 0, labelled, seed), -1)
    if not labelled:
        val.labels = torch.full_like(val.labels, -1)
    return data


def report(
    case: str, load: Callable[[int], Any], methods: dict[str, Method], seeds: int
) -> Iterator[list[str]]:
    """Yield a row for each method: the mean ± standard deviation over the seeds."""
    for name, method in methods.items():
        runs = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            runs.append(method(load(seed)))
        cells = (f"{np.mean(column):.3f} ± {np.std(column):.3f}" for column in np.transpose(runs))
        yield [case, name, *cells]


def clustering(seeds: int) -> Iterator[list[str]]:
    yield ["Pairs", "Method", "Training images", "Unseen images"]
    unpropagated = partial(ClusteringTask, 8, score_weight=0, cut_weight=0)
    methods: dict[str, Method] = {
        "Estimator, no training": cluster_untrained,
        "The task, on the given pairs alone": partial(cluster_trained, unpropagated),
        "`ClusteringTask`": partial(cluster_trained, partial(ClusteringTask, 8)),
    }
    for n_pairs in (2400, 300):
        yield from report(f"{n_pairs:,}", partial(scene, "dinov2_small", n_pairs), methods, seeds)


def retrieval(seeds: int) -> Iterator[list[str]]:
    yield ["Data, labels", "Method", "Image query", "Text query", "Mean"]
    unlabelled: dict[str, Method] = {
        "Trained, no propagation": partial(retrieve_trained, GivenAlone),
        "`RetrievalTask`": partial(retrieve_trained, RetrievalTask),
    }
    hiding = {"With `hide_weight=1`": partial(retrieve_trained, RetrievalTask, hide_weight=1)}
    labelled = {"Logistic posteriors": retrieve_logistic, **unlabelled}
    for share, methods in ((1, labelled | hiding), (0.1, labelled), (0, unlabelled)):
        for name in ("Wikipedia", "Pascal Sentences"):
            yield from report(f"{name}, {share:.0%}", partial(paired, name, share), methods, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["clustering", "retrieval"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    rows = (clustering if arguments.table == "clustering" else retrieval)(arguments.seeds)
    print_table(next(rows), rows)


if __name__ == "__main__":
    main()
