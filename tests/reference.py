"""The paper's formulas in dense NumPy and SciPy, and small random problems to try them on."""

import numpy as np
import scipy.linalg
import torch

# The layers' arguments that select each way of computing F.
EXACT_ROUTES = {
    "dense": {"route": "dense", "max_steps": 9999},  # Any option of the iteration asks for it.
    "factored": {"route": "factored"},
    "exact": {"exact": True},
}
ROUTES = EXACT_ROUTES | {"direct": {}, "truncated": {"route": "truncated", "keep": 8}}


def random_affinity(n, *, density=0.15, seed=0):
    """Return a symmetric float64 matrix in [0, 1] with a zero diagonal, connected by a chain."""
    rng = np.random.default_rng(seed)
    edges = (rng.random((n, n)) < density) | np.eye(n, k=1, dtype=bool)
    upper = np.triu(rng.uniform(0.1, 1, (n, n)) * edges, 1)
    return upper + upper.T


def random_sparse(height, width, *, density=0.3, seed=0):
    """Return a float64 tensor of values in [−1, 1], most of them 0."""
    rng = np.random.default_rng(seed)
    kept = rng.random((height, width)) < density
    return torch.from_numpy(rng.uniform(-1, 1, (height, width)) * kept)


def normalized(affinity):
    """S = D^-1/2 W D^-1/2."""
    degree = affinity.sum(axis=1)
    scale = np.where(degree > 0, degree, np.inf) ** -0.5
    return affinity * np.outer(scale, scale)


def propagator(affinity, alpha):
    """P = (1 − α)(I − αS)⁻¹."""
    return (1 - alpha) * scipy.linalg.inv(np.eye(len(affinity)) - alpha * normalized(affinity))


def closed_form(affinities, z, alphas):
    """Eq. 18, which is eq. 12 when both sources are the same."""
    left, right = map(propagator, affinities, alphas)
    return left @ z @ right


def sylvester(affinities, z, alphas):
    """Eq. 17, which is eq. 10 when both sources are the same."""
    left, right = (
        np.eye(len(w)) + alpha / (1 - alpha) * (np.eye(len(w)) - normalized(w))
        for w, alpha in zip(affinities, alphas, strict=True)
    )
    return scipy.linalg.solve_sylvester(left, right, 2 * z)


def assert_matches(actual, expected, atol=1e-8):
    """Compare a tensor of any dtype and device with an array."""
    actual, expected = (
        x.detach().cpu().double().numpy() if isinstance(x, torch.Tensor) else np.asarray(x)
        for x in (actual, expected)
    )
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)
