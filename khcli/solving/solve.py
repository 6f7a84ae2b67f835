"""Solving as a function in memory. A run folder wraps the same driver with checkpoints."""

from dataclasses import replace
from functools import partial

from khcli.analysis.survey import survey
from khcli.config.schema import Config
from khcli.engine.driver import Attempt, Driver
from khcli.engine.method import Request
from khcli.engine.plan import Plan
from khcli.engine.solver import Setup, Solver, State
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.solving.choice import method_named, next_plan

LEAST_LEFT = 0.1  # of the budget: with less, another method is not worth starting


def solve(
    problem: Problem, plan: Plan, start: Solution | None = None, setup: Setup | None = None
) -> Solver:
    """Carries out the plan, from an earlier solution if one is given, which stays as it is."""
    driver = begin(problem, plan, setup or Setup(), start)
    driver.advance(save=lambda: None, signal=lambda: 0)
    return driver.solver


def begin(problem: Problem, plan: Plan, setup: Setup, start: Solution | None = None) -> Driver:
    """A run that has taken no step yet."""
    attempt = Attempt(_solver(problem, plan, setup))
    if start is not None:
        attempt.solver.start_from(start)
    return Driver(attempt, _successor)


def restore(problem: Problem, state: State, setup: Setup) -> Driver:
    """The run whose `state()` this is."""

    def attempt(stored: State) -> Attempt:
        return Attempt(_solver(problem, stored_plan(stored), setup), stored)

    return Driver(attempt(state), _successor, state["rival"] and attempt(state["rival"]))


def stored_plan(state: State) -> Plan:
    return method_named(state["plan"]["method"]).plan_type.from_dict(state["plan"])


def _solver(problem: Problem, plan: Plan, setup: Setup) -> Solver:
    return method_named(plan.method).solver(problem, plan, setup)


def _successor(failed: Solver) -> Solver | None:
    plan, problem = failed.plan, failed.problem
    used = failed.progress.seconds if plan.minutes else failed.meter.spent
    if not plan.fallback or (left := plan.budget - used) < LEAST_LEFT * plan.budget:
        return None
    config = Config.from_stored(plan.fallback["config"])
    config = replace(config, budget=left, minutes=plan.minutes and left / 60)
    following = next_plan(plan, Request(config, problem, partial(survey, problem)))
    if not following:
        return None
    return _solver(problem, replace(following, spent_before=plan.spent_before + used), failed.setup)
