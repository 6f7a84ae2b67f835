"""convergence.png: losses and errors against training time, with the stages shaded.

Time and not the step runs across, because a hundred Gauss-Newton steps can take as long as
thousands of the others, and gain more.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from khcli.reports.style import ERROR, Heading, panels, plain

TIME = "training time (s)"
MOST_TERMS = 7  # more curves than this cannot be told apart
FEW_ROWS = 30  # a curve of fewer points gets markers
SHADES = ("#ffffff", "#fdeccf", "#dcecf7", "#e0f2e9", "#f3e3ee")
ERRORS = {"rel_l2": "true", "error_estimate": "estimated"}


def draw_convergence(history: pd.DataFrame, path: Path, heading: Heading) -> None:
    errors = [key for key in ERRORS if key in history and history[key].notna().any()]
    terms = [column for column in history if column.startswith("loss/")]
    largest = history[terms].astype(float).median().nlargest(MOST_TERMS).index
    with panels(path, 2 if errors else 1, width=4.4, height=3.3, heading=heading) as axes:
        for term in (term for term in terms if term in largest):
            _curve(axes[0], history, term, label=plain(term.removeprefix("loss/")), lw=1)
        _curve(axes[0], history, "loss", label="total", color="0.7", lw=2.5, zorder=1)
        axes[0].legend(ncols=1 + len(largest) // 4)
        for key in errors:
            style = {"ls": "--", "marker": "D", "color": "C1"} if key == "error_estimate" else {}
            _curve(axes[1], history, key, label=ERRORS[key], **style)
            axes[1].legend()
        for panel, label in zip(axes, ("loss", ERROR), strict=False):
            panel.set(xlabel=TIME, ylabel=label, yscale="log")
            panel.grid()
            _shade_stages(panel, history)


def _curve(axes: Any, history: pd.DataFrame, column: str, **style: Any) -> None:
    rows = history.dropna(subset=column)
    axes.plot(rows["seconds"], rows[column], **{"marker": "o" * (len(rows) < FEW_ROWS), **style})


def _shade_stages(axes: Any, history: pd.DataFrame) -> None:
    """A shade for each optimizer, with a key above the panel that adds up its steps."""
    ends = history[history["stage"] != history["stage"].shift(-1)]
    starts = ends[["seconds", "step"]].shift(fill_value=0)
    steps = (ends["step"] - starts["step"]).groupby(ends["stage"], sort=False).sum()
    spans = {}
    for stage, start, end in zip(ends["stage"], starts["seconds"], ends["seconds"], strict=True):
        shade = SHADES[list(steps.index).index(stage) % len(SHADES)]
        label = f"{stage}, {steps[stage]:,} step{'s' * int(steps[stage] != 1)}"
        spans[label] = axes.axvspan(start, end, facecolor=shade, edgecolor="0.8", lw=0.5, zorder=0)
    if spans:
        axes.set_xlim(left=0)
        if axes.get_legend():
            axes.add_artist(axes.get_legend())
        axes.legend(spans.values(), spans, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
