"""Runs the paper's tables and draws its figures. Run it again to go on where
it stopped.

  tables=a,b      these tables only ('khorder list tables'); by default all
  recipe=NAME     fast (the default), or paper for the paper's protocol
  cells=N         only N cells of each table, evenly spread
  estimate=true   print the time that it would take, and stop
  out=DIR         by default outputs/reproduce_RECIPE, with any further keys
  jobs=N, hydra/launcher=NAME     run several cells at once

Any other key, such as steps=100 or seed=0,1,2, applies to every cell.
"""

import json
import os
from pathlib import Path

from khcli.cli.sweep import check_jobs, finish
from khcli.config import catalog
from khcli.config.compose import build
from khcli.config.options import split
from khcli.config.overrides import choices, parse
from khcli.errors import InputError
from khcli.runs.folder import holds_run, locked, slug, write_atomic
from khcli.sweeps.folder import lay_out
from khcli.sweeps.launch import Launcher, split_launcher
from khcli.sweeps.manifest import FORMAT, REPRODUCTION, SWEEP, read_sweeps
from khcli.sweeps.reproduction import plan, share


def main(arguments: list[str]) -> int:
    launcher_words, words = split_launcher(arguments)
    given = {split(word)[0]: word for word in words}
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
