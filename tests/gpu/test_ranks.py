"""Two ranks give what one process gives: by NCCL where there are two cards, and else by gloo."""

import pytest
import torch
import torch.distributed as dist

import torchcp
from tests.gpu.samples import assert_agrees, constraints_of, items
from tests.ranks import join_group

pytestmark = pytest.mark.gpu

SIZE = 1100


def propagate(x, labels, **options):
    graph = torchcp.knn_graph(x.requires_grad_(), 8, **options)
    top = torchcp.E2CP()(graph, constraints_of(labels, "labels")).topk(3).values
    return {"top": top.detach(), "gradient": torch.autograd.grad(top.sum(), x)[0]}


def work(rank, folder, backend):
    join_group(rank, folder, backend=backend)
    device = torch.device("cuda", rank) if backend == "nccl" else torch.device("cpu")
    x, labels = items(SIZE)
    expected, mine = propagate(x.double(), labels), torch.arange(SIZE).tensor_split(2)[rank]
    with torchcp.across_ranks():
        assert_agrees(propagate(x.to(device, copy=True), labels), expected, device)
    divided = propagate(x[mine].to(device), labels, divided=True)
    assert_agrees(divided, {name: whole[mine] for name, whole in expected.items()}, device)

    loss = torchcp.PropagationLoss(constraints_of(labels, "labels")).to(device)
    for index in mine.tensor_split(5):
        loss(x[index].to(device), index.to(device))
    state = {name: x.cpu() for name, x in loss.state_dict().items() if torch.is_tensor(x)}
    torch.save(state, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")
def test_two_ranks_share_the_work_and_end_with_equal_banks(tmp_path):
    backend = "nccl" if torch.cuda.device_count() > 1 and dist.is_nccl_available() else "gloo"
    torch.multiprocessing.spawn(work, (tmp_path, backend), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first["bank.vectors"].any(dim=1).all()
    torch.testing.assert_close(first, second)
