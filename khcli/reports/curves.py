"""quantities.png: each quantity against time, or against the parameters of a family."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from khcli.reports.style import Heading, panels, plain
from khcli.runs.history import Columns

MOST_PANELS, MOST_NAMED = 24, 8


def draw_curves(columns: Columns, names: Collection[str], path: Path, heading: Heading) -> None:
    """The band is the estimated error. Several parameters share an axis, each over its range."""
    shown = [name for name in names if name in columns][:MOST_PANELS]
    along = list(columns)[: list(columns).index(shown[0])]
    with panels(path, len(shown), 2 if len(shown) == 4 else 3, 4.0, heading=heading) as all_axes:
        for axes, name in zip(all_axes, shown, strict=True):
            blocks = np.arange(len(columns[name])).reshape(len(along), -1)
            for variable, rows in zip(along, blocks, strict=True):
                x, value, error = (columns[key][rows] for key in (variable, name, f"{name}_error"))
                x = np.linspace(0, 1, len(x)) if along[1:] else x
                axes.plot(x, value, label=plain(variable))
                axes.fill_between(x, value - error, value + error, alpha=0.25, lw=0)
            label = "share of one parameter's range" if along[1:] else along[0]
            axes.set(xlabel=plain(label), ylabel=plain(name))
            axes.grid()
        if 1 < len(along) <= MOST_NAMED:
            all_axes[0].legend()
