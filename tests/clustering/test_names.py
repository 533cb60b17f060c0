"""Class names as a second source, before any estimator."""

import pytest
import torch
from torch.nn.functional import normalize

from tests.test_cuda_readiness import Recorder
from torchcp import ConstrainedSpectralClustering, knn_graph
from torchcp.clustering.supervision.names import ClassNames, NameReach, match_names
from torchcp.linalg import product


def named_groups(sizes, *, names=None, seed=0, device="cpu"):
    """Return items, their classes, and names that point only roughly at their groups."""
    generator, count = torch.Generator().manual_seed(seed), names or len(sizes)
    centres, wording = torch.randn(2, count, 64, generator=generator)
    classes = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    items = centres[classes] + 1.2 * torch.randn(len(classes), 64, generator=generator)
    return items.to(device), classes.to(device), (centres + 1.6 * wording).to(device)


def accuracy(scores, classes):
    return (scores.argmax(dim=1) == classes).float().mean().item()


def match(items, names, labels=None):
    return match_names(knn_graph(items, 14), items, names, labels)


@pytest.mark.parametrize(
    ("sizes", "names"), [([40] * 12, 12), ([60] * 4, 20), ([200, 90, 40, 20, 10, 10], 6)]
)
def test_names_beat_the_nearest_name_however_the_classes_occur(sizes, names, device):
    items, classes, features = named_groups(sizes, names=names, device=device)
    found = match(items, features)
    assert accuracy(found, classes) > accuracy(items @ normalize(features).T, classes) + 0.04
    torch.testing.assert_close(found.exp().sum(dim=1), torch.ones_like(found[:, 0]))


def test_the_graph_takes_part():
    items, classes, names = named_groups([60] * 4, names=20)
    strangers = knn_graph(items[torch.randperm(240, generator=torch.Generator().manual_seed(0))])
    assert accuracy(match_names(strangers, items, names), classes) < accuracy(
        match(items, names), classes
    )


def test_the_scale_of_the_cosines_is_found_from_the_data():
    items, _, names = named_groups([30] * 8)
    # As with CLIP, a gap between the sources shrinks every difference of cosines.
    gap = torch.cat([normalize(names), torch.full((8, 1), 5.0)], dim=1)
    padded = torch.cat([items, torch.zeros(240, 1)], dim=1)
    torch.testing.assert_close(
        match(padded, gap).exp(), match(items, names).exp(), atol=1e-3, rtol=0
    )


def test_labels_hold_and_can_add_a_class_that_has_no_name():
    items, classes, names = named_groups([40] * 5)
    labels = torch.full_like(classes, -1)
    labels[0], labels[-3:] = 1, 4
    found = match(items, names[:4], labels)
    assert found[0].argmax() == 1
    assert accuracy(found[classes == 4], 4) > 0.9


@pytest.mark.parametrize(("count", "names"), [(2, 1), (2, 5), (9, 1), (9, 2)])
def test_tiny_and_identical_inputs_stay_finite(count, names):
    assert match(torch.ones(count, 5), torch.eye(5)[:names]).isfinite().all()


def test_items_unlike_all_names_are_told_from_the_rest():
    items, classes, _ = named_groups([60] * 5)
    names = torch.stack([items[classes == each].mean(dim=0) for each in range(4)])
    excluded = NameReach.of(items, names).excludes(items).float()
    assert excluded[classes == 4].mean() > 0.8
    assert excluded[classes < 4].mean() < 0.02


@pytest.mark.parametrize(
    ("features", "names", "message"),
    [
        (None, ["a"], "needs class_features"),
        (torch.ones(2, 4), None, "4 columns, and X has 3"),
        (torch.tensor([[1.0, 0, 0], [0, 0, 0]]), None, "Row 1 of class_features"),
        (torch.eye(3), ["a", "b"], "3 rows, but class_names has 2"),
        (torch.eye(3), "abc", "must be a list"),
        (torch.eye(3), ["a", " ", "b"], r"class_names\[1\] is ' '"),
        (torch.eye(3), ["a", "b", "a"], "'a' more than once"),
    ],
)
def test_bad_names_are_named(features, names, message):
    with pytest.raises(ValueError, match=message):
        ClassNames.read(features, names, torch.ones(5, 3))


def test_matching_follows_its_inputs_and_has_cuda_kernels(monkeypatch):
    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel("csr", 1024))
    items, classes, names = named_groups([10] * 3)
    with torch.device("meta"), Recorder() as recorder:
        match(items, names[:2], classes.where(classes == 2, -1))
        NameReach.of(items, names).excludes(items)
    assert (recorder.devices, recorder.without_kernel()) == ({"cpu"}, [])


def test_hundreds_of_names_that_no_item_is_like_take_none():
    items, classes, _ = named_groups([40] * 3)
    names = torch.stack([items[classes == each].mean(dim=0) for each in range(3)])
    strangers = 0.01 * torch.randn(300, 64) - items.mean(dim=0)
    assert accuracy(match(items, torch.cat([strangers, names])), classes + 300) == 1


def test_new_items_are_judged_by_the_names_too(tmp_path):
    generator = torch.Generator().manual_seed(0)
    names, classes = torch.eye(30, 64), torch.arange(150) % 30
    # The names' directions are faint beside the others, and three items cannot show them.
    noise = torch.randn(150, 64, generator=generator) * torch.tensor([0.1] * 30 + [0.6] * 34)
    items = names[classes] + noise
    model = ConstrainedSpectralClustering(None, random_state=0)
    model.fit(items[:90], class_features=names, previous_labels=40 - classes[:90])
    model.save(tmp_path / "m")
    for each in (model, ConstrainedSpectralClustering.load(tmp_path / "m")):
        found = torch.tensor([each.cluster_names_[at] for at in each.predict(items[90:])])
        assert (found == classes[90:]).float().mean() > 0.95
