"""Writes a CSV of a point file's columns and each field's value at each point.

  points=FILE        text, .xlsx, .npy, .npz or .mat, with a column for each
                     variable and parameter
  out=FILE           the CSV to write
  derivatives=true   adds the gradient (u_x, ...) and the equation's residual,
                     as it is and relative, as in the closing table of `train`
  "flux=-k*u_x"      adds a column for any formula of the fields, their
                     derivatives and the problem's names
  mode=2             which mode of an eigenvalue problem; by default the lowest

If the file leaves it open:
  columns.x=NAME     the column of the variable x, by name or by number from 1
  sheet=NAME         the sheet of a workbook
  axes=y,x           the variable along each axis of a grid's values

Points outside the domain give NaN.
"""

import re
from difflib import get_close_matches

from khcli.cli.display import complain, say
from khcli.cli.files import (
    name_list,
    pop_columns,
    pop_mode,
    replacing,
    require_csv,
    require_run,
    required_path,
)
from khcli.cli.startup import loading_libraries
from khcli.config.options import folder_and_options
from khcli.errors import InputError, suggest
from khcli.text import counted, require_file

USAGE = "khorder predict DIR points=FILE out=FILE [derivatives=true] [NAME=FORMULA ...]"
KEYS = ("points", "out", "derivatives", "mode", "columns.NAME", "sheet", "axes")


def main(arguments: list[str]) -> int:
    folder, options = folder_and_options(arguments, USAGE)
    columns, mode = pop_columns(options), pop_mode(options)
    formulas = {key: options.pop(key) for key in list(options) if key not in KEYS}
    for key, text in formulas.items():
        if _is_slip(key, text):
            raise InputError(f"unknown key '{key}'; {suggest(key, KEYS)}")
    points, out = (required_path(options, key, USAGE) for key in ("points", "out"))
    derivatives = options.get("derivatives", "false").lower()
    if derivatives not in ("true", "false"):
        raise InputError(f"derivatives must be true or false, not '{options['derivatives']}'")
    require_csv(out, "predict")
    require_file(points)
    require_run(folder)

    with loading_libraries():
        from khcli.problems.points.pointfiles import read_chunks
        from khcli.problems.points.wanted import Wanted
        from khcli.runs.loaded import load
        from khcli.runs.prediction import write_table
        from khcli.runs.stored import load_problem
        from khcli.solving.evaluation import as_solved

    solution = load(folder, mode)
    problem = as_solved(load_problem(folder), solution)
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
        written = write_table(file, problem, solution, chunks, derivatives == "true", formulas)
    say(f"Read {points.name}: {'; '.join(written.readings)}")
    for warning in written.warnings:
        complain(f"warning: {warning}")
    say(f"Wrote {counted(written.rows, 'point')} to {out}")
    return 0


def _is_slip(key: str, text: str) -> bool:
    """Whether a word is one of the KEYS, misspelt, and no NAME=FORMULA."""
    is_setting = text.lower() in ("true", "false") or re.search(r"\.[a-zA-Z]{3,4}$", text)
    is_near = get_close_matches(key, KEYS, cutoff=0.8) and not re.search(r"[_(*+^]", text)
    return bool(is_setting or is_near or "." in key)
