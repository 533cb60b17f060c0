"""What the commands do on a Mac, on a server with several GPUs, and out of memory."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

from torchcp.app.cli import trainer
from torchcp.app.cli.main import main

CONFIG = Path(__file__).parents[3] / "configs/wikipedia.yaml"


@pytest.fixture
def hardware(monkeypatch):
    """Return a function from options to the accelerator and devices that the Trainer would get."""

    class StopError(Exception):
        pass

    def stop(command):
        raise StopError(command.options.trainer.accelerator, command.options.trainer.devices)

    def hardware(*options):
        with pytest.raises(StopError) as stopped:
            trainer.run_trainer("fit", [f"--config={CONFIG}", *options])
        return stopped.value.args

    monkeypatch.setattr(trainer._Command, "instantiate_classes", stop)
    return hardware


def test_a_mac_trains_on_its_cpu_and_refuses_its_gpu_at_once(hardware, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert hardware() == ("cpu", 1)
    for name in ("mps", "gpu"):
        with pytest.raises(ValueError, match="Use 'cpu'"):
            hardware(f"--trainer.accelerator={name}")


def test_a_server_trains_on_one_gpu_unless_asked(hardware, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert hardware() == ("cuda", 1)
    assert hardware("--trainer.devices=4") == ("cuda", "4")
    assert hardware("--trainer.strategy=ddp") == ("cuda", "auto")
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert hardware() == ("cuda", "auto")


def full_gpu(*_):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


@pytest.mark.parametrize("work", [full_gpu, lambda *_: torch.empty(1 << 58)], ids=["GPU", "CPU"])
def test_running_out_of_memory_is_one_line_of_advice(work, monkeypatch, capsys):
    monkeypatch.setattr(trainer, "run_trainer", work)
    assert main(["fit"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchcp: error: Out of memory. Use fewer items")
