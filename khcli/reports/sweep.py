"""A sweep's report: results.csv, its tables in Markdown and LaTeX, and its figures."""

import re
from pathlib import Path

import numpy as np

from khcli.reports.convergence import TIME
from khcli.reports.pivot import tabulate
from khcli.reports.results import Row, as_csv, group, measure, numbers, read_rows
from khcli.reports.run import draw_spectrum, step_axis
from khcli.reports.shown import quantities, ticks
from khcli.reports.style import ERROR, panels, plain, unify
from khcli.reports.tables import Table
from khcli.reports.trends import draw_rates, draw_trend, is_numeric, slopes
from khcli.runs.folder import HISTORY, PICTURE, SPECTRUM, write_atomic
from khcli.runs.history import known, read_columns
from khcli.sweeps.jobs import label
from khcli.sweeps.manifest import Sweep

MAX_RUNS = 36  # in a figure that gives each run a curve or a panel


def write_sweep_report(sweep: Sweep, out: Path, figures: bool = True) -> list[Table]:
    """Reports whatever has finished, into the folder `out`."""
    rows = read_rows(sweep)
    write_atomic(out / "results.csv", as_csv(rows))
    tables = tabulate(sweep, rows)
    if sweep.layout.rates:
        tables.append(slopes(sweep, rows))
        draw_rates(sweep, rows, out / "rates.png")
    write_atomic(out / "table.md", "\n".join(table.markdown() for table in tables))
    write_atomic(out / "table.tex", "\n".join(table.latex() for table in tables))
    quality = measure(rows)
    finished = [row for row in rows if numbers([row], quality)]
    if figures and finished and not sweep.layout.rates:
        keys = [key for key in sweep.keys if key != "seed"] or sweep.keys
        _draw_trends(finished, keys, out)
        shown = [row for row in finished if sweep.layout.shown.items() <= row.items()]
        runs = [seeds[0] for seeds in group(shown, keys).values()]
        if 0 < len(runs) <= MAX_RUNS:
            varied = [key for key in keys if key not in sweep.layout.shown]
            _draw_runs(sweep, runs, varied, out)
    return tables


def _draw_trends(rows: list[Row], keys: list[str], out: Path) -> None:
    sizes = [key for key in keys if is_numeric(rows, key)]
    for key in sizes or keys:
        name = re.sub(r"[^\w.]+", "_", key)
        draw_trend(rows, keys, key, key, out / f"error_vs_{name}.png")
    along = next((key for key in ("hw", "gw", "p", *sizes) if key in sizes), None)
    draw_trend(rows, keys, along, "params", out / "error_vs_params.png")


def _draw_runs(sweep: Sweep, runs: list[Row], keys: list[str], out: Path) -> None:
    """Convergence curves, spectra and, for the paper's tables, pointwise errors."""

    def having(name: str, rows: list[Row], keys: list[str]) -> list[tuple[str, Path]]:
        files = ((row, sweep.path / row["folder"] / name) for row in rows)
        return [
            (plain(label(keys, [row[key] for key in keys])), path)
            for row, path in files
            if path.exists()
        ]

    split, series = keys[:-1], keys[-1:]
    parts = group(runs, split)
    colours = list(group(runs, series))
    column = "rel_l2" if measure(runs) == "rel_l2" else "loss"
    # The steps of different optimizers differ too much in cost to share an axis.
    along = "seconds" if any("+" in str(row.get("optimizer")) for row in runs) else "step"
    with panels(out / "convergence.png", len(parts)) as all_axes:
        for axes, (part, rows) in zip(all_axes, parts.items(), strict=True):
            for row in rows:
                colour = f"C{colours.index(tuple(row[key] for key in series))}"
                for name, path in having(HISTORY, [row], series):
                    axes.plot(*known(read_columns(path), column, along), colour, label=name)
            axes.set_title(plain(label(split, part)))
            step_axis(axes, ERROR if column == "rel_l2" else "loss")
            axes.set_xlabel(TIME if along == "seconds" else along)
        unify(all_axes)
    if spectra := having(SPECTRUM, runs, keys):
        with panels(out / "spectrum.png", len(spectra), across=4) as all_axes:
            for axes, (name, path) in zip(all_axes, spectra, strict=True):
                draw_spectrum(axes, read_columns(path))
                axes.set_title(name)
            unify(all_axes)
    if any(job.paper for job in sweep.jobs) and (fields := having(PICTURE, runs, keys)):
        with panels(out / "pointwise_error.png", len(fields), across=4) as all_axes:
            for axes, (name, path) in zip(all_axes, fields, strict=True):
                with np.load(path) as stored:
                    error, along_axes = quantities(stored)[0].error, ticks(stored)
                    names = list(map(plain, stored["names"]))
                axes.set(title=name, xlabel=names[0], ylabel=names[-1])
                if error is not None and error.ndim == 3:  # on a plane, and at the last time
                    image = axes.pcolormesh(*along_axes, error[-1].T, cmap="magma", vmin=0)
                    axes.figure.colorbar(image, label="pointwise error")
