"""The table and the figures of one run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from khcli.reports.convergence import draw_convergence
from khcli.reports.curves import draw_curves
from khcli.reports.gallery import draw_findings
from khcli.reports.solution import draw_solution
from khcli.reports.style import Heading, panels
from khcli.reports.summary import summarise
from khcli.reports.sums import draw_sums
from khcli.runs import folder as files
from khcli.runs.history import Columns, inert, read_columns


def write_run_report(
    folder: Path, out: Path | None = None, picture: dict[str, Any] | None = None
) -> None:
    """Writes table.md, and a figure for each data file in the folder, to `out` or beside them.

    `picture` is drawn in place of the folder's solution.npz.
    """
    folder = Path(folder)
    out, result = out or folder, files.read_result(folder)
    heading = heading_of(result)
    if (folder / files.HISTORY).exists():
        draw_convergence(read_columns(folder / files.HISTORY), out / files.CONVERGENCE_PNG, heading)
    if picture is None and (folder / files.PICTURE).exists():
        with np.load(folder / files.PICTURE) as stored:
            picture = dict(stored)
        draw_findings(picture, result or {}, out, heading)
    if picture is not None:
        draw_solution(picture, out / files.SOLUTION_PNG, heading)
        if "sums" in picture:
            draw_sums(picture, out / files.SUMS_PNG, heading)
    if (folder / files.SPECTRUM).exists():
        with panels(out / files.SPECTRUM_PNG, width=4.4, heading=heading) as (axes,):
            draw_spectrum(axes, read_columns(folder / files.SPECTRUM))
            axes.legend()
    if result and result.get("quantities") and (folder / files.CURVES).exists():
        columns, names = read_columns(folder / files.CURVES, ()), map(inert, result["quantities"])
        draw_curves(columns, list(names), out / files.CURVES_PNG, heading)
    if result:  # last, so that it marks a whole report
        files.write_atomic(out / files.TABLE, summarise(result).markdown())


def heading_of(result: dict[str, Any] | None) -> Heading:
    if not result:
        return Heading()
    warnings = result.get("warnings") or []
    if result["status"] != "finished":
        warnings = [f"the run's status is {result['status']}", *warnings]
    if not warnings:
        return Heading(result["problem"])
    more = f" ({len(warnings) - 1} more in {files.TABLE})" * (len(warnings) > 1)
    first_sentence = warnings[0].partition(". ")[0]
    return Heading(result["problem"], f"Warning: {first_sentence}{more}")


def draw_spectrum(axes: Any, spectrum: Columns) -> None:
    """The error of each frequency's amplitude during training."""
    for frequency in np.unique(spectrum["frequency"]):
        rows = spectrum["frequency"] == frequency
        axes.plot(spectrum["step"][rows], spectrum["error"][rows], label=f"frequency {frequency:g}")
    step_axis(axes, "relative error of the amplitude")


def step_axis(axes: Any, label: str) -> None:
    axes.set(xlabel="step", ylabel=label, yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid()
