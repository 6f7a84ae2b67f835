"""From a config to a checked problem and a plan that fits this machine."""

import json
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from khcli.analysis.checks import check_problem
from khcli.analysis.survey import Survey, survey
from khcli.config.schema import Config
from khcli.config.slices import read_slice
from khcli.engine import machine
from khcli.engine.method import Request
from khcli.engine.plan import Plan
from khcli.engine.team import Team
from khcli.errors import InputError
from khcli.problems.problem import Problem, build_problem
from khcli.solving.choice import choose_plan, obstacles
from khcli.text import located


def prepare(config: Config) -> tuple[Problem, Plan, list[str]]:
    """The problem, the plan and any warnings; or the reason why the run cannot start."""
    machine.choose_device(config.device, config.dtype == "float64")
    problem, warnings, found = _examine(config.problem)
    if config.spectrum and (len(problem.variables) != 2 or not problem.has_exact):
        raise InputError("spectrum=true needs a problem in two variables, with `exact`")
    read_slice(config.slice).check(problem.variables, *problem.domain.ends.tolist())
    request = Request(config, problem, found, Team.from_environment().size)
    return problem, choose_plan(request), warnings


def _examine(spec: dict[str, Any]) -> tuple[Problem, list[str], Callable[[], Survey]]:
    """A sweep asks for the same problem many times. Files may change, so they are read anew."""
    tables = isinstance(spec.get("define"), dict) and dict in map(type, spec["define"].values())
    if tables or "data" in spec or "reference" in spec:
        return _examined.__wrapped__(json.dumps(spec))
    return _examined(json.dumps(spec))


@lru_cache(4)
def _examined(spec: str) -> tuple[Problem, list[str], Callable[[], Survey]]:
    problem = build_problem(json.loads(spec))
    obstacles(problem)  # the checks take for granted that some method can
    return problem, check(problem), cache(lambda: survey(problem))


def check(problem: Problem) -> list[str]:
    """Raises InputError for a mistake, and gives the warnings."""
    warnings = check_problem(problem)
    for name, expression in problem.quantities.items():
        from khcli.quantities.divergence import require_convergence

        with located(f"{problem.file}: quantities.{name}"):
            require_convergence(problem, expression)
    return warnings
