import pytest
import torch
from torch.utils.data import ChainDataset, DataLoader, TensorDataset, random_split

from torchcp.data import Indexed

X = torch.arange(10.0)


def test_rows_are_those_of_the_part_that_is_wrapped():
    part = random_split(TensorDataset(X, -X), [6, 4])[0]
    x, y, index = next(iter(DataLoader(Indexed(part), 6, shuffle=True)))
    assert torch.equal(x, X[part.indices][index])
    assert torch.equal(y, -x)


def test_dicts_lone_items_and_the_ends():
    assert Indexed([{"x": 5, "index": 9}] * 2)[-1] == {"x": 5, "index": 1}
    assert list(Indexed(["a", "b"])) == [("a", 0), ("b", 1)]


@pytest.mark.parametrize("dataset", [iter([]), ChainDataset([])])
def test_a_stream_has_no_rows(dataset):
    with pytest.raises(ValueError, match="length and indexing"):
        Indexed(dataset)
