"""Terms of several fields, against autograd and torch's complex arithmetic."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from khcli.analysis.checks import check_problem
from khcli.analysis.describe import describe
from khcli.config.problem_file import read_spec
from khcli.errors import InputError
from khcli.jets import Needs, Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem

SQUARE = {"x": [0, 1], "y": [0, 1]}
ROD = {"rod": {"center": [0.5, 0.5], "radius": 0.25}}


def trial(x, f=0):
    return (x[:, 0] * (f + 1) + x[:, 1] ** 2).sin() + x[:, 0] ** 3 * (x[:, 1] - f).exp() + 0.5


def partial(x, *axes, f=0):
    x = x.clone().requires_grad_()
    value = trial(x, f)
    for axis in axes:
        value = torch.autograd.grad(value.sum(), x, create_graph=True)[0][:, axis]
    return value.detach()


def jet(term, x):
    return torch.stack(
        [
            sum(w * partial(x, *axes, f=f) for axes, w in operator)
            for f in range(len(term.space.fields))
            for operator in term.needs.operators
        ]
    )


def residual(term, points):
    """At the trial fields, after comparing the slope with central differences."""
    channels, bound = jet(term, points.x), term.bind(points)
    r, slope = bound(channels)
    for k, step in enumerate(1e-6 * torch.eye(len(channels), dtype=torch.float64)[:, :, None]):
        expected = (bound(channels + step)[0] - bound(channels - step)[0]) / 2e-6
        torch.testing.assert_close(slope.expand_as(channels)[k], expected, rtol=1e-5, atol=1e-5)
    return r


def fitted(formula, x, **more):
    """The value of a formula, as the right side of a fit."""
    problem = build_problem({"variables": SQUARE, "equation": f"u = {formula}"} | more)
    return -problem.terms[0].at_constant(Points(x), 0.0)[0]


X = 0.1 + 0.8 * seeded()(20, 2)


def test_a_system_shares_its_channels():
    equations = [
        "dot(U, grad(u)) + p_x = laplace(u) + x*laplace(v)",
        "v_xy = p*u_xxx",
        "div(U) = y",
    ]
    spec = {"variables": SQUARE, "unknowns": ["u", "v", "p"], "define": {"U": ["u", "v"]}}
    problem = build_problem(spec | {"equation": equations, "exact": {"v": "x*y"}})
    u, v, p = (lambda *axes, f=f: partial(X, *axes, f=f) for f in range(3))
    expected = [
        u() * u(0) + v() * u(1) + p(0) - u(0, 0) - u(1, 1) - X[:, 0] * (v(0, 0) + v(1, 1)),
        v(0, 1) - p() * u(0, 0, 0),
        u(0) + v(1) - X[:, 1],
    ]
    for term, wanted in zip(problem.equations, expected, strict=True):
        torch.testing.assert_close(residual(term, Points(X)), wanted)
    assert [term.name for term in problem.equations] == ["equation 1", "equation 2", "equation 3"]
    assert problem.equations[0].needs == Needs((0, 1), (((0, 0, 1.0), (1, 1, 1.0)),))
    assert problem.orders == [[3, 2], [2, 2], [1, 0]]
    exact = problem.exact(X)
    assert torch.equal(exact[:, 1], X.prod(1)) and exact[:, [0, 2]].isnan().all()


COMPLEX = {
    "i*psi_x + abs(psi)^2*psi": lambda z, zx, x: 1j * zx + z.abs() ** 2 * z,
    "conj(psi)/(psi + 3*i) + re(psi) - i*im(psi_x)": lambda z, zx, x: (
        z.conj() / (z + 3j) + z.real - 1j * zx.imag
    ),
    "sin(psi) + cos(psi)*tan(psi/4)": lambda z, zx, x: z.sin() + z.cos() * (z / 4).tan(),
    "sinh(psi)*sech(psi/4) + tanh(psi/4)": lambda z, zx, x: (
        z.sinh() / (z / 4).cosh() + (z / 4).tanh()
    ),
    "sqrt(psi) + log(psi)*exp(i*x)": lambda z, zx, x: z.sqrt() + z.log() * (1j * x).exp(),
    "psi^5 + psi^-2 + psi^(1 + i) + 2^psi": lambda z, zx, x: z**5 + z**-2 + z ** (1 + 1j) + 2**z,
    "diff(exp(i*psi)*abs(psi), x)": lambda z, zx, x: (
        (1j * z).exp() * (1j * zx * z.abs() + (z.conj() * zx).real / z.abs())
    ),
    "where(x < 0.5, i, 2)*psi + i*sum(i, i, 1, 3)": lambda z, zx, x: (
        torch.where(x < 0.5, 1j * z, 2 * z) + 6j
    ),
}


@pytest.mark.parametrize("formula", COMPLEX)
def test_a_complex_equation_is_two_real_ones(formula):
    spec = {"variables": SQUARE, "unknowns": "psi", "complex": "true"}
    problem = build_problem(spec | {"equation": f"{formula} = 0"})
    z, zx = (torch.complex(partial(X, *axes), partial(X, *axes, f=1)) for axes in ((), (0,)))
    parts = [residual(term, Points(X)) for term in problem.equations]
    torch.testing.assert_close(torch.complex(*parts), COMPLEX[formula](z, zx, X[:, 0]))
    assert problem.fields == ("psi_re", "psi_im")


def test_fourth_derivatives_and_higher_normal_ones():
    conditions = {"shape": ["w_nn = 0", "diff(laplace(w), n) = dot(grad(w), n)"]}
    spec = {"variables": SQUARE, "unknowns": ["w"], "shape": ROD["rod"], "conditions": conditions}
    plate, moment, shear = build_problem(spec | {"equation": "laplace(laplace(w)) = 1"}).terms
    points = moment.sample(20, seeded())
    x, n, axes = points.x, points.normal.T, (0, 1)
    expected = {
        plate: sum(partial(x, i, i, j, j) for i in axes for j in axes) - 1,
        moment: sum(n[i] * n[j] * partial(x, i, j) for i in axes for j in axes),
        shear: sum(
            n[i] * (partial(x, i, 0, 0) + partial(x, i, 1, 1) - partial(x, i)) for i in axes
        ),
    }
    for term, wanted in expected.items():
        torch.testing.assert_close(residual(term, points), wanted)


def test_periodic_terms_follow_each_fields_order():
    spec = {"variables": SQUARE, "unknowns": ["a", "b"], "periodic": "x"}
    problem = build_problem(spec | {"equation": ["a_xxx = b_y", "b_x = a"]})
    matched = [(0, ()), (0, (0,)), (0, (0, 0)), (1, ())]
    for term, (f, axes) in zip(problem.terms[2:], matched, strict=True):
        points = term.sample(10, seeded())
        jump = partial(points.x, *axes, f=f).view(-1, 2).diff()[:, 0]
        torch.testing.assert_close(residual(term, points).view(-1, 2).sum(1), jump)


def test_lists_matrices_and_extremes():
    x, y = X.T
    define = {"s": [3, "x", "y"], "K": [[1, "x"], [2, 3]], "g": "grad(x*y)"}
    for formula, expected in {
        "sum(s[i]^i, i, 1, 3)": 3 + x**2 + y**3,
        "smallest(s[i], i, 1, 3) + largest(x*cos(i), i, 0, 999)": torch.minimum(x, y) + x,
        "div(dot(K, g)) + K[1, 2]": 3 * x + 2,
        "dot(dot(g, K), where(x < y, g, -g/2))": (
            ((y + 2 * x) * y + (x * y + 3 * x) * x) * torch.where(x < y, 1, -0.5)
        ),
    }.items():
        torch.testing.assert_close(fitted(formula, X, define=define), expected)


def test_an_old_file_may_define_the_new_names():
    define = {"i": 2, "grad(s)": "s^2", "div": 3, "re": 5, "dot(a, b)": "a - b", "n": 7}
    found = fitted("i*grad(x) + div + dot(re, n)", X, define=define)
    torch.testing.assert_close(found, 2 * X[:, 0] ** 2 + 1)


def with_rod(equation, **more):
    spec = {"variables": SQUARE, "regions": ROD, "define": {"k": "where(rod, 400, 2)"}}
    return build_problem(spec | {"equation": equation} | more)


@pytest.mark.parametrize(
    ("equation", "flux"),
    [
        ("div(k*grad(u)) = 1", lambda k, n, u, g, x: k * (n * g).sum(0)),
        ("diff(k*u_x, x) + diff(k*u_y, y) + k*u_x = k", lambda k, n, u, g, x: k * (n * g).sum(0)),
        ("div(k*u*grad(u))/(1 + k) = u", lambda k, n, u, g, x: k * u * (n * g).sum(0)),
        ("k*laplace(u) = 1", lambda k, n, u, g, x: (n * g).sum(0)),
        ("k*u_xx + u_yy = 1", lambda k, n, u, g, x: (n * g).sum(0)),
        (
            "diff(x*k*u_x, x)/x + diff(k*u_y - k*u, y) = 0",
            lambda k, n, u, g, x: k * ((n * g).sum(0) - n[1] * u),
        ),
    ],
)
def test_an_edge_keeps_the_field_and_the_flux(equation, flux):
    problem = with_rod(equation)
    value, across = problem.interfaces["rod"]
    points = across.sample(19, seeded())
    x, n = points.x, points.normal
    assert across.paired and across.on_boundary and points.values.tolist() == [1, -1] * 10
    assert problem.domain.region_of(x).tolist() == [1, 0] * 10
    torch.testing.assert_close(n, 4 * (x - 0.5) * points.values[:, None])
    torch.testing.assert_close(residual(value, points), points.values * partial(x))
    k, gradient = 201 + 199 * points.values, torch.stack([partial(x, 0), partial(x, 1)])
    torch.testing.assert_close(residual(across, points), flux(k, n.T, partial(x), gradient, x))


def test_a_complex_flux_has_two_parts():
    problem = with_rod("(k + i)*div(grad(u)/(1 + i*k)) + u = 0", complex=True)
    points = problem.interfaces["rod"][2].sample(10, seeded())
    parts = [residual(term, points) for term in problem.interfaces["rod"][2:]]
    slope = sum(
        points.normal[:, i] * torch.complex(partial(points.x, i), partial(points.x, i, f=1))
        for i in (0, 1)
    )
    expected = slope / (1 + 1j * (201 + 199 * points.values))
    torch.testing.assert_close(torch.complex(*parts), expected)


def test_exact_is_checked_across_an_edge():
    spec = {"variables": {"x": [0, 2]}, "regions": {"left": {"from": 0, "to": 1}}}
    spec |= {"equation": "div(where(left, 1, 4)*grad(u)) = 0", "conditions": {"rest": "u = auto"}}
    assert check_problem(build_problem(spec | {"exact": "where(left, 4*x, 3 + x)"})) == []
    with pytest.raises(InputError, match="the flux across left jumps by 3 at x=1"):
        check_problem(build_problem(spec | {"exact": "x"}))


def test_regions_that_overlap_and_touch_the_boundary():
    regions = {
        "lower": {"polygon": [[0, 0], [1, 0], [1, 0.5], [0, 0.5]]},
        "right": {"from": [0.5, 0], "to": [2, 1]},
        "far": {"center": 9, "radius": 1},
    }
    problem = with_rod("laplace(u) = 1", regions=regions, define=None)
    domain = problem.domain
    corners = torch.tensor([[0, 0], [0.25, 0.5], [1, 0], [0, 1]], dtype=torch.float64)
    assert domain.region_of(corners).tolist() == [1, 1, 2, 0]
    lower, right = (
        problem.interfaces[name][0].sample(200, seeded()).x for name in list(regions)[:2]
    )
    assert (lower[:, 1] - 0.5).abs().max() < 1e-9 and lower[:, 0].max() < 0.5
    assert (right[:, 0] - 0.5).abs().max() < 1e-9 and right[:, 1].min() < 0.1
    assert problem.interfaces["far"] == [] and "regions.far: has no edge" in problem.warnings[0]
    x = torch.tensor([[0.5, 0.2], [0.7, 0.2], [1, 0.2]], dtype=torch.float64)
    pairs = domain.across(x, torch.tensor([[1.0, 0]] * 3, dtype=torch.float64))
    assert domain.region_of(pairs.x).tolist() == [1, 2] and pairs.normal[:, 0].tolist() == [1, -1]


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")


@pytest.mark.parametrize(("layout", "tolerance"), [("grid", 1e-4), ("scattered", 2e-2)])
def test_a_coefficient_from_a_file_is_differentiated(tmp_path, layout, tolerance):
    line = torch.linspace(0, 1, 30, dtype=torch.float64)
    x = torch.cartesian_prod(line, line**1.2).flip(0) if layout == "grid" else seeded(3)(700, 2)
    save(tmp_path / "k.csv", "y,k,x", x[:, 1], trial(x, 1), x[:, 0])
    (tmp_path / "p.yaml").write_text(
        "variables: {x: [0, 1], y: [0, 1], t: [0, 1]}\ndefine: {k: {file: k.csv}}\n"
        "equation: div(k*grad(u)) = u_t\nconditions: {rest: u = 1, t_min: u = 1}\n"
    )
    problem = build_problem(read_spec(tmp_path / "p.yaml"))
    assert check_problem(problem) == [] and torch.equal(problem.tables["k"].x, x)
    assert "a spline in x, y" in dict(describe(problem))["define"]
    pool, index = torch.cat([X, X[:, :1]], 1), torch.arange(len(X))[:, None].expand(-1, 3)
    for points in (Points(pool), Points(pool, pool=pool, index=index)):
        slope = problem.equations[0].at_constant(points, 0.0)[1][[1, 2, 4]]
        expected = torch.stack([partial(X, 0, f=1), partial(X, 1, f=1), partial(X, f=1)])
        torch.testing.assert_close(slope, expected, rtol=0, atol=tolerance)


def test_a_table_in_one_variable_is_the_cubic_spline(tmp_path):
    y = np.array([-1, 0.2, 0.3, 0.7, 0.8, 2])
    np.save(tmp_path / "q.npy", np.column_stack([y, np.cos(y)]))
    define = {"q": {"file": str(tmp_path / "q.npy"), "variables": ["y"]}}
    spline = CubicSpline(y, np.cos(y))
    found = fitted("q + diff(q, y, 2) + diff(q, x)", X, define=define)
    assert found.numpy() == pytest.approx(spline(X[:, 1]) + spline(X[:, 1], 2))


def test_a_table_that_cannot_serve_says_why(tmp_path):
    spec = {"variables": {"x": [0, 1]}, "define": {"k": {"file": "k.csv"}}, "equation": "u = k"}
    x = np.linspace(0, 1, 11)
    for columns, message in [
        ((x / 1000, x), "does not cover the domain"),
        ((np.append(x, 0.5), np.append(x, 7)), "point 12 repeats"),
    ]:
        save(tmp_path / "k.csv", "x,k", *columns)
        with pytest.raises(InputError, match=f"define.k: .*{message}"):
            build_problem(spec, tmp_path)
    save(tmp_path / "k.csv", "x,k", x, np.where(x < 0.5, 1, 400))
    assert "state a jump with `regions`" in build_problem(spec, tmp_path).warnings[0]


REFUSED = [
    ({"unknowns": ["x"]}, "variables: the name 'x' is reserved"),
    ({"unknowns": ["u", "u_x"]}, "unknowns: the name 'u_x' is reserved"),
    ({"unknowns": ["u", "u"]}, "given twice"),
    ({"complex": "maybe"}, "true or false"),
    ({"complex": True, "define": {"i": 1}}, "imaginary unit"),
    ({"complex": True, "equation": "u = max(u, 1)"}, "max takes real values"),
    ({"complex": True, "equation": "abs(u) = i"}, "the imaginary part of .* does not depend on u"),
    ({"unknowns": "u, v", "exact": "x"}, "a formula for each unknown"),
    ({"unknowns": "u, v", "exact": {"u": 1}, "equation": ["u = 1", "v = auto"]}, "`exact` for v"),
    ({"define": {"s": [1, 2]}, "equation": "u = s[3]"}, r"s\[3\] is out of range"),
    ({"define": {"s": [1, [2, 3]]}}, "rows of them of one length"),
    ({"equation": "u = dot(grad(u), 1)"}, "two vectors of one length"),
    ({"equation": "u = div(grad(u)*grad(u))"}, "the scalar product is dot"),
    ({"regions": ROD, "conditions": {"rod": "u = 0"}}, "goes under `holes`"),
    ({"regions": ROD, "equation": "u_xxxx = rod"}, "at most second order"),
    ({"regions": ROD, "equation": "diff((1 + rod)*u, x) = 0"}, "solve for the flux"),
    ({"regions": ROD, "equation": "diff((1 + rod)*u_x, x) + rod*u_yy = 0"}, "divergence form"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_stated_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        build_problem({"variables": SQUARE, "equation": "laplace(u) = 1"} | changes)
