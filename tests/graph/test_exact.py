"""The shortcuts of exact search, forced on small inputs, against all distances in float64."""

import pytest
import torch

from torchcp.graph import exact, sweep
from torchcp.graph.exact import exact_neighbors


def groups(n, dim=6):
    return 4 * torch.randn(12, dim)[torch.arange(n) % 12] + torch.randn(n, dim)


SHAPES = {
    "groups": lambda: groups(1500),
    "noise": lambda: torch.randn(1500, 100),
    "a line": lambda: torch.rand(1500, 1),
    "a grid with ties": lambda: torch.randint(6, (1500, 4)).float(),
    "mostly copies": lambda: torch.cat([torch.ones(1200, 6), groups(300)]),
    "all copies": lambda: torch.zeros(1500, 3),
    "outliers": lambda: torch.cat([1e6 * torch.randn(3, 6), groups(1500)]),
    "two far groups": lambda: groups(1500) + 1e4 * (torch.arange(1500) % 2)[:, None],
    "tiny": lambda: groups(1500) * 1e-12,
    "huge": lambda: groups(1500) * 1e12,
}


@pytest.fixture(autouse=True)
def shortcuts(monkeypatch):
    monkeypatch.setattr(exact, "_CELLS_FROM", 100)
    monkeypatch.setattr(exact, "_QUERIES_PER_CELL", 1)


def assert_nearest(queries, points, k):
    found = exact_neighbors(queries, points, k)
    truth = torch.cdist(queries.double(), points.double(), 2, "donot_use_mm_for_euclid_dist") ** 2
    expected = truth.topk(k, largest=False).values
    assert ((truth.gather(1, found) - expected).abs() <= 2e-3 * expected[:, -1:]).all()
    assert (found.sort(dim=1).values.diff(dim=1) > 0).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("k", [2, 21, 200])
def test_the_neighbours_of_the_points_themselves(shape, k):
    points = SHAPES[shape]()
    assert_nearest(points, points, k)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("side", "k"), [(160, 2), (176, 21), (1024, 100)])
def test_each_product_used_for_both_of_its_ends(shape, side, k, monkeypatch):
    for name in ("_SWEEP_FROM", "_SWEEP_FROM_NUMBERS", "_SWEEP_COST"):
        monkeypatch.setattr(exact, name, 0)
    monkeypatch.setattr(sweep, "_SIDE", side)
    points = SHAPES[shape]()
    assert_nearest(points, points, k)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_queries_from_elsewhere(dtype):
    assert_nearest(groups(400).to(dtype), groups(1500).to(dtype), 10)


def test_most_points_are_skipped_among_groups(monkeypatch):
    products, closest, points = [], exact._closest, groups(3000)

    def counting(queries, targets, *rest):
        products.append(len(queries) * len(targets))
        return closest(queries, targets, *rest)

    monkeypatch.setattr(exact, "_closest", counting)
    exact_neighbors(points, points, 10)
    assert 0 < sum(products) < 0.3 * len(points) ** 2


@pytest.mark.parametrize("k", [1, 10, 150])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_block_meets_the_points_a_tile_at_a_time(shape, k, monkeypatch):
    points, widths, take = SHAPES[shape](), [], exact.Scratch.take
    monkeypatch.setattr(exact, "_TILE", 128)
    monkeypatch.setattr(exact, "_CELLS_FROM", 10_000)
    monkeypatch.setattr(exact.Scratch, "take", lambda *x: (widths.append(x[-1]), take(*x))[1])
    assert_nearest(points[:40], points, k)
    assert max(widths) == max(128, k + 1)
