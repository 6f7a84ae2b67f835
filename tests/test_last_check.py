"""The last check, on constructed solutions whose error is known in closed form."""

import pytest
from test_estimate import BUMP, CUBE, GIVEN, Formula

import khcli
from khcli.engine.estimate import Estimate
from khcli.jets import Needs
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem
from khcli.solving.last_check.check import last_check
from khcli.solving.last_check.verdict import judge

SQUARE = {"d": 2, "variables": {"x": [0, 1]}}
ROD = {"variables": {"x": [0, 1], "t": [0, 1]}}
POISSON = {"equation": "-laplace(u) = auto", "conditions": GIVEN}
HEAT = {**ROD, "equation": "u_t - u_xx = auto", "conditions": {**GIVEN, "t_min": "u = auto"}}
KICKED = {
    "variables": {"t": [0, 100]},
    "equation": "u_t = 0.01 + exp(-((t - 37)/1e-4)^2)/(1e-4*sqrt(pi))",
    "conditions": {"t_min": "u = 0"},
}


def claims(error):
    return Estimate(error, error, [error], "a test")


def floor_and_error(spec, exact, error):
    problem = build_problem({**spec, "exact": exact})
    solution, x = Formula(problem, f"{exact} + {error}"), problem.sample(4000, seeded()).x
    truth = problem.exact(x)
    true = float((solution.jet(x, Needs())[0] - truth).square().mean().sqrt() / truth.std())
    problem.exact = problem.solutions = None  # the check must do without
    found = last_check(problem, solution, 1e-12).floor
    return found.error if found else 0.0, true


WRONG = {
    "a source": ({**SQUARE, **POISSON}, "sin(3*x1)*x2", f"1e-3*{BUMP}"),
    "a ripple": ({**SQUARE, **POISSON}, "sin(3*x1)*x2", "1e-3*sin(60*pi*x1)*sin(50*pi*x2)"),
    "a wall's value": ({**SQUARE, **POISSON}, "sin(3*x1)*x2", "1e-3*exp(x1)*cos(x2)"),
    "a wall's flux": (
        {**SQUARE, **POISSON, "conditions": {"x1_min": "u = auto", "rest": "u_n = auto"}},
        "sin(3*x1)*x2",
        "1e-3*x1",
    ),
    "the start": (HEAT, "sin(3*x + t)", "1e-3*sin(pi*x)*exp(-pi^2*t)"),
    "a period": (
        {**SQUARE, "equation": "u - laplace(u) = auto", "periodic": "x"},
        "sin(2*pi*x1)",
        "1e-3*exp(x1)",
    ),
    "a nonlinear term": (
        {**CUBE, "equation": "-laplace(u) + 30*u^3 = auto", "conditions": GIVEN},
        "x1 + x2*x3",
        f"1e-3*{BUMP}",
    ),
    "a ball in many variables": (
        {"d": 100, "variables": {"x": [-1, 1]}, "shape": {"center": 0, "radius": 1}, **POISSON},
        "x1 + x2*x3",
        "1e-2*(1 - dot(x, x))",
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_the_floor_is_below_the_error_and_not_far(name):
    floor, true = floor_and_error(*WRONG[name])
    assert true / 100 < floor < true


@pytest.mark.parametrize(
    "spec, exact, error",
    [
        # Its flux at the wall is wrong by 2, and the residual beside the wall takes that back.
        (WRONG["a wall's flux"][0], "sin(3*x1)*x2", "2e-4*exp(1e4*(x1 - 1))"),
        # An initial layer: the values on the wall and at the start disagree in a corner.
        (HEAT, "sin(3*x + t)", "erfc(x/sqrt(4*t + 1e-4))*exp(-1e4*t)"),
        # A stiff reaction, whose residual is a million times the error.
        ({**SQUARE, **POISSON, "equation": "1e6*u - laplace(u) = auto"}, "x1*x2", "1e-6"),
    ],
)
def test_a_large_residual_with_a_small_error_leaves_the_floor_low(spec, exact, error):
    """Each error is above 3e-6 of the variation, and each residual at least 1."""
    assert floor_and_error(spec, exact, error)[0] < 3e-6


def test_a_wrong_flux_across_an_edge_is_found():
    problem = build_problem(
        {
            **SQUARE,
            "regions": {"right": {"from": [0.5, 0], "to": [1, 1]}},
            "equation": "div(where(right, 4, 1)*grad(u)) = 0",
            "conditions": {"x1_min": "u = 0", "x1_max": "u = 1", "rest": "u_n = 0"},
        }
    )
    right, wrong = (Formula(problem, u) for u in ("min(1.6*x1, 0.6 + 0.4*x1)", "x1"))
    assert judge(problem, right, claims(1e-9), 1e-5)[0].passed
    verdict, (warning,) = judge(problem, wrong, claims(1e-9), 1e-5)
    assert 0.006 < verdict.error_at_least < 0.6  # the error is 0.58 of the variation
    assert "regions.right near x1 = 0.5" in warning


def test_a_corner_where_two_conductors_touch_is_named():
    """A solution that is smooth there, and meets everything else ever better away from it."""
    quadrants = {"a": {"from": 0, "to": 1}, "b": {"from": -1, "to": 0}}
    problem = build_problem(
        {
            "variables": {"x": [-1, 1], "y": [-1, 1]},
            "regions": quadrants,
            "equation": "div(where(a or b, 100, 1)*grad(u)) = 0",
            "conditions": {"rest": "u = x*y/where(a or b, 100, 1)"},
        }
    )
    smooth = "x*y/where(x*y > 0, 100, 1)"
    assert judge(problem, Formula(problem, smooth), claims(1e-9), 1e-5)[0].passed
    leak = Formula(problem, f"{smooth} + 1e-3*tanh(1e5*x)*exp(-1e10*(x^2 + y^2))")
    assert judge(problem, leak, claims(1e-9), 1e-5)[0].where.endswith("near x = 0, y = 0")


def test_a_lost_pulse_is_named_and_refutes_the_estimate():
    problem = build_problem(KICKED)
    verdict, (warning,) = judge(problem, Formula(problem, "0.01*t"), claims(3e-19), 1e-5)
    assert (verdict.passed, verdict.refuted) == (False, 3e-19)
    assert "not resolved: equation near t = 37" in warning and "withdrawn" in warning
    assert 0.01 < verdict.error_at_least < 1


def test_a_resolved_pulse_passes():
    problem = build_problem(KICKED)
    solution = Formula(problem, "0.01*t + (1 + erf((t - 37)/1e-4))/2")
    assert judge(problem, solution, claims(1e-12), 1e-5)[1] == []


@pytest.mark.parametrize("term", ["2*exp(-((u - 3)/w)^2)/(w*sqrt(pi))", "(abs(u - 3) < w)/w"])
def test_a_feature_that_is_narrow_in_the_unknown_is_named(term):
    """The warming should halt for 2 at u = 3, so u = t is off by 0.7 of the variation."""
    spec = {"variables": {"t": [0, 10]}, "define": {"w": 1e-7}, "conditions": {"t_min": "u = 0"}}
    problem = build_problem({**spec, "equation": f"(1 + {term})*u_t = 1"})
    verdict, (warning,) = judge(problem, Formula(problem, "t"), claims(1e-15), 1e-5)
    assert "near t = 3 " in warning and "narrow in the unknown" in warning
    assert 0.05 < verdict.error_at_least < 0.7


def test_a_jump_in_the_unknown_that_is_taken_up_passes():
    spec = {"variables": {"t": [0, 10]}, "conditions": {"t_min": "u = 0"}}
    problem = build_problem({**spec, "equation": "u_t = 1 + (u > 3)"})
    solution = Formula(problem, "max(t, 2*t - 3.00000001)")
    assert judge(problem, solution, claims(1e-8), 1e-5)[1] == []


def test_a_prize_beyond_the_paths_is_named():
    problem = build_problem(
        {
            "d": 5,
            "variables": {"x": ["-inf", "inf"], "t": [0, 1]},
            "focus": {"x": [-1, 1]},
            "equation": "u_t + laplace(u) = 0",
            "conditions": {"t_max": "u = x1 + 1e6*exp(-(x4 + 9)^2)"},
        }
    )
    verdict, (warning,) = judge(problem, Formula(problem, "x1"), claims(1e-9), 1e-5)
    assert "near x4 = -" in warning and 0.05 < verdict.error_at_least < 0.6  # 0.6 is the error
    right = "x1 + 1e6*exp(-(x4 + 9)^2/(5 - 4*t))/sqrt(5 - 4*t)"
    assert judge(problem, Formula(problem, right), claims(1e-9), 1e-5)[1] == []


def test_an_estimate_that_admits_the_error_stands():
    problem = build_problem({**SQUARE, **POISSON, "exact": "x1*x2"})
    solution = Formula(problem, f"x1*x2 + 1e-2*{BUMP}")
    assert judge(problem, solution, claims(2e-2), 1e-5)[0].passed
    assert not judge(problem, solution, claims(1e-4), 1e-5)[0].passed
    assert judge(problem, solution, claims(1e-4), 0.1)[0].passed


def test_a_run_that_has_lost_a_pulse_does_not_meet_its_accuracy(tmp_path):
    """No training point of a network falls on the pulse, so its own estimate is tiny."""
    keys = {"model": "khorder", "budget": 1, "accuracy": 1e-2}
    cube = {"variables": {"x": [0, 1], "y": [0, 1], "z": [0, 1], "t": [0, 100]}}
    problem = {**KICKED, **cube, "equation": KICKED["equation"].replace("1e-4", "1e-7")}
    result = khcli.train(problem=problem, out=str(tmp_path), **keys)
    assert result["last_check"]["refuted"] < 0.05 and result["error_estimate"] is None
    assert result["meets_accuracy"] is False and result["stop"] != "met"
    assert "near t = 37" in result["warnings"][0]
    assert "failed" in (tmp_path / "table.md").read_text()
