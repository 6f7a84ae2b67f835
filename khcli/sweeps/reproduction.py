"""The paper's tables as sweeps, which share their equal cells and go on where they stopped."""

import csv
import json
import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import yaml

from khcli.config import catalog
from khcli.config.options import split
from khcli.config.overrides import expand
from khcli.config.schema import LATER_KEYS, Config
from khcli.errors import InputError
from khcli.runs.folder import holds_run
from khcli.sweeps.jobs import NO_EFFECT, group_names, make_jobs
from khcli.sweeps.manifest import Layout, Sweep

ADVICE = "finish it with `khorder resume`, choose another out, or replace it with overwrite=true"
PAPER_NOTE = "The paper's figures are those that Zhang et al. print; the others are measured."
KEPT_AS_BEGUN = (*LATER_KEYS, "budget")
"""The keys whose defaults differ between releases. A table keeps the values that it began with."""


def plan(name: str, root: Path, recipe: str, extra: list[str], cells: int | None = None) -> Sweep:
    """The sweep that conf/table/<name>.yaml describes."""
    table = yaml.safe_load(catalog.find("table", name).read_text(encoding="utf-8"))
    grids = [grid.split() for grid in table.pop("grids")]
    fixed = {split(word)[0] for grid in grids for word in grid}
    if clash := [word for word in extra if split(word)[0] in fixed]:
        raise InputError(f"{clash[0]}: table {name} sets that key; use 'khorder sweep' instead")
    common = [f"recipe={recipe}", *table.pop("recipes", {}).get(recipe, []), *extra]
    cases = [(index, case) for index, grid in enumerate(grids) for case in expand(grid)[1]]
    swept, variants = expand(common)
    values = [{key: value for key, value, _ in case} for _, case in cases]
    keys = dict.fromkeys(key for case in values for key in case)
    varied = [key for key in keys if len({case.get(key) for case in values}) > 1]
    varied.sort(key=lambda key: {"problem": 0, "model": 1, "activation": 1, "p": 2}.get(key, 3))
    if cells and cells < len(cases):
        cases = [cases[-1 - k * (len(cases) - 1) // max(1, cells - 1)] for k in range(cells)][::-1]
    jobs = make_jobs(varied + swept, (v + case for _, case in cases for v in variants))
    for position, job in enumerate(jobs):
        job.grid = cases[position // len(variants)][0]
        job.paper = paper_cell(name, job.config)
    layout = Layout(**table)
    if any(job.paper for job in jobs):
        layout.notes.append(PAPER_NOTE)
    return Sweep(root / name, f"{name}, {' '.join(common)}", varied + swept, jobs, layout=layout)


@cache
def paper_rows() -> list[dict[str, str]]:
    lines = (catalog.CONF / "table" / "paper.csv").read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def paper_cell(table: str, config: Config) -> dict[str, float | None]:
    """What the paper prints for a config. A blank key in paper.csv matches any value."""
    ours = {**vars(config), **config.model.options, **group_names(config), "table": table}
    for row in paper_rows():
        keys = (key for key, text in row.items() if text and not key.startswith("paper_"))
        if all(row[key] == str(ours.get(key)) for key in keys):
            figures = (key for key in row if key.startswith("paper_"))
            return {key: float(row[key]) if row[key] else None for key in figures}
    return {}


def share(sweeps: list[Sweep], earlier: list[Sweep], overwrite: bool) -> None:
    """Points equal cells at one folder, and refuses a folder that was made with other keys."""
    replaced = {sweep.path for sweep in sweeps} if overwrite else set()
    kept = [sweep for sweep in earlier if sweep.path not in replaced]
    made = {sweep.folder(job): job for sweep in earlier for job in sweep.jobs}
    homes = {_identity(job.config): sweep.folder(job) for sweep in kept for job in sweep.jobs}
    begun = {sweep.path: sweep for sweep in kept}
    for sweep in sweeps:
        first = begun.get(sweep.path, sweep)
        if first.title != sweep.title:
            raise InputError(f"{sweep.path} holds '{first.title}'; {ADVICE}")
        began = vars(first.jobs[0].config)
        unchanged = {key: began[key] for key in KEPT_AS_BEGUN if key not in sweep.keys}
        for job in sweep.jobs:
            job.config = replace(job.config, **unchanged)
            folder = sweep.folder(job)
            if folder in made and not overwrite and holds_run(folder):
                now = job.config.values()
                for key, before in made[folder].config.values().items():
                    if key not in NO_EFFECT and before != now[key]:
                        raise InputError(f"{folder} was run with another {key}; {ADVICE}")
                homes[_identity(job.config)] = folder
            job.folder = os.path.relpath(
                homes.setdefault(_identity(job.config), folder), sweep.path
            )


def _identity(config: Config) -> str:
    return json.dumps({**config.values(), **dict.fromkeys(NO_EFFECT)}, sort_keys=True)
