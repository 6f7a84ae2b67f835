"""A table of text, and its forms for the terminal, Markdown, HTML and LaTeX."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from html import escape

from rich import box
from rich.cells import cell_len
from rich.table import Table as RichTable
from rich.text import Text

from khcli.reports import latex

TERMINAL_GAP = 3  # characters between two columns
# A page of LaTeX's article class, in \footnotesize: its width in digits, and its rows.
PAGE_WIDTH, PAGE_GAP, PAGE_ROWS, DIGIT_POINTS = 80, 1.5, 40, 4.25
PENDING_FLOATS = 16  # LaTeX gives up when too many tables wait for a page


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
    together: int = 1  # the other columns come in groups of this many, which are never parted

    def parts(
        self, room: float, gap: float, measure: Callable[[str], float]
    ) -> Iterator[tuple["Table", list[int]]]:
        """Tables that each fit in `room` and repeat the labels, with the widths of their columns.

        Headings are wrapped first, then the columns are shared out, and cells are wrapped last.
        """
        wide, narrow = [], []
        for heading, *cells in zip(self.header, *self.rows, strict=True):
            wide.append(math.ceil(max(map(measure, [heading, *cells]))))
            narrow.append(math.ceil(max(map(measure, [*heading.split(), *cells, "0"]))))

        def excess(widths: list[int]) -> float:
            return sum(widths) + gap * (len(widths) - 1) - room

        labels = list(range(self.labels))
        blocks = [labels]
        for first in range(self.labels, len(self.header), self.together):
            group = list(range(first, first + self.together))
            if blocks[-1] != labels and excess([narrow[k] for k in blocks[-1] + group]) > 0:
                blocks.append(labels)
            blocks[-1] = blocks[-1] + group
        for block in blocks:
            widths = [wide[k] for k in block]
            if excess(widths) > 0:
                widths = [narrow[k] for k in block]
            while excess(widths) > 0 and max(widths) > 1:
                widths[widths.index(max(widths))] -= 1
            header, *rows = ([row[k] for k in block] for row in (self.header, *self.rows))
            yield replace(self, header=header, rows=rows), widths

    def rich(self, room: int) -> Iterator[RichTable]:
        for part, widths in self.parts(room, TERMINAL_GAP, cell_len):
            table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for index, (name, width) in enumerate(zip(part.header, widths, strict=True)):
                table.add_column(
                    Text(name),
                    justify="left" if index < self.labels else "right",
                    max_width=width,
                    overflow="fold",
                )
            for row in part.rows:
                table.add_row(*map(Text, row))
            yield table

    def markdown(self) -> str:
        header, *rows = ([*map(escape_markdown, row)] for row in (self.header, *self.rows))
        rule = ["---" if index < self.labels else "---:" for index in range(len(header))]
        body = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        parts = [f"**{escape_markdown(self.title)}**", body, *map(escape_markdown, self.notes)]
        return "\n\n".join(parts) + "\n"

    def text(self) -> str:
        width = max(len(row[0]) for row in self.rows)
        rows = [f"{row[0]:<{width}}  {'  '.join(row[1:])}" for row in self.rows]
        return "\n".join([self.title, *rows, *self.notes])

    def html(self) -> str:
        def line(row: list[str]) -> str:
            cells = (f'<td style="text-align: left">{escape(cell)}</td>' for cell in row)
            return f"<tr>{''.join(cells)}</tr>"

        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        table = f"<table>{''.join(map(line, self.rows))}</table>"
        # The classes keep a notebook from reading a name between dollars as mathematics.
        start = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{start}<b>{escape(self.title)}</b>{table}{notes}</div>"

    def latex(self) -> str:
        """`table` environments that need no package: as many as it takes to fit the page."""
        floats: list[str] = []
        for part, widths in self.parts(PAGE_WIDTH, PAGE_GAP, latex.width):
            header = self._latex_row(part.header, widths)
            alignment = "l" * self.labels + "r" * (len(widths) - self.labels)
            for rows in _pages(part.rows, widths):
                caption = [f"{self.title}.", *(["Continued."] if floats else self.notes)]
                lines = [r"\clearpage"] * (len(floats) % PENDING_FLOATS == PENDING_FLOATS - 1)
                lines += [r"\begin{table}", r"\centering\footnotesize\setlength{\tabcolsep}{3pt}"]
                lines += [rf"\caption{{{latex.escape(' '.join(caption), breakable=True)}}}"]
                lines += [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\hline", header]
                lines += [r"\hline", *(self._latex_row(row, widths) for row in rows), r"\hline"]
                floats.append("\n".join([*lines, r"\end{tabular}", r"\end{table}", ""]))
        return "\n".join(floats)

    def _latex_row(self, row: list[str], widths: list[int]) -> str:
        cells = []
        for index, (text, width) in enumerate(zip(row, widths, strict=True)):
            if latex.width(text) <= width:
                cells.append(latex.escape(text))
            else:
                side = r"\raggedright" if index < self.labels else r"\raggedleft"
                lines = rf"{side} {latex.escape(text, breakable=True)}\strut"
                cells.append(rf"\parbox[t]{{{width * DIGIT_POINTS:g}pt}}{{{lines}}}")
        return " & ".join(cells) + r" \\"


def _pages(rows: list[list[str]], widths: list[int]) -> list[list[list[str]]]:
    """The rows of each page. A row with a wrapped cell takes several lines."""
    pages: list[list[list[str]]] = [[]]
    used = 0
    for row in rows:
        longest = max(latex.width(text) / width for text, width in zip(row, widths, strict=True))
        lines = 1 if longest <= 1 else math.ceil(longest) + 1
        if used + lines > PAGE_ROWS and pages[-1]:
            pages.append([])
            used = 0
        pages[-1].append(row)
        used += lines
    return pages


def duration(seconds: float) -> str:
    for limit, unit, size in ((100, "s", 1), (6000, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds / 86_400:.1f} days"


def count(number: float) -> str:
    """A parameter count: in full, unless it is astronomical."""
    return f"{round(number):,}" if number < 1e9 else f"{number:.4e}"
