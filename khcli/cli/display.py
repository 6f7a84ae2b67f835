"""What the commands print. All text goes out as it is, never as Rich markup."""

import os
import shlex
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

from khcli.reports.tables import Table, duration
from khcli.training.observer import Observer

LINE_SECONDS = 10.0  # between two lines of progress in a log


def is_distributed() -> bool:
    """Whether this is one of several processes that torchrun started."""
    return "LOCAL_RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"


def is_first_rank() -> bool:
    return not is_distributed() or os.environ.get("RANK", "0") == "0"


@cache
def console() -> Console:
    """One for all, because only its own console can print above a live progress bar."""
    return Console(markup=False, highlight=False, emoji=False, quiet=not is_first_rank())


def say(text: str, style: str | None = None) -> None:
    console().print(_printable(text), style=style, soft_wrap=True)


def complain(text: str) -> None:
    if is_first_rank():
        print(f"khorder: {_printable(' '.join(text.splitlines()))}", file=sys.stderr)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def show(table: Table) -> None:
    say(f"\n{table.title}", "bold")
    screen, body = Console(quiet=not is_first_rank()), table.rich()
    # A wide table runs on rather than lose digits.
    screen.width = screen.measure(body, options=screen.options.update_width(10_000)).maximum
    screen.print(body)
    for note in table.notes:
        say(note, "yellow" if note.startswith("Warning") else None)


def resume_hint(folder: Path) -> str:
    return f"Continue with: khorder resume {shlex.quote(str(folder))}"


class Display(Observer):
    """Progress bars on a terminal, and otherwise a plain line now and then."""

    def __init__(self, summary: bool = True) -> None:
        self.summary = summary
        screen = console()
        self.live = screen.is_terminal and not screen.is_dumb_terminal and is_first_rank()
        self.bars = Progress(
            BarColumn(bar_width=12),
            TextColumn("{task.description}", markup=False),
            console=screen,
            transient=True,
            refresh_per_second=4,
        )
        self.tasks: dict[str, TaskID] = {}
        self.steps = 0
        self.origin: tuple[float, float] | None = None  # clock and fraction at the first row
        self.printed = -LINE_SECONDS

    def __enter__(self) -> "Display":
        if self.live:
            self.bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.live:
            self.bars.stop()

    def start(self, plan: dict[str, Any]) -> None:
        self.steps, self.origin = plan["steps"], None
        if self.summary:
            width = max((len(name) for name, _ in plan["summary"]), default=0)
            for name, text in plan["summary"]:
                say(f"{name:<{width}}  {text}")
        if plan["step"]:
            say(f"Resuming from step {plan['step']}")

    def progress(self, row: dict[str, Any], fraction: float) -> None:
        now = time.monotonic()
        began, done = self.origin = self.origin or (now, fraction)
        parts = [f"{row['stage']} {row['step']}/{self.steps}", f"loss {row['loss']:.2e}"]
        if row.get("rel_l2") is not None:
            parts.append(f"error {row['rel_l2']:.2e}")
        if done < fraction < 1:
            parts.append(f"{duration((now - began) * (1 - fraction) / (fraction - done))} left")
        terms = {key[5:]: value for key, value in row.items() if key.startswith("loss/")}
        largest = sorted(terms, key=lambda name: -terms[name])[:3] if len(terms) > 1 else []
        losses = "  ".join(f"{name} {terms[name]:.1e}" for name in terms if name in largest)
        if self.live:
            self.bar("run", "\n".join(filter(None, ["  ".join(parts), losses])), fraction)
        elif now - self.printed >= LINE_SECONDS:
            self.printed = now
            say("  ".join(parts) + (f"  ({losses})" if losses else ""))

    def note(self, text: str) -> None:
        if self.summary:
            say(text)

    def bar(self, name: str, text: str, fraction: float) -> None:
        if name not in self.tasks:
            self.tasks[name] = self.bars.add_task("", total=1)
        self.bars.update(self.tasks[name], description=text, completed=fraction)
