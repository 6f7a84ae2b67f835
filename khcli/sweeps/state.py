"""How far each job has come, as its result.json says."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from khcli.config.schema import Config
from khcli.errors import InputError, Intractable
from khcli.runs.folder import RESULT, locked, read_result, write_atomic
from khcli.runs.migrations import FORMAT
from khcli.sweeps.jobs import group_names
from khcli.sweeps.manifest import Sweep

SETTLED = ("finished", "diverged", "intractable")  # running these again would change nothing


def status(folder: Path) -> str:
    try:
        return str((read_result(folder) or {"status": "pending"})["status"])
    except InputError:
        return "failed"


def mark(folder: Path, config: Config, error: BaseException | str) -> None:
    """Writes the result.json of a job that could not write its own."""
    result: dict[str, Any] = {"format": FORMAT, **group_names(config)}
    result |= {"p": config.p, "seed": config.seed}
    result |= dict.fromkeys(("params", "steps", "rel_l2", "rel_l2_min"))
    result |= dict.fromkeys(("train_seconds", "seconds_per_step"))
    with locked(folder):
        with suppress(InputError):
            result |= read_result(folder) or {}
        result |= {"status": "failed", "message": str(error)}
        if isinstance(error, Intractable):
            result |= {"status": "intractable", "params": error.params}
        write_atomic(folder / RESULT, json.dumps(result, indent=2))


def unfinished(sweeps: list[Sweep]) -> dict[Path, Config]:
    """Folder -> config. A cell that several tables share is there once."""
    jobs = {sweep.folder(job): job.config for sweep in sweeps for job in sweep.jobs}
    return {folder: config for folder, config in jobs.items() if status(folder) not in SETTLED}


def fail(folder: Path, config: Config, error: BaseException | str) -> None:
    """Marks a job as failed; if even that cannot be written, says why on standard error."""
    try:
        mark(folder, config, error)
    except (InputError, OSError):
        print(f"khorder: {folder}: {error}", file=sys.stderr)
