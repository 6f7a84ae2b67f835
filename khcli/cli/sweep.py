"""A run for each combination of the swept keys, then one table and plots."""

import json
import shutil
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from khcli.cli.display import complain, resume_hint, say, show
from khcli.cli.execute import SETTLED, execute
from khcli.cli.worker import mark, status
from khcli.config.compose import build
from khcli.config.overrides import Setting, expand
from khcli.config.schema import Config
from khcli.errors import InputError, Intractable
from khcli.reports.results import label
from khcli.reports.tables import duration
from khcli.runs.folder import locked, output_folder, slug
from khcli.sweeps.launch import Launcher, split_launcher
from khcli.sweeps.manifest import REPRODUCTION, Job, Sweep, holds_run, read_sweeps

QUICK_CHECKS = 20  # more take long enough to need a word
MACHINE = ("out", "overwrite", "jobs")  # keys that say how to run a sweep, not what to train


def main(arguments: list[str]) -> int:
    launcher_words, words = split_launcher(arguments)
    keys, combinations = expand(words)
    jobs = make_jobs(keys, combinations)
    launcher = Launcher(launcher_words)
    config = Config.from_stored(jobs[0].config)
    folder = output_folder(config.out, "sweep")
    sweep = Sweep(folder, title(keys, jobs), keys, jobs, launcher_words)
    _refuse_used(sweep, config.overwrite)
    intractable = check_jobs([sweep], launcher, anew=True)
    with locked(folder):
        _refuse_used(sweep, config.overwrite)  # another sweep may have come during the checks
        lay_out([sweep], intractable, config.overwrite)
        return finish(folder, [sweep], launcher)


def make_jobs(keys: list[str], combinations: Iterable[list[Setting]]) -> list[Job]:
    """A job for each list of settings, in a folder named after its values of `keys`."""
    if fixed := set(keys) & set(MACHINE):
        raise InputError(f"{fixed.pop()} cannot be swept")
    jobs = []
    for settings in combinations:
        values = {key: scalar(value) for key, value, _ in settings if key in keys}
        jobs.append(Job("", values, build(settings).stored()))
    # A file goes by its problem's name, unless two files have the same.
    names = {
        job.values["problem"]: job.config["problem"]["name"] for job in jobs if "problem" in keys
    }
    taken: Counter[str] = Counter()
    for job in jobs:
        if names and len(set(names.values())) == len(names):
            job.values["problem"] = names[job.values["problem"]]
        parts = (
            slug(value if isinstance(value, str) else f"{key.rpartition('.')[2]}{value}")
            for key, value in job.values.items()
        )
        name = "_".join(parts)[:80].strip("_") or "run"
        taken[name.lower()] += 1
        job.folder = name if taken[name.lower()] == 1 else f"{name}~{taken[name.lower()]}"
    return jobs


def scalar(value: Any) -> Any:
    """A value that can label a row: lists and dicts become text."""
    return json.dumps(value).replace('"', "") if isinstance(value, list | dict) else value


def title(keys: list[str], jobs: list[Job]) -> str:
    """Names whichever of the model, the problem and the recipe all jobs share."""
    config = jobs[0].config
    shared = {group: config[group]["name"] for group in ("model", "problem")}
    shared["recipe"] = config["recipe"]
    fixed = [key for key in shared if key not in keys]
    return label(fixed, [shared[key] for key in fixed]) or "sweep"


def check_jobs(sweeps: list[Sweep], launcher: Launcher, anew: bool) -> dict[Path, Intractable]:
    """Refuses a bad job before any trains, and says how long they will take.

    Returns the jobs that are too large to build. Those that have ended are skipped, unless `anew`.
    """
    from khcli.solving.prepare import estimate_seconds

    verdicts: dict[str, float | Intractable] = {}
    seconds, intractable = [], {}
    jobs = {sweep.folder(job): job for sweep in sweeps for job in sweep.jobs}
    waiting = list(jobs if anew else unfinished(sweeps))
    if len(waiting) > QUICK_CHECKS:
        say(f"Checking {len(waiting)} jobs")
    for folder in waiting:
        job = jobs[folder]
        same = json.dumps({**job.config, "seed": 0})
        if same not in verdicts:
            try:
                verdicts[same] = estimate_seconds(Config.from_stored(job.config))
            except Intractable as error:
                verdicts[same] = error
            except InputError as error:
                where = label([*job.values], [*job.values.values()])
                raise InputError(f"job {where}: {error}" if where else str(error)) from None
        if isinstance(verdict := verdicts[same], Intractable):
            intractable[folder] = verdict
        else:
            seconds.append(verdict)
    counts = {
        "to train": len(seconds),
        "done": len(jobs) - len(seconds) - len(intractable),
        "intractable": len(intractable),
        "shared": sum(len(sweep.jobs) for sweep in sweeps) - len(jobs),
    }
    say("Jobs: " + ", ".join(f"{number} {kind}" for kind, number in counts.items() if number))
    parallel = ", if they ran one by one" * (launcher.name != "basic")
    say(f"Estimated time: {duration(sum(seconds))} of training on a two-core laptop{parallel}")
    return intractable


def lay_out(sweeps: list[Sweep], intractable: dict[Path, Intractable], overwrite: bool) -> None:
    """Writes each sweep.json, and the results of the jobs that will never train."""
    for sweep in sweeps:
        if overwrite:
            _clear(sweep)
        sweep.save()
    configs = unfinished(sweeps)
    for folder in intractable.keys() & configs.keys():
        mark(folder, configs[folder], intractable[folder])


def _refuse_used(sweep: Sweep, overwrite: bool) -> None:
    folder = sweep.path
    if holds_run(folder) or (folder / REPRODUCTION).is_file():
        raise InputError(f"{folder} holds a run or a reproduction; choose another out")
    if not overwrite and (
        read_sweeps(folder) or any(map(holds_run, map(sweep.folder, sweep.jobs)))
    ):
        raise InputError(
            f"{folder} already holds a sweep: choose another out, add overwrite=true, "
            "or finish it with `khorder resume`"
        )


def _clear(sweep: Sweep) -> None:
    """Removes the runs and figures that are in the way of a sweep, and no other file."""
    try:
        earlier = read_sweeps(sweep.path)
    except InputError:
        earlier = []
    for job in (job for each in (sweep, *earlier) for job in each.jobs):
        folder = sweep.folder(job)
        if folder.parent.resolve() == sweep.path.resolve() and holds_run(folder):
            with locked(folder):
                shutil.rmtree(folder)
    for pattern in ("error_vs_*", "convergence", "spectrum", "pointwise_error", "rates"):
        for figure in sweep.path.glob(f"{pattern}.png") if earlier else ():
            figure.unlink()


def unfinished(sweeps: list[Sweep]) -> dict[Path, dict[str, Any]]:
    """Folder -> config. A cell that several tables share is there once."""
    jobs = {sweep.folder(job): job.config for sweep in sweeps for job in sweep.jobs}
    return {folder: config for folder, config in jobs.items() if status(folder) not in SETTLED}


def finish(root: Path, sweeps: list[Sweep], launcher: Launcher) -> int:
    """Trains what is unfinished, writes and prints the tables, and returns the exit status."""
    from khcli.reports.sweep import write_sweep_report

    signal = None
    if jobs := unfinished(sweeps):
        say(f"Training {len(jobs)} job{'s' * (len(jobs) > 1)} in {root}")
        signal = execute(root, jobs, launcher)
    for sweep in sweeps:
        for table in write_sweep_report(sweep, sweep.path, figures=signal is None):
            show(table)
    say(f"\nTables and plots: {root}")
    if signal:
        say(f"Interrupted. {resume_hint(root)}")
        return 128 + signal
    states = Counter(map(status, {sweep.folder(job) for sweep in sweeps for job in sweep.jobs}))
    bad = [
        f"{n} {state}" for state, n in states.items() if state not in ("finished", "intractable")
    ]
    if bad:
        hint = f" {resume_hint(root)}" if unfinished(sweeps) else ""
        complain(f"of {states.total()} jobs, {' and '.join(sorted(bad))}.{hint}")
    return 1 if bad else 0
