"""Makes a sweep's folder ready for its jobs."""

from pathlib import Path

from khcli.errors import InputError, Intractable
from khcli.runs.folder import holds_run, remove_run
from khcli.sweeps.manifest import REPRODUCTION, Sweep, read_sweeps
from khcli.sweeps.state import mark, unfinished


def lay_out(sweeps: list[Sweep], intractable: dict[Path, Intractable], overwrite: bool) -> None:
    """Writes each sweep.json, and the results of the jobs that will never train."""
    for sweep in sweeps:
        if overwrite:
            _clear(sweep)
        sweep.save()
    configs = unfinished(sweeps)
    for folder in intractable.keys() & configs.keys():
        mark(folder, configs[folder], intractable[folder])


def refuse_used(sweep: Sweep, overwrite: bool) -> None:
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
            remove_run(folder)
    for pattern in ("error_vs_*", "convergence", "spectrum", "pointwise_error", "rates"):
        for figure in sweep.path.glob(f"{pattern}.png") if earlier else ():
            figure.unlink()
