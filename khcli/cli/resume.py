"""Finishes an interrupted run, sweep or reproduction.

A run keeps its number of threads, and so ends as if it had never stopped. Add
threads=N to change that.

A sweep runs only its unfinished jobs, with the launcher that it began with. To
change that, add jobs=N or hydra/launcher=NAME.
"""

from khcli.cli.progress import Display
from khcli.cli.startup import loading_libraries
from khcli.cli.sweep import finish
from khcli.cli.train import conclude
from khcli.config.compose import compose
from khcli.config.options import folders_and_words
from khcli.errors import InputError
from khcli.runs.folder import holds_run, locked
from khcli.sweeps.launch import Launcher, split_launcher
from khcli.sweeps.manifest import read_sweeps


def main(arguments: list[str]) -> int:
    launcher, words = split_launcher(arguments)
    folders, others = folders_and_words(words)
    if len(folders) != 1 or any(not word.startswith("threads=") for word in others):
        raise InputError(
            "resume takes one folder; for a run threads=N, and for a sweep jobs=N or a launcher"
        )
    folder, threads = folders[0], compose(others).threads if others else None
    if sweeps := read_sweeps(folder):
        if others:
            raise InputError(f"{others[0]} is for one run; a sweep takes jobs=N")
        chosen = Launcher(launcher or sweeps[0].launcher)
        with locked(folder):
            return finish(folder, sweeps, chosen)
    if not holds_run(folder):
        raise InputError(f"{folder} holds no run, sweep or reproduction")
    if launcher:
        raise InputError(f"{launcher[0]} is for sweeps, and {folder} holds one run")

    with loading_libraries():
        from khcli.reports.run import write_run_report
        from khcli.runs.run import resume

    with Display() as display:
        result = resume(folder, write_run_report, display, threads)
    return conclude(result, folder)
