"""What a run says of itself: the summary before training, and the files of its folder."""

import io
import json
import math
import platform
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

from khcli.config.schema import Config
from khcli.planning.plan import SHAPE, Plan
from khcli.problems.problem import Problem
from khcli.runs.folder import CONFIG, HISTORY, PICTURE, POINTS, RESULT, SPECTRUM, write_atomic
from khcli.runs.migrations import FORMAT
from khcli.runs.picture import picture
from khcli.solving.evaluation import Assessment
from khcli.solving.solver import Solver


def shape(plan: Plan) -> dict[str, Any]:
    return {key: getattr(plan.blueprint, key) for key in SHAPE}


def summary(config: Config, solver: Solver) -> list[tuple[str, str]]:
    plan, problem, network = solver.plan, solver.problem, solver.solution.network
    b = plan.blueprint
    order = f"p={b.p}{' (auto)' if b.p != config.p and b.p != problem.settings.get('p') else ''}"
    parts = [config.model.name, *([order] if network.has_order else []), network.describe()]
    if b.wedges:
        parts.append(f"singular terms at {len(b.wedges)} corner{'s' * (len(b.wedges) > 1)}")
    stages = [
        f"{stage.name}, {stage.steps:,} steps of {stage.points:,}"
        + ("" if problem.fitting else f" + {stage.boundary_points:,}")
        + " points"
        for stage in plan.stages
    ]
    lines = [
        ("problem", f"{problem.name}, d={b.d}"),
        ("model", f"{', '.join(parts)}, {b.size:,} parameters"),
        ("recipe", f"{config.recipe}: {'; then '.join(stages)}"),
        ("machine", f"{network.like.device}, {plan.dtype}, threads={torch.get_num_threads()}"),
    ]
    if plan.weights == "scaled":
        offset, scale = plan.survey.offset, plan.survey.scale
        rounded = round(offset, 1 - math.floor(math.log10(scale))) + 0.0
        lines.insert(2, ("scale", f"u ≈ {rounded:.12g} ± {scale:.2g}, judging by the data"))
    return lines[:1] + problem.readings + lines[1:]


def store_problem(folder: Path, problem: Problem) -> dict[str, Any]:
    """Copies the problem's points into the folder, and gives its spec relative to that."""
    spec = dict(problem.spec)
    for key, name in POINTS.items():
        if (points := getattr(problem, key)) is not None:
            spec[key], content = name, io.BytesIO()
            np.save(content, torch.column_stack([points.x, points.values]).numpy())
            write_atomic(folder / name, content.getvalue())
    return spec


def write_config(folder: Path, config: Config, solver: Solver) -> None:
    """With the whole problem, so that the folder stands alone."""
    spec = store_problem(folder, solver.problem)
    resolved = {**config.stored(), **shape(solver.plan), "problem": spec}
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
    measured: dict[str, Any] = {field.name: None for field in fields(Assessment)}
    measured |= asdict(assessment) if assessment else {"residuals": {}, "warnings": []}
    errors = [row["rel_l2"] for row in progress.history] + [measured["rel_l2"]]
    result = {
        "format": FORMAT,
        "status": status,
        "model": config.model.name,
        "problem": solver.problem.name,
        "recipe": config.recipe,
        **shape(plan),
        "p": plan.blueprint.p if network.has_order else None,
        "seed": plan.seed,
        "params": plan.blueprint.size,
        "steps": progress.step,
        **measured,
        "rel_l2_min": min((e for e in errors if e is not None and math.isfinite(e)), default=None),
        "train_seconds": progress.seconds,
        "seconds_per_step": progress.seconds / progress.step if progress.step else None,
        "optimizer": "+".join(stage.name for stage in plan.stages),
        "sampler": plan.sampler.name,
        "points": plan.stages[0].points,
        "boundary_points": plan.stages[0].boundary_points,
        "dtype": str(network.like.dtype).removeprefix("torch."),
        "threads": torch.get_num_threads(),
        "stages": progress.stages,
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
    columns = ["step", "stage", "seconds", "loss", "rel_l2", "beta", *losses]
    history = pd.DataFrame(solver.progress.history, columns=columns)
    write_atomic(folder / HISTORY, history.to_csv(index=False))
    if solver.progress.spectrum:
        spectrum = pd.DataFrame(solver.progress.spectrum)
        write_atomic(folder / SPECTRUM, spectrum.to_csv(index=False))


def write_picture(folder: Path, config: Config, solver: Solver) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **picture(solver.problem, solver.solution, config.slice))
    write_atomic(folder / PICTURE, buffer.getvalue())
