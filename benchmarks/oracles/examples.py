"""The problems in examples/. All but four_holes have a closed form."""

import numpy as np
from numpy import cos, exp, pi, sin

from .methods import plane, square
from .oracle import Array, box, oracle

HOLES, HOLE_RADIUS = 0.3 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]), 0.1


@oracle(box(*[(0, 1)] * 10))
def chain10d(x: Array, resolution: int) -> Array:
    g = sum(sin(2**j * pi * x) for j in range(6))
    return (g[:, :-2] * g[:, 1:-1] * g[:, 2:]).sum(1)


@oracle(box((0, 2), (0, 1)))
def channel(x: Array, resolution: int) -> Array:
    return x[:, 1] ** 2 * exp(sin(3 * pi * x[:, 0]))


@oracle(box((0.5, 4.5)))
def duct(x: Array, resolution: int) -> Array:
    return sin(63 * x[:, 0])


def outside_the_holes(x: Array) -> Array:
    return abs(plane(x)[:, None] - HOLES).min(1) > HOLE_RADIUS


@oracle(box((-0.5, 0.5), (-0.5, 0.5), inside=outside_the_holes))
def four_holes(x: Array, resolution: int) -> Array:
    """Point sources outside the domain, whose strengths are fitted to the conditions."""
    n = 32 * resolution

    def circles(radius: float, count: int) -> Array:
        return (HOLES[:, None] + radius * exp(2j * pi * np.arange(count) / count)).ravel()

    def potentials(z: Array) -> Array:
        return np.log(abs(z[:, None] - sources))

    sources = np.r_[square(0.6, n)[0], circles(HOLE_RADIUS / 2, n)]
    rim, bores = square(0.5, 3 * n)[0], circles(HOLE_RADIUS, 3 * n)
    values = np.r_[np.ones(len(rim)), np.zeros(len(bores))]
    strengths = np.linalg.lstsq(potentials(np.r_[rim, bores]), values, rcond=None)[0]
    return potentials(plane(x)) @ strengths


@oracle(box(*[(-1, 1)] * 6, (0, 0.5)))
def heat6d(x: Array, resolution: int) -> Array:
    return exp(-x[:, 6]) * (sin(pi * x[:, :5]) * x[:, 1:6]).sum(1) / 6


@oracle(box((0, 0.014), (0, 0.005)))
def hot_plate(x: Array, resolution: int) -> Array:
    a = pi / 0.014
    return 293.15 + 2e5 * sin(a * x[:, 0]) * np.sinh(a * x[:, 1]) / (60 * a * np.cosh(a * 0.005))


@oracle(box((0, 1), (0, 1)))
def plane_wave(x: Array, resolution: int) -> Array:
    return sin(x @ [20, 15])


@oracle(box((0, 1), (0, 1)))
def struck_string(points: Array, resolution: int) -> Array:
    x, t = points.T
    return sin(pi * x) * cos(pi * t) + sin(4 * pi * x) * sin(4 * pi * t)
