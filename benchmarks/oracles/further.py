"""The problems in benchmarks/further/, which were written before the solver met any of them."""

import numpy as np
from numpy import cos, exp, outer, pi, sin
from scipy import special
from scipy.integrate import solve_bvp

from .methods import gauss, plane, trajectory
from .oracle import POINTS, Array, box, oracle

DISCS = ((0.5 + 0.5j, 0.2), (0.4 - 0.4j, 0.4), (-0.2 - 0.7j, 0.1), (-0.6 + 0.5j, 0.3))


@oracle(box(*[(0, 1)] * 7))
def absorber(x: Array, resolution: int) -> Array:
    """∫ exp(−t) Π_i w_i(x_i, t) dt, where w_i is a factor of the source after diffusing."""
    k = pi * np.arange(150 * resolution)
    nodes, weights = gauss(0, 1, 400 * resolution)
    log_t, spacing = np.linspace(-24, 3.5, 40 * resolution + 40, retstep=True)
    t, product = exp(log_t), 1.0
    for i, coordinate in enumerate(x.T, start=1):
        source = exp(-2 * (nodes - i / 8) ** 2)
        series = np.where(k > 0, 2, 1) * (cos(outer(k, nodes)) @ (weights * source))
        product = product * (cos(outer(coordinate, k)) * series @ exp(-0.05 * outer(k**2, t)))
    return product @ (spacing * t * exp(-t))


def in_the_angle(x: Array) -> Array:
    return x.min(-1) < 0.02


@oracle(box((0, 0.06), (0, 0.1), inside=in_the_angle))
def angle_bar(x: Array, resolution: int) -> Array:
    """Quartic elements, which shrink towards the corners, and most towards the re-entrant one."""
    import skfem
    from skfem.models import laplace, unit_load

    def ticks(last: float) -> Array:
        graded = special.betainc(4, 2, np.linspace(0, 1, 8 * resolution + 13))
        return np.r_[0.02 * (1 - graded[:0:-1]), 0.02 + (last - 0.02) * graded]

    mesh = skfem.MeshTri.init_tensor(ticks(0.06), ticks(0.1))
    mesh = mesh.restrict(lambda centres: in_the_angle(centres.T))
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    load = 2 * 80e9 * 0.01 * unit_load.assemble(basis)
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs()))
    return np.concatenate([basis.probes(part.T) @ u for part in np.array_split(x, 16)])


def in_the_ball() -> Array:
    random = np.random.default_rng(0)
    x = random.normal(size=(POINTS, 12))  # a uniform point on a sphere, less two coordinates
    return (x / np.linalg.norm(x, axis=1, keepdims=True))[:, :10]


@oracle(in_the_ball)
def ball(x: Array, resolution: int) -> Array:
    """Zonal harmonics about the diagonal: Σ a_n rⁿ C_n(cos θ), with Gegenbauer's C of order 4."""
    n, radius = np.arange(1, 60 * resolution, 2)[:, None], np.linalg.norm(x, axis=1)
    nodes, weights = special.roots_gegenbauer(150 * resolution, 4)
    table = special.eval_gegenbauer(n, 4, nodes)
    series = table @ (weights * np.tanh(2 * 10**0.5 * nodes)) / (table**2 @ weights)
    return series @ (radius**n * special.eval_gegenbauer(n, 4, x.sum(1) / (10**0.5 * radius)))


@oracle(box((-25, 25), (0, 20)))
def breather(points: Array, resolution: int) -> Array:
    """The breather of the whole line, which is below 3e-8 at the two ends."""
    x, t = points.T
    return 4 * np.arctan(0.8 / 0.6 * sin(0.6 * t) / np.cosh(0.8 * x))


@oracle(box((-1, 1), (0, 0.99)))
def burgers(points: Array, resolution: int) -> Array:
    """The Cole-Hopf integrals, by the trapezoid rule."""
    x, t = points.T
    viscosity, z = 0.01 / pi, np.linspace(-12, 12, 300 * resolution)
    start = x[:, None] - outer(np.sqrt(4 * viscosity * t), z)
    weights = special.softmax(-cos(pi * start) / (2 * pi * viscosity) - z**2, axis=1)
    return -(weights * sin(pi * start)).sum(1)


@oracle(box((0, 300), (0, 1)))
def call_option(points: Array, resolution: int) -> Array:
    """Black and Scholes' formula, which misses the condition at s = 300 by less than 1e-7."""
    price, left = points[:, 0], 1 - points[:, 1]
    spread, discounted = 0.2 * np.sqrt(left), 100 * exp(-0.05 * left)
    above = np.log(price / discounted) / spread + spread / 2
    return price * special.ndtr(above) - discounted * special.ndtr(above - spread)


@oracle(box((0, 2 * pi), (0, 1)))
def convection(x: Array, resolution: int) -> Array:
    return sin(x[:, 0] - 40 * x[:, 1])


def outside_the_discs(x: Array) -> Array:
    return np.all([abs(plane(x) - centre) > radius for centre, radius in DISCS], axis=0)


@oracle(box((-1, 1), (-1, 1), inside=outside_the_discs))
def electrolyte(x: Array, resolution: int) -> Array:
    """A particular solution, and point sources outside the domain that crowd to its corners."""
    n = 30 * resolution + 20

    def particular(z: Array) -> Array:
        def response(wave: complex) -> Array:  # to (17 + |z|²) cos(wave·z)
            phase, size = (z * wave.conjugate()).real, 64 + abs(wave) ** 2
            amplitude = 17 + abs(z) ** 2 + (4 + 4j * phase) / size - 8 * abs(wave / size) ** 2
            return (amplitude / size * exp(1j * phase)).real

        return 5 * (response(pi * (1 - 4j)) - response(pi * (1 + 4j)))

    def circles(shrink: float, count: int) -> Array:
        turn = exp(2j * pi * np.arange(count) / count)
        return np.concatenate([centre + shrink * radius * turn for centre, radius in DISCS])

    def rim(gap: float, count: int) -> Array:
        along = cos(pi * (np.arange(count) + 0.5) / count)
        return outer([1, 1j, -1, -1j], 1 + gap * np.sqrt(1 - along**2) + 1j * along).ravel()

    def potentials(z: Array) -> Array:
        return special.k0(8 * abs(z[:, None] - sources))

    sources = np.r_[rim(0.1, 2 * n), circles(0.6, n)]
    edge = np.r_[rim(0, 5 * n), circles(1, 2 * n)]
    values = np.r_[np.full(20 * n, 0.2), np.ones(8 * n)] - particular(edge)
    strengths = np.linalg.lstsq(potentials(edge), values, rcond=None)[0]
    return particular(plane(x)) + potentials(plane(x)) @ strengths


@oracle(box((0, 0.3)))
def fin(x: Array, resolution: int) -> Array:
    def loss(u: Array) -> Array:
        return (12 * (u - 300) + 0.8 * 5.67e-8 * (u**4 - 300.0**4)) / 15

    grid = np.linspace(0, 0.3, 200)
    solved = solve_bvp(
        lambda _, y: np.array([y[1], 4 / 0.004 * loss(y[0])]),
        lambda base, tip: np.array([base[0] - 1200, tip[1] + loss(tip[0])]),
        grid,
        np.array([300 + 900 * exp(-50 * grid), -45000 * exp(-50 * grid)]),
        tol=1e-4 / 100**resolution,
        max_nodes=10**5,
    )
    return solved.sol(x[:, 0])[0]


@oracle(box(*[(0, 2 * pi)] * 5, (0, 1)))
def growth(points: Array, resolution: int) -> Array:
    """exp(2u) solves the heat equation. Its Fourier series is summed link by link."""
    x, t = points[:, :5], points[:, 5]
    m = np.arange(-4 * resolution - 6, 4 * resolution + 7)
    decay = exp(-t[:, None, None] * (m[:, None] - m) ** 2 / 4)
    chain = np.tile(m == 0, (len(x), 1))
    for link in (x[:, :-1] - x[:, 1:]).T:
        chain = np.einsum("na,nab->nb", chain, decay) * special.iv(m, 1) * exp(1j * outer(link, m))
    return np.log((chain * exp(-outer(t, m**2) / 4)).sum(1).real) / 2


@oracle(box((-0.3, 0.3), (-0.3, 0.3), (0, 0.006), inside=lambda x: abs(plane(x)) < 0.3))
def kettledrum(points: Array, resolution: int) -> Array:
    """A Fourier-Bessel series."""
    z, t = plane(points), points[:, 2]
    r, weights = gauss(0, 0.3, 200)
    u = np.zeros(len(z))
    for m in range(8 + 4 * resolution):
        around = (2 if m else 1) * special.ive(m, 2 * r / 0.08) * exp(-(((r - 0.08) / 0.08) ** 2))
        start = 0.002 * (1 - r**2 / 0.09) * around
        k = special.jn_zeros(m, 20 * resolution) / 0.3
        norms = (0.3 * special.jv(m + 1, 0.3 * k)) ** 2 / 2
        series = special.jv(m, outer(k, r)) @ (weights * r * start) / norms
        modes = special.jv(m, outer(abs(z), k)) * cos(100 * outer(t, k))
        u += cos(m * np.angle(z)) * (modes @ series)
    return u


@oracle(box((-1, 1), (0, 1)))
def motz(x: Array, resolution: int) -> Array:
    """Σ a_n Re z^(n + 1/2), which meets the lower edge's conditions, fitted to the other three."""
    powers, along = np.arange(20 * resolution) + 0.5, np.linspace(0, 1, 200)

    def slopes(z: Array, normal: complex) -> Array:
        return (normal * powers * z[:, None] ** (powers - 1)).real

    right = ((1 + 1j * along)[:, None] ** powers).real
    rows = np.r_[right, slopes(2 * along - 1 + 1j, 1j), slopes(-1 + 1j * along, -1)]
    series = np.linalg.lstsq(rows, np.r_[np.full(200, 500), np.zeros(400)], rcond=None)[0]
    return (plane(x)[:, None] ** powers).real @ series


@oracle(box((0, 1), (0, 1)))
def outflow(points: Array, resolution: int) -> Array:
    """A sine series across the stream."""
    x, y = points.T
    k = pi * np.arange(1, 1000 * resolution, 2)
    root = np.hypot(100, k)
    along = exp(outer(x, 100 - root)) * np.expm1(-2 * outer(1 - x, root)) / np.expm1(-2 * root)
    return along * sin(outer(y, k)) @ (32 / k**3)


@oracle(box((0, 0.02), (0, 0.03), (0, 0.05), (0, 120)))
def quench(points: Array, resolution: int) -> Array:
    """The product of three slabs' series."""
    n, spread = np.arange(300 * resolution), 30 / (7800 * 600) * points[:, 3]
    left = np.ones(len(points))
    for x, half in zip(points.T, (0.02, 0.03, 0.05), strict=False):
        roots = n * pi + 1
        for _ in range(100):  # root tan(root) is the Biot number
            roots = n * pi + np.arctan(1500 * half / 30 / roots)
        modes = cos(outer(x / half, roots)) * exp(-outer(spread / half**2, roots**2))
        left *= modes @ (4 * sin(roots) / (2 * roots + sin(2 * roots)))
    return 330 + 790 * left


@oracle(box((0, 20)))
def relaxation(t: Array, resolution: int) -> Array:
    def slope(t: float, state: Array) -> list[float]:
        u, speed = state
        return [speed, 5 * (1 - u**2) * speed - u]

    return trajectory(slope, [2, 0], t[:, 0], resolution)[:, 0]
