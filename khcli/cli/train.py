"""One run."""

import os
from pathlib import Path
from typing import Any

from khcli.cli.display import complain, say, say_resume_hint, show
from khcli.cli.progress import Display
from khcli.cli.startup import loading_libraries
from khcli.config.compose import compose
from khcli.config.ranks import is_distributed
from khcli.errors import InputError
from khcli.reports.summary import summarise
from khcli.runs.folder import output_folder
from khcli.sweeps.manifest import holds_sweep


def main(arguments: list[str]) -> int:
    config = compose(arguments)
    if config.jobs != 1:
        raise InputError("jobs is for sweeps; one run takes threads=N, or torchrun")
    folder = output_folder(config.out, config.problem["name"])
    if holds_sweep(folder):
        raise InputError(f"{folder} holds a sweep; choose another out")
    if config.out is None and is_distributed():
        folder = _folder_of_rank_zero(folder)

    with loading_libraries():
        from khcli.reports.run import write_run_report
        from khcli.runs.run import run

    with Display() as display:
        result = run(config, folder, write_run_report, display)
    return conclude(result, folder)


def _folder_of_rank_zero(folder: Path) -> Path:
    """The folder that rank 0 chose: a new name holds the time, on which the ranks differ."""
    from torch.distributed import rendezvous

    store, rank, _ = next(rendezvous("env://"))
    key = f"khorder/folder/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    if rank == 0:
        store.set(key, str(folder))
    return Path(store.get(key).decode())


def conclude(result: dict[str, Any], folder: Path) -> int:
    """Prints how a run ended, and returns the exit status."""
    if result["status"] == "interrupted":
        say_resume_hint(f"Interrupted at step {result['steps']}.", folder)
        return 128 + int(result["signal"])
    show(summarise(result, short=True))
    say(f"\nRun folder: {folder}")
    if result["status"] == "finished":
        return 0
    complain(f"{result['status']}: {result['message']}")
    return 1
