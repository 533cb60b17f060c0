"""The library in an environment that has only the packages of the README's smallest install."""

import os
import re
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
SMALLEST = "torch lightning torchmetrics scikit-learn safetensors lazy-loader pillow psutil rich"


def with_dependencies(requirements, found=None):
    found = {} if found is None else found
    for each in map(Requirement, requirements):
        if (key := (each.name, *sorted(each.extras))) not in found:
            found[key] = package = distribution(each.name)
            extras = [{"extra": extra} for extra in ("", *each.extras)]
            wanted = [Requirement(line) for line in package.requires or []]
            needed = [x for x in wanted if not x.marker or any(map(x.marker.evaluate, extras))]
            with_dependencies(map(str, needed), found)
    return found


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Return a function that runs Python with links to those packages as its only site."""
    if sys.platform == "win32":
        pytest.skip("needs symbolic links")
    site = tmp_path_factory.mktemp("site")
    for package in with_dependencies([*SMALLEST.split(), "pytest"]).values():
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / name).exists():
                (site / name).symlink_to(package.locate_file(name))
    environment = {x: value for x, value in os.environ.items() if x != "TORCHCP_DATA"}

    def python(*arguments):
        return subprocess.run(
            [sys.executable, "-S", *arguments],
            cwd=ROOT,
            env=environment | {"PYTHONPATH": str(site)},
            capture_output=True,
            text=True,
        )

    return python


def test_the_readme_names_these_packages():
    assert f"pip install {SMALLEST}\n" in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["platformdirs", "pooch", "open_clip", "matplotlib", "hypothesis"])
def test_the_others_are_missing(name, python):
    assert f"No module named '{name}'" in python("-c", f"import {name}").stderr


def test_the_gpu_tests_run(python):
    run = python("-m", "pytest", "-q", "-m", "gpu", "-p", "no:cacheprovider")
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) passed", run.stdout)[1]) > 50


def test_the_speed_tables_run(python):
    run = python("-m", "training.speed.gpu", "--smallest")
    assert run.returncode == 0, run.stderr
    assert len(re.findall(r"^\|.*\d×", run.stdout, re.MULTILINE)) >= 8
