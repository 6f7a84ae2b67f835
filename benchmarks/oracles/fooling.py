"""The problems in benchmarks/fooling/. Most have a closed form, which ignores the resolution."""

from collections.abc import Callable

import numpy as np
from numpy import cos, exp, log, outer, pi, sin, sqrt
from scipy.optimize import brentq
from scipy.special import erf, erfi, j1

from .methods import sine_coefficients
from .oracle import Array, box, oracle


def cube(d: int) -> Callable[[], Array]:
    return box(*[(0, 1)] * d)


def focus() -> Array:
    """Twenty variables between −1 and 1, at the time 0."""
    x = box(*[(-1, 1)] * 20)()
    return np.column_stack([x, np.zeros(len(x))])


def step(x: Array, width: float) -> Array:
    """The integral of a Gaussian of unit area."""
    return (1 + erf(x / width)) / 2


@oracle(box((0, 10)))
def latent_heat(t: Array, resolution: int) -> Array:
    """t is known as a function of u, which bisection inverts."""
    low, high = np.zeros(len(t)), np.full(len(t), 10.0)
    for _ in range(30 * resolution):
        u = (low + high) / 2
        early = u + 2 * step(u - 3, 1e-4) < t[:, 0]
        low, high = np.where(early, u, low), np.where(early, high, u)
    return low


@oracle(box((0, 16)))
def delayed_growth(t: Array, resolution: int) -> Array:
    return exp(t[:, 0] ** 2 / 2 - 8 * t[:, 0])


@oracle(box((-1, 1.1)))
def metastable(x: Array, resolution: int) -> Array:
    first, last, here = (erfi(each / sqrt(0.02)) for each in (-1, 1.1, x[:, 0]))
    return 1 + (here - first) / (last - first)


@oracle(box((-1, 1)))
def supersensitive(x: Array, resolution: int) -> Array:
    """u = −a tanh(10 a (x − centre)), where a is 1 + 1e-6 and a tiny excess."""

    def distances(log_excess: float) -> tuple[float, float, float]:
        excess = exp(log_excess)
        a = 1 + 1e-6 + excess
        left, right = log((a + 1 + 1e-6) / excess), log((a + 1) / (excess + 1e-6))
        return a, left / (20 * a), right / (20 * a)

    a, left, _ = distances(brentq(lambda s: sum(distances(s)[1:]) - 2, -80, 0))
    return -a * np.tanh(10 * a * (x[:, 0] + 1 - left))


@oracle(cube(2))
def overtone(points: Array, resolution: int) -> Array:
    x, y = pi * points.T
    return sin(x) * sin(y) / (1e-3 - 63 * pi**2) + 1e-3 * sin(7 * x) * sin(4 * y)


@oracle(cube(1))
def laminate(x: Array, resolution: int) -> Array:
    return x[:, 0] + 0.9 * (1 - cos(3000 * x[:, 0])) / 3000


@oracle(box((-1, 2), (-1.5, 1)))
def crossing(points: Array, resolution: int) -> Array:
    """In each quadrant, the real part of a multiple of z^0.2, with z turned to its middle."""
    z = points[:, 0] + 1j * points[:, 1]
    quadrant = (np.angle(z) // (pi / 2)).astype(int) % 4
    factors = np.array([1, 1j / np.tan(pi / 20), -1, -1j / np.tan(pi / 20)])
    return (factors[quadrant] * (z * exp(-1j * pi * (quadrant / 2 + 1 / 4))) ** 0.2).real


@oracle(box((-1, 1), (-1, 1), inside=lambda x: np.hypot(*x.T) < 1))
def pinhole(x: Array, resolution: int) -> Array:
    r, a = np.hypot(*x.T), 1e-5
    return log(r) / log(a) + x[:, 0] * (1 - (a / r) ** 2) / (1 - a**2)


@oracle(box((-1, 1), (0, 0.5)))
def expansion(points: Array, resolution: int) -> Array:
    return np.clip(points[:, 0] / points[:, 1], -1, 1)


@oracle(box((0, 1), (0, 3)))
def flashes(points: Array, resolution: int) -> Array:
    """Each cosine takes up the flux for as long as a flash lasts, and then decays."""
    x, t = points.T
    k = pi * np.arange(1, 500 * resolution)
    u = cos(pi * x) * exp(-(pi**2) * t)
    for middle in (0.4, 1.4, 2.4):
        since_on, since_off = (np.maximum(t - middle + shift, 0) for shift in (1e-5, -1e-5))
        taken = (exp(-outer(since_off, k**2)) - exp(-outer(since_on, k**2))) / k**2
        u += 1e4 * (since_on - since_off + 2 * (taken * cos(outer(x, k))).sum(1))
    return u


@oracle(cube(4))
def humming_room(x: Array, resolution: int) -> Array:
    """A sine series, whose terms are gathered by the sum of their squared wavenumbers."""
    n = np.arange(1, 12 * resolution + 1)
    shells = np.zeros((4 * n[-1] ** 2 + 1, len(x)))
    shells[0] = 1
    for column, centre in zip(x.T, (0.35, 0.5, 0.6, 0.45), strict=True):
        sizes = sine_coefficients(lambda s, c=centre: exp(-((s - c) ** 2) / 0.08), 1, pi * n)
        before, shells = shells, np.zeros_like(shells)
        for j, size in zip(n, sizes, strict=True):
            shells[j * j :] += before[: -j * j] * size * sin(pi * j * column)
    return 1 / (pi**2 * np.arange(len(shells)) - 8.35**2) @ shells


@oracle(box(*[(-1, 1)] * 4, inside=lambda x: np.linalg.norm(x, axis=1) < 1))
def ringing_ball(x: Array, resolution: int) -> Array:
    r = np.linalg.norm(x, axis=1)
    return (j1(7 * r) / (r * j1(7)) - 1) / 7**2


@oracle(cube(4))
def blip(points: Array, resolution: int) -> Array:
    x, y, z, t = points.T
    pulse = 0.1 * step(t - 0.43, 1e-6) * (1 + cos(pi * z) * exp(-0.1 * pi**2 * (t - 0.43)))
    return cos(pi * x) * cos(pi * y) * exp(-0.2 * pi**2 * t) + pulse


@oracle(cube(4))
def leaky_box(x: Array, resolution: int) -> Array:
    """12 (s − 1/2)² − 1 is the sum of 48 cos(k s) / k² over k = 2π, 4π, ..."""
    k = 2 * pi * np.arange(1, 200 * resolution)
    series = cos(outer(x[:, 2], k)) @ (48 / k**2 / (k**2 + 1e-4))
    return 1 + series + 20 * cos(pi * x[:, 0]) * cos(pi * x[:, 1]) / (2 * pi**2 + 1e-4)


def mean_square(x: Array) -> Array:
    """What the final values dot(x, x)/d become, one unit of time earlier."""
    return (x[:, :-1] ** 2).mean(1) + 2


def spread(x: Array, width: float) -> Array:
    """What exp(−(x/width)²) becomes likewise."""
    return width / sqrt(width**2 + 4) * exp(-(x**2) / (width**2 + 4))


@oracle(focus)
def butterfly(x: Array, resolution: int) -> Array:
    return mean_square(x) + 500 * spread(x[:, 0] - 0.5, 5e-4)


@oracle(focus)
def dividend(x: Array, resolution: int) -> Array:
    return mean_square(x) + 0.5 * exp(-0.37) * cos(x[:, 0])


@oracle(focus)
def far_prize(x: Array, resolution: int) -> Array:
    return mean_square(x) + 1e6 * spread(x[:, 0] - 9, 1)


@oracle(cube(5))
def needle(x: Array, resolution: int) -> Array:
    """A double sine series. The Gaussian is too far from the walls to feel them."""
    k = pi * np.arange(1, 600 * resolution)
    first, second = (
        2 * exp(-((0.002 * k) ** 2)) * sin(k * centre) * sin(outer(column, k))
        for column, centre in ((x[:, 0], 0.31), (x[:, 1], 0.73))
    )
    thin = (first @ (1 / (k[:, None] ** 2 + k**2 + 3 * pi**2)) * second).sum(1)
    return (2 / pi**2 * sin(pi * x[:, :2]).prod(1) + thin) * sin(pi * x[:, 2:]).prod(1)


@oracle(cube(6))
def thin_wall(x: Array, resolution: int) -> Array:
    return (x[:, 2] + step(x[:, 2] - 0.37, 5e-5)) / 2


@oracle(cube(5))
def high_note(x: Array, resolution: int) -> Array:
    along = sin(pi * x[:, 0]) / (0.01 - 168 * pi**2) + 1e-4 * sin(13 * pi * x[:, 0])
    return along * sin(pi * x[:, 1:]).prod(1)
