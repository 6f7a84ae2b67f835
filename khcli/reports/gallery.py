"""fit.png, spread.png and modes.png: what an inverse problem, a family and eigenvalues add."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from khcli.reports.maps import draw_image
from khcli.reports.style import Heading, panels, plain
from khcli.runs.folder import FIT_PNG, MODES_PNG, SPREAD_PNG

MOST_FIELDS = 6  # that get a row in fit.png
MOST_POINTS = 5000
MOST_BARS = 20
VISIBLE = 0.01  # of the variance
Stored = Mapping[str, Any]


def draw_findings(stored: Stored, result: dict[str, Any], out: Path, heading: Heading) -> None:
    if note := str(stored.get("gallery_note", "")):
        heading = heading._replace(title=f"{heading.title}, at {note}")
    if "fit_x" in stored:
        _draw_fit(stored, out / FIT_PNG, heading)
    if "eigenvalues" in result:
        _draw_modes(stored, result["eigenvalues"], out / MODES_PNG, heading)
    if "statistics" in result and "gallery" in stored:
        _draw_spread(stored, result["statistics"], out / SPREAD_PNG, heading)


def _draw_fit(stored: Stored, path: Path, heading: Heading) -> None:
    """For each field: the data against the model, and where they differ. Noise has no pattern."""
    fields, names = (
        np.unique(stored["fit_field"])[:MOST_FIELDS],
        list(map(plain, stored["fit_variables"])),
    )
    with panels(path, 2 * len(fields), 2, width=4.2, heading=heading) as all_axes:
        for field, left, right in zip(fields, all_axes[::2], all_axes[1::2], strict=True):
            rows = np.flatnonzero(stored["fit_field"] == field)
            rows = rows[:: -(-len(rows) // MOST_POINTS)]
            x, measured, computed = (
                stored[f"fit_{key}"][rows] for key in ("x", "measured", "computed")
            )
            name, misfit = plain(stored["fields"][field]), measured - computed
            if x.shape[1] == 1:
                curve = stored["u"].reshape(len(stored["axes0"]), -1)[:, field]
                left.plot(stored["axes0"], curve, label="fitted")
                left.plot(x[:, 0], measured, ".", label="measured")
                left.set(xlabel=names[0], ylabel=name)
                left.legend()
                right.axhline(0, color="0.6", lw=0.8)
                right.plot(x[:, 0], misfit, ".", color="C1")
                right.set(xlabel=names[0], ylabel=f"measured − fitted {name}")
                continue
            left.axline((computed[0], computed[0]), slope=1, color="0.6", lw=0.8)
            left.plot(computed, measured, ".", ms=3)
            left.set(xlabel=f"fitted {name}", ylabel=f"measured {name}")
            a, b = np.sort(np.argsort([-len(np.unique(each)) for each in x.T], kind="stable")[:2])
            most, size = abs(misfit).max() or 1, min(20, 20_000 / len(x))
            image = right.scatter(
                x[:, a], x[:, b], size, misfit, cmap="RdBu_r", vmin=-most, vmax=most, lw=0
            )
            right.set(xlabel=names[a], ylabel=names[b], facecolor="0.85")
            right.figure.colorbar(image, label=f"measured − fitted {name}")


def _draw_modes(stored: Stored, values: list[float], path: Path, heading: Heading) -> None:
    count = len(stored.get("gallery", ()))
    with panels(path, count + 1, 4 if count != 4 else 3, width=3.4, heading=heading) as (
        *shapes,
        levels,
    ):
        for k, axes in enumerate(shapes):
            _draw_panel(stored, k, axes, signed=True)
        levels.plot(range(1, len(values) + 1), values, "o")
        levels.set(xlabel="mode", ylabel="eigenvalue")
        levels.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        levels.grid()


def _draw_spread(stored: Stored, statistics: dict[str, Any], path: Path, heading: Heading) -> None:
    count = len(stored["gallery"]) // 2
    with panels(path, 3 * count, 3, width=3.9, heading=heading) as all_axes:
        for f, (name, each) in enumerate(list(statistics.items())[:count]):
            mean, spread, bars = all_axes[3 * f : 3 * f + 3]
            _draw_panel(stored, 2 * f, mean, signed=False)
            _draw_panel(stored, 2 * f + 1, spread, signed=False)
            if stored["gallery"].ndim == 2:
                middle, width = stored["gallery"][2 * f : 2 * f + 2]
                mean.fill_between(
                    stored["gallery_axes0"], middle - width, middle + width, alpha=0.25
                )
            shares = sorted(each["shares"].items(), key=lambda item: item[1]["in_all"])[-MOST_BARS:]
            kinds = [("in_all", "with others", "C5"), ("alone", "alone", "C0")]
            interact = any(share["in_all"] - share["alone"] > VISIBLE for _, share in shares)
            for key, label, colour in kinds if interact else kinds[1:]:
                sizes = [100 * share[key] for _, share in shares]
                bars.barh(
                    [plain(parameter) for parameter, _ in shares], sizes, color=colour, label=label
                )
            bars.set(xlabel=plain(f"share of the variance of {name} (%)"))
            if interact:
                bars.legend(loc="lower right")


def _draw_panel(stored: Stored, k: int, axes: Any, signed: bool) -> None:
    values, names, x = (
        stored["gallery"][k],
        list(map(plain, stored["gallery_names"])),
        stored["gallery_axes0"],
    )
    axes.set(title=plain(stored["gallery_titles"][k]), xlabel=names[0])
    if values.ndim == 1:
        axes.plot(x, values)
        axes.grid()
        return
    most, y = np.nan_to_num(abs(values)).max() or 1, stored["gallery_axes1"]
    colours = {"cmap": "RdBu_r", "vmin": -most, "vmax": most} if signed else {}
    image = draw_image(axes, x, y, values, colours)
    axes.set(ylabel=names[1])
    axes.set_box_aspect(float(np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.25)))
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
