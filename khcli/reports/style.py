"""The look that all figures share. No pyplot: no window, and no state left in a user's session."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from khcli.runs.folder import write_atomic

ERROR = "relative L₂ error"
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
MARKERS = "osD^vP*X"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STYLE: dict[Any, Any] = {
    "font.family": "serif",
    "font.size": 9,
    "mathtext.fontset": "dejavuserif",
    "text.usetex": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.titlesize": 9,
    "axes.formatter.limits": (-3, 5),
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
}
DPI, MOST_PIXELS = 200, 10_000  # along one side: a figure of very many panels gets coarser
LINE_INCHES, LETTERS_PER_INCH = 0.19, 12  # of a heading


class Heading(NamedTuple):
    """What stands above a figure's panels."""

    title: str = ""
    warning: str = ""


class ShownFigure(Figure):
    """A notebook shows it, also if pyplot has never been imported."""

    def png(self, dpi: float) -> bytes:
        image, dpi = io.BytesIO(), min(dpi, MOST_PIXELS / max(self.get_size_inches()))
        self.savefig(image, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png(DPI / 2)


def plain(text: object) -> str:
    """A user's text as a label: never mathtext, and never hidden for a leading underscore."""
    return str(text).replace("$", r"\$").lstrip("_")


@contextmanager
def panels(
    path: Path | None,
    count: int = 1,
    across: int = 3,
    width: float = 3.6,
    height: float = 2.9,
    heading: Heading | None = None,
) -> Iterator[list[Any]]:
    """The axes of a figure with `count` panels, which is saved to `path`, if any, on leaving."""
    columns = min(count, across)
    rows = -(-count // columns)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # A glyph that the font lacks, or a log axis with no data yet, still gives a figure.
        warnings.simplefilter("ignore", UserWarning)
        figure = ShownFigure(figsize=(width * columns, height * rows))
        all_axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        yield all_axes
        for axis in (axis for axes in all_axes for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log" and isinstance(axis.get_major_locator(), LogLocator):
                log_ticks(axis)
        _lay_out(figure, width * columns, heading or Heading())
        if path:
            write_atomic(path, figure.png(DPI))


def _lay_out(figure: Figure, width: float, heading: Heading) -> None:
    """Fits the panels into `width` inches, beside any legend, and adds the heading above them.

    Measuring the labels takes longer than drawing them, so they are measured once: a layout engine
    would take three passes, and `tight_layout` two if it were given the room to leave.
    """
    whole_width, height = figure.get_size_inches()
    figure.set_figwidth(width)
    for axes in figure.axes:
        for each in (axes, *axes.child_axes):
            each.spines[:].set_in_layout(False)  # they lie within their labels
    figure.tight_layout()
    figure.set_layout_engine(None)
    figure.set_figwidth(whole_width)
    _write_heading(figure, heading, width)
    across, up, box = width / whole_width, height / figure.get_figheight(), figure.subplotpars
    figure.subplots_adjust(box.left * across, box.bottom * up, box.right * across, box.top * up)


def _write_heading(figure: Figure, heading: Heading, width: float) -> None:
    """Makes the figure taller for it."""
    letters = int(LETTERS_PER_INCH * width)
    styles: list[dict[str, Any]] = [{"fontsize": 10}, {"color": "#B00020"}]
    lines = [
        (line, style)
        for text, style in zip(heading, styles, strict=True)
        for line in textwrap.wrap(text, letters, max_lines=4)
    ]
    inches = figure.get_figheight() + LINE_INCHES * len(lines)
    figure.set_figheight(inches)
    for index, (line, style) in enumerate(lines, 1):
        figure.text(0.5, 1 - index * LINE_INCHES / inches, plain(line), ha="center", **style)


def unify(all_axes: list[Any]) -> None:
    """Makes panels comparable: one vertical range for all, and one legend beside them."""
    ranges = [axes.get_ylim() for axes in all_axes if axes.lines]
    for axes in all_axes if ranges else ():
        axes.set_ylim(min(low for low, _ in ranges), max(high for _, high in ranges))
    entries: dict[str, Any] = {}
    for axes in all_axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure = all_axes[0].figure
        columns = 1 + (len(entries) - 1) // int(5 * figure.get_figheight())
        inches = columns * (0.6 + 0.065 * max(map(len, entries)))
        figure.set_figwidth(figure.get_figwidth() + inches)
        figure.legend(entries.values(), entries, loc="center right", ncols=columns)


def log_ticks(axis: Any) -> None:
    """Powers of ten in plain text, which is quicker than mathtext; decimals in a narrow range."""
    low, high = axis.get_view_interval()
    axis.set_minor_locator(NullLocator())
    if high > 30 * low:
        axis.set_major_formatter(lambda x, _: f"10{str(round(math.log10(x))).translate(RAISED)}")
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(5))
        axis.set_major_formatter("{x:.6g}")
