"""A run for each combination of the swept keys, then one table and plots."""

from collections import Counter
from pathlib import Path

from khcli.cli.display import complain, say, say_resume_hint, show
from khcli.cli.progress import SweepDisplay
from khcli.cli.startup import loading_libraries
from khcli.config.overrides import expand
from khcli.errors import Intractable
from khcli.reports.tables import duration
from khcli.runs.folder import locked, output_folder
from khcli.sweeps.execute import execute
from khcli.sweeps.folder import lay_out, refuse_used
from khcli.sweeps.jobs import make_jobs, title
from khcli.sweeps.launch import Launcher, split_launcher
from khcli.sweeps.manifest import Sweep
from khcli.sweeps.state import status, unfinished

QUICK_CHECKS = 20  # checking more jobs than this takes long enough to be announced


def main(arguments: list[str]) -> int:
    launcher_words, words = split_launcher(arguments)
    keys, combinations = expand(words)
    jobs = make_jobs(keys, combinations)
    launcher = Launcher(launcher_words)
    config = jobs[0].config
    folder = output_folder(config.out, "sweep")
    sweep = Sweep(folder, title(keys, jobs), keys, jobs, launcher_words)
    refuse_used(sweep, config.overwrite)
    intractable = check_jobs([sweep], launcher, anew=True)
    with locked(folder):
        refuse_used(sweep, config.overwrite)  # another sweep may have come during the checks
        lay_out([sweep], intractable, config.overwrite)
        return finish(folder, [sweep], launcher)


def check_jobs(sweeps: list[Sweep], launcher: Launcher, anew: bool) -> dict[Path, Intractable]:
    """Refuses a bad job before any trains, and says how long they will take.

    Returns the jobs that are too large to build. Those that have ended are skipped, unless `anew`.
    """
    with loading_libraries():
        from khcli.sweeps.forecast import forecast

    jobs = {sweep.folder(job): job for sweep in sweeps for job in sweep.jobs}
    waiting = list(jobs if anew else unfinished(sweeps))
    if len(waiting) > QUICK_CHECKS:
        say(f"Checking {len(waiting)} jobs")
    found = forecast({folder: jobs[folder] for folder in waiting})
    counts = {
        "to train": len(found.seconds),
        "done": len(jobs) - len(waiting),
        "intractable": len(found.intractable),
        "shared": sum(len(sweep.jobs) for sweep in sweeps) - len(jobs),
    }
    say("Jobs: " + ", ".join(f"{number} {kind}" for kind, number in counts.items() if number))
    parallel = ", if they ran one by one" * (launcher.name != "basic")
    total = f"{duration(sum(found.seconds))} of training on a two-core laptop{parallel}"
    if found.refining:  # such a job stops at its accuracy, which is seldom late
        total = f"at most {total}. Jobs that refine most often take seconds; see after the first"
    say(f"Estimated time: {total}")
    return found.intractable


def finish(root: Path, sweeps: list[Sweep], launcher: Launcher) -> int:
    """Trains what is unfinished, writes and prints the tables, and returns the exit status."""
    from khcli.reports.sweep import write_sweep_report

    signal = None
    if jobs := unfinished(sweeps):
        say(f"Training {len(jobs)} job{'s' * (len(jobs) > 1)} in {root}")
        with SweepDisplay() as display:
            signal = execute(root, jobs, launcher, display)
    for sweep in sweeps:
        for table in write_sweep_report(sweep, sweep.path, figures=signal is None):
            show(table)
    say(f"\nTables and plots: {root}")
    if signal:
        say_resume_hint("Interrupted.", root)
        return 128 + signal
    states = Counter(map(status, {sweep.folder(job) for sweep in sweeps for job in sweep.jobs}))
    bad = [
        f"{n} {state}" for state, n in states.items() if state not in ("finished", "intractable")
    ]
    if bad:
        complain(f"of {states.total()} jobs, {' and '.join(sorted(bad))}.")
        if unfinished(sweeps):
            say_resume_hint("Some jobs are unfinished.", root)
    return 1 if bad else 0
