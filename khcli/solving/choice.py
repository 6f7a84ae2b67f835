"""Which method solves a problem, and whether it may refine what it begins with."""

from collections.abc import Callable
from dataclasses import replace

from khcli import limits
from khcli.analysis.posedness.whole_space import MANY_VARIABLES, is_wide
from khcli.analysis.survey import Survey
from khcli.config.schema import AUTO, COUNTS, KHORDER, SPECTRAL, Config, Sampler, changed
from khcli.engine.plan import Plan, Stage, self_sizing_plan, unsized
from khcli.errors import InputError
from khcli.methods.narrow.plan import narrow_plan
from khcli.methods.network.planning.planner import Planner
from khcli.models.piecewise import Cell
from khcli.models.spectral import mesh_entry
from khcli.problems.problem import Problem
from khcli.studies.plans import kind_of, repeated_plan, typical_survey

MOST_SPECTRAL_VARIABLES = limits.MESH_VARIABLES
BUDGET, REFINING_BUDGET = 100.0, 240.0  # by default, in seconds of a two-core laptop
LEAST_SQUARES = "least_squares"
COARSE = 1e-3  # what accuracy=null stands for, where there is no first plan to keep


def choose_plan(
    config: Config, problem: Problem, surveyed: Callable[[], Survey], processes: int
) -> Plan:
    """`surveyed` is called only if the plan needs it: in very many variables it is slow."""
    if kind := kind_of(problem):
        return _repeated(config, problem, kind, processes)
    if is_narrow(config, problem, processes):
        return narrow_plan(config, problem, config.budget or REFINING_BUDGET)
    survey = surveyed()
    named, model = _named(config, problem), config.model
    obstacle = spectral_obstacle(problem) or _unfit_machine(config, processes)
    if model.name == SPECTRAL.name and (obstacle or named):
        reason = obstacle or f"it sizes itself and takes no training steps, so leave {named} out"
        raise InputError(f"model=spectral cannot run: {reason}")
    if model.name == AUTO:
        model = KHORDER if obstacle or named else SPECTRAL
    refines = not named and bool(problem.equations) and config.accuracy is not None
    config = replace(
        config,
        model=model,
        accuracy=config.accuracy if refines else None,
        budget=config.budget or (REFINING_BUDGET if refines else BUDGET),
    )
    plan = _spectral(config, problem, survey) if model.name == SPECTRAL.name else None
    plan = plan or Planner(config, problem, survey).plan()
    budget = 60 * config.minutes if config.minutes else config.budget
    return replace(plan, model=model.name, accuracy=config.accuracy, budget=budget or 0.0)


def _repeated(config: Config, problem: Problem, kind: str, processes: int) -> Plan:
    named = _named(config, problem)
    if config.model.name not in (AUTO, SPECTRAL.name):
        named = f"model={config.model.name}"
    if named:
        raise InputError(f"{kind} is solved without training a network, so leave {named} out")
    if unfit := _unfit_machine(config, processes):
        raise InputError(f"{kind} has a solver of its own, and {unfit}")
    budget = 60 * config.minutes if config.minutes else config.budget or REFINING_BUDGET
    plan = _spectral(config, problem.member, typical_survey(problem))
    plan = replace(plan, model=SPECTRAL.name, accuracy=config.accuracy or COARSE, budget=budget)
    return repeated_plan(problem, plan)


def is_narrow(config: Config, problem: Problem, processes: int) -> bool:
    """Whether khorder's narrow form solves it: if nothing else can, or if nothing else is named."""
    if not is_wide(problem):
        return False
    unfit = _unfit_machine(config, processes)
    if problem.domain.unbounded or len(problem.domain.spatial) > limits.NETWORK_DIMENSION:
        if unfit:
            raise InputError(f"this problem needs khorder's narrow form, and {unfit}")
        return True
    return config.model.name == AUTO and not unfit and not _named(config, problem)


def why(config: Config, problem: Problem, processes: int) -> str:
    """The reason for what `model=auto` chose."""
    if kind := kind_of(problem):
        return f"for {kind}"
    if is_narrow(config, problem, processes):
        many = f"there are more than {MANY_VARIABLES} variables"
        return "a range is infinite" if problem.domain.unbounded else many
    if obstacle := spectral_obstacle(problem) or _unfit_machine(config, processes):
        return f"not spectral, as {obstacle}"
    if named := _named(config, problem):
        return f"not spectral, as {named} asks for a network"
    return f"the more accurate in up to {MOST_SPECTRAL_VARIABLES} variables"


def why_fixed(config: Config, problem: Problem) -> str:
    """Why a run does not refine, whatever its accuracy."""
    if named := _named(config, problem):
        return f"{named} fixes the plan"
    return "accuracy=null" if problem.equations else "measured data alone have no error estimate"


def spectral_obstacle(problem: Problem) -> str | None:
    """Why the spectral method cannot take this problem, if it cannot."""
    if problem.domain.unbounded:
        return "a range is infinite"
    if len(problem.variables) > MOST_SPECTRAL_VARIABLES:
        return f"there are more than {MOST_SPECTRAL_VARIABLES} variables"
    if problem.data is not None:
        return "it would fit the noise in `data`"
    return None


def _unfit_machine(config: Config, processes: int) -> str | None:
    if processes > 1:
        return "it runs in one process"
    return None if config.device in (AUTO, "cpu") else "it runs on the CPU"


def _named(config: Config, problem: Problem) -> str | None:
    """The first thing that the user has fixed about a network or its training, if any."""
    if config.recipe == "paper":
        return "recipe=paper"
    for key in (*COUNTS, "activation"):
        value = getattr(config, key)
        if value is None and problem.settings.get(key, AUTO) != AUTO:
            return f"the problem's setting of {key}"
        if value not in (None, AUTO):
            return f"{key}={value}"
    keys = "optimizer", "sampler", "then", "steps", "weights", "beta", "tanh_gain", "input_std"
    return next((f"the key {key}" for key in changed(config, keys)), None)


def _spectral(config: Config, problem: Problem, survey: Survey) -> Plan:
    """Its solver makes the meshes. Until the first is solved, the solution is zero on one cell."""
    d = len(problem.variables)
    mesh = mesh_entry([Cell((-1.0,) * d, (1.0,) * d, (1,) * d)], [])
    blueprint = replace(unsized(SPECTRAL.network, problem), mesh=mesh)
    stage = Stage({"name": LEAST_SQUARES}, 0, 0, 0, 0.0)
    return self_sizing_plan(config, SPECTRAL.name, blueprint, survey, Sampler("gauss"), stage)
