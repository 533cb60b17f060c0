import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcp
from tests.reference import assert_matches, random_sparse
from torchcp import Constraints, MemoryBudgetError

label_lists = st.lists(st.integers(-1, 3), min_size=1, max_size=10)


def from_sets(first, second):
    """Z for items whose labels are sets, the empty one meaning unlabelled."""
    return np.array([[(1 if a & b else -1) if a and b else 0 for b in second] for a in first])


def balanced(z):
    def by_rows(z):
        must, cannot = ((z == sign).sum(axis=1, keepdims=True).clip(min=1) for sign in (1, -1))
        return z / np.where(z > 0, must, cannot)

    return (by_rows(z) + by_rows(z.T).T) / 2


@given(label_lists, st.none() | label_lists, st.booleans())
def test_labels_link_every_two_labelled_items(labels, other, balance):
    z = from_sets(*([{label} - {-1} for label in each] for each in (labels, other or labels)))
    constraints = Constraints.from_labels(labels, other, balance=balance)
    assert_matches(constraints.to_dense(), balanced(z) if balance else z, 1e-6)
    assert not len(constraints.contradictions())


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3, 0.7]), st.booleans())
def test_multi_labels_link_items_that_share_any(seed, density, balance):
    rng = np.random.default_rng(seed)
    first, second = rng.random((8, 3)) < density, rng.random((5, 3)) < 0.5
    z = from_sets(*([set(np.flatnonzero(row)) for row in each] for each in (first, second)))
    constraints = Constraints.from_labels(first, second, balance=balance)
    assert_matches(constraints.to_dense(), balanced(z) if balance else z, 1e-6)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        pytest.param(["b", "a", None, "c"], ["c", "z", "b"], id="strings"),
        pytest.param(np.array(["b", "a", "", "c"]), np.array(["c", "z", "b"]), id="string arrays"),
        pytest.param([10**12, -5, -1, 70], [70, 8, 10**12], id="gaps"),
        pytest.param([1.0, 0.0, np.nan, 2.0], torch.tensor([2, 3, 1]), id="floats and integers"),
        pytest.param([1, 0, None, 2], np.array([2, 3, 1], dtype=np.uint8), id="None"),
        pytest.param(["b", 0, np.nan, "c"], ["c", 1, "b"], id="mixed"),
        pytest.param([[1], [0], [-1], [2]], [[2], [3], [1]], id="columns"),
        pytest.param(
            (torch.tensor([[1], [0], [-1], [2]]) == torch.arange(4)).to_sparse(),
            scipy.sparse.csr_array(np.eye(4)[[2, 3, 1]]),
            id="sparse one-hot",
        ),
    ],
)
def test_every_form_of_labels_gives_the_same_matrix(first, second):
    expected = from_sets([{1}, {0}, set(), {2}], [{2}, {3}, {1}])
    assert_matches(Constraints.from_labels(first, second).to_dense(), expected)


def test_sets_of_classes_link_where_they_overlap():
    found = Constraints.from_labels([{0, 1}, {2}, {1}]).to_dense()
    assert found.tolist() == [[1, -1, 1], [-1, 1, -1], [1, -1, 1]]


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (([[0, 1], [2]],), "matrix of 0 and 1"),
        (([[0, 1], [2, 0]],), "Row 1 .*other than 0 and 1"),
        (([[0, 1], [1, 0]], [0, 1]), "same columns"),
        ((np.eye(2), np.eye(3)), "same columns"),
        ((3,), "one entry or row per item"),
    ],
)
def test_bad_labels_are_named(sources, message):
    with pytest.raises(ValueError, match=message):
        Constraints.from_labels(*sources)


def test_labels_take_memory_by_class_and_not_by_pair():
    assert Constraints.from_labels(torch.arange(300_000) % 4).core.shape == (4, 4)
    with pytest.raises(MemoryBudgetError, match="from_pairs"):
        Constraints.from_labels(torch.arange(300_000))


@pytest.mark.parametrize("convert", [np.asarray, torch.Tensor.to_sparse, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "z",
    [
        pytest.param(random_sparse(7, 4), id="rectangular"),
        pytest.param(random_sparse(7, 7, density=0.1), id="asymmetric"),
        pytest.param(
            random_sparse(7, 7).triu() / 2 + random_sparse(7, 7).triu().T / 2, id="symmetric"
        ),
        pytest.param(torch.zeros(3, 3), id="zeros"),
    ],
)
def test_a_matrix_is_taken_as_it_is(z, convert):
    assert_matches(Constraints.from_matrix(convert(z)).to_dense(torch.float64), z)


@pytest.mark.parametrize("value", [1.5, -2, np.nan])
def test_a_matrix_entry_out_of_range_is_named(value):
    with pytest.raises(ValueError, match=rf"matrix\[1, 0\] is {value}"):
        Constraints.from_matrix([[0, 1], [value, 0]])


@pytest.mark.parametrize("balance", [False, True])
@pytest.mark.parametrize(
    "convert", [list, torch.tensor, torch.IntTensor, torch.FloatTensor, lambda y: [*map(str, y)]]
)
def test_torchs_ignore_index_is_unlabelled(convert, balance):
    found = Constraints.from_labels(convert([7, -100, -3, 7, -1, -100]), balance=balance)
    expected = Constraints.from_labels(["b", None, "a", "b", None, None], balance=balance)
    assert found.core.shape == (2, 2)
    assert torch.equal(found.to_dense(), expected.to_dense())


def test_a_multi_label_row_of_ignore_index_is_unlabelled():
    assert not Constraints.from_labels([[1, 0], [-100, -100]]).to_dense()[1].any()


def test_ignore_index_is_unlabelled_wherever_labels_are_read():
    def results(blank):
        labels = torch.tensor([0, 1, blank] * 6)
        x = (
            torch.randn(18, 4, generator=torch.manual_seed(0))
            + 3 * torch.eye(4)[labels.clamp(min=0)]
        )
        model = torchcp.ConstrainedSpectralClustering(random_state=0).fit(x, partial_labels=labels)
        retriever = torchcp.CrossModalRetriever().fit({"a": x, "b": -x}, labels=labels)
        return (
            torchcp.sample_pairs(labels, 9, generator=torch.manual_seed(0)),
            torchcp.mean_average_precision(x @ x.T, labels, labels),
            torchcp.recall_at_k(-x @ x.T, labels, labels, k=1),
            model.labels_,
            len(retriever.classes_),
        )

    torch.testing.assert_close(results(-100), results(-1))
