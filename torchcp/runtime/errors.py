"""The errors and warnings that a caller may want to tell apart."""

import operator
from typing import Any


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance.

    Example:
        >>> from torchcp import E2CP, Constraints, Graph
        >>> graph, labels = Graph.from_affinity([[0, 1], [1, 0]]), Constraints.from_labels([0, 1])
        >>> E2CP(max_steps=2)(graph, labels)
        Traceback (most recent call last):
        torchcp.runtime.errors.ConvergenceError: Propagation did not converge: ...
    """


class MemoryBudgetError(MemoryError, ValueError):
    """A request was refused, before any allocation, because it would not fit.

    Example:
        >>> from torchcp import E2CP, Constraints, Graph
        >>> graph, labels = Graph.from_affinity([[0, 1], [1, 0]]), Constraints.from_labels([0, 1])
        >>> E2CP(memory_budget=8)(graph, labels)
        Traceback (most recent call last):
        torchcp.runtime.errors.MemoryBudgetError: The factored route for 2 × 2 scores needs ...
    """


class LostRankError(RuntimeError, ConnectionError):
    """Another process of the group ended, or stopped answering."""


class ApproximationWarning(UserWarning):
    """An approximate route was chosen because the exact one would cost too much.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ApproximationWarning):
        ...     pass  # Here a layer raises where it would approximate.
    """


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether torch failed to allocate, which on a CPU is a plain ``RuntimeError``."""
    phrases = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless the argument ``name`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    """Raise unless the argument ``name`` is a whole number of at least ``least``."""
    try:
        valid = not isinstance(value, bool) and operator.index(value) >= least
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(f"{name}={value!r} must be a whole number of at least {least}.")
