"""Prints the mean and the spread of a family over its parameters, and each
parameter's share of the variance. They are taken as independent, and uniform
in their ranges.

  points=FILE   with out=FILE, also writes a CSV of these at your points, which
  out=FILE      need no columns for the parameters

columns.x=NAME, sheet=NAME and axes=y,x are as for `predict`.
"""

from khcli.cli.display import complain, say, show
from khcli.cli.files import (
    name_list,
    pop_columns,
    replacing,
    require_csv,
    require_run,
    required_path,
)
from khcli.cli.startup import loading_libraries
from khcli.config.options import folder_and_options
from khcli.errors import InputError, suggest
from khcli.text import counted, require_file

USAGE = "khorder spread DIR [points=FILE out=FILE]"
KEYS = ("points", "out", "columns.NAME", "sheet", "axes")


def main(arguments: list[str]) -> int:
    folder, options = folder_and_options(arguments, USAGE)
    columns = pop_columns(options)
    for key in options:
        if key not in KEYS:
            raise InputError(f"unknown key '{key}'; {suggest(key, KEYS)}")
    if at_points := bool(options or columns):
        points, out = (required_path(options, key, USAGE) for key in ("points", "out"))
        require_csv(out, "spread")
        require_file(points)
    require_run(folder)

    with loading_libraries():
        from khcli.problems.points.pointfiles import read_chunks
        from khcli.problems.points.wanted import Wanted
        from khcli.reports.findings import spread_table
        from khcli.runs.loaded import load
        from khcli.runs.prediction import write_spread
        from khcli.runs.stored import load_problem
        from khcli.studies.family.statistics import overall

    solution, problem = load(folder), load_problem(folder)
    if not problem.parameters:
        raise InputError(f"{folder} holds no family: its problem has no `parameters`")
    show(spread_table(problem.name, overall(problem, solution)))
    if not at_points:
        return 0
    names, time = problem.member.variables, problem.time
    axes = name_list(options.get("axes", ""))
    wanted = Wanted(
        names, (), None if time is None else names[time], columns, options.get("sheet"), axes, True
    )
    with replacing(out, folder, [points]) as file:
        written = write_spread(file, problem, solution, read_chunks(points, wanted))
    say(f"Read {points.name}: {'; '.join(written.readings)}")
    for warning in written.warnings:
        complain(f"warning: {warning}")
    say(f"Wrote {counted(written.rows, 'point')} to {out}")
    return 0
