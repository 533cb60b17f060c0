"""Judgements on hits revise a search, without a refit."""

import pytest
import torch

from tests.test_cuda_readiness import Recorder
from torchcp import CrossModalRetriever, mean_average_precision
from torchcp.linalg import product
from torchcp.retrieval import feedback

CLASSES = torch.arange(400) % 8


@pytest.fixture
def search(device):
    """Return a retriever, a vague query for each of eight classes, and their gallery."""
    generator = torch.Generator().manual_seed(0)
    centres, wording, others = torch.randn(3, 8, 32, generator=generator)
    gallery = {"image": centres[CLASSES] + torch.randn(400, 32, generator=generator)}
    retriever = CrossModalRetriever(device=device).fit(gallery | {"text": others}, paired=False)
    return retriever, {"text": centres + 2 * wording}, gallery


def judge(retriever, query, gallery):
    hits = retriever.search(query, gallery, k=5).indices.tolist()
    pairs = [(row, item) for row, items in enumerate(hits) for item in items]
    right = [(row, item) for row, item in pairs if CLASSES[item] == row]
    return {"must_link": right, "cannot_link": sorted(set(pairs) - set(right))}


def precision_of_the_rest(scores, judged):
    rest = torch.ones(400, dtype=torch.bool)
    rest[[item for pairs in judged.values() for _, item in pairs]] = False
    return mean_average_precision(scores.cpu()[:, rest], torch.arange(8), CLASSES[rest])


def test_moving_the_query_helps_and_propagation_helps_again(search, monkeypatch):
    retriever, *items = search
    judged = judge(*search)
    plain, both = retriever.similarity(*items), retriever.similarity(*items, **judged)
    monkeypatch.setattr(feedback, "propagate_seeds", lambda _, seeds, *__, **___: seeds)
    moved = retriever.similarity(*items, **judged)
    plain, moved, both = (precision_of_the_rest(x, judged) for x in (plain, moved, both))
    assert plain + 0.05 < moved < both - 0.01


def test_judgements_hold_and_touch_only_their_own_query(search):
    retriever, *items = search
    plain = retriever.similarity(*items)
    worst, best = plain[2].argmin().item(), plain[2].argmax().item()
    told = {"must_link": [(2, worst)], "cannot_link": [(2, best)]}
    revised, found = retriever.similarity(*items, **told), retriever.search(*items, k=7, **told)
    assert (revised[2].argmax(), revised[2].argmin()) == (worst, best)
    torch.testing.assert_close(revised[3:], plain[3:])
    torch.testing.assert_close(tuple(found), tuple(revised.topk(7)))
    assert torch.equal(retriever.similarity(*items, must_link=[]), plain)


def test_a_no_alone_only_takes_the_hit_out(search):
    retriever, *items = search
    plain = retriever.search(*items, k=30).indices
    wrong = [(row, item) for row, hits in enumerate(plain[:, :3].tolist()) for item in hits]
    found = retriever.search(*items, k=27, must_link=[(0, 8)], cannot_link=wrong).indices
    assert torch.equal(found[1:], plain[1:, 3:])
    assert not torch.equal(found[0, 1:], plain[0, 3:-1])


@pytest.mark.parametrize("size", [1, 2, 30])
def test_a_tiny_gallery_of_copies_stays_finite(size, search):
    retriever, query, gallery = search
    copies = {"image": gallery["image"][:1].expand(size, -1)}
    scores = retriever.similarity(query, copies, must_link=[(0, size - 1)], cannot_link=[(1, 0)])
    assert scores.isfinite().all()
    assert scores[0].argmax() == size - 1


def test_feedback_needs_no_shared_space():
    x, labels = torch.randn(60, 5, generator=torch.Generator().manual_seed(0)), CLASSES[:60] % 2
    a, b = {"a": x + labels[:, None]}, {"b": x[:, :3] - labels[:, None]}
    retriever = CrossModalRetriever(regression=False).fit(a | b, labels)
    assert retriever.search(a, b, k=1, must_link=[(0, 7)]).indices[0] == 7


@pytest.mark.parametrize(
    ("told", "message"),
    [
        ({"must_link": [(0, 400)]}, r"\(0, 400\) is out of range"),
        ({"cannot_link": [(8, 0)]}, r"\(8, 0\) is out of range"),
        ({"must_link": [(1, 2)], "cannot_link": [(1, 2)]}, "both a must-link and a cannot-link"),
    ],
)
def test_a_bad_pair_is_named(search, told, message):
    with pytest.raises(ValueError, match=message):
        search[0].search(*search[1:], **told)


def test_hubs_and_feedback_follow_their_inputs_and_have_cuda_kernels(monkeypatch):
    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel("csr", 1024))
    query, gallery = {"text": torch.randn(9, 8)}, {"image": torch.randn(40, 8)}
    with torch.device("meta"), Recorder() as recorder:
        retriever = CrossModalRetriever().fit(query | gallery, paired=False)
        retriever.search(query, gallery, must_link=[(0, 1)], cannot_link=[(0, 2), (3, 4)])
    assert (recorder.devices, recorder.without_kernel()) == ({"cpu"}, [])
