"""Where the modules and classes of earlier releases are now, for old imports and for pickles."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any, Self

# A package's row serves its modules too, unless they have rows of their own.
MODULES = {
    "cli": "app.cli",
    "clustering.active": "active.learner",
    "clustering.affinity": "propagation.affinity",
    "clustering.cut": "spectral.cut",
    "clustering.head": "spectral.soft_head",
    "clustering.spectral": "spectral.head",
    "collection": "io.collection",
    "collection.agreement": "app.inputs.agreement",
    "collection.class_names": "app.inputs.class_names",
    "collection.guided": "app.inputs.collection",
    "collection.pairs": "data.pairs",
    "collection.split": "data.split",
    "data.pascal": "data.benchmarks.pascal",
    "data.readers.arrays": "io.files.arrays",
    "data.readers.collection": "io.readers.image_text",
    "data.readers.columns": "io.table.columns",
    "data.readers.decoding": "data.decoding",
    "data.readers.delimited": "io.files.delimited",
    "data.readers.features": "io.readers.features",
    "data.readers.ids": "io.table.ids",
    "data.readers.labels": "io.readers.labels",
    "data.readers.limits": "io.files.limits",
    "data.readers.numbers": "io.table.numbers",
    "data.readers.pairs": "io.readers.pairs",
    "data.readers.table": "io.table.table",
    "data.readers.texts": "io.readers.texts",
    "data.readers.workbook": "io.files.workbooks.reading",
    "data.readers.writer": "io.files.writer",
    "data.scene": "data.benchmarks.scene",
    "data.wikipedia": "data.benchmarks.wikipedia",
    "formats": "io",
    "formats.io": "io.files",
    "formats.io.decoding": "data.decoding",
    "formats.io.extras": "runtime.extras",
    "formats.readers.changes": "app.corrections.changes",
    "formats.readers.collection": "io.readers.image_text",
    "formats.readers.corrections": "io.readers.output_names",
    "formats.readers.details": "app.corrections.details",
    "formats.readers.images": "encoders.images",
    "formats.readers.previous": "app.corrections.previous",
    "propagation.bank": "losses.bank",
    "propagation.losses": "losses.hide_and_propagate",
    "report.clustering_page": "app.pages.clustering_page",
    "report.doubts": "app.pages.doubts",
    "report.page": "app.pages.page",
    "report.retrieval_page": "app.pages.retrieval_page",
    "retrieval.spaces": "retrieval.fitted_metric",
    "review": "app.review",
    "tasks.guidance": "tasks.supervision",
    "workflows": "app.workflows",
}
# What was renamed, or did not go where its module went.
NAMES = {
    "propagation.losses.soft_target_loss": "losses.soft_targets.soft_target_loss",
    "retrieval.spaces.Space": "retrieval.fitted_metric.FittedMetric",
    "tasks.guidance.Guidance": "tasks.supervision.Supervision",
}
# Their classes are gone. What a pickle holds of them becomes a `Record`, which its owner converts.
RETIRED = {
    *("clustering.answers", "clustering.assignment", "clustering.assignment_v1"),
    *("clustering.evidence", "clustering.landscape", "clustering.mixture", "clustering.procedure"),
    *("clustering.rounds", "clustering.search", "clustering.space", "clustering.tree"),
    "clustering.trust",
}

_ROOT = "torchcp."


class Record:
    """An object of a retired class: a dataclass's attributes, or a named tuple's ``fields``."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> Self:
        record = super().__new__(cls)
        record.fields = fields
        return record


def successor(module: str) -> str | None:
    """Return the present name of a module that has moved.

    Example:
        >>> successor("torchcp.formats.io.arrays")
        'torchcp.io.files.arrays'
    """
    name = module.removeprefix(_ROOT)
    rows = [old for old in MODULES if f"{name}.".startswith(f"{old}.")]
    if name == module or not rows:
        return None
    old = max(rows, key=len)
    return _ROOT + MODULES[old] + name.removeprefix(old)


def look_up(module: str, name: str) -> Any:
    """Return what ``module.name`` was in an earlier release."""
    if path := NAMES.get(f"{module.removeprefix(_ROOT)}.{name}"):
        home, _, name = path.rpartition(".")
        return getattr(import_module(_ROOT + home), name)
    if module.removeprefix(_ROOT) in RETIRED and name[:1].isupper():
        return Record
    if present := successor(module):
        return getattr(import_module(present), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class MovedModules(MetaPathFinder, Loader):
    """Serves an old module as a view of the present one, when no other finder has it."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        present = successor(fullname)
        known = fullname.removeprefix(_ROOT) in RETIRED or (present and find_spec(present))
        return ModuleSpec(fullname, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: look_up(module.__name__, name)
