"""Constraints add up: against dense matrices, and through the layers."""

import pytest
import torch

import torchcp
from torchcp import Constraints

CLASSES = torch.arange(30) % 3


def labels_of(rows):
    return torch.full((30,), -1).index_copy(0, rows, CLASSES[rows])


def pairs_of(seed, size=30, **weights):
    pairs = torchcp.sample_pairs(CLASSES, 40, generator=torch.Generator().manual_seed(seed))
    return Constraints.from_pairs(*pairs, size=size, **weights)


def stronger(a, b):
    return a.where(a.abs() >= b.abs(), b)


@pytest.mark.parametrize("size", [30, (30, 30)])
def test_pairs_count_once_with_their_larger_weight(size):
    a, b = pairs_of(0, size, must_link_weight=0.5), pairs_of(1, size, cannot_link_weight=0.25)
    torch.testing.assert_close((a + b).to_dense(), stronger(a.to_dense(), b.to_dense()))
    torch.testing.assert_close((a + a).to_dense(), a.to_dense())


def test_labels_are_merged_by_their_values():
    a, b = (
        Constraints.from_labels(["b", None, None, "c"]),
        Constraints.from_labels([*"ba", "b", -1]),
    )
    torch.testing.assert_close((a + b).to_dense(), Constraints.from_labels([*"babc"]).to_dense())
    first, second = torch.tensor([[[1, 0], [0, 0], [0, 1]], [[0, 1], [1, 0], [0, 0]]])
    total = Constraints.from_labels(first) + Constraints.from_labels(second)
    torch.testing.assert_close(total.to_dense(), Constraints.from_labels(first | second).to_dense())


@pytest.mark.parametrize("two", [False, True])
@pytest.mark.parametrize("route", ["auto", "factored", "truncated"])
def test_labels_and_pairs_in_any_order_spread_as_their_matrix_does(two, route):
    def labelled(rows):
        return Constraints.from_labels(*[labels_of(rows)] * (1 + two))

    first, second = labelled(torch.arange(6)), labelled(torch.arange(4, 12))
    pairs = pairs_of(0, (30, 30) if two else 30)
    z = stronger(labelled(torch.arange(12)).to_dense(), pairs.to_dense())
    graphs = [torchcp.knn_graph(torch.randn(30, 4), 5)] * (1 + two)
    layer = torchcp.MSCP if two else torchcp.E2CP
    expected = layer(route=route)(*graphs, Constraints.from_matrix(z)).to_dense()
    for total in (first + pairs + second, pairs + (second + first)):
        torch.testing.assert_close(total.to_dense(), z)
        found = layer(route=route)(*graphs, total).to_dense()
        torch.testing.assert_close(
            found, expected, atol=0.01 if route == "truncated" else 1e-4, rtol=0
        )


def test_a_sum_keeps_the_labels_that_it_was_given_and_reports_its_pairs_contradictions():
    labels = torch.tensor([0, -1, -1, -1])
    first = Constraints.from_labels(labels)
    labels[0] = 1
    total = first + Constraints.from_labels([-1, 0, -1, -1])
    assert total.to_dense()[0, 1] == 1
    chain = Constraints.from_pairs([(1, 2), (2, 3)], [(1, 3)], size=4)
    assert (total + chain).contradictions().tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Constraints.from_labels([1, -1, -1]), "Item 0 has the label 0 .* and 1"),
        (Constraints.from_pairs([(0, 1)], size=3), r"\(0, 1\) is linked against the labels"),
        (Constraints.from_pairs(None, [(1, 2)], size=3), r"\(1, 2\) .* says otherwise"),
        (Constraints.from_labels([0, 1]), "3 items and the other over 2"),
        (Constraints.from_pairs([(0, 1)], size=(3, 3)), "two sources"),
    ],
)
def test_what_disagrees_is_named(other, message):
    with pytest.raises(ValueError, match=message):
        Constraints.from_labels([0, 1, -1]) + Constraints.from_pairs([(1, 2)], size=3) + other


def test_scores_are_no_labels_but_repeated_fractions_are():
    for scores in (torch.rand(50), torch.rand(50).tolist()):
        with pytest.raises(ValueError, match="classes, not scores"):
            Constraints.from_labels(scores)
    assert Constraints.from_labels([0.5, 1.5, 0.5, float("nan")]).core.shape == (2, 2)
    assert Constraints.from_labels(torch.arange(3.0)).core.shape == (3, 3)
