"""How far a run has come, and the monitor that measures its error."""

from dataclasses import dataclass, field
from typing import Any

from khcli.models.solution import Solution


@dataclass
class Progress:
    """What one method has done so far, as result.json and history.csv tell it."""

    step: int = 0
    seconds: float = 0.0
    stages: list[dict[str, Any]] = field(default_factory=list)  # those that have ended
    history: list[dict[str, Any]] = field(default_factory=list)
    spectrum: list[dict[str, Any]] = field(default_factory=list)
    rounds: list[dict[str, Any]] = field(default_factory=list)  # of refinement, that have ended
    tried: list[dict[str, Any]] = field(default_factory=list)  # the run's other methods

    def add_round(self, params: int, estimate: float | None, action: str) -> None:
        """`action` says in a few words what this round did."""
        entry = {"step": self.step, "params": params, "error_estimate": estimate}
        self.rounds.append({**entry, "action": action, "seconds": self.seconds})


class Monitor:
    """Gives the history its error. Nothing in training depends on what it says."""

    points = 0  # that one measurement evaluates

    def measure(self, solution: Solution, progress: Progress) -> float | None:
        return None
