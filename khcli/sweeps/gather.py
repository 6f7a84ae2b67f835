"""Runs that were made apart, seen as one sweep over the keys that tell them apart."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from khcli.config.schema import Config
from khcli.errors import InputError
from khcli.runs.folder import CONFIG, holds_run, read_result
from khcli.sweeps.jobs import NO_EFFECT, flatten, title
from khcli.sweeps.manifest import SWEEP, Job, Sweep, read_sweeps

SIZES = ("p", "hd", "hw", "gd", "gw")
FIRST = ("problem", "recipe", "model", *SIZES, "optimizer", "sampler")
"""Where two keys vary together, as gw = 2 hw does, the table shows the earlier one."""


def gather(folders: list[Path], out: Path) -> Sweep:
    """All runs below the folders, as a sweep whose folder is `out`."""
    configs = {run: config for folder in folders for run, config in _runs(folder)}
    if not configs:
        raise InputError(f"no runs in {', '.join(map(str, folders))}")
    runs = {run: _settings(run, config) for run, config in configs.items()}
    keys: list[str] = []
    cells = 1
    for key in dict.fromkeys([*FIRST, *(key for values in runs.values() for key in values)]):
        split = len({tuple(values.get(k) for k in (*keys, key)) for values in runs.values()})
        # Runs with other seeds could differ in anything, so the seed must not stand for a key.
        if key != "seed" and split > cells:
            keys, cells = [*keys, key], split
    if len({values["seed"] for values in runs.values()}) > 1:
        keys.append("seed")

    def order(run: Path) -> list[tuple[bool, Any]]:
        values = (runs[run].get(key) for key in keys)
        return [(False, v) if isinstance(v, int | float) else (True, str(v)) for v in values]

    jobs = [
        Job(os.path.relpath(run, out), {key: runs[run].get(key) for key in keys}, configs[run])
        for run in sorted(runs, key=order)
    ]
    varied = [key for key in FIRST if len({values.get(key) for values in runs.values()}) > 1]
    return Sweep(out, title(varied, jobs), keys, jobs)


def _runs(folder: Path) -> Iterator[tuple[Path, Config]]:
    for path in sorted(folder.rglob(SWEEP)):
        for sweep in read_sweeps(path.parent):
            # An intractable job has a result, but no config.yaml.
            yield from (
                (sweep.folder(job), job.config)
                for job in sweep.jobs
                if holds_run(sweep.folder(job))
            )
    for path in sorted(folder.rglob(CONFIG)):
        if holds_run(path.parent):
            try:
                config = Config.from_stored(yaml.safe_load(path.read_text(encoding="utf-8")))
            except (yaml.YAMLError, ValueError, KeyError, TypeError):
                raise InputError(f"{path} is damaged") from None
            yield Path(os.path.abspath(path.parent)), config


def _settings(run: Path, config: Config) -> dict[str, Any]:
    """A run's keys, dotted, with the model and sizes that it had in place of null and auto."""
    result = read_result(run) or {}
    actual = {key: result[key] for key in ("model", *SIZES) if key in result}
    values = {**dict(flatten(config.values())), **actual}
    return {key: value for key, value in values.items() if key.split(".")[0] not in NO_EFFECT}
