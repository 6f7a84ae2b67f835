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

from khcli.folder import FORMAT, RESULT, write_atomic
from khcli.training import evaluation
from khcli.training.evaluation import Assessment
from khcli.training.loop import Trainer
from khcli.training.plan import SHAPE, Plan


def shape(plan: Plan) -> dict[str, Any]:
    return {key: getattr(plan.blueprint, key) for key in SHAPE}


def summary(config: dict[str, Any], trainer: Trainer) -> list[tuple[str, str]]:
    plan, problem, network = trainer.plan, trainer.problem, trainer.solution.network
    b = plan.blueprint
    order = f"p={b.p}{' (auto)' if b.p != config['p'] and b.p != problem.settings.get('p') else ''}"
    parts = [config["model"]["name"], *([order] if network.has_order else []), network.describe()]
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
        ("recipe", f"{config['recipe']}: {'; then '.join(stages)}"),
        ("machine", f"{network.like.device}, {plan.dtype}, threads={torch.get_num_threads()}"),
    ]
    if plan.weights == "scaled":
        offset, scale = plan.survey.offset, plan.survey.scale
        rounded = round(offset, 1 - math.floor(math.log10(scale))) + 0.0
        lines.insert(2, ("scale", f"u ≈ {rounded:.12g} ± {scale:.2g}, judging by the data"))
    return lines


def write_result(
    folder: Path,
    config: dict[str, Any],
    trainer: Trainer,
    status: str,
    assessment: Assessment | None = None,
    **more: Any,
) -> dict[str, Any]:
    plan, progress, network = trainer.plan, trainer.progress, trainer.solution.network
    measured: dict[str, Any] = {field.name: None for field in fields(Assessment)}
    measured |= asdict(assessment) if assessment else {"residuals": {}, "warnings": []}
    errors = [row["rel_l2"] for row in progress.history] + [measured["rel_l2"]]
    result = {
        "format": FORMAT,
        "status": status,
        "model": config["model"]["name"],
        "problem": trainer.problem.name,
        "recipe": config["recipe"],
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


def write_history(folder: Path, trainer: Trainer) -> None:
    losses = [f"loss/{term.name}" for term in trainer.problem.terms]
    columns = ["step", "stage", "seconds", "loss", "rel_l2", "beta", *losses]
    history = pd.DataFrame(trainer.progress.history, columns=columns)
    write_atomic(folder / "history.csv", history.to_csv(index=False))
    if trainer.progress.spectrum:
        spectrum = pd.DataFrame(trainer.progress.spectrum)
        write_atomic(folder / "spectrum.csv", spectrum.to_csv(index=False))


def write_picture(folder: Path, trainer: Trainer) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **evaluation.picture(trainer.problem, trainer.solution))
    write_atomic(folder / "solution.npz", buffer.getvalue())
