"""The loss's state under the tools that copy, average and store a model."""

import copy
import io
import pickle
import pickletools
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn

from tests.losses.bank.test_loss import EVERY, KINDS, X, Y
from tests.release import pickles
from torchcp import PropagationLoss
from training.accuracy.propagation_loss import shuffled

SUMS = KINDS | {"both": KINDS["labels"] + KINDS["pairs"]}


def step(loss, index):
    more = {"logits": X[index, :3], "teacher": Y[index], "teacher_logits": Y[index, :3]}
    return loss(X[index], index, **more)


def trained(kind, **options):
    loss = PropagationLoss(SUMS[kind], refresh_every=2, graph_size=40, **options)
    for index in shuffled(60, 16, 9):
        step(loss, index)
    return loss


def assert_go_on_alike(first, second):
    for index in shuffled(60, 16, 5):
        assert step(first, index) == step(second, index)
    torch.testing.assert_close(first.pseudo_labels(), second.pseudo_labels(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", ["labels", "pairs", "both"])
def test_with_a_width_a_distributed_checkpoint_resumes(kind, tmp_path):
    loss = trained(kind, width=6, features=X)
    fresh = PropagationLoss(SUMS[kind], refresh_every=2, graph_size=40, width=6, features=X)
    dcp.save(loss.state_dict(), checkpoint_id=tmp_path)
    dcp.load(state := fresh.state_dict(), checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert_go_on_alike(loss, fresh)


@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_with_a_width_timms_moving_average_works(kind):
    timm = pytest.importorskip("timm")
    model = nn.ModuleDict({"a": nn.Linear(2, 2), "loss": PropagationLoss(KINDS[kind], width=6)})
    average = timm.utils.ModelEmaV3(model, decay=0.5)
    nn.init.zeros_(average.module["a"].weight)
    step(model["loss"], EVERY)
    average.update(model)
    torch.testing.assert_close(average.module["a"].weight, model["a"].weight / 2)


def test_a_width_is_held_to():
    with pytest.raises(ValueError, match=r"width 6, but the bank holds 1 of width 4"):
        PropagationLoss(KINDS["labels"], width=4)(X, EVERY)
    assert PropagationLoss(KINDS["labels"], width=6, paired=True)((X, Y), (EVERY, EVERY)) > 0


def test_data_parallel_is_refused():
    with pytest.raises(RuntimeError, match="DistributedDataParallel"):
        PropagationLoss(KINDS["labels"])._replicate_for_data_parallel()


@pytest.mark.parametrize("kind", ["labels", "pairs", "both"])
def test_a_pickle_names_no_private_class_and_goes_on_alike(kind):
    loss = trained(kind, features=X)
    stored = pickle.dumps(loss, protocol=2)
    named = {x for op, x, _ in pickletools.genops(stored) if op.name == "GLOBAL" and "torchcp" in x}
    assert named == {"torchcp.losses.bank.loss PropagationLoss"}
    assert not copy.deepcopy(loss.eval()).training
    torch.save(loss.train(), file := io.BytesIO())
    assert_go_on_alike(loss, torch.load(io.BytesIO(file.getvalue()), weights_only=False))


@pytest.mark.parametrize("name", ["loss.pt", "state.pt"])
def test_the_loss_of_release_0_3_0_has_its_targets_and_trains_on(name):
    stored = pickles.load(Path(pickles.__file__).parent / "0.3.0/pickles" / name)
    loss = stored if name == "loss.pt" else pickles.new_loss()
    if name == "state.pt":
        nn.ModuleDict({"in": loss}).load_state_dict({f"in.{k}": v for k, v in stored.items()})
    loss.n_neighbors = None  # A pickle keeps the default of its release.
    now, rows = pickles.trained_loss(), torch.arange(45)
    torch.testing.assert_close(loss.pseudo_labels(), now.pseudo_labels(), atol=0.02, rtol=0)
    values = [each(pickles.X, rows, logits=pickles.X[:, :3]).item() for each in (loss, now)]
    assert values[0] == pytest.approx(values[1], rel=0.02)
