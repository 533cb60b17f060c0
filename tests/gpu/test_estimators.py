"""A fit on the GPU finds what one on the CPU does, and its file opens without a GPU."""

import pytest
import torch

import torchcp
from tests.gpu.samples import (
    CLASSES,
    assert_agrees,
    assert_same_clusters,
    every_size,
    few,
    items,
    seeded,
)

pytestmark = pytest.mark.gpu

PAPER = {"gain": 1, "trust": False, "refine": False}


@every_size
@pytest.mark.parametrize("case", ["pairs", "labels", "count open", "the paper's"])
def test_the_estimator(case, size, gpu, tmp_path):
    x, labels = items(size)
    must, cannot = torchcp.sample_pairs(labels, size // 2, generator=seeded())
    given = {"must_link": must, "cannot_link": cannot}

    def fit(x):
        count = None if case == "count open" else CLASSES
        options = PAPER if case == "the paper's" else {}
        model = torchcp.ConstrainedSpectralClustering(count, random_state=0, **options)
        return model.fit(x, **({"partial_labels": few(labels)} if case == "labels" else given))

    model = fit(x.to(gpu))
    assert model.graph_.device.type == gpu.type
    model.save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    assert_same_clusters(model.labels_, fit(x).labels_, model.predict(x), loaded.predict(x), labels)


def test_the_learner(gpu):
    x, labels = items(240)
    learner = torchcp.ActiveClustering(random_state=0).fit(x.to(gpu))
    learner.run(lambda i, j: bool(labels[i] == labels[j]), budget=20, batch_size=10)
    assert len(learner.answers_) == 20
    assert_same_clusters(learner.labels_, labels)


@pytest.mark.parametrize(("kind", "size"), [("labels", 240), ("labels", 1100), ("pairs", 100)])
def test_the_retriever(kind, size, gpu, tmp_path):
    x, labels = items(size + 100)
    text = x[:, :6] + torch.randn(len(x), 6, generator=seeded())
    queries, gallery = {"image": x[size:]}, {"text": text[size:]}

    def run(device):
        retriever = torchcp.CrossModalRetriever(width=4, regression=size < 1024, device=device)
        known = labels[:size] if kind == "labels" else None
        similarity = retriever.fit({"image": x[:size], "text": text[:size]}, known).similarity
        scores = similarity(queries, gallery, must_link=[(0, 4)], cannot_link=[(0, 1)])
        return retriever, {"MAP": torchcp.mean_average_precision(scores, *[labels[size:]] * 2)}

    retriever, found = run(gpu)
    assert_agrees(found, run("cpu")[1], gpu, 2e-2)
    retriever.save(tmp_path / "model")
    loaded = type(retriever).load(tmp_path / "model")
    assert_agrees({"x": retriever.embed(queries)}, {"x": loaded.embed(queries)}, gpu)
