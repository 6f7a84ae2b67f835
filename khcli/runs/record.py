"""What a run says of itself: the summary before training, and the files of its folder."""

import copy
import io
import json
import math
import platform
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from khcli.analysis.describe import sought_rows
from khcli.config.schema import AUTO, Config
from khcli.engine.estimate import DOUBTFUL, Estimate
from khcli.engine.method import network_key
from khcli.engine.solver import Solver
from khcli.jets import Points
from khcli.models.network import Network
from khcli.problems.points.deviations import deviation_names
from khcli.problems.problem import Problem
from khcli.runs.folder import (
    CONFIG,
    CURVES,
    HISTORY,
    PICTURE,
    POINTS,
    RESULT,
    SPECTRUM,
    write_atomic,
)
from khcli.runs.gallery import gallery
from khcli.runs.history import write_rows
from khcli.runs.migrations import FORMAT
from khcli.runs.picture import picture
from khcli.solving.assessment import Assessment


def shape(network: Network) -> dict[str, Any]:
    """A model that is no trained network has its highest degree for p, and widths of 0."""
    b = network.blueprint
    widths = {key: getattr(b, key) for key in ("hd", "hw", "gd", "gw", "inner_outputs")}
    return {"p": network.highest_degree, **widths, "activation": b.activation or "none"}


def summary(config: Config, solver: Solver) -> list[tuple[str, str]]:
    """Lines of (label, text) that say what is about to run."""
    plan, problem, like = solver.plan, solver.problem, solver.solution.network.like
    (label, model), *more = solver.describe_model(config)
    reason = f" (auto: {plan.reason})" if config.model.name == AUTO and plan.reason else ""
    machine = [str(like.device), _dtype(solver), f"threads={torch.get_num_threads()}"]
    return [
        ("problem", f"{problem.name}, d={len(problem.member.variables)}"),
        *problem.readings,
        *sought_rows(problem),
        (label, model + reason),
        *more,
        ("recipe", f"{config.recipe}: {solver.describe_plan()}"),
        ("aim", _aim(config, solver)),
        ("machine", ", ".join(filter(None, [*machine, solver.facts()["kernels"]]))),
    ]


def _aim(config: Config, solver: Solver) -> str:
    plan, problem = solver.plan, solver.problem
    if plan.accuracy:
        limit = f"minutes={plan.minutes:g}" if plan.minutes else f"budget={plan.budget:g}"
        return f"accuracy={plan.accuracy:g}, within {limit}"
    if key := network_key(config, problem):
        return f"no refinement, as {key} fixes the plan"
    cause = "accuracy=null" if problem.equations else "measured data alone have no error estimate"
    return f"no refinement, as {cause}"


def _dtype(solver: Solver) -> str:
    return str(solver.solution.network.like.dtype).removeprefix("torch.")


def store_problem(folder: Path, problem: Problem) -> dict[str, Any]:
    """Copies the problem's points into the folder, and gives its spec relative to that."""
    spec = copy.deepcopy(problem.spec)

    def store(name: str, points: Points) -> str:
        content = io.BytesIO()
        assert points.values is not None
        np.save(content, torch.column_stack([points.x, points.values]).numpy())
        write_atomic(folder / name, content.getvalue())
        return name

    for key, name in POINTS.items():
        if (points := getattr(problem, key)) is not None:
            spec[key] = store(name, points)
    if (
        problem.data is not None
        and problem.data.values is not None
        and problem.deviations is not None
    ):
        values = torch.column_stack([problem.data.values, problem.deviations])
        names = [
            *problem.variables,
            *problem.fields,
            *deviation_names(problem.fields)[: len(problem.fields)],
        ]
        columns = {name: k for k, name in enumerate(names, 1)}
        spec["data"] = {
            "file": store(POINTS["data"], Points(problem.data.x, values=values)),
            "columns": columns,
        }
    for number, (key, points) in enumerate(problem.tables.items(), 1):
        kept = {name: entry for name, entry in spec["define"][key].items() if name == "variables"}
        spec["define"][key] = {"file": store(f"problem_table{number}.npy", points), **kept}
    return spec


def write_config(folder: Path, config: Config, solver: Solver) -> None:
    """With the whole problem, so that the folder stands alone."""
    spec = store_problem(folder, solver.problem)
    resolved = {**config.stored(), **solver.resolved_keys(), "problem": spec}
    write_atomic(folder / CONFIG, yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True))


def write_result(
    folder: Path,
    config: Config,
    solver: Solver,
    status: str,
    assessment: Assessment | None = None,
    **more: Any,
) -> dict[str, Any]:
    plan, progress, network = solver.plan, solver.progress, solver.solution.network
    measured = asdict(assessment or Assessment())
    errors = [row["rel_l2"] for row in progress.history] + [measured["rel_l2"]]
    ending, seconds = solver.ending, progress.seconds + sum(t["seconds"] for t in progress.tried)
    result = {
        "format": FORMAT,
        "status": status,
        "model": plan.model or config.model.name,
        "method": plan.method,
        "problem": solver.problem.name,
        "recipe": config.recipe,
        **shape(network),
        "seed": plan.seed,
        "params": network.blueprint.size,
        "steps": progress.step,
        **measured,
        "rel_l2_min": min((e for e in errors if e is not None and math.isfinite(e)), default=None),
        "accuracy": plan.accuracy,
        "train_seconds": seconds,
        "seconds_per_step": progress.seconds / progress.step if progress.step else None,
        **solver.facts(),
        "dtype": _dtype(solver),
        "threads": torch.get_num_threads(),
        "stages": progress.stages,
        "rounds": progress.rounds,
        "stop": ending and ending.stop.name.lower(),
        "stopped": ending and str(ending),
        "tried": progress.tried,
        "message": None,
        "quantities": {},
        **more,
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("khorder", "torch", "numpy", "hydra-core")},
        },
    }
    # JSON has no NaN or infinity.
    result = json.loads(json.dumps(result), parse_constant=lambda _: None)
    write_atomic(folder / RESULT, json.dumps(result, indent=2, ensure_ascii=False) + "\n")
    return result


def write_quantities(
    folder: Path, solver: Solver, assessment: Assessment, findings: dict[str, Any]
) -> tuple[dict[str, Any], Assessment]:
    """Writes their curves, if any. Gives their entries, and the assessment with their warnings."""
    from khcli.quantities.report import report
    from khcli.solving.quantities import evaluator_of

    known = {**asdict(assessment), **findings}
    evaluator = evaluator_of(solver.problem, solver.solution, known, solver.twin())
    found = report(evaluator, max(DOUBTFUL, solver.plan.accuracy or 0.0))
    if names := list(found.curves):
        rows = torch.column_stack(list(found.curves.values())).tolist()
        write_rows(folder / CURVES, names, (dict(zip(names, row, strict=True)) for row in rows))
    meets = assessment.meets_accuracy and not found.warnings
    warnings = [*assessment.warnings, *found.warnings]
    return found.entries, replace(assessment, meets_accuracy=meets, warnings=warnings)


def write_history(folder: Path, solver: Solver) -> None:
    losses = [f"loss/{term.name}" for term in solver.problem.terms]
    columns = ["step", "stage", "seconds", "loss", "rel_l2", "beta", *losses, "error_estimate"]
    write_rows(folder / HISTORY, columns, solver.progress.history)
    if spectrum := solver.progress.spectrum:
        write_rows(folder / SPECTRUM, list(spectrum[0]), spectrum)


def write_picture(folder: Path, config: Config, solver: Solver, error: Estimate | None) -> None:
    buffer = io.BytesIO()
    arrays = picture(solver.problem, solver.solution, config.slice, error)
    np.savez_compressed(
        buffer, **arrays, **gallery(solver.problem, solver.solution), **solver.arrays()
    )
    write_atomic(folder / PICTURE, buffer.getvalue())
