"""Other people's hardware, simulated."""

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import torchcp
from torchcp.linalg.tensors import full_precision
from torchcp.propagation.planning import Planner
from torchcp.runtime.devices import best_device, choose_device
from torchcp.runtime.ranks import wire_device


@pytest.mark.parametrize("choose", [choose_device, best_device])
def test_mps_is_refused_with_the_reason(choose):
    with pytest.raises(ValueError, match=r"'mps'.*float64.*Use 'cpu'"):
        choose("mps")


class OnMps(torch.Tensor):
    device = torch.device("mps")


@pytest.mark.parametrize("size", [30, 1100])
@pytest.mark.parametrize("use", [torchcp.knn_graph, torchcp.SpectralHead(2)])
def test_a_tensor_on_mps_is_refused_at_any_size(use, size):
    with pytest.raises(ValueError, match=r"'mps'.*float64.*Use 'cpu'"):
        use(torch.rand(size, size).as_subclass(OnMps))


def test_a_device_that_allocates_but_runs_no_kernel_is_refused():
    class TooOld(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if "empty" not in operator.name():
                raise RuntimeError("no kernel image is available for execution on the device")
            return operator(*args, **kwargs)

    with TooOld(), pytest.raises(ValueError, match=r"cannot be used.*no kernel image"):
        choose_device("cpu")


def precisions():
    return torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision


@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
    ids=["high", "medium", "allow_tf32", "fp32_precision"],
)
def test_tf32_is_off_inside_and_as_the_user_set_it_afterwards(lower):
    before = precisions()
    try:
        lower()
        chosen = precisions()
        assert full_precision(precisions)() == ("ieee", "ieee") != chosen
        assert precisions() == chosen
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = before[0]
        torch.backends.mkldnn.matmul.fp32_precision = before[1]


@pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")
@pytest.mark.parametrize(
    ("backends", "wires"),
    [
        ("cuda:nccl", ["cuda", "cuda:1"]),
        ("cpu:gloo,cuda:nccl", ["cpu", "cuda:1"]),
        ("cpu:gloo,cuda:gloo", ["cpu", "cpu"]),
    ],
)
def test_tensors_travel_on_a_device_that_the_group_has(backends, wires, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda: backends)
    assert [str(wire_device(torch.device(name))) for name in ("cpu", "cuda:1")] == wires


def test_the_plan_counts_the_wide_tiles_of_a_gpu():
    pairs = torchcp.Constraints.from_pairs(torch.arange(1500).view(-1, 2), size=1500)
    pairs = pairs.to("cpu", torch.float32)
    planner = Planner("dense", exact=False, memory_budget=30_000_000, keep=64)
    assert planner.choose(pairs, gradients=False) == "dense"
    with pytest.raises(torchcp.MemoryBudgetError, match="63 MB"):
        planner.choose(pairs.to("meta"), gradients=False)
