"""Operators that raise on CUDA under ``torch.use_deterministic_algorithms``, by torch's docs."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.clustering.groups import groups
from torchcp import ActiveClustering

aten = torch.ops.aten


class Refusing(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        weighted = operator is aten.bincount.default and len(args) > 1 and args[1] is not None
        if weighted or operator in (aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default):
            raise RuntimeError(f"{operator} is not deterministic on CUDA")
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize("call", [lambda x: x.median(dim=0), lambda x: x.long().bincount(x)])
def test_the_check_notices_them(call):
    with Refusing(), pytest.raises(RuntimeError, match="not deterministic"):
        call(torch.ones(3))


def test_a_fit_and_a_round_of_questions_use_none():
    x, y = groups([20] * 3)
    with Refusing():
        learner = ActiveClustering().fit(x, must_link=[(0, 1)], partial_labels=np.r_[0, [-1] * 59])
        learner.run(lambda i, j: y[i] == y[j], 5)
        assert not learner.fits_no_cluster(x[:1]).any()
