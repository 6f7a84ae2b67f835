"""What the commands print. It fits the terminal, or 80 columns, and is never Rich markup."""

import re
import shlex
import sys
import textwrap
from functools import cache
from pathlib import Path

from rich.console import Console

from khcli.config.ranks import rank
from khcli.reports.tables import Table

LOG_WIDTH = 80


@cache
def console() -> Console:
    """One for all, because only its own console can print above a live progress bar."""
    return Console(markup=False, highlight=False, emoji=False, quiet=rank() != 0)


def width() -> int:
    return console().width if console().is_terminal else LOG_WIDTH


def wrapped(text: str, indent: int | None = None) -> str:
    """Breaks long lines between words, so that a path stays whole and can be copied.

    A line goes on under its second column if it is an indented list of two, or else at `indent`.
    """
    lines = []
    for line in _printable(text).split("\n"):
        start = re.match(r" +\S.{0,24}?  +| *", line)
        hang = " " * (indent if indent is not None else start.end() if start else 0)
        lines += textwrap.wrap(
            line, width(), subsequent_indent=hang, break_long_words=False, break_on_hyphens=False
        ) or [""]
    return "\n".join(lines)


def say(text: str, style: str | None = None) -> None:
    console().print(wrapped(text), style=style, soft_wrap=True)


def say_labelled(label: str, text: str, label_width: int) -> None:
    """A row of two columns. A formula without spaces is broken where the line ends."""
    indent = label_width + 2
    room = max(width() - indent, indent)
    first = f"{label:<{label_width}}  "
    lines = textwrap.wrap(_printable(text), room, break_on_hyphens=False) or [""]
    if len(first) + len(lines[0]) > width():
        lines.insert(0, "")
    say(first + f"\n{' ' * indent}".join(lines))


def say_command(purpose: str, command: str) -> None:
    """A command stays on one line, to be copied."""
    text = f"{purpose} {command}"
    text = text if len(text) <= width() else f"{wrapped(purpose)}\n  {command}"
    console().print(_printable(text), soft_wrap=True)


def say_resume_hint(reason: str, folder: Path) -> None:
    say_command(f"{reason} Continue with:", f"khorder resume {shlex.quote(str(folder))}")


def complain(text: str, on_every_rank: bool = False) -> None:
    """To standard error: wrapped on a terminal, and in a log on one line, which grep can find."""
    if rank() == 0 or on_every_rank:
        source = f"khorder (rank {rank()})" if rank() else "khorder"
        line = _printable(f"{source}: {' '.join(text.splitlines())}")
        print(wrapped(line, indent=2) if sys.stderr.isatty() else line, file=sys.stderr)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def show(table: Table) -> None:
    say(f"\n{table.title}", "bold")
    screen = Console(quiet=rank() != 0, width=width())
    for index, part in enumerate(table.rich(width())):
        screen.print(*[""] * bool(index), part)
    for note in table.notes:
        say(note, "yellow" if note.startswith("Warning") else None)
