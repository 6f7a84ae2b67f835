"""Runs the paper's tables and draws its figures. Run it again to go on where it stopped.

  tables=a,b      these tables only ('khorder list tables' names them); by default all
  recipe=NAME     fast (the default), or paper for the paper's protocol
  cells=N         only N cells of each table, evenly spread
  estimate=true   print the time that it would take, and stop
  out=DIR         by default outputs/reproduce_RECIPE, with any further keys in the name
  jobs=N, hydra/launcher=NAME     run several cells at once

Any other key, such as steps=100 or seed=0,1,2, applies to every cell.
"""

import csv
import json
import os
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from khcli.cli.sweep import MACHINE, check_jobs, finish, lay_out, make_jobs
from khcli.config import catalog
from khcli.config.compose import build
from khcli.config.overrides import choices, expand, parse
from khcli.config.schema import LATER_KEYS
from khcli.errors import InputError
from khcli.runs.folder import locked, slug, write_atomic
from khcli.sweeps.launch import Launcher, split_launcher
from khcli.sweeps.manifest import (
    FORMAT,
    REPRODUCTION,
    SWEEP,
    Job,
    Layout,
    Sweep,
    holds_run,
    read_sweeps,
)

ADVICE = "finish it with `khorder resume`, choose another out, or replace it with overwrite=true"
PAPER_NOTE = "The paper's figures are those that Zhang et al. print; the others are measured."


def main(arguments: list[str]) -> int:
    launcher_words, words = split_launcher(arguments)
    given = {word.partition("=")[0]: word for word in words}
    names = catalog.names("table")
    if "tables" in given:
        names = [str(setting.value) for setting in choices(given.pop("tables"))]
    own = {key: parse([given.pop(key)])[0].value for key in ("cells", "estimate") if key in given}
    if "cells" in own and (type(own["cells"]) is not int or own["cells"] < 1):
        raise InputError(f"cells must be a positive integer, not {own['cells']}")
    if type(own.get("estimate", False)) is not bool:
        raise InputError(f"estimate must be true or false, not {own['estimate']}")
    common = build(parse(given.pop(key) for key in ("recipe", "out", "overwrite") if key in given))
    recipe, extra = common.recipe, sorted(given.values())
    name = slug("_".join(["reproduce", recipe, *extra]).replace("=", ""))
    root = Path(os.path.expanduser(common.out or f"outputs/{name}"))
    sweeps = [plan(name, root, recipe, extra, own.get("cells")) for name in names]
    launcher = Launcher(launcher_words)
    if holds_run(root) or (root / SWEEP).is_file():
        raise InputError(f"{root} holds a run or a sweep; choose another out")
    share(sweeps, read_sweeps(root), common.overwrite)
    intractable = check_jobs(sweeps, launcher, anew=common.overwrite)
    if own.get("estimate"):
        return 0
    with locked(root):
        write_atomic(root / REPRODUCTION, json.dumps({"format": FORMAT}))
        for sweep in sweeps:
            sweep.launcher = launcher_words
        lay_out(sweeps, intractable, common.overwrite)
        return finish(root, sweeps, launcher)


def plan(name: str, root: Path, recipe: str, extra: list[str], cells: int | None = None) -> Sweep:
    """The sweep that conf/table/<name>.yaml describes."""
    table = yaml.safe_load(catalog.find("table", name).read_text(encoding="utf-8"))
    grids = [grid.split() for grid in table.pop("grids")]
    fixed = {word.partition("=")[0] for grid in grids for word in grid}
    if clash := [word for word in extra if word.partition("=")[0] in fixed]:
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


def paper_cell(table: str, config: dict[str, Any]) -> dict[str, float | None]:
    """What the paper prints for a config. A blank key in paper.csv matches any value."""
    ours = {**config, **config["model"]["options"], "table": table}
    ours |= {group: config[group]["name"] for group in ("model", "problem")}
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
    homes = {_identity(job): sweep.folder(job) for sweep in kept for job in sweep.jobs}
    begun = {sweep.path: sweep for sweep in kept}
    for sweep in sweeps:
        first = begun.get(sweep.path, sweep)
        if first.title != sweep.title:
            raise InputError(f"{sweep.path} holds '{first.title}'; {ADVICE}")
        newer = LATER_KEYS.keys() - first.jobs[0].config.keys()  # a table goes on as it began
        for job in sweep.jobs:
            job.config = {key: value for key, value in job.config.items() if key not in newer}
            folder = sweep.folder(job)
            if folder in made and not overwrite and holds_run(folder):
                before = made[folder].config
                # Only the keys that both have: a newer release may have added some.
                for key in before.keys() & job.config.keys() - {*MACHINE, "threads"}:
                    if before[key] != job.config[key]:
                        raise InputError(f"{folder} was run with another {key}; {ADVICE}")
                homes[_identity(job)] = folder
            job.folder = os.path.relpath(homes.setdefault(_identity(job), folder), sweep.path)


def _identity(job: Job) -> str:
    return json.dumps({**job.config, **dict.fromkeys((*MACHINE, "threads"))}, sort_keys=True)
