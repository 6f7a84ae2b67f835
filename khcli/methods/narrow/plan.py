"""The plan for khorder's narrow form: on infinite ranges, and in very many variables."""

from dataclasses import asdict, replace

from khcli.analysis.survey import Survey
from khcli.config.schema import AUTO, COUNTS, KHORDER, NEWTON, Config, Sampler, changed
from khcli.engine.plan import Plan, Stage, self_sizing_plan, unsized
from khcli.errors import InputError
from khcli.models.narrow import Form
from khcli.problems.problem import Problem

NARROW = "narrow"
NETWORK = "khcli.models.narrow.Narrow"
MOST = {"p": 256, "inner_outputs": 16, "gw": 64, "gd": 4, "points": 10**5, "boundary_points": 10**5}
"""The sizes that a user may fix, and how large each may be."""


def narrow_plan(config: Config, problem: Problem, budget: float) -> Plan:
    """Its solver finds the coordinates and the sizes. Until then, the solution is zero."""
    fixed = _fixed_sizes(config, problem)
    blank, options = unsized(NETWORK, problem), asdict(Form(time=problem.time))
    blueprint = replace(blank, p=1, gd=1, gw=1, inner_outputs=1, activation="tanh", options=options)
    sampler = Sampler("paths" if problem.domain.unbounded else "uniform")
    stage = Stage({"name": NEWTON, "fixed": fixed}, config.steps or 0, 0, 0, 0.0)
    return replace(
        self_sizing_plan(config, NARROW, blueprint, Survey.blank(problem), sampler, stage),
        model=KHORDER.name,
        accuracy=config.accuracy,
        budget=60 * config.minutes if config.minutes else budget,
    )


def _fixed_sizes(config: Config, problem: Problem) -> dict[str, int]:
    """Those that the user names. Refuses whatever else is named, and cannot be honoured."""
    cause = "an infinite range" if problem.domain.unbounded else "so many variables"
    start = f"a problem with {cause} is solved by khorder's narrow form"
    if config.model.name not in (AUTO, KHORDER.name):
        raise InputError(f"model={config.model.name} cannot run: {start}; leave model out")
    if config.recipe == "paper":
        raise InputError(f"recipe=paper cannot run: {start}; use fast or precise")
    named = {key: getattr(config, key) or problem.settings.get(key) for key in COUNTS}
    fixed = {key: value for key, value in named.items() if isinstance(value, int)}
    keys = ["sampler", "then", "weights", "beta", "tanh_gain", "input_std", "spectrum"]
    keys += ["optimizer"] * (config.optimizer.name != NEWTON)
    refused = [key for key in fixed if key not in MOST]
    refused += changed(config, keys)
    if (config.activation or problem.settings.get("activation", AUTO)) not in (AUTO, "tanh"):
        refused.append("activation")
    if refused:
        key = refused[0]
        remedy = f"add {key}=auto, or recipe=precise" if key in problem.settings else "leave it out"
        raise InputError(
            f"{start}, which has no use for {key}: {remedy}. It takes steps, {', '.join(MOST)}"
        )
    for key, value in fixed.items():
        if value > MOST[key]:
            raise InputError(f"{start}, which takes {key} up to {MOST[key]:,}, not {value:,}")
    return fixed
