"""The progress of a run or a sweep: bars on a terminal, and in a log a line now and then."""

import time
from pathlib import Path
from typing import Any, TypeVar

from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Column

from khcli.cli.display import complain, console, say, say_labelled, wrapped
from khcli.config.ranks import rank
from khcli.engine.observer import Observer
from khcli.reports.tables import duration
from khcli.sweeps.execute import SweepObserver

LINE_SECONDS = 10.0  # between two lines of progress in a log
FORECAST_SECONDS = 60.0  # and between two forecasts of a sweep's end
SHOWN_TERMS = 3  # the largest terms of the loss
AnyDisplay = TypeVar("AnyDisplay", bound="Display")


class Display(Observer):
    def __init__(self, summary: bool = True) -> None:
        self.summary = summary
        screen = console()
        self.live = screen.is_terminal and not screen.is_dumb_terminal and rank() == 0
        self.bars = Progress(
            BarColumn(bar_width=12),
            TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold")),
            console=screen,
            transient=True,
            refresh_per_second=4,
        )
        self.tasks: dict[str, TaskID] = {}
        self.steps: int | None = None  # a refining run does not know them in advance
        self.estimate: float | None = None  # the latest: few rows have one
        self.origin: tuple[float, float] | None = None  # clock and fraction at the first row
        self.printed = -LINE_SECONDS

    def __enter__(self: AnyDisplay) -> AnyDisplay:
        if self.live:
            self.bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.live:
            self.bars.stop()

    def start(self, plan: dict[str, Any]) -> None:
        self.steps, self.origin, self.estimate = plan["steps"], None, None
        if self.summary:
            width = max((len(name) for name, _ in plan["summary"]), default=0)
            for name, text in plan["summary"]:
                say_labelled(name, text, width)
        if plan["step"]:
            say(f"Resuming from step {plan['step']}")

    def progress(self, row: dict[str, Any], fraction: float) -> None:
        now = time.monotonic()
        began, done = self.origin = self.origin or (now, fraction)
        if row.get("error_estimate") is not None:
            self.estimate = row["error_estimate"]
        parts = [f"{row['stage']} {row['step']}" + (f"/{self.steps}" if self.steps else "")]
        if row.get("loss") is not None:
            parts.append(f"loss {row['loss']:.2e}")
        parts += _errors({**row, "error_estimate": self.estimate})
        if done < fraction < 1:
            left = duration((now - began) * (1 - fraction) / (fraction - done))
            parts.append(f"{left} left" if self.steps else f"up to {left} left")
        terms = {
            key.removeprefix("loss/"): value
            for key, value in row.items()
            if key.startswith("loss/") and value is not None
        }
        largest = (
            sorted(terms, key=lambda name: -terms[name])[:SHOWN_TERMS] if len(terms) > 1 else []
        )
        losses = "  ".join(f"{name} {terms[name]:.1e}" for name in terms if name in largest)
        if self.live:
            self.bar("run", "\n".join(filter(None, ["  ".join(parts), losses])), fraction)
        elif now - self.printed >= LINE_SECONDS:
            self.printed = now
            say(wrapped("  ".join(parts), indent=4) + (f"\n    ({losses})" if losses else ""))

    def note(self, text: str) -> None:
        if self.summary:
            say(text)

    def bar(self, name: str, text: str, fraction: float) -> None:
        if name not in self.tasks:
            self.tasks[name] = self.bars.add_task("", total=1)
        self.bars.update(self.tasks[name], description=text, completed=fraction)


class SweepDisplay(Display, SweepObserver):
    """A line for each job that ends, and a bar for all."""

    def __init__(self) -> None:
        super().__init__(summary=False)
        self.began = self.forecast = time.monotonic()

    def waiting_for(self, folder: Path) -> None:
        say(f"Waiting for the process that is writing {folder}")

    def job_ended(self, name: Path, result: dict[str, Any], ended: int, total: int) -> None:
        is_finished = result["status"] == "finished"
        if is_finished:
            text = ", ".join(_errors(result)) or "error unknown"
            text += f" in {duration(result['train_seconds'])}"
        else:
            text = f"{result['status']}: {result['message']}"
        say(wrapped(f"[{ended}/{total}] {name}: {text}", indent=4))
        for warning in result["warnings"] if is_finished else ():
            say(f"    Warning: {warning}", "yellow")
        now = time.monotonic()
        is_due = ended == 1 or now - self.forecast >= FORECAST_SECONDS
        if is_due and ended < total and not self.live:
            left, self.forecast = (now - self.began) / ended * (total - ended), now
            say(f"Time left, at this pace: about {duration(left)}")

    def jobs_progress(self, ended: int, total: int, seconds: float) -> None:
        left = f"  {duration(seconds / ended * (total - ended))} left" if ended else ""
        self.bar("sweep", f"{ended}/{total} jobs{left}", ended / total)

    def launcher_stopped(self, cause: str) -> None:
        complain(f"the launcher stopped early: {cause}")


def _errors(figures: dict[str, Any]) -> list[str]:
    names = {"rel_l2": "error", "error_estimate": "estimate"}
    return [
        f"{name} {figures[key]:.2e}" for key, name in names.items() if figures.get(key) is not None
    ]
