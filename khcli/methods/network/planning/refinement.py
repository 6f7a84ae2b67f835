"""The rounds of a network that refines: a small first one, and what to change after each.

A plan keeps the stages of all its rounds so far. Its other entries are those of the latest.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch

from khcli.analysis import coupling, symmetry
from khcli.analysis.survey import OSCILLATORY, Survey, rescaled
from khcli.config import schema
from khcli.config.schema import NEWTON
from khcli.methods.network.planning import cost, rules
from khcli.methods.network.planning.initial_layer import initial_layer
from khcli.methods.network.planning.plan import NetworkPlan, Stage, allot
from khcli.models.basis import gll_nodes
from khcli.models.network import Blueprint
from khcli.problems.problem import Problem

TRAINING_SHARE = 0.9  # of the budget; the rest is for estimates

# The first round, above three variables or with several fields.
SMALL = {"hw": 6, "gw": 16}
FEWER_SINES = 0.625  # than a net has that cannot grow
FEWEST_SHARED_OUTPUTS = 4  # inner outputs, if they are summed over coordinates
FIRST_STEPS = {"soap": 1200, NEWTON: 100}
RESIDUALS_PER_PARAMETER, BOUNDARY_SHARE = 3.0, 1 / 3
INITIAL_SHARE = 0.5  # beside periodic faces, which are many and give no values
BOUNDARY_WEIGHT, WALL_FADE = 10.0, 0.15

# A first round that is begun again.
MOST_PROFILES = 8

# Later rounds.
STEPS, FEWEST_STEPS, FEWEST_AFTER_GROWTH = 120, 10, 60  # of Gauss-Newton
LAST_ROUND = 3.5  # a round takes all that is left, if that is under this many times its own work
FAST = 1.35  # with a higher `gain` a round needs more time, and no larger net
LOST = 0.1  # an estimate above which the net has not found the solution's shape
HIGHER, WIDER, MORE_POINTS = 1.3, 1.35, 1.5  # factors on p, on gw, and on the points
UNRESOLVED = 3.0  # the highest degrees' part in u over the error, from which p is too low
OVERFITTED, MOST_RESIDUALS_PER_PARAMETER = 4.0, 6.0
RESCALE = 3.0  # a scale that is off by more is corrected
REWEIGHT, SMALL_MISMATCH, BOUNDARY_WEIGHTS = 3.0, 0.2, (1.0, 100.0)
DAMPING_RESTART = 30  # times the damping that the round before ended with


@dataclass(frozen=True)
class Findings:
    """What a round has shown. Errors are relative to the solution's variation.

    tail:     how much u changes without the inner functions' highest degrees
    mismatch: of the given boundary and initial values
    gain:     the factor by which the residual fell in the last fifth before the cooldown
    gap:      Gauss-Newton's loss on fresh points over that on the points it had fitted
    sizes:    of each field, about its offset
    """

    error: float
    tail: float
    mismatch: float
    gain: float
    gap: float
    damping: float
    sizes: list[float]


def first_round(
    problem: Problem, fixed: Callable[[float], NetworkPlan], budget: float
) -> NetworkPlan:
    """`fixed` gives the plan that would spend some seconds without refining."""
    budget *= TRAINING_SHARE
    plan = fixed(min(budget, rules.USUAL_BUDGET))
    b = plan.blueprint
    starts_small = b.d > rules.LOW_DIMENSION or (b.fields > 1 and b.d > 1)
    if starts_small and b.kind.grows and b.start != "xavier":
        small = _small(problem, plan)
        if small.blueprint.size <= rules.NEWTON_LIMIT:
            share = min(budget / small.seconds, 1.0)
            stages = [replace(s, steps=math.ceil(share * s.steps)) for s in small.stages]
            return replace(small, stages=stages)
    # A first-order stage gains more from one long schedule than from several short ones.
    return plan if plan.stages[-1].name == NEWTON else fixed(budget)


def _small(problem: Problem, plan: NetworkPlan) -> NetworkPlan:
    b, found, first = plan.blueprint, plan.survey, plan.stages[0]
    if found.local and found.oscillatory:
        b = replace(b, gw=math.ceil(FEWER_SINES * b.gw))
        plan = replace(plan, blueprint=b, scaled_damping=True)
        per_parameter = rules.RESIDUALS_PER_PARAMETER
    else:
        shares = b.kind.shares_weights and b.d > rules.LOW_DIMENSION
        groups = symmetry.groups(problem, found) if shares else []
        outputs = max(b.inner_outputs, FEWEST_SHARED_OUTPUTS * bool(groups))
        gw = round(SMALL["gw"] / b.fields ** (1 / 3))  # each field has a net of its own
        b = replace(b, hw=SMALL["hw"], gw=gw, inner_outputs=outputs, groups=groups)
        fade = WALL_FADE * _is_diffusion(problem)
        if fade and b.kind.takes_initial_layer:
            b = replace(b, initial_layer=initial_layer(problem, found))
        if fade and problem.time is not None and found.data_degree <= OSCILLATORY:
            # An evolving diffusion is as smooth as its data, whatever waves its operator allows.
            found = replace(found, degree=min(found.degree, OSCILLATORY))
            b = replace(b, p=min(b.p, OSCILLATORY), profiles=[]) if b.p > 2 * OSCILLATORY else b
        share = INITIAL_SHARE if problem.periodic else 0.0
        plan = replace(plan, blueprint=b, beta=BOUNDARY_WEIGHT, wall_fade=fade, initial_share=share)
        per_parameter = RESIDUALS_PER_PARAMETER / b.fields  # a point has one for each field
        if found.spread < rules.NARROW_SOURCE:  # few uniform points fall where the solution is
            plan = replace(plan, sampler=replace(plan.sampler, follow=rules.FOLLOWING_SHARE))
            per_parameter *= MORE_POINTS
    options = asdict(schema.GaussNewton())
    rows = per_parameter * plan.blueprint.size
    boundary = 0 if problem.fitting else round(BOUNDARY_SHARE * rows)
    inside = round(rows - boundary)  # of each equation, whereas the conditions share their points
    stages = [Stage(options, FIRST_STEPS[NEWTON], inside, boundary * b.fields, 0.0)]
    if found.oscillatory:  # from random weights, Gauss-Newton does not find waves
        stages.insert(0, replace(first, steps=FIRST_STEPS["soap"]))
    return replace(plan, stages=[_costed(problem, plan, stage) for stage in stages])


def _is_diffusion(problem: Problem) -> bool:
    """Whether one field has second derivatives in space, and none in time."""
    orders, time = problem.orders[0], problem.time
    return len(problem.fields) == 1 and max(orders) == 2 and (time is None or orders[time] < 2)


def _costed(problem: Problem, plan: NetworkPlan, stage: Stage) -> Stage:
    counts = allot(problem.terms, stage.points, stage.boundary_points, plan.initial_share)
    seconds = cost.step_seconds(
        stage.name, plan.blueprint, problem.terms, counts, plan.sampler.pool
    )
    return replace(stage, step_seconds=seconds)


def fresh_start(
    problem: Problem, plan: NetworkPlan, measured: Survey | None, left: float
) -> NetworkPlan | None:
    """The first round once more: with the scales that were measured, or else against a collapse.

    None if `left` seconds allow no step.
    """
    new = replace(plan, survey=measured) if measured else _from_conditions(problem, plan)
    more, stages = new.blueprint.size / plan.blueprint.size, []
    for stage in plan.stages:
        if stage.name == NEWTON:
            points, boundary = round(more * stage.points), round(more * stage.boundary_points)
            stage = replace(stage, points=points, boundary_points=boundary)
        stage = _costed(problem, new, stage)
        steps = min(stage.steps, int(left / stage.step_seconds))
        stages += [replace(stage, steps=steps)] * (steps > 0)
        left -= steps * stage.step_seconds
    return replace(new, stages=[plan.stages[0], *stages]) if stages else None


def _from_conditions(problem: Problem, plan: NetworkPlan) -> NetworkPlan:
    """The conditions weigh more, and the inner net starts as the functions in their data.

    A constant is a saddle of the loss: random inner functions have almost no gradient towards a
    product of several waves, however much it weighs.
    """
    b = plan.blueprint
    if b.kind.starts_from_profiles and b.start == "smooth" and not b.waves:
        nodes = torch.from_numpy(gll_nodes(b.p))
        profiles = coupling.condition_profiles(problem, plan.survey.offset, nodes)[:MOST_PROFILES]
        outputs = max(b.inner_outputs, len(profiles) + 1)  # one is left for what the data lack
        wider = replace(b, hw=max(b.hw, outputs), inner_outputs=outputs)
        b = wider if wider.size <= max(rules.NEWTON_LIMIT, b.size) else b
        b = replace(b, profiles=profiles[: b.inner_outputs].tolist())
    return replace(plan, blueprint=b, beta=REWEIGHT * plan.beta, initial_share=INITIAL_SHARE)


def next_round(
    problem: Problem, plan: NetworkPlan, found: Findings, left: float
) -> tuple[NetworkPlan, list[str]] | None:
    """The plan with one more round, and what has changed; None if `left` seconds allow none."""
    if plan.stages[-1].name != NEWTON:
        return None
    for grow in (plan.blueprint.kind.grows, False):
        new, changes = _grown(problem, plan, found) if grow else (plan, [])
        stage = _newton_stage(problem, plan, new, found)
        if left >= (FEWEST_AFTER_GROWTH if changes else FEWEST_STEPS) * stage.step_seconds:
            break
    else:
        return None
    before = plan.stages[-1]
    if stage.points * plan.blueprint.size > 1.1 * before.points * new.blueprint.size:
        changes.append("more points")
    weighs = new.blueprint.d > rules.LOW_DIMENSION and _is_diffusion(problem)
    if weighs and (beta := _boundary_weight(plan.beta, found)) != plan.beta:
        new, changes = replace(new, beta=beta), [*changes, f"beta={beta:.3g}"]
    stages = []
    if found.error > LOST and new.blueprint.d > rules.LOW_DIMENSION:
        stages, changes = [_search_stage(problem, new, left / 4)], [*changes, "soap first"]
        left -= stages[0].steps * stages[0].step_seconds
    affordable = int(left / stage.step_seconds)
    stages.append(replace(stage, steps=affordable if affordable < LAST_ROUND * STEPS else STEPS))
    return replace(new, stages=[*plan.stages, *stages]), changes or ["more steps"]


def _grown(problem: Problem, plan: NetworkPlan, found: Findings) -> tuple[NetworkPlan, list[str]]:
    b, changes = plan.blueprint, []

    def fits(blueprint: Blueprint) -> bool:
        return blueprint.size <= rules.NEWTON_LIMIT and blueprint.p <= rules.HIGHEST_ORDER

    if found.gain < FAST or found.error > LOST:
        higher = replace(b, p=math.ceil(HIGHER * b.p), profiles=[])
        if found.tail > UNRESOLVED * found.error and fits(higher):
            b, changes = higher, [f"p={higher.p}"]
        gw, outputs = math.ceil(WIDER * b.gw), b.inner_outputs + 1
        if fits(wider := replace(b, hw=b.hw + 1, gw=gw, inner_outputs=outputs)):
            b, changes = wider, [*changes, f"gw={gw}"]
    sampler = plan.sampler
    if b.p != plan.blueprint.p:
        sampler = replace(sampler, edges=rules.edges(problem, b.p), pool=rules.pool(problem, b.p))
    plan = replace(plan, blueprint=b, sampler=sampler)
    misjudged = np.abs(np.log(np.divide(found.sizes, plan.survey.scale))).max() > math.log(RESCALE)
    if misjudged and found.error < LOST:
        measured = rescaled(problem, plan.survey, found.sizes)
        plan, changes = replace(plan, survey=measured), [*changes, "new scale"]
    return plan, changes


def _newton_stage(problem: Problem, old: NetworkPlan, new: NetworkPlan, found: Findings) -> Stage:
    """The last stage again, with points in proportion to the parameters, or more if it overfit."""
    last = old.stages[-1]
    more = new.blueprint.size / old.blueprint.size
    per_parameter = (last.points * old.blueprint.fields + last.boundary_points) / old.blueprint.size
    if found.gap > OVERFITTED and per_parameter < MOST_RESIDUALS_PER_PARAMETER:
        more *= MORE_POINTS
    first_damping = schema.GaussNewton.damping
    damping = first_damping if found.error > LOST else DAMPING_RESTART * found.damping
    stage = replace(
        last,
        optimizer={**last.optimizer, "damping": min(damping, first_damping)},
        points=round(more * last.points),
        boundary_points=round(more * last.boundary_points),
    )
    return _costed(problem, new, stage)


def _search_stage(problem: Problem, plan: NetworkPlan, seconds: float) -> Stage:
    """SOAP's noisy steps can leave a valley in which Gauss-Newton stays."""
    options = asdict(schema.Soap(lr=rules.HIGH_RATE))
    points = rules.points(problem, plan.blueprint.p, automatic=True)
    stage = _costed(problem, plan, Stage(options, 0, *points, 0.0))
    steps = min(2 * FIRST_STEPS["soap"], math.ceil(seconds / stage.step_seconds))
    return replace(stage, steps=steps)


def _boundary_weight(beta: float, found: Findings) -> float:
    """In a diffusion, wrong boundary values cause an error of about their own size."""
    least, most = BOUNDARY_WEIGHTS
    if found.mismatch > found.error:
        return min(beta * REWEIGHT, most)
    return (
        max(beta / REWEIGHT, least) if 0 < found.mismatch < SMALL_MISMATCH * found.error else beta
    )
