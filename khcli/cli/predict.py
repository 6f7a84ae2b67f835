"""Writes a CSV of a point file's columns and the solution u at each point.

  points=FILE        text, .npy or .npz, with a column for each variable
  out=FILE           the CSV to write
  derivatives=true   adds the gradient (u_x, ...) and the equation's residual

Points outside the domain give NaN.
"""

from khcli.cli.display import complain, say
from khcli.cli.files import folder_and_options, replacing, require_run, required_path
from khcli.errors import InputError, suggest
from khcli.text import require_file

USAGE = "khorder predict DIR points=FILE out=FILE [derivatives=true]"
KEYS = ("points", "out", "derivatives")


def main(arguments: list[str]) -> int:
    folder, options = folder_and_options(arguments, USAGE)
    for key in options:
        if key not in KEYS:
            raise InputError(f"unknown key '{key}'; {suggest(key, KEYS)}")
    points, out = (required_path(options, key, USAGE) for key in ("points", "out"))
    derivatives = options.get("derivatives", "false").lower()
    if derivatives not in ("true", "false"):
        raise InputError(f"derivatives must be true or false, not '{options['derivatives']}'")
    if out.suffix.lower() in (".npy", ".npz", ".xlsx", ".vtk", ".pt2", ".yaml"):
        raise InputError(f"predict writes CSV, not {out.suffix}; name the file .csv")
    require_file(points)
    require_run(folder)

    from khcli.problems.points.pointfiles import read_chunks
    from khcli.runs.export import write_table
    from khcli.runs.loaded import load
    from khcli.runs.run import load_problem

    solution, problem = load(folder), load_problem(folder)
    with replacing(out, folder, [points]) as file:
        chunks = read_chunks(points, problem.variables)
        rows, outside = write_table(file, problem, solution, chunks, derivatives == "true")
    if outside:
        complain(f"warning: {outside:,} of {rows:,} points lie outside the domain; their u is NaN")
    say(f"Wrote {rows:,} point{'s' * (rows > 1)} to {out}")
    return 0
