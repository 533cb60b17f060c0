"""The fixed point X = αT(X) + (1 − α)R, for a symmetric linear T with spectrum in [−1, 1]."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchcp.linalg.product import Operator
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.errors import ConvergenceError, check_choice, check_count
from torchcp.runtime.gradients import with_gradient
from torchcp.runtime.ranks import across_ranks

Method = Literal["chebyshev", "plain"]
Scalar = float | Tensor

MAX_STEPS = 10_000


def as_number(scalar: Scalar) -> float:
    """Return the value of a constant or of a learnable scalar."""
    return scalar.item() if isinstance(scalar, Tensor) else scalar


def _norm(matrix: Tensor) -> Tensor:
    flat = matrix.flatten()
    return flat.dot(flat).sqrt()  # Several times faster on a CPU than `norm`.


@dataclass(frozen=True)
class Solver:
    """An iteration and its stopping rule.

    The plain iteration gains a factor α a step, and Chebyshev's gains α / (1 + √(1 − α²)). Either
    way the number of steps is known beforehand, so the loop never waits for the device.
    """

    method: Method = "chebyshev"
    tol: float | None = None
    max_steps: int = MAX_STEPS

    def __post_init__(self) -> None:
        check_choice("solver", self.method, ("chebyshev", "plain"))
        check_count("max_steps", self.max_steps)
        if self.tol is not None and not 0 < self.tol < 1:
            raise ValueError(f"tol={self.tol!r} must lie strictly between 0 and 1.")

    @property
    def is_default(self) -> bool:
        """Whether nothing was asked of the iteration, so that a direct solve may stand in."""
        return self.method == "chebyshev" and self.tol is None and self.max_steps == MAX_STEPS

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or (1e-10 if dtype == torch.float64 else 1e-5)

    def steps(self, alpha: float, dtype: torch.dtype) -> int:
        """Return the number of steps that guarantees the tolerance."""
        rate = alpha if self.method == "plain" else alpha / (1 + math.sqrt(1 - alpha**2))
        return max(math.ceil(math.log(self.tolerance(dtype) / 2) / math.log(rate)), 1)

    def iterate(
        self,
        scaled: Operator,
        source: Tensor,
        alpha: float,
        *,
        in_float64: Operator,
        combine: Operator = Tensor.detach,
    ) -> tuple[Tensor, Tensor]:
        """Return X and its residual as a multiple of the allowed one; ``scaled`` is X ↦ αT(X).

        A hub, as among thousands of duplicates, sums so many terms that float32 rounding can pass
        the tolerance. The solve is then repeated with ``in_float64``, the same map on doubles.
        Ranks that each hold some rows ``combine`` their norms, and so decide alike.
        """
        solution, residual = self._run(scaled, source, alpha, source.dtype, combine)
        if source.dtype != torch.float64 and residual > 1:
            solution, residual = self._run(in_float64, source, alpha, torch.float64, combine)
        return solution.to(source.dtype), residual.to(source.dtype)

    def _run(
        self, scaled: Operator, source: Tensor, alpha: float, dtype: torch.dtype, combine: Operator
    ) -> tuple[Tensor, Tensor]:
        constant = (source.to(dtype) * (1 - alpha)).contiguous()
        previous, current, omega = torch.zeros_like(constant), constant, 2.0
        for _ in range(min(self.steps(alpha, source.dtype), self.max_steps) - 1):
            following = scaled(current).add_(constant)
            if self.method == "chebyshev":
                omega = 1 / (1 - alpha**2 * omega / 4)
                following.lerp_(previous, 1 - omega)
            previous, current = current, following
        return self.last_step(scaled, constant, current, alpha, source.dtype, combine)

    def last_step(
        self,
        scaled: Operator,
        constant: Tensor,
        estimate: Tensor,
        alpha: float,
        dtype: torch.dtype,
        combine: Operator = Tensor.detach,
    ) -> tuple[Tensor, Tensor]:
        """Take one plain step, which measures the residual of ``estimate`` and improves on it.

        ``constant`` is (1 − α)R, and ``dtype`` is the one whose tolerance holds.
        """
        final = scaled(estimate).add_(constant)
        # Rounding sets a floor that no number of steps gets under.
        floor = 8 * torch.finfo(dtype).eps / math.sqrt(1 - alpha)
        norms = torch.stack([_norm(constant), _norm(final), _norm(final - estimate)])
        of_source, of_solution, residual = combine(norms)
        allowed = self.tolerance(dtype) * of_source + floor * of_solution
        return final, residual / (allowed + torch.finfo(dtype).tiny)

    def check(self, residual: Tensor, alpha: float) -> None:
        """Raise if a residual from :meth:`iterate` is past the tolerance.

        Inputs are checked to be finite, so NaN can only come from an overflowed gradient. That
        passes, since a gradient scaler has to see it to lower its scale.
        """
        if not (excess := residual.item()) > 1:
            return
        raise ConvergenceError(
            f"Propagation did not converge: the residual is {excess:.3g} times the tolerance. "
            f"At alpha={alpha:.6g} the {self.method} solver needs "
            f"{self.steps(alpha, residual.dtype)} steps, and max_steps is {self.max_steps}. "
            "Raise max_steps or tol, or lower alpha."
        )


def with_implicit_gradient(
    solution: Tensor,
    operator: Operator,
    source: Tensor,
    alpha: Scalar,
    solve: Callable[[Tensor], Tensor],
) -> Tensor:
    """Give a fixed point that was found without autograd its gradient.

    By the implicit function theorem, the gradient is that of one step αT(X) + (1 − α)R at the
    solution, fed with G = (I − αT)⁻¹ ∂L/∂X. So backward is one more solve, and what is saved for
    it does not depend on the number of steps.

    Args:
        solution: X.
        operator: T, differentiable in whatever it is made of.
        source: R.
        alpha: α.
        solve: R ↦ (1 − α)(I − αT)⁻¹R.
    """
    rest = 1 - as_number(alpha)

    @full_precision
    def backward(grad: Tensor) -> list[Tensor]:
        # Ranks may have different losses, so each solves for its own gradient.
        with across_ranks(enabled=False):
            return [solve(grad).div_(rest)]

    return with_gradient(solution, [alpha * operator(solution) + (1 - alpha) * source], backward)


def needs_gradient(*inputs: Scalar) -> bool:
    """Tell whether autograd is on and any of the inputs asks for it."""
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in inputs)
