"""Numerical methods that several oracles use."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import erfc, roots_legendre

from .oracle import Array


def plane(x: Array) -> Array:
    """The first two coordinates as complex numbers."""
    return x[:, 0] + 1j * x[:, 1]


def square(half_width: float, n: int) -> tuple[Array, Array]:
    """n complex points on each side of a square about 0, and the outward normals there."""
    side, turns = 1 + 1j * (2 * np.arange(n) + 1 - n) / n, np.array([1, 1j, -1, -1j])
    return half_width * np.outer(turns, side).ravel(), turns.repeat(n)


def gauss(first: float, last: float, n: int) -> tuple[Array, Array]:
    nodes, weights = roots_legendre(n)
    return first + (last - first) * (nodes + 1) / 2, (last - first) * weights / 2


def sine_coefficients(f: Callable[[Array], Array], length: float, wavenumbers: Array) -> Array:
    x, weights = gauss(0, length, int(wavenumbers[-1] * length / 2) + 200)
    return 2 / length * np.sin(np.outer(wavenumbers, x)) @ (weights * f(x))


def trajectory(slope: Callable, start: Sequence[float], t: Array, resolution: int) -> Array:
    """[N, states]: the solution of y′ = slope(t, y) from t = 0."""
    tolerance = {1: 1e-12, 2: 3e-14}[resolution]
    path = solve_ivp(
        slope, (0, t.max()), start, "DOP853", rtol=tolerance, atol=tolerance, dense_output=True
    )
    return path.sol(t).T


def march(
    step: Callable[[Array, float], Array], state: Array, t: Array, longest: float
) -> Iterator[tuple[int, Array]]:
    """Steps from 0 through the times `t`, and yields each one's index with the state then."""
    now = 0.0
    for index in np.argsort(t):
        steps = int(np.ceil((t[index] - now) / longest))
        for _ in range(steps):
            state = step(state, (t[index] - now) / steps)
        now = t[index]
        yield index, state


def survival(x: Array, t: float | Array) -> Array:
    """The solution of S_t = S_xx/2 on [-1, 1] with S = 1 at the start and 0 at both ends."""
    odd = [(2 * k + 1, (-1) ** k) for k in range(4)]  # either series is then exact to rounding
    width = np.sqrt(2 * t)
    images = 1 - sum(sign * (erfc((n - x) / width) + erfc((n + x) / width)) for n, sign in odd)
    modes = sum(
        sign * 4 / (n * np.pi) * np.cos(n * np.pi * x / 2) * np.exp(-((n * np.pi) ** 2) * t / 8)
        for n, sign in odd
    )
    return np.where(t < 0.6, images, modes)
