"""The plans of inverse problems, families and eigenvalue problems. Their solvers do the rest."""

from dataclasses import replace

from khcli import limits
from khcli.analysis.eigenproblem import read_pencil
from khcli.analysis.mode_window import find_well
from khcli.analysis.operator_products import obstacle
from khcli.analysis.posedness.family import telling_members
from khcli.analysis.posedness.inverse import at_first_guesses
from khcli.analysis.survey import Survey, survey
from khcli.engine.plan import Plan
from khcli.models.network import Blueprint
from khcli.problems.problem import Problem

INVERSE, FAMILY, MESH_MODES, TRAIN_MODES = "inverse", "family", "mesh_modes", "train_modes"
TENSOR_TRAIN = "tensor_train"


def kind_of(problem: Problem) -> str | None:
    """In words, if it is one of these."""
    kinds = {
        "an inverse problem": problem.is_inverse,
        "a family": problem.parameters,
        "an eigenvalue problem": problem.eigenvalue,
    }
    return next((words for words, applies in kinds.items() if applies), None)


def typical_survey(problem: Problem) -> Survey:
    """Of one solve among the many. Modes have no data, and so no size that a survey could find."""
    if problem.eigenvalue:
        return replace(Survey.blank(problem), rank=1, local=True)
    one = (
        problem.member.at(telling_members(problem)[0])
        if problem.parameters
        else at_first_guesses(problem)
    )
    return replace(survey(one), driven=True)


def repeated_plan(problem: Problem, spectral: Plan) -> Plan:
    """From the spectral plan of the problem's `member`."""
    blueprint, domain = spectral.blueprint, problem.domain
    if problem.is_inverse:
        return replace(spectral, method=INVERSE, stages=_named(spectral, "gauss_newton"))
    if problem.parameters:
        options = {"terms": 1, "rank": 1, "highest": [0] * len(problem.parameters)}
        blueprint = _model(blueprint, "family.Family", domain.ends.tolist(), options)
        return replace(spectral, method=FAMILY, blueprint=blueprint)
    pencil, d = read_pencil(problem), len(problem.variables)
    ends = find_well(problem, pencil).window.tolist()
    options = {"modes": problem.modes, "open": domain.ends.isinf().any(0).nonzero()[:, 0].tolist()}
    plan = replace(spectral, stages=_named(spectral, "eigenvalues"))
    # A mesh in three variables is dear, and most of all across the tails on an infinite range.
    if d > limits.MESH_VARIABLES or (d == 3 and domain.unbounded and not obstacle(problem, pencil)):
        options |= {"cores": [[1, 1, 1, 1]] * d, "degree": 1}
        blueprint = _model(replace(blueprint, mesh={}), "modes.TrainModes", ends, options)
        return replace(plan, method=TRAIN_MODES, model=TENSOR_TRAIN, blueprint=blueprint)
    return replace(
        plan, method=MESH_MODES, blueprint=_model(blueprint, "modes.MeshModes", ends, options)
    )


def _named(plan: Plan, optimizer: str) -> list:
    return [replace(plan.stages[0], optimizer={"name": optimizer})]


def _model(blueprint: Blueprint, name: str, ends: list[list[float]], options: dict) -> Blueprint:
    lower, upper = map(tuple, ends)
    return replace(
        blueprint, network=f"khcli.models.{name}", lower=lower, upper=upper, options=options
    )
