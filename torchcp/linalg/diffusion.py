"""Diffusion over one graph: X = (1 − α)(I − αS)⁻¹R."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcp.linalg import product
from torchcp.linalg.fixed_point import (
    Scalar,
    Solver,
    as_number,
    needs_gradient,
    with_implicit_gradient,
)
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.polynomial import HIGHEST_DEGREE, MIXTURES, Polynomial
from torchcp.linalg.product import Operator, prepare_product, renumbered_product, sparse_matmul
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.memory import allocate
from torchcp.runtime.randomness import make_generator
from torchcp.runtime.ranks import gather_shares, my_share, world_size

# Below this many rows or columns, fitting a polynomial costs more than it saves.
_POLYNOMIAL_FROM = 512


@full_precision
def diffuse(
    transition: SparseMatrix, source: Tensor, alpha: Scalar, solver: Solver, *, reuse: bool = False
) -> Tensor:
    """Solve X = αSX + (1 − α)R, differentiably in S, R and α.

    Args:
        transition: S, symmetric with spectrum in [−1, 1].
        source: R, ``[n, columns]``.
        alpha: α in (0, 1).
        solver: The iteration and its tolerance.
        reuse: The caller has no more use for ``source``, so X may take its memory.
    """
    system = _System(transition.detach(), as_number(alpha), solver)
    if not needs_gradient(transition.values, source, alpha):
        return system.solve(source, reuse=reuse)
    return with_implicit_gradient(
        system.solve(source), lambda x: sparse_matmul(transition, x), source, alpha, system.solve
    )


@full_precision
def diffuse_product(
    transition: SparseMatrix, left: SparseMatrix, right: Tensor, alpha: Scalar, solver: Solver
) -> Tensor:
    """Do the same for R = ``left @ right``, which is never whole unless autograd needs it."""
    if needs_gradient(transition.values, left.values, right, alpha):
        return diffuse(transition, sparse_matmul(left, right), alpha, solver)
    system = _System(transition.detach(), as_number(alpha), solver)
    return system.solve(right, expand=prepare_product(left)[0])


@dataclass(frozen=True, eq=False)
class _System:
    transition: SparseMatrix
    alpha: float
    solver: Solver

    def solve(
        self, source: Tensor, *, reuse: bool = False, expand: Operator = Tensor.detach
    ) -> Tensor:
        """Take each tile of ``expand(source)`` through all its steps while it is still in cache."""
        source, share = source.detach(), my_share(source.shape[1])
        polynomial = self._polynomial(source, expand)
        mine = source[:, share.start : share.stop]
        result = mine if reuse else allocate(mine, self.transition.shape[0], len(share))
        worst, kernel, done = source.new_zeros(()), product.choose_kernel(self.transition), 0
        for lanes in (kernel.lanes, 1):
            width, left = lanes * kernel.tile, len(share) - done
            stop = done + (left if lanes == 1 else left - left % width)
            if stop > done:
                solve = self._tile_solver(lanes, polynomial)
                for start in range(done, stop, width):
                    tile = slice(start, start + width)
                    worst = torch.maximum(worst, solve(expand(mine[:, tile]), result[:, tile]))
            done = stop
        # Every rank raises, or the others would wait for ever for the one that did.
        self.solver.check(gather_shares(worst[None], world_size()).max(), self.alpha)
        return gather_shares(result, source.shape[1], dim=1)

    def _polynomial(self, source: Tensor, expand: Operator) -> Polynomial | None:
        """Return a polynomial that beats the iteration on this source, if one is found."""
        solver, width = self.solver, source.shape[1]
        steps = solver.steps(self.alpha, source.dtype)
        wide = min(self.transition.shape[0], width) >= _POLYNOMIAL_FROM
        within_reach = steps <= min(1.5 * HIGHEST_DEGREE, solver.max_steps)
        if not (wide and within_reach and solver.method == "chebyshev"):
            return None
        weights = torch.randn(width, MIXTURES, generator=make_generator(0), device="cpu")
        return Polynomial.fit(
            prepare_product(self.transition)[0],
            expand(source @ weights.to(source)),
            self.alpha,
            solver.tolerance(source.dtype),
            most=min(steps - 2, HIGHEST_DEGREE),
        )

    def _tile_solver(
        self, lanes: int, polynomial: Polynomial | None
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """Return a function that solves ``lanes`` tiles into ``out`` and returns the residual.

        The tiles are stacked under one copy of S each. torch splits every operation by rows, so
        each thread then works on a tile of its own, which stays in its own cache.
        """
        stacked, alpha = self.transition.block_diagonal(lanes), self.alpha
        multiply, inward, outward = renumbered_product(stacked, alpha)

        def in_float64(x: Tensor) -> Tensor:
            return renumbered_product(stacked.to(x.device, x.dtype), alpha).multiply(x)

        def solve_tile(source: Tensor) -> tuple[Tensor, Tensor]:
            if polynomial:
                constant = (source * (1 - alpha)).contiguous()
                estimate = polynomial.apply(multiply, constant)
                found = self.solver.last_step(multiply, constant, estimate, alpha, source.dtype)
                if found[1] <= 1:  # It was fitted to all columns, and may not suit these.
                    return found
            return self.solver.iterate(multiply, source, alpha, in_float64=in_float64)

        def solve(source: Tensor, out: Tensor) -> Tensor:
            source, out = (x.unflatten(1, (lanes, -1)).transpose(0, 1) for x in (source, out))
            solution, residual = solve_tile(inward(source.flatten(0, 1)))
            out.copy_(outward(solution).view(out.shape))
            return residual

        return solve
