"""What a notebook shows of a run: its progress, and its result as a table."""

import sys
import time
from typing import Any

from khcli.engine.observer import Observer
from khcli.reports.summary import summarise
from khcli.reports.tables import duration

REFRESH, LINE_SECONDS = 0.25, 10.0  # between two updates in a notebook, and two lines elsewhere


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Result(dict[str, Any]):
    """The content of result.json. A notebook shows it as the table that closes a run."""

    def _repr_html_(self) -> str:
        return self._table().html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._table().text())

    def _table(self) -> Any:
        return summarise(self, short=True)


class Status(Observer):
    """One line that a notebook keeps up to date; elsewhere, a line on stderr now and then."""

    def __init__(self) -> None:
        self.began, self.shown, self.handle = time.monotonic(), -LINE_SECONDS, None
        self.estimate = ""
        self.say("preparing")

    def start(self, plan: dict[str, Any]) -> None:
        self.say(f"solving by {dict(plan['summary'])['model'].partition(' (auto')[0]}")

    def progress(self, row: dict[str, Any], fraction: float) -> None:
        if row.get("error_estimate") is not None:
            self.estimate = f", estimated error {row['error_estimate']:.1e}"
        if time.monotonic() - self.shown >= (REFRESH if in_notebook() else LINE_SECONDS):
            self.say(f"step {row['step']:,}{self.estimate}, {fraction:.0%} of the budget")

    def note(self, text: str) -> None:
        if text.startswith("warning"):
            print(text, file=sys.stderr)
        else:
            self.say(text)

    def say(self, text: str) -> None:
        self.shown = time.monotonic()
        line = f"khorder, {duration(self.shown - self.began)}: {text}"
        if not in_notebook():
            print(line, file=sys.stderr)
        elif self.handle:
            self.handle.update({"text/plain": line}, raw=True)
        else:
            display = sys.modules["IPython"].display.display
            self.handle = display({"text/plain": line}, raw=True, display_id=True)
