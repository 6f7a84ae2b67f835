"""Writes the solution in the form that the suffix of out=FILE names.

  .pt2          a torch.export program, from points [N, d] to values;
                torch.export.load(FILE).module() runs it
  .npz, .vtk    each field on a grid, NaN outside the domain; above three
                variables, on a slice
  .gif          an evolution as an animation, of frames=51 pictures

For a grid, and but for grid=N for an animation:
  grid=N        points along each axis
  axes=x,z      the one to three variables that it runs along
  t=0.5         holds a variable or a parameter at a value (by default
                mid-range, and time at its end)

For an eigenvalue problem:
  mode=2        which mode; by default the lowest
"""

import math
from importlib.metadata import version

from khcli.cli.display import complain, say
from khcli.cli.files import name_list, pop_mode, replacing, require_run, required_path
from khcli.cli.startup import loading_libraries
from khcli.config.options import folder_and_options
from khcli.errors import InputError, suggest

USAGE = "khorder export DIR out=FILE"
SUFFIXES = (".pt2", ".npz", ".vtk", ".gif")


def main(arguments: list[str]) -> int:
    folder, options = folder_and_options(arguments, USAGE)
    out = required_path(options, "out", USAGE)
    suffix, mode = out.suffix.lower(), pop_mode(options)
    if suffix not in SUFFIXES:
        raise InputError(f"out={out}: the name must end in one of {', '.join(SUFFIXES)}")
    if suffix == ".pt2" and options:
        raise InputError(
            f"a .pt2 file takes no key but out and mode, and '{next(iter(options))}' is given"
        )
    counts, things = ("frames", "pictures") if suffix == ".gif" else ("grid", "points")
    size = options.pop(counts, None)
    if size is not None and not (size.isdecimal() and len(size) < 10 and int(size) >= 2):
        raise InputError(f"{counts} must be a whole number of {things}, at least 2, not '{size}'")
    axes = name_list(options.pop("axes", ""))
    require_run(folder)

    with loading_libraries():
        from khcli.runs import export
        from khcli.runs.loaded import load
        from khcli.runs.stored import load_problem
        from khcli.solving.evaluation import as_solved

    solution = load(folder, mode)
    problem = as_solved(load_problem(folder), solution)
    if suffix == ".pt2":
        with replacing(out, folder) as file:
            export.write_program(file, solution)
        say(f"Wrote {export.signature(problem.fields, problem.variables)} to {out}")
        say(f"Load it with torch {version('torch').split('+')[0]}; an older one may not read it.")
        return 0
    for key in options:
        if key not in problem.variables:
            known = ("out", counts, "axes", "mode", *problem.variables)
            raise InputError(f"unknown key '{key}'; {suggest(key, known)}")
    fixed = {key: _number(key, text) for key, text in options.items()}
    if suffix == ".gif":
        from khcli.reports.animation import write_animation
        from khcli.runs.picture import frames_of

        chosen = {**fixed, "axes": axes} if axes else fixed
        frames = frames_of(problem, solution, chosen, int(size) if size else None)
        with replacing(out, folder) as file:
            write_animation(file, frames, problem.name)
        say(f"Wrote {len(frames['panels'])} frames to {out}")
        return 0
    with replacing(out, folder) as file:
        grid = export.make_grid(problem, solution, axes, fixed, int(size) if size else None)
        (export.write_npz if suffix == ".npz" else export.write_vtk)(file, grid)
    u = grid.fields[problem.fields[0]]
    if all(map(math.isnan, u.flat)):
        complain("warning: the whole grid lies outside the domain; hold its variables elsewhere")
    points = " x ".join(map(str, u.shape))
    say(f"Wrote {grid.title} on {points} points to {out}")
    return 0


def _number(key: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{key} must be a number, not '{text}'") from None
