"""The loss in two gloo processes, whose batches differ in size."""

from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.ranks import join_group
from torchcp import Constraints, PropagationLoss

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")

GENERATOR = torch.Generator().manual_seed(0)
LABELS = (torch.arange(80) % 4).index_fill(0, torch.arange(16, 80), -1)
X = torch.randn(80, 6, generator=GENERATOR)
BATCHES = torch.randint(80, (12, 20), generator=GENERATOR)
# Where each batch is cut between the ranks. The fifth is the first to outgrow the earlier ones.
CUTS = [10, 10, 10, 10, 0, 7, 10, 10, 10, 10, 10, 13]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(6))
        self.loss = PropagationLoss(Constraints.from_labels(LABELS))

    def forward(self, index):
        return self.loss(self.scale * X[index], index) * len(index)


def work(rank, folder):
    join_group(rank, folder)
    model = DistributedDataParallel(Model())
    with patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
        for batch, cut in zip(BATCHES, CUTS, strict=True):
            model.zero_grad()
            model(batch.tensor_split([cut])[rank]).backward()
        model.eval()(BATCHES[0])
    found = model.module.state_dict(), model.module.scale.grad, gather.call_count
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_every_rank_has_the_bank_and_gradient_of_one_process_for_a_gather_a_step(tmp_path):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    alone = Model()
    for batch in BATCHES:
        alone.zero_grad()
        alone(batch).backward()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    expected = alone.state_dict(), alone.scale.grad / 2, len(BATCHES) + 2
    torch.testing.assert_close(first, expected, rtol=1e-3, atol=1e-3)
