"""Today's pickles, and the table of what has moved."""

import copy
import io
import pickle
import pickletools
from importlib import import_module
from inspect import ismodule

import pytest
import torch

import torchcp
from tests.release import pickles
from tests.release.test_release import assert_same
from torchcp import moved

PUBLIC = {x for x in torchcp.__all__ if isinstance(getattr(torchcp, x), type)}
# These are the data themselves, and are pickled as they are.
MATRICES = {"SparseMatrix"}


@pytest.fixture(scope="module")
def objects():
    torch.manual_seed(0)
    found = dict([*pickles.estimators(), *pickles.modules()])
    return {name: thing for name, thing in found.items() if name != "matrices"}


def named_classes(thing):
    operations = pickletools.genops(pickle.dumps(thing, protocol=2))
    names = [text for code, text, _ in operations if code.name == "GLOBAL"]
    return {name.split()[1] for name in names if name.startswith("torchcp")}


def test_a_pickle_names_no_private_class(objects):
    for name, thing in objects.items():
        assert named_classes(thing) <= PUBLIC | MATRICES, name


def test_a_pickle_answers_as_its_object_does(objects):
    for name, thing in objects.items():
        torch.save(thing, file := io.BytesIO())
        twin = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        assert_same(pickles.answers(name, twin), pickles.answers(name, copy.copy(thing)))


@pytest.mark.parametrize("name", ["clustering-pairs", "learner", "retriever-labels", "e2cp"])
def test_a_pickle_keeps_a_users_attributes_and_is_refused_from_a_later_release(objects, name):
    thing = copy.deepcopy(objects[name])
    thing._note, thing.device = "mine", torch.device("cpu")
    twin = pickle.loads(pickle.dumps(thing))
    assert (twin._note, twin.device) == ("mine", torch.device("cpu"))
    state = thing.__getstate__()
    state["_stored"]["version"] += 1
    with pytest.raises(ValueError, match="Upgrade torchcp"):
        object.__new__(type(thing)).__setstate__(state)


def test_a_pickled_learner_can_undo_more_rounds_than_a_file():
    learner = torchcp.ActiveClustering(random_state=0).fit(pickles.X)
    for item in range(1, 14):
        learner.tell([(0, item)], [None])
    learner = pickle.loads(pickle.dumps(learner))
    for _ in range(13):
        learner.undo()
    assert learner.answers_ == []


@pytest.mark.parametrize("old", moved.MODULES)
def test_a_moved_module_offers_what_its_successor_has(old):
    present = import_module(moved.successor(f"torchcp.{old}"))
    view = import_module(f"torchcp.{old}")
    assert view is not present
    # A package that an old pickle has been through holds views of its modules too.
    names = [x for x in dir(present) if x[0] != "_" and not ismodule(getattr(present, x))]
    assert all(getattr(view, x) is getattr(present, x) for x in names)


@pytest.mark.parametrize("old", moved.NAMES)
def test_a_renamed_class_is_found_under_its_old_name(old):
    module, _, name = old.rpartition(".")
    found = getattr(import_module(f"torchcp.{module}"), name)
    assert f"{found.__module__}.{found.__name__}" == f"torchcp.{moved.NAMES[old]}"


def test_the_entry_point_of_an_older_install_still_runs():
    assert import_module("torchcp.cli.main").main is import_module("torchcp.app.cli.main").main


def test_a_module_that_never_was_is_not_made_up():
    with pytest.raises(ModuleNotFoundError):
        import_module("torchcp.formats.nothing")
