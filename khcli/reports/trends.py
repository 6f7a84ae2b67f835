"""Figures of the error against a swept key or the parameter count, and fitted rates."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from khcli.reports.results import MEASURES, Row, group, measure, numbers
from khcli.reports.style import COLOURS, ERROR, MARKERS, panels, plain, unify
from khcli.reports.tables import Table
from khcli.sweeps.jobs import label
from khcli.sweeps.manifest import Sweep

Points = list[tuple[float, list[float]]]  # a value of a key, and the errors of its seeds
MAX_PANELS = 12
MAX_TICKS = 10
DASHES = ("-", "--", ":", "-.")


def is_numeric(rows: list[Row], key: str) -> bool:
    return all(type(row[key]) in (int, float) for row in rows if row[key] is not None)


def draw_trend(rows: list[Row], keys: list[str], along: str | None, x: str, path: Path) -> None:
    """The error against `x`. A line joins the jobs that differ only in the key `along`."""
    quality = measure(rows)
    others = [key for key in keys if key != along]
    series = [key for key in others if key in ("model", "p")] or others[:1]
    split = [key for key in others if key not in series]
    if len(group(rows, split)) > MAX_PANELS:
        series, split = others, []
    # The last key picks the colour, and the others the dashes and marker.
    colours, shapes = list(group(rows, series[-1:])), list(group(rows, series[:-1]))
    parts = group(rows, split)
    ticks = [value for (value,) in group(rows, [x]) if value is not None]
    numeric = is_numeric(rows, x)
    with panels(path, len(parts), 4 if len(parts) % 4 == 0 else 3, width=4) as all_axes:
        for axes, (part, jobs) in zip(all_axes, parts.items(), strict=True):
            for values, line in group(jobs, series).items():
                colour, shape = colours.index(values[-1:]), shapes.index(values[:-1])
                style = {
                    "color": COLOURS[colour % len(COLOURS)],
                    "ls": DASHES[shape % len(DASHES)],
                    "label": plain(label(series, values)),
                }
                cells = [
                    (cell[0][x], errors)
                    for cell in group(line, [along] if along else []).values()
                    if (errors := numbers(cell, quality))
                ]
                for _, errors in (cell for cell in cells if cell[0] is None):
                    axes.axhline(median(errors), **style)  # a model that has no such key
                points = [
                    (at if numeric else ticks.index(at), e) for at, e in cells if at is not None
                ]
                marker = MARKERS[(shape + colour // len(COLOURS)) % len(MARKERS)]
                _draw_points(
                    axes, points, **{**style, "ls": style["ls"] if numeric else ""}, marker=marker
                )
            axes.set(title=plain(label(split, part)), yscale="log")
            axes.set_ylabel(ERROR if quality == "rel_l2" else MEASURES[quality])
            _x_axis(axes, x, ticks, numeric)
        unify(all_axes)


def _draw_points(axes: Any, points: Points, **style: Any) -> None:
    """Medians, with a bar over the range where there are several seeds."""
    if points:
        x, errors = zip(*sorted(points), strict=True)
        axes.plot(x, [median(cell) for cell in errors], **style)
        axes.vlines(x, [*map(min, errors)], [*map(max, errors)], color=style["color"], lw=0.8)


def _x_axis(axes: Any, key: str, ticks: list[Any], numeric: bool) -> None:
    axes.set_xlabel("parameters" if key == "params" else plain(key))
    axes.grid()
    if not numeric:
        axes.set_xticks(range(len(ticks)), map(plain, ticks), rotation=20, ha="right")
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        return
    low, high = axes.dataLim.intervalx
    if low > 0 and high > 20 * low:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5)
    if key != "params" and len(ticks) <= MAX_TICKS:
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())


def _studies(sweep: Sweep, rows: list[Row]) -> Iterator[tuple[dict[str, Any], Points, Any]]:
    """Each grid's rate, its errors, and the line log error = slope · log key + offset, if any."""
    for index, rate in enumerate(sweep.layout.rates):
        jobs = [row for row, job in zip(rows, sweep.jobs, strict=True) if job.grid == index]
        cells = (
            (at, numbers(cell, "rel_l2")) for (at,), cell in group(jobs, [rate["key"]]).items()
        )
        points = sorted(cell for cell in cells if cell[1])
        logs = np.log([(at, median(errors)) for at, errors in points])
        yield rate, points, np.polyfit(logs[:, 0], logs[:, 1], 1) if len(points) > 1 else None


def slopes(sweep: Sweep, rows: list[Row]) -> Table:
    body = [
        [rate["title"], rate["key"], "too few runs" if fit is None else f"{fit[0]:.2f}"]
        + [f"{rate['slope']:.2f}"]
        for rate, _, fit in _studies(sweep, rows)
    ]
    header = ["study", "against", "fitted slope", "theorem's slope"]
    return Table(f"{sweep.title}: slopes", header, body, labels=2)


def draw_rates(sweep: Sweep, rows: list[Row], path: Path) -> None:
    """Each grid's errors and their fitted slope, beside the theorem's."""
    with panels(path, len(sweep.layout.rates), across=2, width=4) as all_axes:
        for axes, (rate, points, fit) in zip(all_axes, _studies(sweep, rows), strict=True):
            _draw_points(axes, points, color=COLOURS[0], marker="o", ls="", label="measured")
            if fit is not None:
                x, theory = np.array([at for at, _ in points]), rate["slope"]
                axes.plot(x, np.exp(fit[1]) * x ** fit[0], label=f"fit: slope {fit[0]:.2f}")
                bound = median(points[0][1]) * (x / x[0]) ** theory
                axes.plot(x, bound, "k--", label=f"theorem: slope {theory:.2f}")
                axes.set_xscale("log")
                axes.set_xticks(x, [f"{at:g}" for at in x])
                axes.xaxis.set_minor_locator(NullLocator())
                axes.legend()
            axes.set(title=rate["title"], xlabel=rate["key"], ylabel=ERROR, yscale="log")
            axes.grid()
