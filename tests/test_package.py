"""What the package exports, what importing it costs, and which way its parts depend."""

import ast
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchcp
from tests.release import surface

PACKAGE = Path(torchcp.__file__).parent
# A folder may import from the rows above its own, and from nothing else.
ROWS = [
    # The paper.
    {"runtime"},
    {"linalg"},
    {"graph", "constraints"},
    {"propagation"},
    {"spectral"},
    # What is built on it.
    {"clustering"},
    {"active", "retrieval", "losses"},
    # PyTorch and Lightning.
    {"encoders"},
    {"data"},
    {"io"},
    {"tasks", "report", "benchmarking"},
    # The application.
    {"app.corrections"},
    {"app.inputs"},
    {"app.pages"},
    {"app.workflows"},
    {"app.review"},
    {"app.cli"},
]
MAY_IMPORT = {name: {name}.union(*ROWS[:at]) for at, row in enumerate(ROWS) for name in row}
MAY_IMPORT["data"].add("io")
# These read or write a user's file whenever they are used. The rest import `io` when they need it.
USE_FILES = {
    *("data/readers.py", "data/image_folder.py", "data/image_text.py", "data/text_table.py"),
    *("data/benchmarks/banking77.py", "tasks/predictions.py"),
}
# What only some folders may use of other libraries.
ONLY_IN = {"argparse": {"app.cli"}, "lightning": {"data", "tasks", "app.cli"}}
HEAVY = {
    *("faiss", "lightning", "matplotlib", "open_clip", "scipy", "sklearn", "timm"),
    *("torch._dynamo", "torchmetrics", "torchvision", "transformers"),
}
# Users get these from a function or a class method.
NOT_CONSTRUCTED = {"Affinity", "Constraints", "Encoder", "Graph", "Scores"}
USE_THE_LAYERS = """
import sys, torch, torchcp

x, labels = torch.randn(30, 4, requires_grad=True), torch.arange(30) % 3
graph, constraints = torchcp.knn_graph(x, 5), torchcp.Constraints.from_labels(labels)
scores = torchcp.E2CP()(graph, constraints)
scores.to_dense().sum().backward()
torchcp.SpectralHead(3)(torchcp.adjust_affinity(graph, scores))
torchcp.mean_average_precision(torchcp.MSCP()(graph, graph, constraints), labels, labels)
print(*sys.modules)
"""


def test_the_layers_load_nothing_heavier_than_torch():
    run = subprocess.run([sys.executable, "-c", USE_THE_LAYERS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert not HEAVY & set(run.stdout.split())


@pytest.mark.parametrize(
    "path", [x for x in surface.public_names() if not x.split(".")[-1].isupper()]
)
def test_a_public_name_has_its_arguments_and_an_example(path):
    thing = surface.resolve(path)
    assert re.search(r"^Examples?:$", inspect.getdoc(thing), re.MULTILINE)
    if thing.__name__ in NOT_CONSTRUCTED or (
        inspect.isclass(thing) and issubclass(thing, Exception)
    ):
        return
    # A class may leave to its bases what it hands on to them.
    owners = surface.own_classes(thing) if inspect.isclass(thing) else [thing]
    text = "\n".join(inspect.getdoc(owner) or "" for owner in owners)
    described = {
        x for line in re.findall(r"^    ([\w, ]+):", text, re.MULTILINE) for x in line.split(", ")
    }
    assert set(surface.arguments(thing)["keyword"]) <= described


def imports(path, *, at_once=False):
    """Yield the full name of everything that a file imports; unless ``at_once``, later on too."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in tree.body if at_once else ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


DEFINED = {each.split(".")[-1]: each for each in imports(PACKAGE / "__init__.pyi")}


def folder_of(name):
    """Return the folder that defines a name, even one imported from the top level."""
    parts = name.split(".")
    if parts[0] != "torchcp" or len(parts) == 1:
        return None
    parts = DEFINED.get(parts[1], name).split(".")
    return ".".join(parts[1:3]) if parts[1] == "app" else parts[1]


def sources(folder):
    paths = PACKAGE.joinpath(*folder.split(".")).rglob("*")
    return [path for path in paths if path.suffix in (".py", ".pyi")]


def test_every_folder_has_a_row():
    found = {path.parent.name for path in PACKAGE.glob("*/*.py")} - {"app"}
    found |= {f"app.{path.parent.name}" for path in PACKAGE.glob("app/*/*.py")}
    assert found == MAY_IMPORT.keys()


@pytest.mark.parametrize("folder", sorted(MAY_IMPORT))
def test_a_folder_imports_only_what_it_may(folder):
    allowed = {None, "__version__", "moved", *MAY_IMPORT[folder]}
    found = [(path.name, name) for path in sources(folder) for name in imports(path)]
    assert [(file, name) for file, name in found if folder_of(name) not in allowed] == []
    assert [x for x in found if folder not in ONLY_IN.get(x[1].split(".")[0], {folder})] == []


def test_the_library_imports_io_only_when_it_needs_it():
    paths = [path for folder in ("data", "tasks", "report") for path in sources(folder)]
    eager = [path for path in paths if "io" in map(folder_of, imports(path, at_once=True))]
    assert {path.relative_to(PACKAGE).as_posix() for path in eager} <= USE_FILES


SET_UP_WIKIPEDIA = """
import sys, torchcp

data = torchcp.data.WikipediaDataModule()
data.prepare_data()
data.setup()
files = [vars(x).get("__file__") for name, x in sys.modules.items() if name.startswith("torchcp")]
print(*filter(None, files), sep="\\n")
"""


def test_the_benchmark_loads_little_of_the_package_and_none_of_the_application(real_data):
    real_data("wikipedia")
    run = subprocess.run([sys.executable, "-c", SET_UP_WIKIPEDIA], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    paths = list(map(Path, run.stdout.splitlines()))
    assert not [path for path in paths if path.is_relative_to(PACKAGE / "app")]
    assert 0 < sum(path.read_bytes().count(b"\n") for path in paths) < 5000
