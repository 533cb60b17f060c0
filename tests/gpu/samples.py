"""Generated items, and what it means for two devices to agree."""

import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchcp

CLASSES = 4
# Up to 1,024 items the graph and the layers take paths of their own.
every_size = pytest.mark.parametrize("size", [240, 1100])


def seeded():
    return torch.Generator().manual_seed(0)


def items(size, width=12):
    """Return features in which the classes lie apart, and the classes."""
    labels = torch.arange(size) % CLASSES
    return 7 * torch.eye(width)[labels] + torch.randn(size, width, generator=seeded()), labels


def few(labels):
    return labels.where(torch.arange(len(labels)) < 6 * CLASSES, -1)


def constraints_of(labels, kind):
    if kind == "labels":
        return torchcp.Constraints.from_labels(few(labels))
    pairs = torchcp.sample_pairs(labels, len(labels) // 2, generator=seeded())
    return torchcp.Constraints.from_pairs(*pairs, size=len(labels))


def assert_agrees(found, expected, device, tolerance=1e-3):
    """Each named result must be on ``device``, and near the CPU's relative to that one's norm."""
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert found[name].device.type == device.type, name
        assert 0 < (norm := value.double().norm()) < torch.inf, name
        assert (found[name].cpu().double() - value).norm() <= tolerance * norm, name


def assert_same_clusters(*clusterings):
    first, *others = (torch.as_tensor(each).cpu() for each in clusterings)
    assert min(adjusted_rand_score(first, other) for other in others) > 0.97
