"""Eigenvalues and modes, against closed forms."""

import numpy as np
import pytest
import torch
from runs import result, rows
from scipy import optimize, special
from solves import planned, solved, through_checkpoints

import khcli
from khcli.errors import InputError
from khcli.jets import Needs

PI2 = np.pi**2
STRING = {
    "variables": {"x": [0, 1]},
    "eigenvalue": "L",
    "modes": 3,
    "equation": "-laplace(u) = L*u",
    "conditions": {"rest": "u = 0"},
}
WHOLE = {"variables": {"x": ["-inf", "inf"]}, "conditions": None}
SQUARE = {"variables": {"x": [0, 1], "y": [0, 1]}}
SPRINGS = "sum(x[i]^2, i, 1, d) + sum((x[i] - x[i+1])^2, i, 1, d - 1)/2"
FREQUENCIES = np.sqrt(2 - np.cos(np.pi * np.arange(4) / 4))
MATHIEU = [special.mathieu_a(0, 1), special.mathieu_b(1, 1), special.mathieu_a(1, 1)]


def squared_roots(function, *brackets):
    return [optimize.brentq(function, *each) ** 2 for each in brackets]


CASES = {
    "repeated, and zero": (
        {**SQUARE, "modes": 4, "conditions": {"rest": "u_n = 0"}},
        [0, PI2, PI2, 2 * PI2],
    ),
    "a wavenumber, in other units": (
        {"variables": {"x": [0, 1e-6]}, "equation": "u_xx + L^2*u = 0"},
        1e6 * np.pi * np.arange(1, 4),
    ),
    "periodic": (
        {
            "variables": {"x": [0, "2*pi"]},
            "periodic": "x",
            "conditions": None,
            "equation": "u_xx + (L - 2*cos(2*x))*u = 0",
        },
        MATHIEU,
    ),
    "polar": (
        {"equation": "-u_xx - u_x/x = L*u", "conditions": {"x_max": "u = 0"}},
        special.jn_zeros(0, 3) ** 2,
    ),
    "far below the others": (
        {"modes": 2, "conditions": {"x_min": "u = 0", "x_max": "u_n = 40*u"}},
        [-1600, *squared_roots(lambda k: np.tan(k) - k / 40, (3, 4))],
    ),
    "in a narrow well": (
        {"modes": 1, "equation": "-u_xx - 2e4*sech(100*(x - 0.37))^2*u = L*u"},
        [-1e4],
    ),
    "buckling": (
        {
            "modes": 2,
            "equation": "u_xxxx + L*u_xx = 0",
            "conditions": {"rest": ["u = 0", "u_x = 0"]},
        },
        [4 * PI2, *squared_roots(lambda k: np.tan(k / 2) - k / 2, (8, 9.3))],
    ),
    "a system": (
        {
            "unknowns": ["u", "v"],
            "equation": ["-u_xx + v = L*u", "v_xx - u = -L*v"],
            "conditions": {"rest": ["u = 0", "v = 0"]},
        },
        [PI2 - 1, PI2 + 1, 4 * PI2 - 1],
    ),
    "off centre on the whole line": (
        {**WHOLE, "equation": "-u_xx + (x - 30)^2*u = L*u"},
        [1, 3, 5],
    ),
    "a cube with repeated modes": ({"d": 5, "modes": 7}, PI2 * np.array([5, *[8] * 5, 11])),
    "a cube with two free faces": (
        {"d": 4, "conditions": {"x1_min": "u_n = 0", "x1_max": "u_n = 0", "rest": "u = 0"}},
        PI2 * np.array([3, 4, 6]),
    ),
    "coupled oscillators": (
        {**WHOLE, "d": 4, "equation": f"-laplace(u) + ({SPRINGS})*u = L*u"},
        FREQUENCIES.sum() + 2 * np.r_[0, FREQUENCIES[:2]],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_eigenvalues_and_their_estimates(name):
    changes, truth = CASES[name]
    solver = solved({**STRING, **changes})
    found, size = solver.findings(), np.abs(truth).max()
    assert found["eigenvalues"] == pytest.approx(truth, rel=1e-5, abs=1e-9 * size)
    errors = np.abs(np.array(found["eigenvalues"]) - truth)
    assert (errors < 3 * np.array(found["eigenvalue_errors"]) + 1e-11 * size).all()
    assert not solver.warnings()


def test_a_well_with_fewer_modes_than_are_asked_for():
    solver = solved({**STRING, **WHOLE, "modes": 2, "equation": "-u_xx - 2*sech(x)^2*u = L*u"})
    assert solver.findings()["eigenvalues"][0] == pytest.approx(-1, 1e-5)
    assert "binds only 1 mode" in solver.warnings()[0]


@pytest.mark.parametrize("d", [2, 4])
def test_modes_are_orthonormal_and_meet_their_equation(d):
    solver = solved({**STRING, "d": d})
    nodes, weights = map(torch.tensor, special.roots_sh_legendre(12))
    x, weights = torch.cartesian_prod(*[nodes] * d), torch.cartesian_prod(*[weights] * d).prod(1)
    needs, modes = Needs(tuple(range(d)), (tuple((i, i, 1.0) for i in range(d)),)), []
    for mode, value in enumerate(solver.findings()["eigenvalues"]):
        solver.solution.network.mode = mode
        u, *_, laplacian = solver.solution.jet(x, needs)
        assert (laplacian + value * u).abs().max() < 1e-3 * value
        assert torch.allclose(solver.solution(x[:9]), u[:9])
        modes.append(u * weights.sqrt())
    gram = torch.stack(modes) @ torch.stack(modes).T
    assert (gram - torch.eye(3)).abs().max() < 1e-5


def test_a_run_folder_gives_each_mode(khorder, tmp_path):
    spec = {**STRING, **WHOLE, "equation": "-u_xx + x^2*u = L*u", "exact": "exp(-x^2/2)"}
    khcli.train(problem=spec, out="run")
    assert result("run")["rel_l2"] < 1e-5
    assert "eigenvalue 3" in (tmp_path / "run" / "table.md").read_text()
    assert (tmp_path / "run" / "modes.png").exists()

    second = 2**0.5 * np.pi**-0.25 * np.exp(-0.5)
    (tmp_path / "p.csv").write_text("x\n1\n1000\n")
    khorder("predict", "run", "points=p.csv", "out=u.csv", "mode=2", "derivatives=true")
    near, far = rows("u.csv")
    assert [abs(float(near[key])) for key in ("u", "residual")] == pytest.approx(
        [second, 0], abs=1e-4
    )
    assert float(far["u"]) == 0
    assert khorder("export", "run", "out=u.pt2", "mode=2").status == 0
    for u in (torch.export.load("u.pt2").module(), khcli.load("run", mode=2)):
        assert u(torch.ones(2, 1).double()).abs().tolist() == pytest.approx([second] * 2, 1e-5)
    assert "the run has 3 modes" in khorder("export", "run", "out=u.npz", "mode=4").err
    assert "holds no family" in khorder("spread", "run").err


def test_check_takes_a_domain_without_a_boundary(khorder):
    done = khorder("check", "problem=oscillator", "problem.d=2")
    assert done.status == 0
    assert "E; 1 mode" in done.out


@pytest.mark.parametrize("d", [1, 4])
def test_a_resumed_run_is_the_same(d):
    spec = {**STRING, **WHOLE, "d": d, "equation": "-laplace(u) + sum(x[i]^4, i, 1, d)*u = L*u"}
    assert through_checkpoints(spec).findings() == solved(spec).findings()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equation": "-u_xx + 5*u_x = L*u"}, "not self-adjoint"),
        ({**SQUARE, "conditions": {"x_min": "u_x + u_y = 0", "rest": "u = 0"}}, "x_min: makes the"),
        ({"equation": "u_xx = L*u"}, "fall without bound"),
        ({"equation": "-u_xx + u^3 = L*u"}, "must be linear in the unknowns"),
        ({"equation": "-u_xx = exp(L)*u"}, "must be linear in L"),
        ({"equation": "-u_xx = L*(x - 0.5)*u"}, "changes its sign"),
        ({"equation": "-u_xx = u"}, "no equation or condition has L"),
        ({"conditions": {"rest": "u = 1"}}, "a given value other than zero"),
        ({"conditions": {"x_min": "u = 0"}}, "x_max"),
        (WHOLE, "nothing confines the modes"),
        ({"d": 5, "shape": {"center": 0.5, "radius": 0.5}}, "no plain box"),
        ({"d": 5, "equation": "-laplace(u) + sqrt(dot(x, x))*u = L*u"}, "no sum of up to"),
        ({"modes": 0}, "positive whole number"),
        ({"eigenvalue": None}, "modes: needs `eigenvalue`"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        planned({**STRING, **changes})
