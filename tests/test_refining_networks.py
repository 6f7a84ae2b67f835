"""A network that refines: its growth, what it takes from the problem's form, and the loop."""

import math
from dataclasses import replace

import pytest
import torch
import yaml
from runs import history, result, weights

import khcli
from khcli.config.compose import build, compose
from khcli.config.overrides import Setting
from khcli.engine.team import Team
from khcli.jets import Needs
from khcli.methods.network.estimates import schedule
from khcli.methods.network.planning import refinement
from khcli.methods.network.planning.plan import allot
from khcli.methods.network.planning.refinement import Findings
from khcli.methods.network.rounds import grown
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.methods.network.training.loop import build_objective, build_solution, build_stepper
from khcli.models.autograd_jet import autograd_jet
from khcli.models.initial_layer import layer_value
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

CUBE = {
    "d": 4,
    "variables": {"x": [-1, 1]},
    "equation": "-laplace(u) = 1",
    "conditions": {"rest": "u = 0"},
}
BALL = {**CUBE, "shape": {"center": [0] * 4, "radius": 1}}
QUENCH = {
    "d": 3,
    "variables": {"x": [0, 3], "t": [1, 2]},
    "equation": "u_t = 0.7*laplace(u)",
    "conditions": {"t_min": "u = 1", "rest": "u = 0"},
}
PAIR = {
    **CUBE,
    "unknowns": ["u", "v"],
    "equation": ["-laplace(u) = 1", "-laplace(v) = 1000*u"],
    "conditions": {"rest": ["u = 0", "v = 0"]},
}
STALLED = Findings(error=1e-3, tail=1, mismatch=5e-4, gain=1, gap=1, damping=1e-8, sizes=[])


def prepared(spec, **keys):
    keys = {"problem": spec, "model": "khorder", **keys}
    settings = [Setting(key, value) for key, value in keys.items()]
    return prepare(build(settings))[:2]


def inside(problem, n=50):
    return problem.sample(n, lambda n, k: torch.rand(n, k, dtype=torch.float64)).x


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(refinement, "FIRST_STEPS", {"gauss_newton": 6})
    monkeypatch.setattr(refinement, "SMALL", {"hw": 3, "gw": 4})
    for name in ("STEPS", "FEWEST_STEPS", "FEWEST_AFTER_GROWTH"):
        monkeypatch.setattr(refinement, name, 5)
    for name in ("FAST", "LOST"):
        monkeypatch.setattr(refinement, name, math.inf)
    monkeypatch.setattr(schedule, "SECONDS", 0.5)


@pytest.mark.parametrize(
    ("changes", "groups"),
    [
        ({}, [0, 0, 0, 0]),
        (BALL, [0, 0, 0, 0]),
        (QUENCH, [0, 0, 0, 1]),
        (PAIR, [0, 0, 0, 0]),
        ({"conditions": {"rest": "u_n + u = 0"}}, [0, 0, 0, 0]),
        ({"equation": "-laplace(u) + u*u_x2 = 1"}, [0, 1, 0, 0]),
        ({"equation": "-laplace(u) - u_x1x2/2 = 1"}, [0, 0, 1, 1]),
        ({"equation": "-laplace(u) = 1 + 1e-6*x4"}, [0, 0, 0, 1]),
        ({"conditions": {"x3_max": "u_n = 0", "rest": "u = 0"}}, [0, 0, 1, 0]),
        ({"conditions": {"x3_max": "u = 1", "rest": "u = 0"}}, [0, 0, 1, 0]),
        ({"holes": {"core": {"center": [0.3, 0, 0, 0], "radius": 0.2}}}, [0, 1, 1, 1]),
        ({"periodic": ["x1"]}, [0, 1, 1, 1]),
        ({"equation": "-laplace(u) = x1*x2 + x2*x3 + x3*x4"}, []),
    ],
)
def test_only_coordinates_that_the_problem_treats_alike_share_weights(changes, groups):
    assert prepared({**CUBE, **changes})[1].blueprint.groups == groups


@pytest.mark.parametrize("spec", [CUBE, QUENCH], ids=["shared", "layer"])
def test_the_jet_of_such_a_network_is_autograds(spec):
    problem, plan = prepared(spec)
    solution, x = build_solution(plan).double(), inside(problem)
    needs = Needs((0, 1, 2, 3), (((0, 0, 1.0), (1, 1, 2.0)), ((0, 2, 1.0), (2, 2, -0.5))))
    torch.testing.assert_close(solution.jet(x, needs), autograd_jet(solution, x, needs).detach())
    torch.testing.assert_close(solution(x), solution(x[:, [1, 2, 0, 3]]))


def test_pooled_points_give_a_symmetric_network_the_same_jet():
    problem, plan = prepared(CUBE)
    solution, needs = build_solution(plan).double(), problem.terms[0].needs
    points = build_objective(plan, plan.stages[0], problem, solution, 1, Team()).draw(0)[0].points
    assert points.pool is not None
    pooled = torch.cat([jet for _, jet in solution.tiles(points, needs)], 1)
    torch.testing.assert_close(pooled, solution.jet(points.x, needs))


@pytest.mark.parametrize(
    ("changes", "point"),
    [
        ({}, [0.01, 1.5, 1.5, 1.0001]),
        ({"shape": {"center": [1, 1.5, 2], "radius": 1}}, [1, 1.5, 2.99, 1.0001]),
        (
            {
                "equation": "u_t + 0.7*laplace(u) = 0",
                "conditions": {"t_max": "u = 1", "rest": "u = 0"},
            },
            [1.5, 2.99, 1.5, 1.9999],
        ),
    ],
)
def test_the_initial_layer_is_that_of_a_half_space(changes, point):
    b = prepared({**QUENCH, **changes})[1].blueprint
    x, lower, upper = (torch.tensor(v, dtype=torch.float64) for v in (point, b.lower, b.upper))
    value = layer_value(b.initial_layer, 2 * (x[None] - lower) / (upper - lower) - 1)
    assert float(value) == pytest.approx(math.erf(0.01 / math.sqrt(4 * 0.7 * 1e-4)), rel=1e-2)


def test_values_that_agree_get_no_initial_layer():
    conditions = {"t_min": "u = x1*x2", "rest": "u = t*x1*x2"}
    assert not prepared({**QUENCH, "conditions": conditions})[1].blueprint.initial_layer


@pytest.mark.parametrize(
    "spec", [CUBE, QUENCH, PAIR, {**CUBE, "equation": "-laplace(u) = x1*x2 + x2*x3"}]
)
def test_growth_and_a_new_scale_keep_the_function(spec):
    problem, plan = prepared(spec)
    sizes = (10 * torch.tensor(plan.survey.scale).view(-1)).tolist()
    larger, changes = refinement.next_round(problem, plan, replace(STALLED, sizes=sizes), 1e4)
    assert changes[:3] == [f"p={larger.blueprint.p}", f"gw={larger.blueprint.gw}", "new scale"]
    old, x = build_solution(plan).double(), inside(problem)
    new = grown(old, larger)
    assert sum(p.numel() for p in new.parameters()) == larger.blueprint.size > plan.blueprint.size
    torch.testing.assert_close(new(x), old(x))


@pytest.mark.parametrize(
    ("model", "findings", "changes"),
    [
        ("khorder", {"gain": 5}, ["more steps"]),
        ("khorder", {"tail": 0}, ["gw=22"]),
        ("khorder", {"gain": 5, "gap": 20}, ["more points"]),
        ("khorder", {"gain": 5, "mismatch": 1e-2}, ["beta=30"]),
        ("khorder", {"tail": 0, "error": 0.5, "mismatch": 0.3}, ["gw=22", "soap first"]),
        ("pinn", {}, ["more steps"]),
    ],
)
def test_the_next_round_follows_what_was_found(model, findings, changes):
    problem, plan = prepared(CUBE, model=model)
    found = replace(STALLED, sizes=[plan.survey.scale], **findings)
    assert refinement.next_round(problem, plan, found, 1e4)[1] == changes
    assert refinement.next_round(problem, plan, found, 0.01) is None


def test_a_step_that_is_worse_on_the_next_points_is_undone():
    problem, plan = prepared(CUBE)
    objective = build_objective(plan, plan.stages[0], problem, build_solution(plan), 1.0, Team())
    stepper = build_stepper(plan, plan.stages[0], objective)
    before = objective.total(*stepper.step(0, 0.0))
    objective.parameters[-1].data += 100
    assert objective.total(*stepper.step(1, 0.0)) == pytest.approx(before, rel=0.3)


def test_a_run_ends_within_its_stage_once_the_accuracy_is_met(tmp_path):
    exact = "(1 - sum(x[i]^2, i, 1, d))/8"
    found = khcli.train(problem={**BALL, "exact": exact}, accuracy=1e-2, out=tmp_path)
    assert found["stages"][0]["stopped"] == "the accuracy is met"
    assert found["steps"] < refinement.FIRST_STEPS["gauss_newton"]
    assert found["rel_l2"] / 3 < found["error_estimate"] < 5e-3 and found["rel_l2"] < 1e-2
    (only,) = found["rounds"]
    assert only["error_estimate"] == found["error_estimate"]
    assert float(history(tmp_path)[-1]["error_estimate"]) == found["error_estimate"]


def test_a_jump_in_the_data_is_solved_and_judged_rightly():
    problem, plan = prepared(QUENCH, accuracy=3e-3)
    solver, x = solve(problem, plan), inside(problem, 500)
    odd, decay = torch.arange(1.0, 400, 2), 0.7 * (math.pi / 3) ** 2 * (x[:, 3, None, None] - 1)
    modes = (odd * math.pi * x[:, :3, None] / 3).sin() * (-decay * odd**2).exp() / odd
    exact = (4 / math.pi * modes.sum(2)).prod(1)
    assert (solver.solution(x) - exact).norm() < 3e-3 * exact.norm()
    assert solver.estimate().error < 1.5e-3


def test_a_run_returns_its_best_solution(short_rounds, monkeypatch):
    step = GaussNewton.step

    def spoiled(self, number, fraction):
        taken = step(self, number, fraction)
        if number >= 6:
            self.objective.parameters[-1].data += 100
        return taken

    monkeypatch.setattr(GaussNewton, "step", spoiled)
    monkeypatch.setattr("khcli.engine.trail.UNJUDGED", math.inf)
    problem, plan = prepared(BALL, budget=1)
    solver = solve(problem, plan)
    first, *_, last = solver.progress.rounds
    assert solver.estimate().error == first["error_estimate"] < last["error_estimate"]
    assert solver.plan.blueprint.size == first["params"] < last["params"]
    assert solver.solution(inside(problem)).abs().max() < 1
    assert "budget=" in solver.advice()


def test_interruptions_across_refinements_change_nothing(short_rounds, khorder, interrupt_newton):
    with open("ball.yaml", "w", encoding="utf-8") as file:
        yaml.safe_dump(BALL, file)
    words = ["train", "problem=ball.yaml", "budget=1.3"]
    assert khorder(*words, "out=whole").status == 0
    stops = 3, 5, 8, 12  # step 5 is the last of the first round
    interrupt_newton(*stops)
    statuses = [
        khorder(*words, "out=run").status,
        *(khorder("resume", "run").status for _ in stops),
    ]
    assert statuses == [130] * len(stops) + [0]
    whole, run = result("whole"), result("run")
    assert len({each["params"] for each in whole["rounds"]}) >= 3
    assert weights("run") == weights("whole") and history("run") == history("whole")
    assert run["error_estimate"] == whole["error_estimate"]


def test_the_clock_ends_a_refining_run():
    problem, plan = prepared(CUBE, minutes=1e-6)
    solver = solve(problem, plan)
    assert solver.progress.step == 1 and "minutes=" in solver.advice()


@pytest.mark.parametrize(
    ("problem", "keys", "advice"),
    [
        (CUBE, {"gw": 4}, "refines its network"),
        ({**CUBE, "d": 2}, {"gw": 4}, "is spectral"),
        ({**CUBE, "d": 2, "equation": "-laplace(u) = sin(30*x1)"}, {"p": 4}, "order is too low"),
        ({**CUBE, "d": 1}, {"p": 200}, "needlessly high"),
    ],
)
def test_a_fixed_plan_is_advised_on_what_holds_it_back(problem, keys, advice):
    assert advice in solve(*prepared(problem, steps=1, **keys)).advice()


def test_initial_values_get_half_of_the_boundary_beside_periodic_faces():
    words = ["model=khorder", "problem=heat6d", "problem.exact=null", "+problem.periodic=x"]
    words += ["problem.equation=u_t = laplace(u)", "problem.conditions.t_min=u = sin(pi*x[1])"]
    problem, plan, _ = prepare(compose([*words, "problem.conditions.rest=null"]))
    start = [term.name for term in problem.terms].index("t_min")
    by_size, weighted = (allot(problem.terms, 9, 2500, share) for share in (0, plan.initial_share))
    assert (by_size[start], weighted[start]) == (100, 1250)
