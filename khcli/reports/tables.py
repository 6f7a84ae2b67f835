"""A table of text, and its forms for the terminal, Markdown and LaTeX."""

import re
from dataclasses import dataclass, field

from rich import box
from rich.table import Table as RichTable
from rich.text import Text

LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, a bare bracket opens an optional argument
    "]": "{]}",
    "*": "{*}",
}


def escape_latex(text: str) -> str:
    return "".join(LATEX.get(character, character) for character in " ".join(text.split()))


def escape_markdown(text: str) -> str:
    # An underscore inside a word is no emphasis, and names read better without the backslash.
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # the first columns name a row and are set left; the rest are set right
    notes: list[str] = field(default_factory=list)

    def rich(self) -> RichTable:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="left" if index < self.labels else "right")
        for row in self.rows:
            table.add_row(*map(Text, row))
        return table

    def markdown(self) -> str:
        header, *rows = ([*map(escape_markdown, row)] for row in (self.header, *self.rows))
        rule = ["---" if index < self.labels else "---:" for index in range(len(header))]
        body = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        parts = [f"**{escape_markdown(self.title)}**", body, *map(escape_markdown, self.notes)]
        return "\n\n".join(parts) + "\n"

    def latex(self) -> str:
        """A `table` environment that needs no package."""
        header, *rows = (
            " & ".join(map(escape_latex, row)) + r" \\" for row in (self.header, *self.rows)
        )
        caption = escape_latex(" ".join([f"{self.title}.", *self.notes]))
        alignment = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{caption}}}"]
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *rows]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def duration(seconds: float) -> str:
    for limit, unit, size in ((100, "s", 1), (6000, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds / 86_400:.1f} days"


def count(number: float) -> str:
    """A parameter count: in full, unless it is astronomical."""
    return f"{round(number):,}" if number < 1e9 else f"{number:.4e}"
