"""sweep.json: every job of a sweep with its whole config, so that the folder stands alone."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from khcli.config.schema import Config
from khcli.errors import InputError
from khcli.runs.folder import write_atomic

FORMAT = 2  # format 1 lacks the keys that were typed
SWEEP = "sweep.json"
REPRODUCTION = "reproduction.json"


@dataclass
class Job:
    folder: str  # relative to the sweep's; a cell that two tables share lies in the other table
    values: dict[str, Any]  # of the swept keys
    config: Config
    paper: dict[str, float | None] = field(default_factory=dict)
    grid: int = 0  # which of its table's grids it comes from


@dataclass
class Layout:
    """What a file in conf/table/ says about its tables and figures."""

    column: str | None = None  # the key that runs across the table
    timed: bool = False  # show seconds per step
    shown: dict[str, Any] = field(default_factory=dict)  # the runs that get curves and panels
    rates: list[dict[str, Any]] = field(default_factory=list)  # per grid: key, theorem's slope
    notes: list[str] = field(default_factory=list)


@dataclass
class Sweep:
    path: Path
    title: str
    keys: list[str]
    jobs: list[Job]
    launcher: list[str] = field(default_factory=list)  # the words that chose it
    layout: Layout = field(default_factory=Layout)

    def folder(self, job: Job) -> Path:
        return Path(os.path.abspath(self.path / job.folder))

    def save(self) -> None:
        content = {"format": FORMAT, **asdict(self)}
        del content["path"]
        self.path.mkdir(exist_ok=True)
        write_atomic(self.path / SWEEP, json.dumps(content, indent=1))


def read_sweeps(folder: Path) -> list[Sweep]:
    """The one sweep in a sweep folder, the tables of a reproduction, or else nothing."""
    if os.path.isfile(folder / SWEEP):
        return [_read(folder / SWEEP)]
    if os.path.isfile(folder / REPRODUCTION):
        return [_read(path) for path in sorted(folder.glob(f"*/{SWEEP}"))]
    return []


def holds_sweep(folder: Path) -> bool:
    return os.path.exists(folder / SWEEP) or os.path.exists(folder / REPRODUCTION)


def _read(path: Path) -> Sweep:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if (version := content.pop("format")) <= FORMAT:
            jobs = [
                Job(**{**job, "config": Config.from_stored(job["config"])})
                for job in content.pop("jobs")
            ]
            return Sweep(path.parent, jobs=jobs, layout=Layout(**content.pop("layout")), **content)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged") from None
    raise InputError(f"{path} has format {version}, which needs a newer khorder")
