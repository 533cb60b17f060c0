"""Getting users' arrays into tensors, and keeping the arithmetic on them in full precision."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchcp.runtime.memory import require_memory

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Up to this many items, N×N arrays cost less than the bookkeeping of sparse ones.
SMALL = 1024


def as_tensor(data: Any, name: str) -> Tensor:
    """Return a tensor as it is, and any other array of numbers as a CPU tensor."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} must hold real numbers, not {data.dtype} values.")
        # torch has few operators for its wider unsigned types.
        return data.long() if data.dtype in (torch.uint16, torch.uint32, torch.uint64) else data
    if torch.compiler.is_compiling():
        return torch.as_tensor(data)

    import numpy as np

    try:
        array = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"found {array.dtype} values")
        if array.dtype.kind in "uO" or array.dtype == np.longdouble:
            array = array.astype(np.int64 if array.dtype.kind == "u" else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
    native = array.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(array, native, ["C_CONTIGUOUS", "WRITEABLE"]))


def as_float(tensor: Tensor) -> Tensor:
    """Keep float64, and turn every other type into float32."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def as_matrix(data: Any, name: str) -> Tensor:
    """Return ``data`` as a finite, non-empty, dense float matrix, or say what is wrong with it."""
    if hasattr(data, "toarray") or getattr(data, "layout", torch.strided) != torch.strided:
        require_memory(
            16 * math.prod(data.shape),  # A dense copy, and the working copies made of it.
            data.device if isinstance(data, Tensor) else torch.device("cpu"),
            what=f"Making {name} of shape {tuple(data.shape)} dense",
            remedy="Reduce the columns first, as with scikit-learn's TruncatedSVD.",
        )
    matrix = as_float(as_tensor(data, name)).to_dense()
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"{name} must have one row per item, not shape {tuple(matrix.shape)}.")
    if (row := first_true(~(largest_magnitudes(matrix) < math.inf))) is not None:
        raise ValueError(f"Row {row} of {name} holds NaN or infinity. Remove or impute it.")
    return matrix


def largest_magnitudes(matrix: Tensor) -> Tensor:
    """Return each row's largest absolute value, or NaN, with no temporary as large as it."""
    matrix = matrix.detach()
    return matrix.amax(dim=1).maximum(-matrix.amin(dim=1))  # `aminmax` is several times slower.


def first_true(mask: Tensor) -> int | None:
    """Return the position of the first fault that a vector marks, if there is one.

    A compiled graph cannot branch on the answer, so there it asserts that there is none.
    """
    if torch.compiler.is_compiling():
        torch._assert_async(~mask.any(), "Bad input. Run without torch.compile to see which.")
        return None
    return int(mask.nonzero()[0]) if mask.any() else None


def squared_lengths(rows: Tensor) -> Tensor:
    """Return ‖row‖² for each row, without a temporary as large as the matrix."""
    return torch.linalg.vector_norm(rows, dim=1).square()


def may_overflow(data: Any) -> bool:
    """Tell whether ``data`` is in float16 training, where a gradient scaler expects infinities."""
    if not (isinstance(data, Tensor) and data.is_floating_point() and data.layout == torch.strided):
        return False
    kind = "cuda" if data.is_cuda else "cpu"
    mixed = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.float16
    return mixed or (data.dtype == torch.float16 and data.requires_grad)


def safe_sqrt(values: Tensor) -> Tensor:
    """Return the square root, with a gradient of 0 instead of infinity at 0."""
    positive = values > 0
    return values.where(positive, 1).sqrt() * positive


def compilable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run ``function`` with autocast and TF32 off. A compiled model keeps its own TF32 setting."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            _without_autocast("cpu"),
            _without_autocast("cuda"),
            nullcontext() if torch.compiler.is_compiling() else _exact_products(),
        ):
            return function(*args, **kwargs)

    return wrapper


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run ``function`` with autocast and TF32 off, and eagerly inside a compiled model.

    Lower precision cannot reach the solvers' tolerances, and the shapes of sparse data depend on
    its values, which would make ``torch.compile`` compile again at every step.
    """
    plain = compilable(function)

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Not `@torch.compiler.disable`, which would import the whole compiler with torchcp.
        run = torch.compiler.disable(plain) if torch.compiler.is_compiling() else plain
        return run(*args, **kwargs)

    # The compiler limits recompilations per code object, which all wrappers would share.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return wrapper


def _without_autocast(kind: str) -> AbstractContextManager:
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


@contextmanager
def _exact_products() -> Iterator[None]:
    """Undo ``torch.set_float32_matmul_precision`` and its newer forms while the block runs."""
    backends: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    chosen = [backend.fp32_precision for backend in backends]
    if set(chosen) <= {"none", "ieee"}:
        yield
        return
    overall = "highest"
    with suppress(RuntimeError):  # torch refuses to answer once only the newer forms were set.
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, chosen, strict=True):
            backend.fp32_precision = precision
