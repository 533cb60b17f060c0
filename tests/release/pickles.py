"""Objects as users save them with joblib or ``torch.save``, and what is asked of each.

This file uses public names alone, so that any release can run it to write its own pickles.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import torch
from lightning import Trainer

import torchcp
from tests.release.samples import (
    CAPTIONS,
    CLASSES,
    IMAGES,
    NAMES,
    PAIRS,
    SEEN,
    TEXTS,
    UNSEEN,
    affinity,
    as_json,
    describe_clustering,
    describe_learner,
    describe_retriever,
    same_class,
)

X, Y, LABELS = (torch.as_tensor(each[SEEN]) for each in (IMAGES, TEXTS, CLASSES))
PARTIAL = LABELS.where(torch.arange(len(X)) < 12, -1)


def estimators():
    x, cluster, retriever = (
        IMAGES[SEEN],
        torchcp.ConstrainedSpectralClustering,
        torchcp.CrossModalRetriever,
    )
    paper = {"gain": 1, "trust": False, "refine": False}
    yield "clustering-pairs", cluster(3, random_state=0).fit(x, **PAIRS)
    yield "clustering-paper", cluster(3, random_state=0, **paper).fit(x, **PAIRS)
    labels = NAMES[:9] + [None] * 36
    yield (
        "clustering-labels",
        cluster(None, metric="cosine", random_state=0).fit(x, partial_labels=labels),
    )
    yield (
        "clustering-precomputed",
        cluster(3, affinity="precomputed", random_state=0).fit(affinity(x, x), **PAIRS),
    )
    yield "unfitted", cluster(3, alpha=0.5, random_state=0)
    yield "retriever-pairs", retriever().fit({"image": X, "text": Y})
    yield "retriever-labels", retriever().fit({"image": X, "text": Y}, NAMES)
    yield "retriever-shared", retriever().fit({"image": X, "text": CAPTIONS[SEEN]}, NAMES)
    if hasattr(torchcp, "ActiveClustering"):
        yield (
            "learner",
            torchcp.ActiveClustering(random_state=0).fit(x).run(same_class, 8, batch_size=4),
        )


def modules():
    graph, pairs = torchcp.knn_graph(X, 5), torchcp.Constraints.from_pairs(**PAIRS, size=len(X))
    yield "e2cp", torchcp.E2CP(0.7, learn_alpha=True, solver="plain", route="factored")
    yield "mscp", torchcp.MSCP((0.3, 0.5))
    yield "hiding", torchcp.HideAndPropagateLoss(torchcp.E2CP(0.8), hide=0.4)
    yield "spectral", torchcp.SpectralHead(3)
    yield "matrices", {"graph": graph, "pairs": pairs, **_scores(graph, pairs)}
    head = torchcp.ClusterHead(8, 3)
    head.start_from(X, LABELS)
    yield "head", head
    for name, options in {"MeanAveragePrecision": {"k": 5}, "RecallAtK": {"k": 1}}.items():
        if hasattr(torchcp, name):
            metric = getattr(torchcp, name)(**options)
            metric.update(X[:9] @ X.T, LABELS[:9], LABELS)
            yield f"metric-{name.lower()}", metric
    if hasattr(torchcp, "PropagationLoss"):
        yield "loss", (loss := trained_loss())
        yield "state", loss.state_dict()


def _scores(graph, pairs):
    found = {x: torchcp.E2CP(route=x)(graph, pairs) for x in ("dense", "factored", "truncated")}
    return found | {"affinity": torchcp.adjust_affinity(graph, found["factored"])}


def new_loss():
    return torchcp.PropagationLoss(torchcp.Constraints.from_labels(PARTIAL), temperature=0.2)


def trained_loss():
    loss = new_loss()
    for index in torch.arange(len(X)).repeat(2).split(15):
        loss(X[index], index)
    return loss


def tasks():
    def data():
        return torchcp.data.TensorDataModule({"image": X, "text": Y}, LABELS, test_fraction=0.2)

    every = {"clustering": torchcp.tasks.ClusteringTask(3)}
    every["retrieval"] = torchcp.tasks.RetrievalTask(hidden=8)
    if hasattr(torchcp.tasks, "FineTuningTask"):
        every["fine-tuning"] = torchcp.tasks.FineTuningTask(3, held_out=0)
    for name, task in every.items():
        with TemporaryDirectory() as folder:
            quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            Trainer(max_epochs=2, accelerator="cpu", default_root_dir=folder, **quiet).fit(
                task, data()
            )
        yield f"task-{name}", task
    (ready := data()).setup()
    yield "data", ready


def ask_layer(layer):
    graphs = [torchcp.knn_graph(x, 5) for x in (X, Y)[: 1 + isinstance(layer, torchcp.MSCP)]]
    return {"scores": layer(*graphs, torchcp.Constraints.from_labels(PARTIAL)).to_dense()[:2]}


def ask_hiding(loss):
    inputs = torchcp.knn_graph(X, 5), torchcp.Constraints.from_labels(LABELS)
    return {"loss": loss(*inputs, generator=torch.Generator().manual_seed(0))}


def ask_metric(metric):
    before = metric.compute()
    metric.update(X[9:] @ Y.new_ones(8, 45).tril(), LABELS[9:], LABELS)
    return {"before": before, "after": metric.compute()}


def ask_loss(loss):
    """What it remembers. The targets that it makes of that may get better."""
    state = loss.state_dict()
    return {"temperature": loss.temperature, "bank": state["bank.vectors"]}


def ask_state(state):
    (loss := new_loss()).load_state_dict(state)
    return ask_loss(loss)


def ask_task(task):
    found = task.eval()(
        {"image": torch.tensor(IMAGES[UNSEEN]), "text": torch.tensor(TEXTS[UNSEEN])}
    )
    return found if isinstance(found, dict) else {"clusters": found}


QUESTIONS = {
    "clustering": describe_clustering,
    # A new fit may find other clusters.
    "unfitted": lambda model: {"count": model.fit(IMAGES).n_clusters_, "alpha": model.alpha},
    "retriever": describe_retriever,
    "learner": describe_learner,
    "e2cp": ask_layer,
    "mscp": ask_layer,
    "hiding": ask_hiding,
    "spectral": lambda head: {"labels": head(torchcp.knn_graph(X, 5))},
    "matrices": lambda every: {name: x.to_dense()[:2] for name, x in every.items()},
    "head": lambda head: {"probabilities": head(X[:5])},
    "metric": ask_metric,
    "loss": ask_loss,
    "state": ask_state,
    "task": ask_task,
    "data": lambda data: dict(next(iter(data.test_dataloader()))),
}


def load(path):
    return joblib.load(path) if path.suffix == ".joblib" else torch.load(path, weights_only=False)


def answers(name, thing):
    """Return what an object answers, as JSON would hold it."""
    return as_json(QUESTIONS[Path(name).stem.split("-")[0]](thing))


def pin(release):
    """Write ``pickles/`` and ``pickles.json`` into a release's folder."""
    torch.manual_seed(0)
    (folder := release / "pickles").mkdir()
    for name, model in estimators():
        joblib.dump(model, folder / f"{name}.joblib")
        if name in ("clustering-pairs", "learner"):  # Once used, they hold what they cached too.
            answers(name, model)
            joblib.dump(model, folder / f"{name}-used.joblib")
    for name, module in [*modules(), *tasks()]:
        torch.save(module, folder / f"{name}.pt")
    found = {path.name: answers(path.name, load(path)) for path in sorted(folder.iterdir())}
    write_record(release / "pickles.json", found)


def write_record(path, record):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
