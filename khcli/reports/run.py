"""The table and the figures of one run."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from khcli.reports.style import ERROR, panels, plain
from khcli.reports.summary import summarise
from khcli.runs.folder import read_result, write_atomic

MAX_TERMS = 7  # more curves than this cannot be told apart


def write_run_report(folder: Path, out: Path | None = None) -> None:
    """Writes table.md, and a figure for each data file in the folder, to `out` or beside them."""
    folder = Path(folder)
    out = out or folder
    if (folder / "history.csv").exists():
        _convergence(pd.read_csv(folder / "history.csv"), out / "convergence.png")
    if (folder / "solution.npz").exists():
        with np.load(folder / "solution.npz") as file:
            solution = dict(file)
        (_surface if "axes1" in solution else _curve)(solution, out / "solution.png")
    if (folder / "spectrum.csv").exists():
        with panels(out / "spectrum.png", width=4.4) as (axes,):
            draw_spectrum(axes, pd.read_csv(folder / "spectrum.csv"))
            axes.legend()
    if result := read_result(folder):  # last, so that it marks a whole report
        write_atomic(out / "table.md", summarise(result).markdown())


def draw_spectrum(axes: Any, spectrum: pd.DataFrame) -> None:
    """The error of each frequency's amplitude during training."""
    for frequency, rows in spectrum.groupby("frequency"):
        axes.plot(rows["step"], rows["error"], label=f"frequency {frequency:g}")
    step_axis(axes, "relative error of the amplitude")


def step_axis(axes: Any, label: str) -> None:
    axes.set(xlabel="step", ylabel=label, yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid()


def _convergence(history: pd.DataFrame, path: Path) -> None:
    errors = history.dropna(subset="rel_l2")
    terms = [column for column in history if column.startswith("loss/")]
    largest = history[terms].astype(float).median().nlargest(MAX_TERMS).index
    marker = "o" if len(history) == 1 else ""
    with panels(path, 1 if errors.empty else 2) as axes:
        for term in terms:
            if term in largest:
                label = plain(term.removeprefix("loss/"))
                axes[0].plot(history["step"], history[term], label=label, lw=1, marker=marker)
        axes[0].plot(history["step"], history["loss"], "0.75", label="total", lw=2.5, zorder=1)
        axes[0].legend(ncols=1 + len(largest) // 4)
        step_axis(axes[0], "loss")
        if not errors.empty:
            axes[1].plot(errors["step"], errors["rel_l2"], marker=marker)
            step_axis(axes[1], ERROR)
        ends = history["step"][history["stage"] != history["stage"].shift(-1)]
        for panel in axes:
            for step in ends.iloc[:-1]:
                panel.axvline(step, color="grey", ls=":", lw=1)


def _curve(solution: dict[str, Any], path: Path) -> None:
    x, u = solution["axes0"], solution["u"]
    with panels(path, 2 if {"exact", "reference_u"} & set(solution) else 1, width=4.4) as axes:
        axes[0].plot(x, u, label="computed")
        if "exact" in solution:
            axes[0].plot(x, solution["exact"], "--", lw=1, label="exact")
            axes[1].plot(x, abs(u - solution["exact"]), lw=1)
        elif "reference_u" in solution:
            x, known = solution["reference_x"][:, 0], solution["reference_u"]
            axes[0].plot(x, known, ".", ms=2, label="reference")
            axes[1].plot(x, abs(solution["reference_computed"] - known), ".", ms=2)
        axes[0].legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        for panel, label in zip(axes, ("$u$", "pointwise error"), strict=False):
            panel.set(xlabel=plain(solution["names"][0]), ylabel=label)
            panel.grid()


def _surface(solution: dict[str, Any], path: Path) -> None:
    """Exact, computed and pointwise-error panels; the first two share a colour scale."""
    x, y, u = solution["axes0"], solution["axes1"], solution["u"]
    fields = {"computed": u}  # [n0, n1] on the grid, or [m] at the reference's points
    if "exact" in solution:
        known = solution["exact"]
        fields = {"exact": known, **fields, "pointwise error": abs(u - known)}
    elif "reference_u" in solution:
        known = solution["reference_u"]
        error = abs(solution["reference_computed"] - known)
        fields = {"reference": known, **fields, "pointwise error": error}
    scale = np.ma.masked_invalid(next(iter(fields.values()))).compressed()
    low, high = (scale.min(), scale.max()) if scale.size else (0, 1)
    colours = {"cmap": "viridis", "vmin": low, "vmax": high}
    if min(-low, high) > 0.25 * max(-low, high):  # it swings about zero
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    names = [plain(name) for name in solution["names"]]
    aspect = np.ptp(y) / np.ptp(x)
    with panels(path, len(fields)) as axes:
        for panel, (title, values) in zip(axes, fields.items(), strict=True):
            style = {"cmap": "magma", "vmin": 0} if title == "pointwise error" else colours
            if values.ndim == 1:
                size = min(20, 20_000 / len(values))
                image = panel.scatter(*solution["reference_x"].T, c=values, s=size, lw=0, **style)
            else:
                image = panel.pcolormesh(x, y, values.T, shading="nearest", **style)
            panel.set(title=title, xlabel=names[0], ylabel=names[1])
            panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
            panel.set_box_aspect(1 if "t" in names else np.clip(aspect, 0.25, 2))
            panel.locator_params(nbins=5)
            bar = panel.figure.colorbar(image, cax=panel.inset_axes((1.04, 0, 0.05, 1)))
            bar.formatter.set_useOffset(False)
            bar.ax.yaxis.set_offset_position("left")
        if note := str(solution.get("note", "")):
            axes[0].figure.supxlabel(plain(note), fontsize=8, wrap=True)
