"""Oracles for examples/many: problems on a box in more than three variables."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from numpy import cos, exp, outer, pi, sin
from scipy.sparse.linalg import LinearOperator, bicgstab

from .methods import gauss, sine_coefficients
from .oracle import Array, box, oracle

HALL = 1 + 0.07 * np.arange(10)


def bell(centre: float, sharpness: float) -> Callable[[Array], Array]:
    return lambda x: exp(-sharpness * (x - centre) ** 2)


@oracle(box(*[(0, 1)] * 5))
def room5d(points: Array, resolution: int) -> Array:
    """A sine series, with 1/μ = ∫_0^T exp(−s μ) ds + exp(−T μ)/μ for its divisors μ = λ − k².

    The integrand is a product of one sum for each variable, and few modes are left after it.
    """
    n, last, k2 = np.arange(1, 150 * resolution + 1), 0.05, 10.6**2
    root, weights = gauss(0, 1, 60 * resolution)
    s, shells = last * root**3, np.eye(100, 1) * np.ones(len(points))  # a row for each Σ n²
    early = 3 * last * root**2 * weights * exp(s * k2)
    for x, centre in zip(points.T, (0.4, 0.55, 0.5, 0.45, 0.6), strict=True):
        terms = sine_coefficients(bell(centre, 1 / 0.045), 1, pi * n) * sin(pi * outer(x, n))
        early = early * (terms @ exp(-outer((pi * n) ** 2, s)))
        before, shells = shells, np.zeros_like(shells)
        for j in range(1, 10):
            shells[j * j :] += before[: -j * j] * terms[:, j - 1]
    divisors = pi**2 * np.arange(len(shells)) - k2
    return early.sum(1) + exp(-last * divisors) / divisors @ shells


def damped_room(
    points: Array, sides: Sequence[float], k: float, sharpness: float, resolution: int
) -> Array:
    """−Δu − k² (1 + 0.1 i) u = a bell, as ∫ exp(s k² (1 + 0.1 i)) Π_j exp(s ∂_j²) bell_j ds.

    The path of s is a ray near the imaginary axis, along which every mode decays.
    """
    ray, shift = exp(1j * (pi / 2 - 0.04)), k**2 * (1 + 0.1j)
    panels = int((60 + 1700 * sharpness / k**2) * resolution / 2)
    edges = 400 / k**2 * np.linspace(0, 1, panels + 1) ** 1.5
    s, weights = ray * np.hstack([gauss(a, b, 8) for a, b in zip(edges, edges[1:], strict=False)])
    product = weights * np.ones((len(points), 1))
    for j, (x, side) in enumerate(zip(points.T, sides, strict=True)):
        waves = pi / side * np.arange(1, (30 * resolution + 20) * np.sqrt(sharpness / 60) + 1)
        sizes = sine_coefficients(bell(0.42 + 0.05 * j, sharpness), side, waves)
        product *= (sizes * sin(outer(x, waves))) @ exp(outer(shift / len(sides) - waves**2, s))
    return product.sum(1)


@oracle(box(*[(0, side) for side in HALL]), is_complex=True)
def hall10d(points: Array, resolution: int) -> Array:
    u = damped_room(points, HALL, 40, 60, resolution)
    return np.column_stack([u.real, u.imag])


@oracle(box(*[(0, 1)] * 6), is_complex=True)
def lens6d(points: Array, resolution: int) -> Array:
    """The room without its lens, plus the wave that the lens scatters, on a full grid of sines.

    Such a grid gives only four digits in six variables, and six in four.
    """
    d, (x, weights) = points.shape[1], gauss(0, 1, 120)
    n = 10 + 2 * resolution if d > 4 else 20 + 8 * resolution
    waves = pi * np.arange(1, n + 1)
    lens = 2 * sin(outer(waves, x)) * weights * bell(0.6, 4)(x) @ sin(outer(x, waves))
    divisors = reduce(np.add.outer, [waves**2] * d).ravel() - 400 * (1 + 0.1j)
    bells = [sine_coefficients(bell(0.42 + j / 20, 60), 1, waves) for j in range(d)]

    def scattered(u: Array) -> Array:
        for _ in range(d):  # along the first variable, which then goes to the end
            u = u.reshape(n, -1).T @ lens
        return 200 * u.ravel() / divisors

    def products(tables: Array) -> Array:
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), tables)

    operator = LinearOperator((n**d, n**d), lambda u: u - scattered(u), dtype=complex)
    total, failed = bicgstab(operator, reduce(np.kron, bells) / divisors, rtol=1e-7, maxiter=200)
    assert not failed
    first, last = map(products, np.split(sin(points.T[..., None] * waves), 2))
    u = ((first @ scattered(total).reshape(first.shape[1], -1)) * last).sum(1)
    u += damped_room(points, [1] * d, 20, 60, resolution)
    return np.column_stack([u.real, u.imag])


@oracle(box(*[(-1, 1)] * 3, (0, 1)))
def pulse3d(points: Array, resolution: int) -> Array:
    """A cosine series. The pulse has a slope at the walls, so its coefficients fall only as 1/n²,
    and those are kept whose product is above a threshold."""
    waves, (s, weights) = pi / 2 * np.arange(400 * resolution), gauss(-1, 1, 1000 * resolution)
    modes = cos(outer(waves, s + 1)) * np.where(waves > 0, 1, 0.5)[:, None]
    a, b, c = (modes @ (weights * bell(centre, 12.5)(s)) for centre in (0.3, -0.2, 0.1))
    least = 1e-9 / resolution**4
    kept = []
    for i, size in enumerate(a):
        j, k = np.nonzero(np.abs(size * outer(b, c)) > least)
        kept.append([np.full_like(j, i), j, k])
    i, j, k = np.hstack(kept)
    rates, sizes = np.linalg.norm(waves[[i, j, k]], axis=0), a[i] * b[j] * c[k]
    tables = cos(waves * (points[:, :3, None] + 1))
    return np.array(
        [
            sizes @ (x[i] * y[j] * z[k] * cos(rates * t))
            for (x, y, z), t in zip(tables, points[:, 3], strict=True)
        ]
    )


@oracle(box((-15, 15), (0, 8), (0, 6), (0, 2)))
def weld(points: Array, resolution: int) -> Array:
    """Each past moment's heat has spread as a wider Gaussian, which the walls mirror."""
    (x, y, z, t), (root, weights) = points.T[..., None], gauss(0, 1, 100 * resolution)
    age, capacity = t * root**2, 4.005e-3

    def spread(at: Array, centres: Sequence[Array], half_axis: float, length: float) -> Array:
        first = half_axis**2 / 3
        now = first + 4 * 0.05 / capacity * age
        shifts = 2 * length * np.arange(-5, 6)
        images = (exp(-((at - c - shift) ** 2) / now) for c in centres for shift in shifts)
        return np.sqrt(first / now) * sum(images)

    torch = 5 + 10 * (t - age)
    heat = (
        spread(x + 15, [torch, -torch], 2, 30) * spread(y, [0], 1.67, 8) * spread(z, [0], 1.67, 6)
    )
    peak = 6 * np.sqrt(3) * 1652.4 / (2 * 1.67**2 * pi**1.5) / capacity
    return 273.15 + peak * (2 * t * root * heat) @ weights
