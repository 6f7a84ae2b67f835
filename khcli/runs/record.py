"""What a run says of itself: the summary before training, and the files of its folder."""

import copy
import io
import json
import math
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

from khcli.analysis.describe import sought_rows
from khcli.config.schema import AUTO, Config
from khcli.engine.estimate import Estimate
from khcli.engine.plan import SHAPE, Plan
from khcli.engine.solver import Solver
from khcli.jets import Points
from khcli.methods.narrow.plan import NARROW
from khcli.models.jet_ops import kernels
from khcli.problems.points.deviations import deviation_names
from khcli.problems.problem import Problem
from khcli.runs.folder import CONFIG, HISTORY, PICTURE, POINTS, RESULT, SPECTRUM, write_atomic
from khcli.runs.gallery import gallery
from khcli.runs.migrations import FORMAT
from khcli.runs.picture import picture
from khcli.solving.assessment import Assessment
from khcli.solving.choice import why, why_fixed
from khcli.studies.plans import TRAIN_MODES
from khcli.text import counted


def shape(plan: Plan) -> dict[str, Any]:
    """The sizes of the network; None for a model that has no such sizes."""
    return {key: getattr(plan.blueprint, key) or None for key in SHAPE}


def summary(config: Config, solver: Solver) -> list[tuple[str, str]]:
    """Lines of (label, text) that say what is about to run."""
    plan, problem, network = solver.plan, solver.problem, solver.solution.network
    b, model = plan.blueprint, plan.model or config.model.name
    narrow = plan.method == NARROW
    parts = [f"{model}, narrow form" if narrow else model]
    if network.has_order and not narrow:
        automatic = b.p not in (config.p, problem.settings.get("p"))
        parts.append(f"p={b.p}" + " (auto)" * automatic)
    if (
        not b.mesh and not narrow and plan.method != TRAIN_MODES
    ):  # those find their sizes as they go
        parts += [network.describe(), f"{b.size:,} parameters"]
    if b.wedges:
        parts.append(f"singular terms at {counted(len(b.wedges), 'corner')}")
    reason = f" (auto: {why(config, problem, solver.setup.team.size)})"
    lines = [
        ("problem", f"{problem.name}, d={len(problem.member.variables)}"),
        *problem.readings,
        *sought_rows(problem),
        ("model", ", ".join(parts) + reason * (config.model.name == AUTO)),
    ]
    if plan.weights == "scaled":
        sizes = zip(
            problem.fields, np.ravel(plan.survey.offset), np.ravel(plan.survey.scale), strict=True
        )
        lines.append(("scale", ", ".join(_size(*each) for each in sizes) + ", judging by the data"))
    lines.append(("recipe", f"{config.recipe}: {solver.describe_plan()}"))
    if plan.accuracy:
        lines.append(("aim", f"accuracy={plan.accuracy:g}, within budget={plan.budget:g}"))
    else:
        lines.append(("aim", f"no refinement, as {why_fixed(config, problem)}"))
    machine = f"{network.like.device}, {plan.dtype}, threads={torch.get_num_threads()}"
    return [*lines, ("machine", ", ".join(filter(None, [machine, _kernels(solver)])))]


def _size(name: str, offset: float, scale: float) -> str:
    rounded = round(offset, 1 - math.floor(math.log10(scale))) + 0.0
    return f"{name} ≈ {rounded:.12g} ± {scale:.2g}"


def _kernels(solver: Solver) -> str | None:
    """Whether the compiled kernels run, and why not. Other methods have no use for them."""
    like = solver.solution.network.like
    return kernels.describe(like) if solver.plan.method == "network" else None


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
    changing = solver.plan.accuracy or solver.plan.method == NARROW
    sizes = {} if changing else shape(solver.plan)
    resolved = {**config.stored(), **sizes, "problem": spec}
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
    names = [stage.name for stage in plan.stages]  # rounds of refinement repeat them
    result = {
        "format": FORMAT,
        "status": status,
        "model": plan.model or config.model.name,
        "problem": solver.problem.name,
        "recipe": config.recipe,
        **shape(plan),
        "p": plan.blueprint.p if network.has_order else None,
        "seed": plan.seed,
        "params": plan.blueprint.size,
        "steps": progress.step,
        **measured,
        "rel_l2_min": min((e for e in errors if e is not None and math.isfinite(e)), default=None),
        "accuracy": plan.accuracy,
        "train_seconds": progress.seconds,
        "seconds_per_step": progress.seconds / progress.step if progress.step else None,
        "optimizer": "+".join(names if plan.accuracy is None else dict.fromkeys(names)),
        "sampler": plan.sampler.name,
        "points": plan.stages[0].points,
        "boundary_points": plan.stages[0].boundary_points,
        "dtype": str(network.like.dtype).removeprefix("torch."),
        "threads": torch.get_num_threads(),
        "kernels": _kernels(solver),
        "stages": progress.stages,
        "rounds": progress.rounds,
        "message": None,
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


def write_history(folder: Path, solver: Solver) -> None:
    losses = [f"loss/{term.name}" for term in solver.problem.terms]
    columns = ["step", "stage", "seconds", "loss", "rel_l2", "beta", *losses, "error_estimate"]
    history = pd.DataFrame(solver.progress.history, columns=columns)
    write_atomic(folder / HISTORY, history.to_csv(index=False))
    if solver.progress.spectrum:
        spectrum = pd.DataFrame(solver.progress.spectrum)
        write_atomic(folder / SPECTRUM, spectrum.to_csv(index=False))


def write_picture(folder: Path, config: Config, solver: Solver, error: Estimate | None) -> None:
    buffer = io.BytesIO()
    arrays = picture(solver.problem, solver.solution, config.slice, error)
    np.savez_compressed(
        buffer, **arrays, **gallery(solver.problem, solver.solution), **solver.arrays()
    )
    write_atomic(folder / PICTURE, buffer.getvalue())
