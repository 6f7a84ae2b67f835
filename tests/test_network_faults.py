"""A network's run must not be misled by a wrong scale, nor settle for a constant."""

import math
from dataclasses import replace

import pytest
import torch
from solves import planned, solved, through_checkpoints

from khcli.analysis import coupling
from khcli.analysis.survey import survey
from khcli.methods.network import checkup
from khcli.methods.network.estimates import schedule
from khcli.methods.network.estimates.network_estimate import from_residuals
from khcli.methods.network.planning import refinement
from khcli.methods.network.training.loop import build_solution
from khcli.problems.problem import build_problem
from khcli.solving.solve import solve

SQUARE = {"x": [-1, 1], "y": [-1, 1], "t": [0, 1]}


@pytest.mark.parametrize(
    "equation",
    [
        "u_t + y^2*u_x + x^2*u_y = 0",
        "u_t + (cos(pi*y) - 1)*u_x + sin(pi*x)*u_y = 0",
        "min(u_t + (cos(pi*y) - 1)*u_x + abs(u_y), 1 + x*y - u) = 0",
    ],
)
def test_a_speed_that_vanishes_somewhere_does_not_inflate_the_scale(equation):
    """Speeds, wavenumbers and u are all of order one, so the equation's parts are too."""
    spec = {"variables": SQUARE, "equation": equation, "conditions": {"t_min": "u = sin(2*x + y)"}}
    found = survey(build_problem(spec))
    assert 0.5 < found.term_scales[0] < 20
    assert found.phase < 30


def test_the_phase_of_a_varying_medium_is_that_of_its_mean_coefficients():
    spec = {"variables": {"x": [0, 1]}, "equation": "(1 + x)*u_xx + 900*u = 1"}
    found = survey(build_problem(spec | {"conditions": {"rest": "u = 0"}}))
    assert found.phase == pytest.approx(math.sqrt(900 / 1.5), rel=1e-3)


HEAT = {
    "d": 3,
    "variables": {"x": [0, 1], "t": [0, 1]},
    "equation": "u_t = laplace(u)/20",
    "conditions": {"t_min": "u = auto", "rest": "u = auto"},
    "exact": "exp(-t/20)*sin(x1) + x2 - x3",
}


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(refinement, "FIRST_STEPS", {"gauss_newton": 20})
    monkeypatch.setattr(refinement, "SMALL", {"hw": 3, "gw": 4})
    monkeypatch.setattr(schedule, "SECONDS", 0.5)
    monkeypatch.setattr(checkup, "FEWEST_STEPS", 8)


def test_a_constant_that_ignores_the_conditions_is_a_collapse():
    problem, plan = planned(HEAT, model="khorder")
    solution = build_solution(plan)
    assert checkup.find_fault(problem, solution, plan.survey) is None  # it has only not begun
    with torch.no_grad():
        solution.network.outer.stack[-1].weight.zero_()
    assert "collapsed" in checkup.find_fault(problem, solution, plan.survey).what


def test_a_new_start_holds_the_functions_in_the_initial_values():
    start = "u = sin(3*x1)*sin(3*x2)*sin(3*x3)"
    problem = build_problem(
        HEAT | {"exact": None, "conditions": {"t_min": start, "rest": "u_n = 0"}}
    )
    nodes = torch.linspace(-1, 1, 9, dtype=torch.float64)
    (profile,) = coupling.condition_profiles(problem, 0.0, nodes)
    wave = torch.sin(1.5 * (nodes + 1))
    wave -= wave.mean()  # a constant is the net's own
    assert float(profile @ wave / profile.norm() / wave.norm()) ** 2 == pytest.approx(1)


def test_a_scale_that_is_far_off_is_measured_and_corrected(small):
    problem, plan = planned(HEAT, model="khorder", accuracy=1e-2, budget=2)
    right, *others = plan.survey.term_scales
    wrong = replace(plan.survey, term_scales=[1e4 * right, *others])
    solver = solve(problem, replace(plan, survey=wrong))
    assert "times too large" in solver.progress.stages[0]["stopped"]
    assert "measured scales" in solver.progress.rounds[1]["action"]
    assert right / 10 < solver.plan.survey.term_scales[0] < 10 * right
    x = torch.rand(200, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert (solver.solution(x) - problem.exact(x)).norm() < 2e-2 * problem.exact(x).norm()


def test_a_healthy_run_is_left_alone(small):
    solver = solved(HEAT, model="khorder", accuracy=1e-2, budget=2)
    assert not any("new start" in each["action"] for each in solver.progress.rounds)


def test_a_run_that_starts_afresh_resumes_exactly(small, monkeypatch):
    monkeypatch.setattr(checkup, "find_fault", lambda *_: checkup.Fault("it has collapsed"))
    keys = {"model": "khorder", "accuracy": 1e-4, "budget": 1}
    whole, resumed = (run(HEAT, **keys) for run in (solved, through_checkpoints))
    assert "from the conditions" in whole.progress.rounds[1]["action"]
    torch.testing.assert_close(
        whole.solution.state_dict(), resumed.solution.state_dict(), rtol=0, atol=0
    )


def test_a_field_that_is_zero_is_measured_by_its_expected_size():
    spec = {
        "unknowns": ["u", "v"],
        "variables": {"x": [0, 1]},
        "equation": ["u = 1 + x", "v = u - 1 - x"],
    }
    problem, plan = planned(
        spec, model="khorder", accuracy=None, steps=40, optimizer="gauss_newton"
    )
    solution = solve(problem, plan).solution
    estimate, _ = from_residuals(problem, solution, plan.survey, 1.0)
    v = solution(torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None]).detach()[:, 1]
    size = float(v.square().mean().sqrt()) / plan.survey.scale[1]
    assert estimate.fields[1] == pytest.approx(size, rel=0.5) and estimate.of_variation < 1e-2
    assert "expected size of v" in estimate.method


def test_a_peak_that_all_points_miss_leaves_the_survey_finite():
    spec = {
        "d": 6,
        "variables": {"x": [-1, 1]},
        "equation": "-laplace(u) = exp(-4000*dot(x, x))",
        "conditions": {"rest": "u = 0"},
    }
    found = survey(build_problem(spec))
    assert all(map(math.isfinite, [*found.wavenumbers, found.degree, found.phase, found.scale]))
