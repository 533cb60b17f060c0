"""A polynomial that stands in for (I − αS)⁻¹ on one wide right-hand side.

Chebyshev's iteration has to allow for eigenvalues anywhere in [−1, 1]. Those of a neighbour graph
crowd around 0, so a polynomial fitted to them reaches the same residual in two thirds of the
products. Finding it takes a few narrow products, which pays when there are hundreds of columns.

This is GMRES on a few random mixtures of the columns, whose polynomial then serves all of them. The
solver measures the residual of every tile, and iterates wherever the polynomial falls short.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcp.linalg.product import Operator

# Past this, the coefficients grow until float32 loses what the degree gains.
HIGHEST_DEGREE = 14
# Random mixtures of the columns: the first few fit the polynomial, and all of them check it.
MIXTURES, _FITTED_ON = 16, 2
# The mixtures give the residual of all columns to within about a fifth.
_MARGIN = 0.75


class Polynomial(NamedTuple):
    """The coefficients of the powers of αS, from the constant one up."""

    coefficients: list[float]

    @classmethod
    def fit(
        cls, multiply: Operator, mixtures: Tensor, alpha: float, tol: float, most: int
    ) -> Self | None:
        """Return the lowest one, of degree ``most`` at most, whose residual is within ``tol``.

        ``multiply`` is X ↦ SX, since powers of a small α would vanish in float32.
        """
        power, powers = mixtures, [mixtures[:, :_FITTED_ON].flatten()]
        for _ in range(most + 1):
            power = multiply(power)
            powers.append(power[:, :_FITTED_ON].flatten())
        krylov = torch.stack(powers).double()
        # One QR solves the least-squares problem of every degree, and gives its residual.
        system = torch.cat([krylov[:-1] - alpha * krylov[1:], krylov[:1]]).T
        triangle = torch.linalg.qr(system, mode="r").R
        unexplained = triangle[:, -1].square().flip(0).cumsum(0).flip(0).sqrt()
        enough = (unexplained < _MARGIN * tol * unexplained[0]).tolist()
        for terms in [count for count, within in enumerate(enough) if within][:2]:
            solved = torch.linalg.solve_triangular(
                triangle[:terms, :terms], triangle[:terms, -1:], upper=True
            )
            polynomial = cls([x / alpha**i for i, x in enumerate(solved.flatten().tolist())])
            if polynomial._residual(lambda x: alpha * multiply(x), mixtures) < _MARGIN * tol:
                return polynomial
        return None

    def apply(self, scaled: Operator, source: Tensor) -> Tensor:
        """Return p(αS)R by Horner's rule, where ``scaled`` is X ↦ αSX."""
        result = source * self.coefficients[-1]
        for coefficient in reversed(self.coefficients[:-1]):
            result = scaled(result).add_(source, alpha=coefficient)
        return result

    def _residual(self, scaled: Operator, source: Tensor) -> float:
        solution = self.apply(scaled, source)
        missed = source + scaled(solution) - solution
        return float(missed.double().norm() / source.double().norm())
