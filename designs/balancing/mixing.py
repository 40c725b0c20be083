"""The two semidefinite programs behind mixed kernel allocation (Kallus 2018, section 4.2).

Both minimize the largest eigenvalue of FᵀQF, where Q stands for E[uuᵀ] and the Gram matrix is FFᵀ.
"""

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from designs.arrays import Floats, Ints

_GAP = 1e-6
_NEWTON_STEPS = 50
_POWERS = (2, 8, 32, 128, 512)
_ITERATIONS = 60
_PENALTY = 100.0


def best_weights(imbalances: Floats) -> Floats:
    """Algorithm 2: probabilities θ for the rows a = Fᵀu that minimize λ_max(Σ θ aaᵀ).

    With x = θ / λ_max that is to maximize Σx subject to Σ x aaᵀ ⪯ I and x ≥ 0, which a barrier
    method does to a relative gap of 1e-4 or less.
    """
    sizes = np.sum(imbalances**2, axis=1)
    if (perfect := sizes <= 1e-20).any():
        return perfect / perfect.sum()
    A = linalg.qr(imbalances.T, mode="r")[0][: len(sizes)]  # only inner products matter
    x, terms = 0.5 / (len(sizes) * sizes), sum(A.shape)
    mu = x.sum()
    while mu * terms > _GAP * x.sum():
        mu /= 5
        x = _centre(A, x, mu)
    # What is left on a split that the optimum does not use is the barrier's doing.
    x[x < 100 * mu] = 0
    return x / x.sum()


def _centre(A: Floats, x: Floats, mu: float) -> Floats:
    """Maximize Σx / μ + log det(I − A diag(x) Aᵀ) + Σ log x by Newton's method."""
    for _ in range(_NEWTON_STEPS):
        rooted = A * np.sqrt(x)
        slack = linalg.cholesky(np.eye(len(A)) - rooted @ rooted.T, lower=True)
        Z = linalg.solve_triangular(slack, rooted, lower=True)
        G = Z.T @ Z
        gradient = x / mu - G.diagonal() + 1
        step = linalg.cho_solve(linalg.cho_factor(G**2 + np.eye(len(x))), gradient)
        if gradient @ step < 0.1:
            break
        rates = np.r_[step, -linalg.eigvalsh((Z * step) @ Z.T)]
        lengths = np.linspace(0, 0.95, 40)[1:] / max(-rates.min(), 0.95)
        gains = lengths * (x @ step) / mu + np.log1p(np.outer(lengths, rates)).sum(axis=1)
        x = x * (1 + lengths[gains.argmax()] * step)
    return x


def relaxation(F: Floats, rng: np.random.Generator) -> Floats:
    """Algorithm 1: V for which Q = VVᵀ about minimizes λ_max, given diag(Q) = 1 and Q1 = 0.

    The rows of V are kept on the sphere, as by Burer and Monteiro (2003). Schatten norms of rising
    power stand in for λ_max, and an augmented Lagrangian holds Vᵀ1 at zero.
    """
    n = len(F)
    V, multiplier = _on_sphere(rng.standard_normal((n, n))), np.zeros(n)
    start = np.linalg.norm(F.T @ V, 2) if F.size else 0
    for power in _POWERS:
        # The norm is rescaled as it falls, so that the stopping rule and the penalty keep pace.
        unit = max(np.linalg.norm(F.T @ V, 2), 1e-3 * start) if start else 1
        arguments, options = (F / unit, power, multiplier), {"maxiter": _ITERATIONS}
        answer = minimize(_smoothed, V.ravel(), arguments, "L-BFGS-B", jac=True, options=options)
        V = _on_sphere(answer.x.reshape(n, n))
        multiplier = multiplier + _PENALTY / n * V.sum(axis=0)
    return V


def rounded(V: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Splits at the median of draws from N(0, VVᵀ)."""
    ranks = (rng.standard_normal((count, len(V))) @ V.T).argsort(axis=1).argsort(axis=1)
    return np.where(ranks < len(V) // 2, -1, 1)


def _on_sphere(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _smoothed(flat: Floats, F: Floats, power: int, multiplier: Floats) -> tuple[float, Floats]:
    """The Schatten norm of FᵀQF plus the Lagrangian terms, and the gradient of that."""
    n = len(F)
    free = flat.reshape(n, n)
    V = _on_sphere(free)
    image, drift = F.T @ V, V.sum(axis=0)
    values, vectors = np.linalg.eigh(image @ image.T)
    top = values.max(initial=1e-300)
    shares = np.clip(values / top, 1e-300 ** (1 / power), 1)
    norm = np.sum(shares**power) ** (1 / power)
    slopes = (shares / (norm or 1)) ** (power - 1)
    G = 2 * F @ (vectors * slopes @ (vectors.T @ image)) + multiplier + _PENALTY / n * drift
    G = (G - V * np.sum(G * V, axis=1, keepdims=True)) / np.linalg.norm(free, axis=1)[:, None]
    return top * norm + (multiplier + _PENALTY / (2 * n) * drift) @ drift, G.ravel()
