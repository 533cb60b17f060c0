"""Leading eigenvectors of a symmetric operator with spectrum in [−1, 1]."""

import math

import torch
from torch import Tensor

from torchcp.linalg.product import Operator
from torchcp.runtime.memory import allocate, blocks

_TOLERANCE = 1e-4  # The largest residual ‖Av − λv‖ to accept.
_MAX_PRODUCTS = 4000
_MAX_DEGREE = 60
# Up to this size, a direct solve costs less than going on past this many products.
_DIRECT_SIZE, _DIRECT_AFTER = 5000, 600
# A rough eigenvector's residual, as a share of how far the last eigenvalue lies below the first.
_ROUGH = 0.02
# Cholesky's QR squares the condition number, so float64 serves it up to about this one.
_WORST_CONDITION = 1e5


def leading_eigenpairs(
    operator: Operator, start: Tensor, count: int, *, roughly: bool = False
) -> tuple[Tensor, Tensor, bool]:
    """Return the ``count`` largest eigenvalues, their vectors, and whether they converged.

    This is Chebyshev-filtered subspace iteration. A block method finds repeated eigenvalues, one
    for each component of a disconnected graph, where Lanczos may miss them; and unlike
    ``torch.lobpcg`` it needs only products and works at any size.

    Args:
        operator: X ↦ AX.
        start: Random ``[n, width]`` vectors. Those beyond ``count`` speed up convergence.
        count: The number of eigenpairs.
        roughly: Let eigenvectors of nearly equal eigenvalues mix, the last with the next ones too.
            A large graph's eigenvalues crowd, and separating them takes most of the time.
    """
    basis, products = start, 0
    while True:
        basis = _orthonormal(basis)
        image = operator(basis)
        values, rotation = torch.linalg.eigh(_inner_products(basis, image))
        values, rotation = values.flip(0).to(basis), rotation.flip(1).to(basis)
        basis, image = basis @ rotation, image @ rotation
        residual = (image - basis * values)[:, :count].square().sum(dim=0).max().sqrt()
        error, top, last, cut = torch.stack([residual, *values[[0, count - 1, -1]]]).tolist()
        # An eigenvector is only as good as its residual is small beside the gap to the rest.
        allowed = _ROUGH * (top - last) if roughly else min(_TOLERANCE, (last - cut) / 100)
        converged = error <= max(allowed, 30 * torch.finfo(basis.dtype).eps)
        if not converged and products > _DIRECT_AFTER and len(basis) <= _DIRECT_SIZE:
            identity = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
            values, basis = torch.linalg.eigh(operator(identity))
            return values[-count:].flip(0), basis[:, -count:].flip(1), True
        if converged or products > _MAX_PRODUCTS:
            return values[:count], basis[:, :count], converged or error <= _TOLERANCE
        basis, degree = _filter(operator, basis, image, max(min(cut, top - 1e-4), -0.9))
        products += degree


def _inner_products(left: Tensor, right: Tensor) -> Tensor:
    """Return LᵀR in float64. Over a million rows, float32 sums can be off by more than 1e-4."""
    parts = blocks(len(left), 16 * left.shape[1], left.device)
    total = left.new_zeros(left.shape[1], right.shape[1], dtype=torch.float64)
    for rows in parts:
        total.addmm_(left[rows].double().T, right[rows].double())
    return total


def _orthonormal(basis: Tensor) -> Tensor:
    """Return Q of the QR decomposition, by Cholesky's method unless columns nearly depend."""
    gram = _inner_products(basis, basis)
    triangle, failed = torch.linalg.cholesky_ex(gram, upper=True)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    condition = (inverse * gram.diagonal().sqrt()[:, None]).norm()
    if not (failed == 0) & (condition < _WORST_CONDITION):
        return torch.linalg.qr(basis.double()).Q.to(basis.dtype)
    result = allocate(basis, *basis.shape)
    for rows in blocks(len(basis), 16 * basis.shape[1], basis.device):
        result[rows] = basis[rows].double() @ inverse
    return result


def _filter(operator: Operator, basis: Tensor, image: Tensor, cut: float) -> tuple[Tensor, int]:
    """Apply a Chebyshev polynomial that is small on [−1, cut] and grows fast above it."""
    center, radius = (cut - 1) / 2, (cut + 1) / 2
    # Growth past about 1e4 would leave the lesser vectors with too few digits in float32.
    growth = math.acosh(max((1 - center) / radius, 1 + 1e-9))
    degree = min(max(int(math.acosh(1e4) / growth), 2), _MAX_DEGREE)
    previous, current = basis, (image - center * basis) / radius
    for _ in range(degree - 1):
        following = operator(current).sub_(current, alpha=center).mul_(2 / radius).sub_(previous)
        previous, current = current, following
    return current, degree
