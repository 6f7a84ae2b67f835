"""Writes a CSV of a point file's columns and each field's value at each point.

  points=FILE        text, .xlsx, .npy, .npz or .mat, with a column for each
                     variable
  out=FILE           the CSV to write
  derivatives=true   adds the gradient (u_x, ...) and the equation's residual,
                     as it is and relative, as in the closing table of `train`

If the file leaves it open:
  columns.x=NAME     the column of the variable x, by name or by number from 1
  sheet=NAME         the sheet of a workbook
  axes=y,x           the variable along each axis of a grid's values

Points outside the domain give NaN.
"""

from khcli.cli.display import complain, say
from khcli.cli.files import name_list, replacing, require_run, required_path
from khcli.config.overrides import folder_and_options
from khcli.errors import InputError, suggest
from khcli.text import counted, require_file

USAGE = "khorder predict DIR points=FILE out=FILE [derivatives=true]"
KEYS = ("points", "out", "derivatives", "columns.NAME", "sheet", "axes")


def main(arguments: list[str]) -> int:
    folder, options = folder_and_options(arguments, USAGE)
    columns: dict[str, str | int] = {}
    for key, value in list(options.items()):
        if key == "columns":
            raise InputError("give each column in a word of its own, such as columns.x=NAME")
        if key.startswith("columns."):
            del options[key]
            is_number = value.isdecimal() and len(value) < 10
            columns[key.removeprefix("columns.")] = int(value) if is_number else value
    for key in options:
        if key not in KEYS:
            raise InputError(f"unknown key '{key}'; {suggest(key, KEYS)}")
    points, out = (required_path(options, key, USAGE) for key in ("points", "out"))
    derivatives = options.get("derivatives", "false").lower()
    if derivatives not in ("true", "false"):
        raise InputError(f"derivatives must be true or false, not '{options['derivatives']}'")
    if out.suffix.lower() in (".npy", ".npz", ".mat", ".xlsx", ".vtk", ".pt2", ".yaml"):
        raise InputError(f"predict writes CSV, not {out.suffix}; name the file .csv")
    require_file(points)
    require_run(folder)

    from khcli.problems.points.pointfiles import read_chunks
    from khcli.problems.points.wanted import Wanted
    from khcli.runs.loaded import load
    from khcli.runs.prediction import write_table
    from khcli.runs.run import load_problem

    solution, problem = load(folder), load_problem(folder)
    time = problem.domain.time
    wanted = Wanted(
        problem.variables,
        time=None if time is None else problem.variables[time],
        columns=columns,
        sheet=options.get("sheet"),
        axes=name_list(options.get("axes", "")),
        as_options=True,
    )
    with replacing(out, folder, [points]) as file:
        chunks = read_chunks(points, wanted)
        written = write_table(file, problem, solution, chunks, derivatives == "true")
    say(f"Read {points.name}: {'; '.join(written.readings)}")
    for warning in written.warnings:
        complain(f"warning: {warning}")
    say(f"Wrote {counted(written.rows, 'point')} to {out}")
    return 0
