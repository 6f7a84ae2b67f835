"""The rules that every solver is driven by, on solvers whose rounds follow a script."""

import math

import pytest
from solves import planned, solved, through_checkpoints

from khcli.engine.estimate import Estimate
from khcli.engine.method import Method
from khcli.engine.observer import Observer
from khcli.engine.plan import Plan
from khcli.engine.solver import Setup, Solver
from khcli.engine.stopping import Diverged, Stop
from khcli.engine.trail import Candidate, Patience
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.solving import choice
from khcli.solving.solve import solve

ROD = {"variables": {"x": [0, 1]}, "equation": "-u_xx = 1", "conditions": {"rest": "u = 0"}}
ROUND = 10  # of the budget
BLOWN_UP = 0.5, 1e7  # an error, and a size in units of the expected one


class Scripted(Solver):
    """A round is an error, an error with a size, or an exception. Its number is the offset."""

    optimizer = "script"
    patience = Patience(rounds=2, gain=0.5)

    def blank(self):
        return self.keep()

    def step(self):
        number = self.working_state.get("round", 0)
        self.meter.spent += ROUND
        self.meter.spend()
        if isinstance(found := self.script[number], Exception):
            raise found
        error, growth = found if isinstance(found, tuple) else (found, 1.0)
        self.working_state = {"round": number + 1}
        return Candidate(error, error, 1, "a round", growth)

    def keep(self):
        blueprint = Blueprint("khcli.models.pinn.Pinn", (0.0,), (1.0,), 1, 1, 1, 1, 1, 1, "tanh")
        return Solution(blueprint, offset=self.working_state.get("round", 0))

    def estimate(self):
        return Estimate(self.trail.best, self.trail.best, [self.trail.best], "the script")

    def describe_plan(self):
        return "a script"


class ScriptedMethod(Method):
    merit = "it is the first"

    def __init__(self, name, script):
        self.name, self.title, self.models, self.script = name, name, (name,), script

    def obstacle(self, problem):
        return None

    def plan(self, request):
        return Plan(**self.aims(request.config))

    def solver(self, problem, plan, setup):
        solver = Scripted(problem, plan, setup)
        solver.script = self.script
        return solver


@pytest.fixture
def methods(monkeypatch):
    def follow(*scripts):
        listed = map(ScriptedMethod, ("first", "second", "third"), scripts)
        monkeypatch.setattr(choice, "METHODS", list(listed))

    return follow


@pytest.mark.parametrize(
    ("script", "keys", "stop", "kept"),
    [
        ([1e-2, 1e-4, 1e-6], {}, Stop.MET, 3),
        ([1e-2, 1e-3, 1e-4, 1e-6], {"budget": 2.5 * ROUND}, Stop.BUDGET, 2),
        ([1e-2, 1e-6], {"budget": 0.1 * ROUND}, Stop.BUDGET, 1),
        ([1e-2, 1e-3, 1e-6], {"minutes": 2.5 * ROUND / 60}, Stop.TIME, 2),
        ([1e-2, 1e-6], {"accuracy": None}, Stop.PLANNED, 1),
        ([1e-2, 1e-3, 2e-3, 3e-3], {}, Stop.STALLED, 2),
        ([0.9, BLOWN_UP, BLOWN_UP], {}, Stop.DIVERGED, 1),
        ([1e-2, math.nan, 1e-6], {}, Stop.MET, 3),
        ([1e-2, FloatingPointError("no finite step")], {}, Stop.DIVERGED, 1),
    ],
)
def test_why_it_stops_and_which_round_it_keeps(methods, script, keys, stop, kept):
    methods(script)
    solver = solved(ROD, **keys)
    assert (solver.ending.stop, solver.solution.offset) == (stop, kept)


@pytest.mark.parametrize(
    ("keys", "advised", "other"),
    [({"budget": 15}, "budget=", "minutes="), ({"minutes": 0.25}, "minutes=", "budget=")],
)
def test_the_advice_names_the_limit_that_stopped_it(methods, keys, advised, other):
    methods([0.1, 1e-6])
    advice = solved(ROD, **keys).advice()
    assert advised in advice and other not in advice


def test_a_round_that_diverged_is_never_the_result(methods):
    methods([BLOWN_UP, BLOWN_UP])
    with pytest.raises(Diverged):
        solved(ROD)


@pytest.mark.parametrize("run", [solved, through_checkpoints])
@pytest.mark.parametrize(
    ("second", "kept", "other"),
    [([1e-3, 1e-6], "second", "first"), ([0.2, 0.2, 0.2], "first", "second")],
)
def test_of_two_methods_the_better_solution_is_kept(methods, run, second, kept, other):
    methods([0.1, 0.1, 0.1], second)
    solver = run(ROD)
    assert (solver.plan.model, [each["model"] for each in solver.progress.tried]) == (kept, [other])


def test_the_next_method_gets_what_is_left_and_the_run_says_so(methods):
    class Listener(Observer):
        note = (notes := []).append

    methods([FloatingPointError("no finite step")], [BLOWN_UP, BLOWN_UP], [1e-6])
    solver = solve(*planned(ROD, budget=100), setup=Setup(observer=Listener()))
    assert (solver.plan.model, solver.plan.budget) == ("third", 100 - 3 * ROUND)
    assert [each["stop"] for each in solver.progress.tried] == ["diverged"] * 2
    assert Listener.notes[0] == (
        "first failed with no solution, as no finite step. second gets the rest, budget=90"
    )


def test_after_a_failure_the_advice_starts_from_the_whole_budget(methods):
    methods([0.5, 0.5, 0.5], [0.1 / 2**k for k in range(99)])
    solver = solved(ROD, budget=70, accuracy=1e-15)
    assert solver.plan.budget < 70 and solver.advice().endswith("try budget=280.")


@pytest.mark.parametrize(
    ("script", "budget"), [([1e-4, 1e-4, 1e-4], 100), ([0.1, 0.1, 0.1], 3.1 * ROUND)]
)
def test_no_other_is_tried_after_a_fair_result_or_with_little_left(methods, script, budget):
    methods(script, [1e-6])
    solver = solved(ROD, budget=budget)
    assert (solver.plan.model, solver.progress.tried) == ("first", [])
