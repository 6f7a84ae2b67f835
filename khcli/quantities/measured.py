"""A quantity as it is reported: one number with its error."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sympy import Expr
from torch import Tensor

from khcli.errors import InputError
from khcli.problems.problem import Problem
from khcli.problems.quantities import Formula, real_parts
from khcli.problems.symbolic.functionals import EXTREMES
from khcli.quantities.evaluator import Evaluator
from khcli.quantities.figures import RULE, SIZE, VALUE, from_solution

IF_SMALL = 0.1  # of its size without cancelling: what a smaller value's error is relative to
ROUNDING = 1e-14
BLUR = 1e-7  # of a range: the place of an extreme is known no better


@dataclass(frozen=True)
class Measured:
    """error:    absolute, of which `from_solution` would fall with the solution's own;
              None if the run has no estimate
    scale:    what the error is judged against: the value, unless that may be zero
    place:    the coordinates of an extreme
    held:     the time and the parameters that it is for, if it varies with them
    """

    value: float
    error: float | None
    from_solution: float
    scale: float
    place: dict[str, float]
    held: dict[str, float]

    def entry(self) -> dict[str, Any]:
        """For result.json."""
        extras = {"place": self.place, "at": self.held}
        found = {"value": self.value, "error": self.error}
        return found | {key: each for key, each in extras.items() if each}


def formulas_of(problem: Problem, named: Mapping[str, Expr]) -> dict[str, Formula]:
    return {
        k: f for name, each in named.items() for k, f in real_parts(problem, name, each).items()
    }


def usual_point(problem: Problem, held: Mapping[str, float] | None = None) -> Tensor:
    """[d]: at the end of time that is far from the given values, and amid the other ranges."""
    domain, time = problem.domain, problem.time
    x = (domain.lower + domain.upper) / 2
    if time is not None:
        first, last = (bool(problem.conditions.get(end)) for end in problem.ends_of_time)
        x[time] = domain.lower[time] if last and not first else domain.upper[time]
    for name, value in (held or {}).items():
        axis = problem.variables.index(name)
        low, high = domain.ends[:, axis].tolist()
        if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
            raise InputError(f"{name}={value:g} lies outside its range, [{low:g}, {high:g}]")
        x[axis] = value
    return x


def errors_of(figures: Tensor) -> Tensor:
    return from_solution(figures) + figures[RULE] + ROUNDING * figures[SIZE]


def measure(evaluator: Evaluator, formula: Formula, x: Tensor) -> Measured:
    """At the point x [d], of which only the axes matter that the formula varies along."""
    problem, functionals = evaluator.problem, evaluator.functionals
    figures = evaluator(formula.expression, x[None])[:, 0]
    value, error, place = float(figures[VALUE]), float(errors_of(figures)), {}
    extremes = {
        s: f for s, f in functionals.outermost(formula.expression).items() if f.kind in EXTREMES
    }
    if len(extremes) == 1:
        ((name, functional),) = extremes.items()
        bound, at = functionals.bound_by(functional), evaluator.places[name].tolist()
        axes = [axis for axis, each in enumerate(problem.space.coordinates) if each in bound]
        noise = (BLUR * (evaluator.frame[1] - evaluator.frame[0])).tolist()
        place = {problem.variables[k]: at[k] if abs(at[k]) > noise[k] else 0.0 for k in axes}
    scale = max(abs(value), IF_SMALL * float(figures[SIZE]))
    held = {problem.variables[axis]: float(x[axis]) for axis in formula.varies}
    known = error if evaluator.knows_errors else None
    return Measured(value, known, float(from_solution(figures)), scale, place, held)
