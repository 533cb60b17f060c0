"""What a release offered is still there, and what it stored still gives the same answers.

Each folder here was written by one release, through ``pin.py``, and is never changed.
"""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

from tests.release import pickles, surface, uses

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))


def pinned(record):
    return [
        pytest.param(release, key, value, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, value in json.loads((release / f"{record}.json").read_text()).items()
    ]


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    """For each release, a folder with its files and the inputs that go with them."""
    folders = {release: tmp_path_factory.mktemp(release.name) for release in RELEASES}
    for release, folder in folders.items():
        with chdir(shutil.copytree(release, folder, dirs_exist_ok=True)):
            uses.write_inputs()
    return folders


@pytest.mark.parametrize(("release", "path", "members"), pinned("names"))
def test_a_name_takes_the_calls_that_it_took(release, path, members):
    assert path in set(surface.public_names())
    offered = surface.describe(surface.resolve(path))
    assert members.keys() <= offered.keys()
    for name, then in members.items():
        if then:
            now = offered[name]
            assert now["positional"][: len(then["positional"])] == then["positional"], name
            assert set(then["keyword"]) <= set(now["keyword"]), name
            assert set(now["required"]) <= set(then["required"]), name


@pytest.mark.parametrize(("release", "command", "then"), pinned("flags"))
def test_a_command_takes_the_flags_that_it_took(release, command, then):
    now = surface.commands()[command]
    assert now["positional"] == then["positional"]
    assert set(now["required"]) <= set(then["required"])
    for flag, choices in then["flags"].items():
        assert now["flags"][flag] is None or set(choices) <= set(now["flags"][flag]), flag


@pytest.mark.parametrize(("release", "name", "then"), pinned("outputs"))
def test_a_command_gives_the_keys_and_columns_that_it_gave(release, name, then, homes):
    with chdir(homes[release]):
        now = uses.outputs(uses.COMMANDS[name])
    assert set(then["keys"]) <= set(now["keys"])
    assert set(then.get("arrays", ())) <= set(now.get("arrays", ()))
    assert now.get("columns") == then.get("columns")


@pytest.mark.parametrize(("release", "path", "then"), pinned("answers"))
def test_a_stored_file_gives_the_answers_that_it_gave(release, path, then, homes):
    with chdir(homes[release]):
        assert_same(uses.answers(path), then)


@pytest.mark.parametrize(("release", "name", "then"), pinned("pickles"))
def test_a_pickle_gives_the_answers_that_it_gave(release, name, then):
    assert_same(pickles.answers(name, pickles.load(release / "pickles" / name)), then)


def assert_same(now, then):
    for key, value in then.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(now[key], value, rtol=1e-3, atol=1e-4, err_msg=key)
        else:
            assert now[key] == value, key
