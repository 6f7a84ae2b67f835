"""The problems in examples/hard/."""

import numpy as np
from numpy import cos, exp, outer, pi, sin
from scipy.fft import dct, idct

from .methods import march, sine_coefficients, survival, trajectory
from .oracle import Array, box, oracle


@oracle(box((0, 1), (0, 4)))
def air_and_glass(x: Array, resolution: int) -> Array:
    a, b, z = 2 * pi, 2.9 * pi, x[:, 1]

    def air(z: Array | float) -> Array:
        return sin(2 * b) * cos(a * (z - 2)) - b / a * cos(2 * b) * sin(a * (z - 2))

    return np.where(z < 2, air(z), sin(b * (4 - z))) / air(0)


@oracle(box((-1, 1), (0, 1)))
def allen_cahn(points: Array, resolution: int) -> Array:
    """Strang splitting on a cosine series, since u is even. Both parts are solved exactly."""
    n = 4096 * resolution
    grid, k = (np.arange(n) + 0.5) / n, pi * np.arange(n)

    def react(u: Array, dt: float) -> Array:
        return u / np.sqrt(u**2 + (1 - u**2) * exp(-10 * dt))

    def step(u: Array, dt: float) -> Array:
        return react(idct(exp(-1e-4 * k**2 * dt) * dct(react(u, dt / 2))), dt / 2)

    x, t = points.T
    values = np.empty(len(x))
    for i, u in march(step, grid**2 * cos(pi * grid), t, 4e-4 / resolution):
        coefficients = dct(u) / n
        values[i] = coefficients @ cos(k * x[i]) - coefficients[0] / 2
    return values


@oracle(box((0, 0.6), (0, 1), (0, 1)))
def cooled_plate(points: Array, resolution: int) -> Array:
    """The steady state less a double series in cos(a x) sin(b y) that decays."""
    x, y, t = points.T
    width, h, diffusivity, decaying = 0.6, 750 / 52, 52 / 36, 300 * resolution
    m, n = np.arange(1500 * resolution), np.arange(decaying)
    a, b = (m + 0.25) * pi / width, (n + 0.75) * pi
    for _ in range(100):  # a tan(a width) = h, and b cot(b) = −h
        a, b = (m * pi + np.arctan(h / a)) / width, (n + 0.5) * pi + np.arctan(h / b)
    across = cos(outer(x, a)) * sin(a * width) / a / (width / 2 + sin(2 * a * width) / (4 * a))
    echo = (a - h) / (a + h)
    steady = (exp(-outer(y, a)) + echo * exp(-outer(2 - y, a))) / (1 + echo * exp(-2 * a))
    a = a[:decaying]
    weights = b / (0.5 - sin(2 * b) / (4 * b)) / (a[:, None] ** 2 + b**2)
    along_x = across[:, :decaying] * exp(-diffusivity * outer(t, a**2))
    along_y = sin(outer(y, b)) * exp(-diffusivity * outer(t, b**2))
    return (across * steady).sum(1) - (along_x @ weights * along_y).sum(1)


@oracle(box((0, 50)))
def duffing(t: Array, resolution: int) -> Array:
    def slope(t: float, state: Array) -> list[float]:
        u, speed = state
        return [speed, 0.53 * cos(t) - 0.2 * (u**2 - 1) * speed + u - u**3]

    return trajectory(slope, [0.1, -0.2], t[:, 0], resolution)[:, 0]


@oracle(box(*[(-1, 1)] * 8))
def exit_time(x: Array, resolution: int) -> Array:
    """∫ Π_i S(x_i, t) dt, where S is one coordinate's chance to be still inside at time t."""
    log_t, spacing = np.linspace(-26, 2, 50 * resolution + 30, retstep=True)
    return spacing * sum(t * survival(x, t).prod(1) for t in exp(log_t))


@oracle(box((0, 1), (0, 1)))
def hot_side(points: Array, resolution: int) -> Array:
    """Mirror images of the solution on a half-infinite strip."""
    x, y = points.T

    def strip(distance: Array) -> Array:
        return 2 / pi * np.arctan2(sin(pi * y), np.sinh(pi * distance))

    return sum(strip(2 * k + x) - strip(2 * k + 2 - x) for k in range(5 * resolution))


@oracle(box((0, 200)))
def logistic(t: Array, resolution: int) -> Array:
    return 26 / (1 + 25 * exp(-t[:, 0]))


@oracle(box((0, 1), (0, 1)))
def loudspeaker(points: Array, resolution: int) -> Array:
    """A double sine series."""
    x, y = points.T
    k = pi * np.arange(1, 100 * resolution)
    along_x = sin(outer(x, k)) * sine_coefficients(lambda s: exp(-800 * (s - 0.3) ** 2), 1, k)
    along_y = sin(outer(y, k)) * sine_coefficients(lambda s: exp(-800 * (s - 0.6) ** 2), 1, k)
    return (along_x @ (1 / (k[:, None] ** 2 + k**2 - 50.9**2)) * along_y).sum(1)


@oracle(box((0, 5), (0, 5), (0, 5)))
def shaken_membrane(points: Array, resolution: int) -> Array:
    """A double sine series with each mode's exact response. By symmetry only odd modes in y."""
    x, y, t = points.T
    a, b = pi / 5 * np.arange(1, 400 * resolution), pi / 5 * np.arange(1, 40 + 10 * resolution, 2)
    along_x = sin(outer(x, a)) * sine_coefficients(lambda s: exp(-((s - 0.5) ** 2) / 0.08), 5, a)
    along_y = sin(outer(y, b)) * sine_coefficients(lambda s: exp(-((s - 2.5) ** 2) / 0.08), 5, b)
    drive, u = 2 * pi, np.zeros(len(x))
    for wavenumber, shape in zip(b, along_y.T, strict=True):
        natural = np.hypot(a, wavenumber)
        response = sin(drive * t)[:, None] - drive / natural * sin(outer(t, natural))
        u += 2 * shape * (along_x * response @ (1 / (natural**2 - drive**2)))
    return u
