"""Error estimates, on constructed solutions whose error is known in closed form."""

import math
from functools import reduce
from types import SimpleNamespace

import pytest
import torch

from khcli.jets import Needs, Points
from khcli.methods.network.estimates.network_estimate import from_residuals
from khcli.methods.network.estimates.paths import Diffusion, first_touch, overshoot
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem
from khcli.problems.symbolic.algebra import add, multiply, number
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.program import Field

PATHS, SOLVE = "random paths", "a linear solve for the error"
SURVEY = SimpleNamespace(scale=1.0)
CUBE = {"d": 4, "variables": {"x": [0, 1]}}
IN_TIME = {"d": 3, "variables": {"x": [0, 1], "t": [0, 1]}}
GIVEN = {"rest": "u = auto"}
BUMP = "prod(sin(pi*x[i]), i, 1, d)"


class Formula(Solution):
    """A formula in the place of a network."""

    def __init__(self, problem, *texts):
        box = tuple(problem.domain.lower.tolist()), tuple(problem.domain.upper.tolist())
        super().__init__(Blueprint("khcli.models.khorder.KHOrder", *box, 3, 1, 4, 1, 8, 2, "tanh"))
        self.space, self.fields_of = problem.space, {}
        self.formulas = [Scope(self.space, problem.spec.get("d"), {}).formula(t) for t in texts]

    def _channel(self, formula, operator):
        coordinates = self.space.coordinates
        parts = [
            multiply(number(w), reduce(derivative, [coordinates[i] for i in axes], formula))
            for axes, w in operator
        ]
        return add(*parts)

    def jet(self, x, needs):
        if needs not in self.fields_of:
            channels = [self._channel(f, each) for f in self.formulas for each in needs.operators]
            self.fields_of[needs] = Field(channels, self.space)
        return self.fields_of[needs](Points(x))


class Linear:
    """The term slope · jet = source · x2, in any number of fields."""

    paired, share, expression = False, 1.0, number(0)

    def __init__(self, kind, sample, needs, slope, source):
        self.kind, self.sample, self.needs, self.source = kind, sample, needs, source
        self.on_boundary = kind == "boundary"
        self.slope = torch.tensor(slope, dtype=torch.float64)[:, None]

    def bind(self, points):
        return lambda jet: ((self.slope * jet).sum(0) - self.source * points.x[:, 1], self.slope)


def estimate(spec, wrong, exact="2 + x1*x2", seconds=2.0):
    """The estimate for the solution `wrong`, that solution's true error, and the two functions."""
    problem = build_problem({**spec, "exact": exact})
    solution = Formula(problem, wrong.replace("U", f"({exact})"))
    x = problem.sample(8000, seeded()).x
    truth = problem.exact(x)
    e = solution.jet(x, Needs())[0] - truth
    problem.exact = problem.solution = None  # the estimate must do without
    found = from_residuals(problem, solution, SURVEY, seconds)[0]
    return SimpleNamespace(found=found, error=float(e.norm() / truth.norm()), x=x, e=e, truth=truth)


DIFFUSIONS = {
    "source": ({**CUBE, "equation": "-laplace(u) = auto", "conditions": GIVEN}, BUMP),
    "mismatch": ({**CUBE, "equation": "laplace(u) = auto", "conditions": GIVEN}, "x1^2 - x2^2"),
    "growth": ({**CUBE, "equation": "laplace(u) + 15*u = auto", "conditions": GIVEN}, BUMP),
    "correlated": (
        {
            **CUBE,
            "equation": "(1 + x1)*laplace(u) + 1.6*u_x1x2 - 6*u_x3 = auto",
            "conditions": GIVEN,
        },
        f"{BUMP}*exp(x1*x2)",
    ),
    "neumann": (
        {**CUBE, "equation": "-laplace(u) + 8*u = auto", "conditions": {"rest": "u_n = auto"}},
        "x1^2 + x2",
    ),
    "robin ball": (
        {
            **CUBE,
            "shape": {"center": 0.5, "radius": 0.5},
            "equation": "-laplace(u) + u^3 = auto",
            "conditions": {"rest": "u_n + 4*u = auto"},
        },
        "1 + x1^2",
    ),
    "hole": (
        {
            **CUBE,
            "holes": {"core": {"from": 0.2, "to": 0.8}},
            "equation": "laplace(u) = auto",
            "conditions": {"core": "u = auto", "rest": "u_n = auto"},
        },
        "cos(2*x1) + x3",
    ),
    "polygon": (
        {
            "d": 2,
            "variables": {"x": [0, 1]},
            "shape": {"polygon": [[0, 0], [1, 0], [0, 1]]},
            "equation": "laplace(u) = auto",
            "conditions": {"x1_min": "u_n = auto", "shape": "u = auto"},
        },
        "x2*(1 - x1 - x2)",
    ),
    "backward": (
        {
            **IN_TIME,
            "equation": "u_t + 0.1*laplace(u) = auto",
            "conditions": {**GIVEN, "t_max": "u = auto"},
        },
        f"(2 - t)*{BUMP}",
    ),
    "periodic": (
        {
            **IN_TIME,
            "equation": "u_t - 0.2*laplace(u) = auto",
            "periodic": "x",
            "conditions": {"t_min": "u = auto"},
        },
        "t*(x1^2 + x2 - 1)",
    ),
    "transport": (
        {**CUBE, "equation": "-u_x1 - u = auto", "conditions": {"x1_min": "u = auto"}},
        "x1 + x2",
    ),
}


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_paths_find_the_error_and_where_it_lies(name):
    spec, error = DIFFUSIONS[name]
    run = estimate(spec, f"U + 1e-3*({error})", exact="2 + sin(2*pi*x1)*cos(2*pi*x2)")
    assert run.found.method == PATHS
    assert run.found.error == pytest.approx(run.error, rel=0.25)
    e = run.e[:64].abs()
    assert (run.found.at(run.x[:64]) - e).norm() < 0.7 * e.norm()


WAVE = {
    **IN_TIME,
    "equation": "u_tt - laplace(u) = auto",
    "conditions": {**GIVEN, "t_min": ["u = auto", "u_t = auto"]},
}
OTHERS = {
    "resonant wave": (WAVE, f"t*sin(sqrt(3)*pi*t)*{BUMP}"),
    "short wave": (WAVE, "sin(40*x1 + 30*x2 - 50*t)"),
    "indefinite": ({**CUBE, "equation": "laplace(u) + 55*u = auto", "conditions": GIVEN}, BUMP),
    "noisy paths": (
        {**CUBE, "equation": "laplace(u) = auto", "conditions": GIVEN},
        "prod(sin(60*pi*x[i]), i, 1, d)",
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_linear_solve_takes_over_where_paths_fail(name):
    spec, error = OTHERS[name]
    run = estimate(spec, f"U + 1e-3*({error})", seconds=0.4)
    assert run.found.method in (SOLVE, "the modes of the box")
    assert 1 / 3 < run.found.error / run.error < 3
    assert run.found.at(run.x[:10]).shape == (10,)


@pytest.mark.parametrize("spec", [DIFFUSIONS["source"][0], WAVE])
@pytest.mark.parametrize("constant", ["0", "1e-4"])
def test_a_collapsed_solution_is_wholly_wrong(spec, constant):
    assert estimate(spec, constant, exact=BUMP).found.error == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("spec", [DIFFUSIONS["source"][0], WAVE])
def test_the_exact_solution_has_no_error(spec):
    assert estimate(spec, "U", seconds=0.2).found.error < 1e-14


@pytest.mark.parametrize("spec", [DIFFUSIONS["source"][0], WAVE])
def test_an_estimate_repeats_and_leaves_the_global_generator_alone(spec):
    problem = build_problem({**spec, "exact": BUMP})
    solution = Formula(problem, f"1.01*{BUMP}")
    state = torch.get_rng_state()
    first, second = (from_residuals(problem, solution, SURVEY, 0.2)[0] for _ in range(2))
    assert first.error == second.error > 0
    assert torch.equal(state, torch.get_rng_state())


def test_a_fit_is_judged_by_its_residual_over_its_slope():
    run = estimate({**CUBE, "equation": "5*u^3 = auto"}, "U + 1e-3*sin(9*x3)")
    assert run.found.error == pytest.approx(run.error, rel=0.03)
    variation = run.e.norm() / (run.truth - run.truth.mean()).norm()
    assert run.found.of_variation == pytest.approx(float(variation), rel=0.03)
    assert torch.allclose(run.found.at(run.x), run.e.abs(), rtol=0.01)


def test_each_of_two_coupled_fields_gets_its_own_figure():
    """-u_x1x1 = 40 v and v = 100 x2, so that the error in u comes from v's residual alone."""
    problem = build_problem({**CUBE, "equation": "u_x1x1 = 0", "conditions": {"rest": "u = 0"}})
    inside, ends = problem.domain.sample, problem.boundary.region(["x1_min", "x1_max"]).sample
    problem.terms = [
        Linear("equation", inside, Needs((0,), (((0, 0, 1.0),),)), [0, 0, 1, 40, 0, 0], 0),
        Linear("equation", inside, Needs(), [0, 1], 100),
        Linear("boundary", ends, Needs(), [1, 0], 0),
    ]
    u = "2000*x2*x1*(1 - x1) + 4*sin(pi*x1)/pi^2"
    found = from_residuals(problem, Formula(problem, u, "100*x2 + 0.1*sin(pi*x1)"), SURVEY, 0.4)[0]
    true = [4 / math.pi**2 / math.sqrt(2) / (2000 / math.sqrt(90)), 1e-3 * math.sqrt(3 / 2)]
    assert found.fields == pytest.approx(true, rel=0.25)
    assert found.error == max(found.fields)
    assert found.at(inside(5, seeded()).x).shape == (5, 2)


def test_no_estimate_gives_its_reason(tmp_path):
    (tmp_path / "rows.csv").write_text("x,u\n0.1,1\n0.5,2\n0.9,0\n")
    problem = build_problem({"variables": {"x": [0, 1]}, "data": "rows.csv"}, tmp_path)
    assert "no equation" in from_residuals(problem, Formula(problem, "x"), SURVEY, 1)[0]
    assert "not finite" in estimate(DIFFUSIONS["source"][0], "sqrt(x1 - 2)").found


def test_a_step_has_the_operators_mean_and_covariance():
    needs = Needs((0, 1), (((0, 0, 1.0), (0, 1, 1.0), (1, 1, 2.0)),))
    slope = torch.tensor([[0.0], [3.0], [-1.0], [0.5]], dtype=torch.float64).expand(-1, 40_000)
    h = torch.full((40_000,), 0.5, dtype=torch.float64)
    step = Diffusion.of(needs, slope, 2).step(h, torch.Generator().manual_seed(0))
    assert step.mean(0).tolist() == pytest.approx([1.5, -0.5], abs=0.02)
    assert step.T.cov().flatten().tolist() == pytest.approx([0.5, 0.25, 0.25, 1.0], abs=0.02)


def test_one_step_meets_a_wall_as_the_reflection_principle_says():
    rng, one = torch.Generator().manual_seed(0), torch.ones(100_000, dtype=torch.float64)
    after = 0.5 + torch.randn(len(one), generator=rng)
    met = overshoot(one / 2, after, one, rng) > 0
    when = first_touch(one / 2, after, one, rng)
    for t in (0.1, 0.4, 1.0):
        share = float((met & (when <= t)).double().mean())
        assert share == pytest.approx(math.erfc(0.5 / math.sqrt(2 * t)), abs=0.006)
