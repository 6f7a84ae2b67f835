"""A trained solution in forms that other programs read: a grid, or a torch program."""

import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import torch

from khcli.errors import InputError, suggest
from khcli.jets import Needs
from khcli.models.solution import Solution
from khcli.problems.points.arrays import AXES
from khcli.problems.problem import Problem
from khcli.runs.cut import viewed

GRID = {1: 2001, 2: 401, 3: 65}  # points on each axis, by the number of axes
MAX_GRID = 50_000_000  # points in all
MAX_BATCH = 2**31 - 1  # points in one call of a program; torch 2.6 needs a bound for some networks
MOST_NAMED = 12  # variables in a title
TILE = 2**18  # coordinates evaluated at once


def write_program(file: IO[bytes], solution: Solution) -> None:
    """A torch.export program [N, d] -> [N] or [N, F], for any N. It takes float32 or float64."""
    example = torch.tensor([solution.center] * 3, dtype=torch.float64)
    batch = {0: torch.export.Dim("points", max=MAX_BATCH)}
    # Strict tracing, the default of torch 2.6, cannot follow the NumPy that prepares the basis.
    program = torch.export.export(
        solution.requires_grad_(False), (example,), dynamic_shapes=[batch], strict=False
    )
    for node in list(program.graph.nodes):  # these would tie the input to the example's dtype
        if "_assert_tensor_metadata" in str(node.target):
            program.graph.erase_node(node)
    torch.export.save(program, file)


@dataclass(frozen=True)
class Grid:
    """ticks:  the values along each of one to three variables
    fixed:  the value of every other variable
    fields: each field, then each NAME_exact if it is known, with an axis for each of `ticks`;
            NaN outside the domain
    """

    ticks: dict[str, np.ndarray]
    fixed: dict[str, float]
    fields: dict[str, np.ndarray]
    title: str  # such as 'u(x, y) at t=1'


def signature(fields: Sequence[str], variables: Sequence[str]) -> str:
    return ", ".join(f"{name}({_few(variables)})" for name in fields)


def _few(words: Sequence[str]) -> str:
    return ", ".join(words if len(words) <= MOST_NAMED else [*words[:2], "...", *words[-2:]])


def make_grid(
    problem: Problem,
    solution: Solution,
    axes: Sequence[str] = (),
    fixed: Mapping[str, float] | None = None,
    size: int | None = None,
) -> Grid:
    """The whole domain up to three variables, and above that a slice along the first two.

    A variable that is neither an axis nor fixed sits at the middle of its range, time at its end.
    With an infinite range, the grid spans what the run has seen, and goes through the focus.
    """
    problem, through = viewed(problem, solution)
    names, domain, given = problem.variables, problem.domain, dict(fixed or {})
    time = None if domain.time is None else names[domain.time]
    lower, upper = (
        dict(zip(names, end.tolist(), strict=True)) for end in (domain.lower, domain.upper)
    )
    for name in axes:
        if name not in names:
            raise InputError(f"axes: unknown variable '{name}'; {suggest(name, names)}")
    for name, value in given.items():
        slack = 1e-6 * (upper[name] - lower[name])
        first, last = domain.ends[:, names.index(name)].tolist()
        if not first - slack <= value <= last + slack or math.isinf(value):
            raise InputError(f"{name}={value:g} is outside [{first:g}, {last:g}]")
    free = [name for name in names if name not in given]
    if not axes:
        free = [name for name in free if name not in problem.parameters] or free
        axes = free if len(free) <= 3 else [name for name in free if name != time][:2]
    if not 1 <= len(axes) <= 3 or len(set(axes) & set(free)) < len(axes):
        raise InputError("axes: a grid needs one to three different variables that are not fixed")
    size = size or GRID[len(axes)]
    if size < 2 or size ** len(axes) > MAX_GRID:
        raise InputError(f"grid={size}: give at least 2, and at most {MAX_GRID:,} points in all")
    ticks = {name: np.linspace(lower[name], upper[name], size) for name in axes}
    centre = {
        name: upper[name] if name == time else (lower[name] + upper[name]) / 2 for name in names
    }
    if through is not None and domain.unbounded:
        centre = dict(zip(names, through.tolist(), strict=True))
    centre |= given

    shape, step = (size,) * len(axes), max(1, TILE // len(names))
    solved = [k for k, formula in enumerate(problem.solutions) if formula is not None]
    exact = [f"{problem.fields[k]}_exact" for k in solved]
    fields = {name: np.empty(shape) for name in (*problem.fields, *exact)}
    for start in range(0, math.prod(shape), step):
        rows = np.arange(start, min(start + step, math.prod(shape)))
        x = torch.tensor(list(centre.values()), dtype=torch.float64).repeat(len(rows), 1)
        for name, index in zip(axes, np.unravel_index(rows, shape), strict=True):
            x[:, names.index(name)] = torch.from_numpy(ticks[name][index])
        inside = domain.contains(x)
        values = x.new_full((len(fields), len(x)), torch.nan)
        if inside.any():
            points = x[inside]
            found = [solution.jet(points, Needs())]
            if solved:
                found.append(problem.exact(points).reshape(len(points), -1).T[solved])
            values[:, inside] = torch.cat(found)
        for array, row in zip(fields.values(), values, strict=True):
            array.flat[rows] = row.numpy()
    held = {name: centre[name] for name in names if name not in ticks}
    where = _few([f"{name}={value:g}" for name, value in held.items()])
    return Grid(ticks, held, fields, signature(problem.fields, axes) + f" at {where}" * bool(held))


def write_npz(file: IO[bytes], grid: Grid) -> None:
    arrays = {**grid.ticks, **grid.fixed, **grid.fields, AXES: list(grid.ticks)}
    with zipfile.ZipFile(file, "w") as archive:  # numpy.savez would refuse a variable named `file`
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, np.asarray(array))


def write_vtk(file: IO[bytes], grid: Grid) -> None:
    """Legacy VTK structured points. Binary, because the text form has no NaN."""
    axes = [(len(t), t[0], (t[-1] - t[0]) / (len(t) - 1)) for t in grid.ticks.values()]
    sizes, origin, spacing = zip(*axes, *[(1, 0.0, 1.0)] * (3 - len(axes)), strict=True)
    header = [
        "# vtk DataFile Version 3.0",
        grid.title.encode("ascii", "replace").decode()[:250],
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(map(str, sizes)),
        "ORIGIN " + " ".join(map(str, origin)),
        "SPACING " + " ".join(map(str, spacing)),
        f"POINT_DATA {math.prod(sizes)}",
    ]
    file.write("\n".join([*header, ""]).encode())
    for name, values in grid.fields.items():
        file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
        file.write(values.astype(">f8").tobytes(order="F") + b"\n")  # the first axis runs fastest
