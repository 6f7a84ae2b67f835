"""convergence.png: losses and errors against training time, with the stages shaded.

Time and not the step runs across, because a hundred Gauss-Newton steps can take as long as
thousands of the others, and gain more.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from khcli.reports.style import ERROR, Heading, panels, plain
from khcli.runs.history import Columns, known
from khcli.text import counted

TIME = "training time (s)"
MOST_TERMS = 7  # more curves than this cannot be told apart
FEW_ROWS = 30  # a curve of fewer points gets markers
SHADES = ("#ffffff", "#fdeccf", "#dcecf7", "#e0f2e9", "#f3e3ee")
ERRORS = {"rel_l2": "true", "error_estimate": "estimated"}


def draw_convergence(history: Columns, path: Path, heading: Heading) -> None:
    values = {name: known(history, name, "step")[1] for name in history if name != "stage"}
    errors = [key for key in ERRORS if len(values.get(key, ()))]
    terms = [name for name in values if name.startswith("loss/") and len(values[name])]
    largest = sorted(terms, key=lambda term: -np.median(values[term]))[:MOST_TERMS]
    with panels(path, 2 if errors else 1, width=4.4, height=3.3, heading=heading) as axes:
        for term in (term for term in terms if term in largest):
            _curve(axes[0], history, term, label=plain(term.removeprefix("loss/")), lw=1)
        _curve(axes[0], history, "loss", label="total", color="0.7", lw=2.5, zorder=1)
        if largest:
            axes[0].legend(ncols=1 + len(largest) // 4)
        for key in errors:
            style = {"ls": "--", "marker": "D", "color": "C1"} if key == "error_estimate" else {}
            _curve(axes[1], history, key, label=ERRORS[key], **style)
            axes[1].legend()
        for panel, label in zip(axes, ("loss", ERROR), strict=False):
            panel.set(xlabel=TIME, ylabel=label, yscale="log")
            panel.grid()
            _shade_stages(panel, history)


def _curve(axes: Any, history: Columns, column: str, **style: Any) -> None:
    seconds, values = known(history, column, "seconds")
    axes.plot(seconds, values, **{"marker": "o" * (len(values) < FEW_ROWS), **style})


def _shade_stages(axes: Any, history: Columns) -> None:
    """A shade for each optimizer, with a key above the panel that adds up its steps."""
    stages = history["stage"].tolist()
    ends = [k for k, stage in enumerate(stages) if stages[k + 1 : k + 2] != [stage]]
    steps: Counter[str] = Counter()
    for k, taken in zip(ends, np.diff(history["step"][ends], prepend=0), strict=True):
        steps[stages[k]] += int(taken)
    spans, times = {}, [0, *history["seconds"][ends]]
    for k, start, end in zip(ends, times, times[1:], strict=False):
        shade = SHADES[list(steps).index(stages[k]) % len(SHADES)]
        label = f"{stages[k]}, {counted(steps[stages[k]], 'step')}"
        spans[label] = axes.axvspan(start, end, facecolor=shade, edgecolor="0.8", lw=0.5, zorder=0)
    if len(spans) == 1:  # its shade is white, and needs no key
        axes.set(title=next(iter(spans)), xlim=(0, None))
    elif spans:
        axes.set_xlim(left=0)
        if axes.get_legend():
            axes.add_artist(axes.get_legend())
        axes.legend(spans.values(), spans, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
