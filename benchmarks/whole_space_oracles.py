"""Solutions of the problems in examples/whole_space/ by classical means. No khorder code is used.

Each function gives points [N, variables] of where the answer is wanted, and the solution there.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import log_ndtr, ndtri
from scipy.stats import qmc

Array = np.ndarray
Truth = tuple[Array, Array]
POINTS = 1000
BASKET_VOLATILITIES = np.array([0.15, 0.18, 0.2, 0.22, 0.25, 0.27, 0.3, 0.32, 0.35, 0.4])


def _box(low: float, high: float, d: int, n: int = POINTS) -> Array:
    return np.random.default_rng(15).uniform(low, high, (n, d))


def _at_time(x: Array, t: float) -> Array:
    return np.column_stack([x, np.full(len(x), t)])


def control_value(x: Array, weights: Array) -> Array:
    """Cole and Hopf: u = −log E[2/(1 + Q)], with Q = Σ w_i (x_i + √2 Z_i)².

    1/(1 + Q) is the integral of exp(−s(1 + Q)) over s > 0, whose mean is a product.
    """
    logs = np.arange(-45, 4, 0.125)
    s = np.exp(logs)[:, None]
    spread = 1 + 4 * s * weights
    exponent = logs - s[:, 0] - np.log(spread).sum(1) / 2 - x**2 @ (s * weights / spread).T
    return -np.log(2 * 0.125 * np.exp(exponent).sum(1))


def control(d: int = 100, unequal: bool = False) -> Truth:
    x = _box(-1, 1, d, min(POINTS, 10**6 // d))
    weights = 0.5 + np.arange(1, d + 1) / d if unequal else np.ones(d)
    return _at_time(x, 0), control_value(x, weights)


def allen_cahn(d: int = 100, n: int = 96) -> Truth:
    """In ρ = r², u_t = 4ρ u″ + 2d u′ + u − u³: Chebyshev collocation on the mapped half line."""
    s, length = -np.cos(np.pi * np.arange(n + 1) / n), 30
    signs = np.r_[2, np.ones(n - 1), 2] * (-1) ** np.arange(n + 1)
    by_s = np.outer(signs, 1 / signs) / (s[:, None] - s + np.eye(n + 1))
    by_s -= np.diag(by_s.sum(1))
    by_rho = ((1 - s) ** 2 / (2 * length))[:, None] * by_s
    rho = length * (1 + s[:-1]) / (1 - s[:-1])  # at the last node ρ is infinite, and u is zero
    operator = 4 * rho[:, None] * (by_rho @ by_rho)[:-1, :-1] + 2 * d * by_rho[:-1, :-1]
    found = solve_ivp(
        lambda t, u: operator @ u + u - u**3,
        (0, 0.3),
        1 / (2 + 0.4 * rho),
        "Radau",
        jac=lambda t, u: operator + np.diag(1 - 3 * u**2),
        rtol=1e-10,
        atol=1e-12,
    )
    return _at_time(np.zeros((1, d)), 0.3), found.y[:1, -1]


def barenblatt(d: int = 100) -> Truth:
    x = _box(0.5, 1, d)
    return _at_time(x, 0), np.exp(0.21) * (x**2).sum(1)


def _mean_of_lowest(logs: Array, left: float) -> Array:
    """E[min x_i] after the time `left`, from log x [N, d]: the integral of P(all are above m)."""
    if left == 0:
        return np.exp(logs.min(1))
    spread, (nodes, weights) = 0.2 * np.sqrt(left), np.polynomial.legendre.leggauss(32)
    first = logs.min(1) - 6 * spread
    levels = first[:, None] + 5 * spread * (1 + nodes)
    above = np.column_stack([log_ndtr((logs - m[:, None]) / spread).sum(1) for m in levels.T])
    return np.exp(first) + 5 * spread * np.exp(above + levels) @ weights


def default_risk(d: int = 100, paths: int = 4000, steps: int = 10, seed: int = 15) -> Truth:
    """Backward regression on paths. The price v without default or discount is a one-dimensional
    integral, and a martingale. So only u − v is regressed, on v, with v's increment as a control.
    """
    rng, dt = np.random.default_rng(seed), 1 / steps
    logs = np.full((paths, d), np.log(100.0))  # they have no drift: μ = σ²/2
    v = [np.repeat(_mean_of_lowest(logs[:1], 1), paths)]
    for k in range(1, steps + 1):
        logs = logs + 0.2 * np.sqrt(dt) * rng.standard_normal(logs.shape)
        v.append(_mean_of_lowest(logs, (steps - k) * dt))

    def loss_rate(u: Array) -> Array:
        return (np.clip(0.2 - 0.009 * (u - 50), 0.02, 0.2) / 3 + 0.02) * u

    u = v[-1]
    for k in reversed(range(steps)):
        basis = np.vander((v[k] - v[k].mean()) / 5, 5 if k else 1)
        controls = basis * (v[k + 1] - v[k])[:, None]
        target = u - v[k + 1] - dt / 2 * loss_rate(u)
        fitted = np.linalg.lstsq(np.hstack([basis, controls]), target, rcond=None)[0]
        u = ahead = v[k] + basis @ fitted[: basis.shape[1]]
        for _ in range(8):  # the trapezoidal rule is implicit
            u = ahead - dt / 2 * loss_rate(u)
    return _at_time(np.full((1, d), 100.0), 0), u[:1]


def basket_prices(x: Array, paths: int, seed: int = 15) -> Array:
    """Scrambled Sobol points on the terminal law, along its principal components."""
    sigma, d = BASKET_VOLATILITIES, len(BASKET_VOLATILITIES)
    values, vectors = np.linalg.eigh(np.outer(sigma, sigma) * (0.3 + 0.7 * np.eye(d)))
    root, total = (vectors * np.sqrt(values))[:, ::-1], np.zeros(len(x))
    sobol, chunk = qmc.Sobol(d, seed=seed), min(paths, 2**12)
    for _ in range(paths // chunk):
        growth = np.exp(0.05 - sigma**2 / 2 + ndtri(sobol.random(chunk).clip(1e-12)) @ root.T)
        total += np.maximum(x @ growth.T / d - 100, 0).sum(1)
    return np.exp(-0.05) * total / paths


def basket() -> Truth:
    x = _box(90, 110, 10, 256)
    return _at_time(x, 0), basket_prices(x, 2**20)


def cloud(d: int = 10) -> Truth:
    mean, variance = 2 * np.exp(-2), 0.5 - 0.3 * np.exp(-4)
    z = np.random.default_rng(15).standard_normal((POINTS, d))
    density = np.exp(-(z**2).sum(1) / 2) / (2 * np.pi * variance) ** (d / 2)
    return _at_time(mean + np.sqrt(variance) * z, 1), density


def two_body(d: int = 100, uniform_radius: bool = False) -> Truth:
    rng = np.random.default_rng(15)
    x = rng.standard_normal((POINTS, d))
    radius = rng.random((POINTS, 1)) ** (1 if uniform_radius else 1 / d)
    x *= radius / np.linalg.norm(x, axis=1, keepdims=True)
    a, b, weights = x[:, :-1], x[:, 1:], np.sqrt(2) * np.cos(np.arange(1, d) ** 2)
    return x, (1 - (x**2).sum(1)) * (np.sin(a + np.cos(b) + b * np.cos(a)) @ weights)


def poisson_sum(d: int = 1000) -> Truth:
    x = _box(0, 1, d)
    return x, sum(np.sin(2**j * np.pi * x).sum(1) for j in range(6))
