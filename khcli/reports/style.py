"""The look that all figures share. No pyplot: no window, and no state left in a user's session."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from khcli.folder import write_atomic

ERROR = "relative $L_2$ error"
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


def plain(text: object) -> str:
    """A user's text as a label: never mathtext, and never hidden for a leading underscore."""
    return str(text).replace("$", r"\$").lstrip("_")


@contextmanager
def panels(path: Path, count: int = 1, across: int = 3, width: float = 3.6) -> Iterator[list[Any]]:
    """The axes of a figure with `count` panels, which is saved to `path` on leaving."""
    columns = min(count, across)
    rows = -(-count // columns)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # A glyph that the font lacks, or a log axis with no data yet, still gives a figure.
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(width * columns, 2.9 * rows), layout="constrained")
        yield [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=200, pil_kwargs={"compress_level": 3})
    write_atomic(path, image.getvalue())


def shared_legend(all_axes: list[Any]) -> None:
    """One legend for all panels, beside them."""
    entries: dict[str, Any] = {}
    for axes in all_axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure = all_axes[0].figure
        columns = 1 + (len(entries) - 1) // int(5 * figure.get_figheight())
        figure.set_figwidth(figure.get_figwidth() + 1.2 * columns)
        figure.legend(entries.values(), entries, loc="outside right center", ncols=columns)
