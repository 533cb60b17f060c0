"""Libraries that only some uses need."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that names the ``extra`` that brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs the extra {extra!r}: "
            f"pip install 'torch-constraint-propagation[{extra}]'"
        ) from error
