"""How a run tells of its progress, to whoever wants to show it."""

from typing import Any


class Observer:
    def start(self, plan: dict[str, Any]) -> None:
        """plan has `summary`, a list of (label, text); `steps` in all; and the first `step`."""

    def progress(self, row: dict[str, Any], fraction: float) -> None:
        """A row like those of the history, and the fraction of the run's time that is done."""

    def note(self, text: str) -> None:
        """Something that happened, such as why a stage stopped."""
