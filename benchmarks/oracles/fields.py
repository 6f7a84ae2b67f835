"""The problems in examples/fields/. scikit-fem is imported only by the oracles that use it."""

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.polynomial import Legendre
from scipy import special

from .methods import gauss, plane, square, trajectory
from .oracle import Array, box, oracle


def centre_lines() -> Array:
    along, middle = (np.arange(1000) + 0.5) / 1000, np.full(1000, 0.5)
    return np.r_[np.c_[middle, along], np.c_[along, middle]]


@oracle(centre_lines, floating=(2,))
def cavity(x: Array, resolution: int) -> Array:
    """Newton's method on Taylor-Hood elements, which shrink towards the walls."""
    import skfem
    from skfem.helpers import ddot, div, dot, grad, mul

    ticks = (1 - cos(np.linspace(0, pi, 4 * resolution + 13))) / 2
    element = skfem.ElementVector(skfem.ElementTriP4()) * skfem.ElementTriP3()
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    basis = skfem.Basis(mesh, element, intorder=8)

    @skfem.BilinearForm
    def stokes(u, p, v, q, w):
        return ddot(grad(u), grad(v)) / 100 - p * div(v) - q * div(u)

    @skfem.BilinearForm
    def convection(u, p, v, q, w):
        return dot(mul(grad(u), w.flow) + mul(grad(w.flow), u), v)

    velocity, pressure = basis.split_indices()
    fixed = np.r_[np.intersect1d(basis.get_dofs().all(), velocity), pressure[0]]
    state, viscous = basis.zeros(), stokes.assemble(basis)
    across, up = basis.doflocs[:, velocity[::2]]
    state[velocity[::2]] = (up > 1 - 1e-12) & (abs(across - 0.5) < 0.5 - 1e-12)
    for _ in range(5):  # convection is quadratic, so its Jacobian times the state is twice itself
        jacobian = convection.assemble(basis, flow=basis.interpolate(state)[0])
        system = skfem.condense(viscous + jacobian, jacobian @ state / 2, x=state, D=fixed)
        state = skfem.solve(*system)
    quartic = skfem.Basis(mesh, skfem.ElementTriP4()).probes(x.T)
    cubic = skfem.Basis(mesh, skfem.ElementTriP3()).probes(x.T)
    p = cubic @ state[pressure]
    return np.c_[quartic @ state[velocity].reshape(-1, 2), p - p.mean()]


@oracle(box((0, 1), (0, 1)))
def clamped_plate(x: Array, resolution: int) -> Array:
    """Galerkin's method on even polynomials with a double zero at both ends."""
    shapes = []
    for n in range(0, 32 * resolution, 2):
        coefficients = np.r_[np.zeros(n), 2 * n + 7, 0, -2 * (2 * n + 5), 0, 2 * n + 3]
        shapes.append(Legendre(coefficients / (2 * n + 3) ** 2.5, domain=[0, 1]))

    def table(s: Array, derivative: int = 0) -> Array:
        return np.array([shape.deriv(derivative)(s) for shape in shapes])

    nodes, weights = gauss(0, 1, 80)
    mass, slope, bend = (table(nodes, k) * weights @ table(nodes, k).T for k in range(3))
    stiffness = np.kron(bend, mass) + 2 * np.kron(slope, slope) + np.kron(mass, bend)
    load = table(nodes) @ weights
    amplitudes = np.linalg.solve(stiffness, np.kron(load, load)).reshape(len(shapes), -1)
    return (amplitudes @ table(x[:, 0]) * table(x[:, 1])).sum(0)


@oracle(box((0, 0.1), (0, 0.1), inside=lambda x: abs(plane(x)) > 0.03))
def elasticity(x: Array, resolution: int) -> Array:
    """Quartic elements in (s, angle), where s runs from 0 on the bore to 1 on the outer edges."""
    import skfem
    from skfem.helpers import ddot, trace, transpose

    side, bore, young, nu, pull = 0.1, 0.03, 210e9, 0.3, 50e6

    def depth(angle: Array) -> Array:
        return side / np.maximum(cos(angle), sin(angle)) - bore

    n = 4 * resolution + 12
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, n + 1), np.linspace(0, pi / 2, 2 * n + 1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP4()))
    s, angle = np.asarray(basis.global_coordinates())
    radius = bore + s * depth(angle)
    flare = (depth(angle) + bore) * np.tan(np.where(angle < pi / 4, angle, angle - pi / 2))

    def strain(u):
        outward = u.grad[:, 0] / depth(angle)
        around = (u.grad[:, 1] - s * flare * outward) / radius
        by_x = cos(angle) * outward - sin(angle) * around
        by_y = sin(angle) * outward + cos(angle) * around
        gradient = np.array([by_x, by_y])
        return (gradient + transpose(gradient)) / 2

    @skfem.BilinearForm
    def stiffness(u, v, w):
        a, b = strain(u), strain(v)
        energy = (1 - nu) * ddot(a, b) + nu * trace(a) * trace(b)
        return young / (1 - nu**2) * energy * radius * depth(angle)

    @skfem.LinearForm
    def load(v, w):
        return pull * v[0] * side / cos(w.x[1]) ** 2

    edge = basis.boundary(mesh.facets_satisfying(lambda p: (p[0] == 1) & (p[1] < pi / 4)))
    fixed = np.r_[
        basis.get_dofs(lambda p: np.isclose(p[1], pi / 2)).all("u^1"),
        basis.get_dofs(lambda p: p[1] == 0).all("u^2"),
    ]
    moved = skfem.solve(*skfem.condense(stiffness.assemble(basis), load.assemble(edge), D=fixed))
    z = plane(x)
    where = np.array([(abs(z) - bore) / depth(np.angle(z)), np.angle(z)])
    return skfem.Basis(mesh, skfem.ElementTriP4()).probes(where) @ moved.reshape(-1, 2)


@oracle(box((-1, 1), (-1, 1)))
def inclusion(x: Array, resolution: int) -> Array:
    """Point sources outside the block, each with its image in the rod, fitted to the conditions."""
    centre, radius, glass, copper = 0.2, 0.5, 1.38, 400
    contrast = (glass - copper) / (glass + copper)
    sources = square(1.3, 40 * resolution)[0] - centre

    def potentials(z: Array) -> Array:
        z = z[:, None] - centre
        mirrored = np.where(abs(z) < radius, z, radius**2 / z.conj())
        return np.log(abs(z - sources)) + contrast * np.log(abs(1 - mirrored / sources))

    edge, normal = square(1, 120 * resolution)
    z, image = edge[:, None] - centre, radius**2 / sources.conj()
    slopes = (normal[:, None] * (1 / (z - sources) + contrast * (1 / (z - image) - 1 / z))).real
    rows = np.where((normal == 1j)[:, None], potentials(edge), slopes)
    strengths = np.linalg.lstsq(rows, 50 / glass * (normal == -1j), rcond=None)[0]
    return 293.15 + potentials(plane(x)) @ strengths


@oracle(box((-10, 10), (0, 2)))
def kdv(x: Array, resolution: int) -> Array:
    return 2 / np.cosh(x[:, 0] + 4 - 4 * x[:, 1]) ** 2


@oracle(box((-0.5, 1), (-0.5, 1.5)), floating=(2,))
def kovasznay(points: Array, resolution: int) -> Array:
    x, y = points.T
    a = 20 - np.sqrt(400 + 4 * pi**2)
    wake = exp(a * x)
    return np.c_[
        1 - wake * cos(2 * pi * y), a / (2 * pi) * wake * sin(2 * pi * y), (1 - wake**2) / 2
    ]


@oracle(box((0, 100)))
def predators(t: Array, resolution: int) -> Array:
    def slope(t: float, state: Array) -> list[float]:
        hares, lynx = state
        return [0.55 * hares - 0.028 * hares * lynx, 0.024 * hares * lynx - 0.8 * lynx]

    return trajectory(slope, [30, 4], t[:, 0], resolution)


def in_the_ring(x: Array) -> Array:
    return (abs(plane(x)) > 0.5) & (abs(plane(x)) < 2)


@oracle(box((-2, 2), (-2, 2), inside=in_the_ring), is_complex=True)
def scatterer(x: Array, resolution: int) -> Array:
    """Σ (a H¹_n(kr) + b H²_n(kr)) cos(nθ), where each term meets both conditions."""
    k, z = 4 * pi, plane(x)
    inner, outer, u = 0.5 * k, 2 * k, np.zeros(len(x), complex)
    kinds = (special.hankel1, special.h1vp), (special.hankel2, special.h2vp)
    for n in range(16 + 6 * resolution):
        incoming = (2 if n else 1) * 1j**n * special.jvp(n, inner)
        rigid = [slope(n, inner) for _, slope in kinds]
        absorbing = [slope(n, outer) - 1j * wave(n, outer) for wave, slope in kinds]
        a, b = np.linalg.solve([rigid, absorbing], [-incoming, 0])
        outgoing = special.hankel1(n, k * abs(z))
        u += (a * outgoing + b * outgoing.conj()) * cos(n * np.angle(z))
    return np.c_[u.real, u.imag]


@oracle(box((-10, 10), (0, 2)), is_complex=True)
def soliton(points: Array, resolution: int) -> Array:
    x, t = points.T
    psi = exp(1j * (3 * x - 4 * t)) / np.cosh(x + 3 - 3 * t)
    return np.c_[psi.real, psi.imag]
