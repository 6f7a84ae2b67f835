"""Estimates on wave problems, for constructed solutions whose error hides in a resonance."""

import pytest
from test_estimate import BUMP, CUBE, GIVEN, IN_TIME, SURVEY, Formula

from khcli.jets import Needs
from khcli.methods.network.estimates.box_modes import BoxModes
from khcli.methods.network.estimates.error_equation import ErrorEquation
from khcli.methods.network.estimates.network_estimate import from_residuals
from khcli.methods.network.estimates.resonance import amplification
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem

PHASE = "4*x1 + 5*x2 - 3*x3 + 2*x4"  # |κ|² = 54
COMPLEX = {**CUBE, "complex": True}
BALL = {"shape": {"center": 0.5, "radius": 0.5}}


def helmholtz(square, conditions=GIVEN, base=CUBE, **more):
    return {
        **base,
        "equation": f"-laplace(u) - {square}*u = auto",
        "conditions": conditions,
        **more,
    }


def in_time(equation, *initial, **more):
    return {**IN_TIME, "equation": equation, "conditions": {**GIVEN, "t_min": [*initial]}, **more}


def constructed(spec, *errors):
    """The problem, a solution with these errors in its fields, and u* - u [N, F] at points x."""
    problem = build_problem({**spec, "exact": "2 + x1*x2"})
    wrong = [f"{u} + 1e-3*({e})" for u, e in zip(["2 + x1*x2", "0"], errors, strict=False)]
    solution, x = Formula(problem, *wrong), problem.sample(2000, seeded()).x
    return problem, solution, x, problem.exact(x).reshape(len(x), -1) - solution.jet(x, Needs()).T


def estimate(spec, *errors):
    problem, solution, x, e = constructed(spec, *errors)
    true = float(e.norm() / problem.exact(x).norm())
    return from_residuals(problem, solution, SURVEY, 0.3)[0], true


IN_MODES = {
    "given values": (helmholtz("(7*pi^2 + 3)"), f"{BUMP}*cos(pi*x2)"),
    "a mismatch": (helmholtz(54), f"cos({PHASE})"),
    "rigid walls": (
        helmholtz("(6*pi^2 - 2)", {"rest": "u_n = auto"}),
        "cos(pi*x1)*cos(2*pi*x3)*cos(pi*x4)",
    ),
    "mixed walls": (
        helmholtz(54, {"x1_min": "u_n = auto", "x2_max": "2*u_n + 3*u = auto", **GIVEN}),
        f"cos({PHASE})",
    ),
    "periodic": (helmholtz(54, periodic=["x3"]), f"sin({PHASE})"),
    "absorbing walls": (
        helmholtz(54, {"rest": "u_n - 7*i*u = auto"}, COMPLEX),
        f"cos({PHASE})",
        f"sin({PHASE})",
    ),
    "driven in time": (
        in_time("u_tt - laplace(u) = auto", "u = auto", "u_t = auto"),
        "t*sin(sqrt(29)*pi*t)*sin(2*pi*x1)*sin(3*pi*x2)*sin(4*pi*x3)",
    ),
    "a wrong start": (
        in_time("u_tt + u_t - laplace(u) = auto", "u = auto", "u_t = auto"),
        "exp(-t/2)*cos(sqrt(29*pi^2 - 1/4)*t + 1)*sin(2*pi*x1)*sin(3*pi*x2)*sin(4*pi*x3)",
    ),
    "Schrödinger": (
        in_time("i*u_t + laplace(u) = auto", "u = auto", complex=True),
        f"(1 + t)*cos(3*pi^2*t)*{BUMP}",
        f"-(1 + t)*sin(3*pi^2*t)*{BUMP}",
    ),
}


@pytest.mark.parametrize("name", IN_MODES)
def test_the_modes_of_a_box_give_the_error_at_each_point(name):
    problem, solution, x, e = constructed(*IN_MODES[name])
    modes = BoxModes(ErrorEquation(problem, solution))
    assert (modes.values(x, modes.solve(4096)[None])[0] - e).norm() < 0.5 * e.norm()


def test_an_error_that_resonates_is_found_under_a_residual_that_does_not():
    ripple = "0.002*prod(sin(13*pi*x[j]), j, 1, d)"
    found, true = estimate(helmholtz("(7*pi^2 + 3)"), f"{BUMP}*cos(pi*x2) + {ripple}")
    assert (found.method, found.doubt) == ("the modes of the box", None)
    assert found.error == pytest.approx(true, rel=0.4)


@pytest.mark.parametrize(
    "spec, reason",
    [
        (helmholtz(150, **BALL), "no plain box"),
        (helmholtz("70*(1 + x1*x2)"), "the medium varies"),
        (helmholtz(1e4), "too many"),
    ],
)
def test_an_undamped_resonance_with_unknown_modes_leaves_the_error_open(spec, reason):
    assert reason in estimate(spec, f"cos({PHASE})")[0].doubt


def test_damping_limits_a_resonance_whose_modes_are_unknown():
    spec = helmholtz("60*(1 + 0.2*i)", base=COMPLEX, **BALL)
    found, true = estimate(spec, f"cos({PHASE})", "0")
    assert found.doubt is None
    assert 0.1 < found.error / true < 10


@pytest.mark.parametrize(
    "spec",
    [
        helmholtz(15),  # below the first resonance
        helmholtz(-100),
        {**CUBE, "equation": "-laplace(u) + 90*u_x1 - 100*u = auto", "conditions": GIVEN},
        in_time("u_t - laplace(u) - 100*u = auto", "u = auto"),
    ],
)
def test_other_problems_have_no_waves(spec):
    problem = build_problem({**spec, "exact": "2 + x1*x2"})
    assert amplification(ErrorEquation(problem, Formula(problem, "x1"))) is None
