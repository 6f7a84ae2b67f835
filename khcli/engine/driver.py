"""The one loop that drives every solver.

It owns the budget and the clock, keeps the best solution and never one that diverged, gives the
reason for stopping, and hands what is left of the budget to the next method if one fails.
"""

import math
import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import torch

from khcli.engine.estimate import DOUBTFUL
from khcli.engine.method import Question
from khcli.engine.progress import Progress
from khcli.engine.solver import Solver, State
from khcli.engine.stopping import Diverged, Ending, Stop, Stopped
from khcli.engine.trail import Candidate, Trail
from khcli.models.solution import Solution

CHECKPOINT_SECONDS = 20
FIRST_ROUND = 100.0  # the work that it may take beyond the budget, so that there is a result
FAILURES = (Stop.MEMORY, Stop.STALLED, Stop.DIVERGED)  # from which another method may do better

Successor = Callable[[Solver], Solver | None]
"""The solver that is to try after one which has failed, if there is any."""


class _Signalled(Exception):
    """A signal has come in the middle of a step, which a resumed run begins again."""


class Attempt:
    """One solver, driven to its end."""

    def __init__(self, solver: Solver, stored: State | None = None) -> None:
        self.solver = solver
        self.best: Solution | None = None
        if stored:
            self._restore(stored)
        else:
            solver.solution = solver.blank().to(solver.setup.device)

    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        solver, team = self.solver, self.solver.setup.team
        interval = float(os.environ.get("KHORDER_CHECKPOINT_SECONDS", CHECKPOINT_SECONDS))
        saved = solver.progress.seconds

        def poll() -> None:
            if signal():
                raise _Signalled
            if self._may_break_off and solver.is_late():
                raise Stopped(Stop.TIME)

        solver.meter.poll = poll
        solver.start_clock()
        while not solver.ending:
            spent = solver.meter.spent
            try:
                ending = self._step()
            except _Signalled:
                solver.meter.spent = spent
                return signal()
            seconds = solver.read_clock()
            if ending:
                self._end(ending)
            elif stopped_by := int(*team.largest(signal())):
                return stopped_by
            elif seconds - saved >= interval:
                save()
                saved = seconds
        return 0

    @property
    def _may_break_off(self) -> bool:
        return self.best is not None and not self.solver.ends_its_steps

    def _step(self) -> Ending | None:
        solver = self.solver
        solver.meter.overdraft = 0.0 if self.best else FIRST_ROUND
        if solver.ends_its_steps:
            solver.meter.overdraft = math.inf
        try:
            found = solver.step()
            return self._take(found) if found else None
        except Stopped as stopped:
            return stopped.ending
        except FloatingPointError as error:
            return Ending(Stop.DIVERGED, str(error))

    def _take(self, found: Candidate) -> Ending | None:
        solver = self.solver
        if solver.trail.take(found):
            self.best = solver.keep()
            if not solver.trains_in_place:
                solver.solution = self.best
        if found.action is None:
            return found.ending
        solver.progress.add_round(found.params, found.estimate, found.action)
        if solver.plan.accuracy is None and not solver.planned_steps:
            found = replace(
                found, ending=Ending(Stop.PLANNED, "accuracy=null keeps the first round")
            )
        ending = solver.trail.why_stop(found, solver.aim, solver.patience, solver.meter)
        if solver.problem.quantities and Question.of(solver.problem) is Question.SOLUTION:
            ending = self._for_quantities(found, ending)
        return None if ending and solver.goes_on_despite(ending) else ending

    def _for_quantities(self, found: Candidate, ending: Ending | None) -> Ending | None:
        """Once the solution has met the accuracy, the quantities decide when the run ends."""
        from khcli.quantities.report import shortfall

        solver, trail, is_met = self.solver, self.solver.trail, ending == Ending(Stop.MET)
        if not (self.best and solver.plan.accuracy and (is_met or trail.stricter > 1)):
            return ending
        own = shortfall(solver.problem, self.best, self.error, solver.twin(), solver.plan.accuracy)
        if (times := max(solver.setup.team.largest(own))) <= 1:
            return Ending(Stop.MET)
        if is_met and trail.aim_lower(times, solver.aim):
            return trail.why_stop(found, solver.aim, solver.patience, solver.meter)
        return ending

    def _end(self, ending: Ending) -> None:
        solver = self.solver
        if ending.stop is Stop.BUDGET and solver.plan.minutes:  # then they set the budget
            ending = Ending(Stop.TIME)
        solver.ending, solver.meter.poll = ending, lambda: None
        solver.meter.overdraft = math.inf
        if self.best:
            solver.solution = self.best
            solver.finish()

    @property
    def error(self) -> float:
        best = self.solver.trail.best
        return math.inf if best is None else best

    @property
    def has_failed(self) -> bool:
        ending, aim = self.solver.ending, max(DOUBTFUL, self.solver.plan.accuracy or 0.0)
        return not self.best or bool(ending and ending.stop in FAILURES and self.error > aim)

    def outline(self) -> dict[str, Any]:
        """An entry of `tried` in result.json."""
        solver, ending = self.solver, self.solver.ending
        assert ending
        return {
            "model": solver.plan.model,
            "method": solver.plan.method,
            "stop": ending.stop.name.lower(),
            "stopped": str(ending),
            "error_estimate": self.error if math.isfinite(self.error) else None,
            "seconds": solver.progress.seconds,
        }

    def state(self) -> State:
        solver, ending = self.solver, self.solver.ending
        working = solver.state()  # first, since it may bring the solution up to date
        return {
            "plan": asdict(solver.plan),
            **solver.solution.stored(),
            "term_scales": solver.term_scales,
            "best": self.best and self.best is not solver.solution and self.best.stored(),
            "working": working,
            "progress": vars(solver.progress),
            "trail": vars(solver.trail),
            "spent": solver.meter.spent,
            "ending": ending and [ending.stop.name, ending.detail],
        }

    def _restore(self, stored: State) -> None:
        solver, ending = self.solver, stored["ending"]
        solver.working_state, solver.meter.spent = stored["working"], stored["spent"]
        solver.progress, solver.trail = Progress(**stored["progress"]), Trail(**stored["trail"])
        solver.ending = ending and Ending(Stop[ending[0]], ending[1])
        solver.solution = Solution.from_stored(stored).to(solver.setup.device)
        if stored["best"]:
            self.best = Solution.from_stored(stored["best"]).to(solver.setup.device)
        elif solver.trail.best is not None:
            self.best = solver.solution


class Driver:
    """A run in memory: an attempt, and the best of the failed ones before it as its `rival`."""

    def __init__(
        self, attempt: Attempt, successor: Successor, rival: Attempt | None = None
    ) -> None:
        self.attempt, self.successor, self.rival = attempt, successor, rival

    @property
    def solver(self) -> Solver:
        """The one at work; in the end, the one whose solution is kept."""
        return self.attempt.solver

    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        """Goes on to the end, and calls `save` now and then, when `state` is consistent.

        Returns the signal that stopped it early, or 0. Raises Diverged if there is no solution.
        """
        while not (stopped_by := self.attempt.advance(save, signal)):
            following = self.successor(self.solver) if self.attempt.has_failed else None
            self._keep_the_better()
            if not following:
                break
            self._hand_over(following)
        if not stopped_by and not self.attempt.best:
            raise Diverged(str(self.solver.ending))
        return stopped_by

    def _keep_the_better(self) -> None:
        last, rival, self.rival = self.attempt, self.rival, None
        last.solver.plan = replace(last.solver.plan, fallback=None)
        if rival and rival.best and not last.error < rival.error:
            rival.solver.progress.tried.append(last.outline())
            self.attempt = rival
            text = f"{last.solver.plan.model} did no better, so {self.solver.plan.model}'s is kept"
            self.solver.setup.observer.note(text)

    def _hand_over(self, following: Solver) -> None:
        failed, plan = self.attempt, following.plan
        following.progress.tried = [*failed.solver.progress.tried, failed.outline()]
        self.attempt, self.rival = Attempt(following), failed
        how = f"an estimate of {failed.error:.1e}" if failed.best else "no solution"
        following.setup.observer.note(
            f"{failed.solver.plan.model} failed with {how}, as {failed.solver.ending}. "
            f"{plan.model} gets the rest, budget={plan.budget:.3g}"
        )

    def state(self) -> State:
        """Tensors and plain values, from which `solving.solve.restore` makes an equal driver."""
        rival = self.rival and self.rival.state()
        return {**self.attempt.state(), "rival": rival, "threads": torch.get_num_threads()}
