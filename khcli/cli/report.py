"""Writes tables and plots from finished runs, with no training.

One run, sweep or reproduction is reported in its own folder, unless out=DIR is given. Several
folders, or one with runs somewhere below it, make one table over the keys in which they differ.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from khcli.cli.display import say, show
from khcli.cli.sweep import MACHINE, scalar, title
from khcli.config.overrides import parse
from khcli.config.schema import LATER_KEYS
from khcli.errors import InputError
from khcli.reports.summary import summarise
from khcli.runs.folder import CONFIG, output_folder, read_result
from khcli.sweeps.manifest import SWEEP, Job, Sweep, holds_run, holds_sweep, read_sweeps

SIZES = ("p", "hd", "hw", "gd", "gw")
FIRST = ("problem", "recipe", "model", *SIZES, "optimizer", "sampler")
"""Where two keys vary together, as gw = 2 hw does, the table shows the earlier one."""


def main(arguments: list[str]) -> int:
    outs = parse(word for word in arguments if word.startswith("out="))
    folders = [Path(word) for word in arguments if not word.startswith("out=")]
    if not folders:
        raise InputError("report needs a folder: khorder report DIR ... [out=DIR]")
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
    source = folders[0]
    alone = len(folders) == 1 and (holds_run(source) or holds_sweep(source))
    out = (
        source if alone and not outs else output_folder(outs[-1].value if outs else None, "report")
    )
    if (holds_run(out) or holds_sweep(out)) and not (alone and out.samefile(source)):
        raise InputError(
            f"{out} holds a run or sweep, whose report would be lost; choose another out"
        )

    from khcli.reports.run import write_run_report
    from khcli.reports.sweep import write_sweep_report

    if alone and (result := read_result(source)):
        write_run_report(source, _made(out))
        show(summarise(result))
    else:
        for sweep in read_sweeps(source) if alone else [_gather(folders, out)]:
            target = out / sweep.path.relative_to(source) if alone else out
            for table in write_sweep_report(sweep, _made(target)):
                show(table)
    say(f"\nTables and plots: {out}")
    return 0


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return folder


def _gather(folders: list[Path], out: Path) -> Sweep:
    """All runs below the folders, as one sweep over the keys that tell them apart."""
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


def _runs(folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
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
                config = yaml.safe_load(path.read_text(encoding="utf-8"))
            except (yaml.YAMLError, ValueError):
                config = None
            if not isinstance(config, dict) or not config.keys() >= {*FIRST, "seed"}:
                raise InputError(f"{path} is damaged")
            yield Path(os.path.abspath(path.parent)), config


def _settings(run: Path, config: dict[str, Any]) -> dict[str, Any]:
    """A run's keys, dotted, with the sizes that it really had in place of null and auto."""
    result = read_result(run) or {}
    sizes = {key: result[key] for key in SIZES if key in result}
    values = {**LATER_KEYS, **dict(_flatten(config)), **sizes}
    return {key: value for key, value in values.items() if key not in (*MACHINE, "threads")}


def _flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".removesuffix(".name"), scalar(value)
