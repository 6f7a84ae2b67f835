"""One run in its folder: start it, resume it, load it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from khcli.config.schema import Config
from khcli.engine import machine
from khcli.engine.driver import Driver
from khcli.engine.observer import Observer
from khcli.engine.plan import Plan
from khcli.engine.solver import Setup, Solver
from khcli.engine.stopping import Diverged
from khcli.engine.team import Team
from khcli.errors import InputError
from khcli.problems.problem import Problem
from khcli.runs import checkpoint, record
from khcli.runs.folder import CONFIG, OUTPUTS, RESULT, TABLE, locked, read_result
from khcli.runs.signals import deferred_signals
from khcli.runs.stored import load_problem, read_config
from khcli.solving.assessment import assess, settle_ending
from khcli.solving.evaluation import ErrorMonitor
from khcli.solving.prepare import prepare
from khcli.solving.solve import begin, restore, stored_plan
from khcli.text import counted

Result = dict[str, Any]
Report = Callable[[Path], None]
"""Makes a folder's table and figures. It is called while the run still holds the folder's lock."""


def run(config: Config, folder: Path, report: Report, observer: Observer | None = None) -> Result:
    machine.tune(config.threads)
    problem, plan, warnings = prepare(config)
    setup = _setup(config, problem, plan, observer)
    driver = begin(problem, plan, setup)
    with (
        deferred_signals() as received,
        _held(folder, setup.team, lambda: _start(folder, config, driver)),
    ):
        for warning in warnings:
            setup.observer.note(f"warning: {warning}")
        return _finish(folder, config, driver, received, report)


def resume(
    folder: Path, report: Report, observer: Observer | None = None, threads: int | None = None
) -> Result:
    """On the threads that the run had, unless `threads` is given, which changes its rounding."""
    config, result, team = read_config(folder), read_result(folder), Team.from_environment()
    if result and result["status"] in ("finished", "diverged"):
        if team.leads and not (folder / TABLE).exists():  # it was killed while drawing
            report(folder)
        return result
    state = checkpoint.read(folder)
    plan, problem = stored_plan(state), load_problem(folder)
    machine.tune(threads or state["threads"])
    setup = _setup(config, problem, plan, observer)
    with deferred_signals() as received, _held(folder, team, lambda: None):
        # Another process may have written a later checkpoint before this one had the lock.
        driver = restore(problem, checkpoint.read(folder), setup)
        return _finish(folder, config, driver, received, report)


def _setup(config: Config, problem: Problem, plan: Plan, observer: Observer | None) -> Setup:
    team, device = Team.from_environment(), plan.device(config.device)
    team.join(device)
    observer = observer if observer and team.leads else Observer()
    return Setup(device, team, observer, ErrorMonitor(problem, config.spectrum))


def _start(folder: Path, config: Config, driver: Driver) -> None:
    """Writes config.yaml after the checkpoint: from then on the folder can be resumed."""
    if (folder / RESULT).exists() or (folder / CONFIG).exists():
        if not config.overwrite:
            raise InputError(
                f"{folder} already holds a run: choose another out, add overwrite=true, "
                "or finish it with `khorder resume`"
            )
        for name in OUTPUTS:
            (folder / name).unlink(missing_ok=True)
    checkpoint.save(folder, driver.state())
    record.write_config(folder, config, driver.solver)
    record.write_result(folder, config, driver.solver, "interrupted")


def _finish(
    folder: Path, config: Config, driver: Driver, received: Callable[[], int], report: Report
) -> Result:
    team, observer = driver.solver.setup.team, driver.solver.setup.observer

    def save() -> None:
        failure, state = None, driver.state()
        try:
            if team.leads:
                checkpoint.save(folder, state)
                record.write_history(folder, driver.solver)
        except OSError as error:
            failure = error.errno, error.strerror
        if failure := team.share(failure):
            raise OSError(*failure)

    solver = driver.solver
    steps = {"steps": solver.planned_steps, "step": solver.progress.step}
    observer.start({"summary": record.summary(config, solver), **steps})
    status, more = "finished", dict[str, Any]()
    try:
        try:
            if stopped_by := driver.advance(save, received):
                status, more = "interrupted", {"signal": stopped_by}
            save()
            solver = driver.solver
        except Diverged as error:
            failed = driver.solver
            message = f"diverged at step {failed.progress.step + 1:,}: {error}"
            status = "diverged"
            more = {"message": ". ".join(filter(None, [message, failed.likely_causes]))}
            solver = restore(failed.problem, checkpoint.read(folder), failed.setup).solver
            solver.progress.history = failed.progress.history
            solver.progress.tried, solver.ending = failed.progress.tried, failed.ending
        result = _conclude(folder, config, solver, status, more, report) if team.leads else None
    except OSError as error:
        message = (
            f"cannot write to {folder}: {error.strerror or error}. Its last checkpoint is whole: "
            "make room, then run `khorder resume` on it"
        )
        result = {**(read_result(folder) or {}), "status": "failed", "message": message}
    return team.share(result)


def _conclude(
    folder: Path, config: Config, solver: Solver, status: str, more: dict[str, Any], report: Report
) -> Result:
    record.write_history(folder, solver)
    if status == "interrupted":  # a scheduler gives little time after its signal
        return record.write_result(folder, config, solver, status, **more)
    estimate = solver.estimate()
    assessment = assess(solver, estimate)
    record.write_picture(folder, config, solver, None if isinstance(estimate, str) else estimate)
    more |= solver.findings() if status == "finished" else {}
    if status == "finished" and solver.problem.quantities:
        more["quantities"], assessment = record.write_quantities(folder, solver, assessment, more)
    settle_ending(solver, assessment)
    if rounds := len(solver.progress.rounds):
        solver.setup.observer.note(f"stopped after {counted(rounds, 'round')}: {solver.ending}")
    result = record.write_result(folder, config, solver, status, assessment, **more)
    report(folder)
    return result


@contextmanager
def _held(folder: Path, team: Team, first: Callable[[], None]) -> Iterator[None]:
    """The leader locks the folder and does `first`. If it cannot, every process gives up."""
    with ExitStack() as stack:
        refusal = None
        try:
            if team.leads:
                stack.enter_context(locked(folder))
                first()
        except InputError as error:
            refusal = str(error)
        except OSError as error:
            refusal = f"cannot write to {folder}: {error.strerror}"
        if refusal := team.share(refusal):
            raise InputError(refusal)
        yield
