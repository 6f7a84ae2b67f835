"""Classical solvers for examples/inverse/, which share no code with khorder.

python benchmarks/inverse_oracles.py    writes the examples' data files anew
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, sparse, stats
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline

EXAMPLES = Path(__file__).parents[1] / "examples" / "inverse"
SPREADING = {"D": 0.02, "rate": 3.0}
LORENZ = {"sigma": 10.0, "rho": 15.0, "beta": 8 / 3}
Array = np.ndarray


def spreading(points: Array, diffusivity: float, rate: float) -> Array:
    """By central differences in x and a stiff integrator."""
    x, t = np.linspace(0, 1, 401), np.linspace(0, 1, 101)
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (len(x), len(x)), format="lil")
    second[0, 1] = second[-1, -2] = 2
    second = diffusivity * second.tocsc() / x[1] ** 2
    solved = solve_ivp(
        lambda _, u: second @ u + rate * u * (1 - u),
        (0, 1),
        0.8 * np.exp(-30 * x**2),
        "BDF",
        t,
        jac=lambda _, u: second + sparse.diags(rate * (1 - 2 * u)),
        rtol=1e-9,
        atol=1e-11,
    )
    return RectBivariateSpline(x, t, solved.y).ev(*points.T)


def lorenz(times: Array, sigma: float, rho: float, beta: float) -> Array:
    def slopes(_: float, u: Array) -> list[float]:
        x, y, z = u
        return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]

    return solve_ivp(
        slopes, (0, 3), [-8, 7, 27], "DOP853", times.ravel(), rtol=1e-11, atol=1e-11
    ).y.T


def darcy(
    k: Callable[[Array, Array], Array], source: float, flow: bool, level: int
) -> Callable[[Array], Array]:
    """-div(k grad u) = source on the unit square, by quadratic triangles of width 2^-level.

    u is 0 on the boundary; or with `flow`, 1 at x = 0 and 0 at x = 1, with no flux elsewhere.
    """
    import skfem
    from skfem.helpers import dot, grad

    basis = skfem.Basis(skfem.MeshTri().refined(level), skfem.ElementTriP2())
    matrix = skfem.BilinearForm(lambda u, v, w: k(*w.x) * dot(grad(u), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: source * v).assemble(basis)
    given = basis.get_dofs(lambda x: x[0] * (1 - x[0]) < 1e-12) if flow else basis.get_dofs()
    u = skfem.solve(*skfem.condense(matrix, load, x=flow * (1 - basis.doflocs[0]), D=given))
    return lambda points: basis.probes(points.T) @ u


def conductivity(x: Array, y: Array) -> Array:
    return 1 + 0.8 * np.exp(-((x - 0.6) ** 2 + (y - 0.4) ** 2) / 0.08) + 0.3 * x * y


def aquifer(a: Array, level: int) -> Callable[[Array], Array]:
    def k(x: Array, y: Array) -> Array:
        x1, x2, y1, y2 = (np.cos(n * np.pi * s) for s in (x, y) for n in (1, 2))
        modes = x1 / 2, y1 / 2, x1 * y1 / 3, x2 / 4, y2 / 4, x2 * y1 / 5
        return np.exp(sum(amount * mode for amount, mode in zip(a, modes, strict=True)))

    return darcy(k, 0.0, True, level)


def classical_fit(
    model: Callable[..., Array], file: str, d: int, start: dict[str, float]
) -> dict[str, tuple[float, float]]:
    """Each constant's value and the half width of its 95% interval, by scipy's least squares."""
    points, values = np.split(np.loadtxt(EXAMPLES / file, delimiter=",", skiprows=1), [d], 1)
    found = optimize.least_squares(
        lambda constants: model(points, *constants).ravel() - values.ravel(),
        list(start.values()),
        "3-point",
        diff_step=1e-4,
    )
    free = values.size - len(start)
    variances = 2 * found.cost / free * np.linalg.inv(found.jac.T @ found.jac).diagonal()
    halves = stats.t.ppf(0.975, free) * np.sqrt(variances)
    return dict(zip(start, zip(found.x, halves, strict=True), strict=True))


def write_data() -> None:
    def write(name: str, header: str, points: Array, values: Array, noise: float) -> None:
        rows = np.column_stack([points, values + noise * rng.normal(size=values.shape)])
        np.savetxt(EXAMPLES / name, rows, "%.4f", ",", header=header, comments="")

    rng = np.random.default_rng(0)
    points = rng.random((300, 2)).round(4)
    write("spreading.csv", "x,t,u", points, spreading(points, *SPREADING.values()), 0.01)
    times = np.linspace(0, 3, 26)[1:]
    write("lorenz.csv", "t,x,y,z", times, lorenz(times, *LORENZ.values()), 0.1)
    points = rng.random((400, 2)).round(4)
    write("conductivity.csv", "x,y,u", points, darcy(conductivity, 10, False, 6)(points), 0.005)


if __name__ == "__main__":
    write_data()
