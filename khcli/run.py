"""One run, from its config to its folder: check it, train it, resume it, load it."""

import json
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
import yaml

from khcli import record
from khcli.errors import InputError
from khcli.folder import CHECKPOINT, CONFIG, RESULT, locked, read_result, write_atomic
from khcli.models.solution import Solution
from khcli.problems.checks import check_problem
from khcli.problems.problem import Problem, build_problem
from khcli.reports.run import write_run_report
from khcli.training import checkpoint, machine
from khcli.training.evaluation import assess
from khcli.training.loop import Progress, Trainer, build_solution
from khcli.training.objective import Diverged
from khcli.training.observer import Observer
from khcli.training.plan import NEWTON, Plan, Planner
from khcli.training.survey import Survey, survey
from khcli.training.team import Team

Config = dict[str, Any]
Result = dict[str, Any]
DERIVED = "history.csv table.md convergence.png solution.npz solution.png spectrum.csv spectrum.png"
CAUSES = (
    "Likely causes: a rate that is too high (lower optimizer.lr), or a formula that is not finite "
    "for some u or at some point"
)


def prepare(config: Config) -> tuple[Problem, Plan, list[str]]:
    """The problem, the plan and any warnings; or the reason why the run cannot start."""
    machine.choose_device(config["device"], config["dtype"] == "float64")
    problem, warnings, found = _examine(config["problem"])
    if config["spectrum"] and (len(problem.variables) != 2 or not problem.has_exact):
        raise InputError("spectrum=true needs a problem in two variables, with `exact`")
    plan = Planner(config, problem, found, Team.from_environment().size).plan()
    machine.require_room(plan, config["model"]["name"], _device(config, plan))
    return problem, plan, warnings


def _examine(spec: dict[str, Any]) -> tuple[Problem, list[str], Survey]:
    """A sweep asks for the same problem many times. Files may change, so they are read anew."""
    if "data" in spec or "reference" in spec:
        return _examined.__wrapped__(json.dumps(spec))
    return _examined(json.dumps(spec))


@lru_cache(4)
def _examined(spec: str) -> tuple[Problem, list[str], Survey]:
    problem = build_problem(json.loads(spec))
    return problem, check_problem(problem), survey(problem)


def estimate_seconds(config: Config) -> float:
    """The training time on a two-core laptop, by the cost model."""
    plan = prepare(config)[1]
    return min(plan.seconds, 60 * plan.minutes) if plan.minutes else plan.seconds


def run(config: Config, folder: Path, observer: Observer | None = None) -> Result:
    folder, team = Path(folder), Team.from_environment()
    machine.tune(config["threads"])
    problem, plan, warnings = prepare(config)
    device = _device(config, plan)
    team.join(device)
    solution = build_solution(plan).to(device)
    observer = observer if observer and team.leads else Observer()
    trainer = Trainer(
        plan, problem, solution, Progress(plan.beta), team, observer, config["spectrum"]
    )
    with _signals() as received, _held(folder, team, lambda: _start(folder, config, trainer)):
        for warning in warnings:
            observer.note(f"warning: {warning}")
        return _finish(folder, config, trainer, received)


def resume(folder: Path, observer: Observer | None = None) -> Result:
    folder, team = Path(folder), Team.from_environment()
    config, result = read_config(folder), read_result(folder)
    if result and result["status"] in ("finished", "diverged"):
        if team.leads and not (folder / "solution.png").exists():  # it was killed while drawing
            write_run_report(folder)
        return result
    state = checkpoint.read(folder)
    plan = Plan.from_dict(state["plan"])
    machine.tune(state["threads"])
    device = _device(config, plan)
    team.join(device)
    if team.size > 1 and any(stage.name == NEWTON for stage in plan.stages):
        raise InputError(f"{NEWTON} cannot be spread over processes: resume it without torchrun")
    observer = observer if observer and team.leads else Observer()
    with _signals() as received, _held(folder, team, lambda: None):
        trainer = _restore(folder, config, device, team, observer)
        return _finish(folder, config, trainer, received)


def load(folder: Path | str) -> Solution:
    return _solution(checkpoint.read(Path(folder))).eval()


def load_problem(folder: Path | str) -> Problem:
    return build_problem(read_config(Path(folder))["problem"], Path(folder))


def read_config(folder: Path) -> Config:
    path = folder / CONFIG
    try:
        config = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise InputError(f"{folder} is no run folder: {CONFIG}: {error.strerror}") from error
    except yaml.YAMLError:
        config = None
    if not isinstance(config, dict) or not isinstance(config.get("problem"), dict):
        raise InputError(f"{path} is damaged, or is no run's config")
    return config


def _device(config: Config, plan: Plan) -> torch.device:
    double = plan.dtype == "float64" or any(stage.name == NEWTON for stage in plan.stages)
    return machine.choose_device(config["device"], double)


def _solution(state: dict[str, Any]) -> Solution:
    solution = build_solution(Plan.from_dict(state["plan"]))
    solution.to(next(iter(state["model"].values())).dtype).load_state_dict(state["model"])
    return solution


def _restore(
    folder: Path, config: Config, device: torch.device, team: Team, observer: Observer
) -> Trainer:
    state = checkpoint.read(folder)
    plan, progress = Plan.from_dict(state["plan"]), Progress(**state["progress"])
    problem, solution = load_problem(folder), _solution(state).to(device)
    return Trainer(
        plan, problem, solution, progress, team, observer, config["spectrum"], state["optimizer"]
    )


def _start(folder: Path, config: Config, trainer: Trainer) -> None:
    """Writes config.yaml after the checkpoint: from then on the folder can be resumed."""
    if (folder / RESULT).exists() or (folder / CONFIG).exists():
        if not config["overwrite"]:
            raise InputError(
                f"{folder} already holds a run: choose another out, add overwrite=true, "
                "or finish it with `khorder resume`"
            )
        for name in (RESULT, CONFIG, CHECKPOINT, *DERIVED.split()):
            (folder / name).unlink(missing_ok=True)
    resolved = {**config, **record.shape(trainer.plan), "problem": trainer.problem.store(folder)}
    checkpoint.save(folder, trainer.state())
    write_atomic(folder / CONFIG, yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True))
    record.write_result(folder, config, trainer, "interrupted")


def _finish(folder: Path, config: Config, trainer: Trainer, received: Callable[[], int]) -> Result:
    team, observer = trainer.team, trainer.observer

    def save() -> None:
        failure = None
        try:
            if team.leads:
                checkpoint.save(folder, trainer.state())
                record.write_history(folder, trainer)
        except OSError as error:
            failure = error.errno, error.strerror
        if failure := team.share(failure):
            raise OSError(*failure)

    steps = {"steps": trainer.plan.steps, "step": trainer.progress.step}
    observer.start({"summary": record.summary(config, trainer), **steps})
    status, more = "finished", dict[str, Any]()
    try:
        try:
            if stopped_by := trainer.train(save, received):
                status, more = "interrupted", {"signal": stopped_by}
            trainer.require_finite()
            save()
        except Diverged as error:
            at = f"diverged at step {trainer.progress.step + 1:,}"
            status, more = "diverged", {"message": f"{at}: {error}. {CAUSES}"}
            history = trainer.progress.history
            trainer = _restore(folder, config, trainer.solution.network.like.device, team, observer)
            trainer.progress = replace(trainer.progress, history=history)
        result = _report(folder, config, trainer, status, more) if team.leads else None
    except OSError as error:
        message = (
            f"cannot write to {folder}: {error.strerror or error}. Its last checkpoint is whole: "
            "make room, then run `khorder resume` on it"
        )
        result = {**(read_result(folder) or {}), "status": "failed", "message": message}
    return team.share(result)


def _report(
    folder: Path, config: Config, trainer: Trainer, status: str, more: dict[str, Any]
) -> Result:
    record.write_history(folder, trainer)
    if status == "interrupted":  # a scheduler gives little time after its signal
        return record.write_result(folder, config, trainer, status, **more)
    assessment = assess(trainer.problem, trainer.solution, trainer.plan.survey)
    record.write_picture(folder, trainer)
    result = record.write_result(folder, config, trainer, status, assessment, **more)
    write_run_report(folder)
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


@contextmanager
def _signals() -> Iterator[Callable[[], int]]:
    """Turns SIGINT and SIGTERM into a number that the loop reads between steps."""
    received: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in ((signal.SIGINT, signal.SIGTERM) if main else ())
    }
    try:
        yield lambda: received[0] if received else 0
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
