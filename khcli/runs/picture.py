"""The numbers behind solution.png, as solution.npz holds them: the solution on a line or a plane.

names, axes0, axes1   the variables along the cut, and their values; time: which one is time
u, exact              [n0] or [n0, n1], NaN outside the domain. Several panels add a first axis,
                      and several fields a last one
estimated_error       the same; without the fields' axis if there is one estimate for all
panels, note          the value that each panel holds, and the values that all of them hold
fields, complex       the real fields' names, and whether they are real and imaginary parts
floating              the indices of the fields that are fixed only up to a constant
velocity              the fields that are a vector's components along the cut, if any
flows                 whether that vector is a flow's, and no displacement
reference_x, reference_u, reference_computed   the reference, if the cut is the whole domain
sums, sums_u, sums_time   a narrow form's sums [N, K], u and time, at points such as it trained on;
                      the last `sums_wanted` lie in the focus; with `sums_logarithm`, u is log u
"""

import re
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from khcli.config.slices import Slice, read_slice
from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.runs.cut import Cut, choose_cut, viewed
from khcli.solving.evaluation import matching_factor

LINE_TICKS = 2001
PLANE_TICKS = {2: 301, 3: 201}  # by the number of variables
FEWEST_TICKS = 151  # with more variables, or several panels
MOST_NUMBERS = 2**23  # coordinates in the picture of a narrow form
FRAMES, MOST_FRAMES = 51, 500
NOTED = 4  # the most held variables that the note lists in full


class PointwiseError(Protocol):
    @property
    def most_points(self) -> int:
        """How many points `at` can afford."""

    def at(self, x: Tensor) -> Tensor:
        """[N, d] -> [N] or [N, F]: the estimated size of the error."""


def picture(
    problem: Problem, solution: Solution, chosen: Any = None, error: PointwiseError | None = None
) -> dict[str, Any]:
    """The arrays of solution.npz. `chosen` is the value of the key `slice`."""

    def u(x: Tensor) -> Tensor:
        return solution.jet(x, Needs()).T

    names, d = problem.variables, len(problem.variables)
    fields = list(problem.fields)
    problem, through = viewed(problem, solution)
    cut = choose_cut(problem, u, _fitting(problem, chosen), through)
    n = PLANE_TICKS.get(d, FEWEST_TICKS) if cut.stepped is None else FEWEST_TICKS
    n = LINE_TICKS if len(cut.axes) == 1 else n
    if through is not None:
        n = min(n, max(2, int((MOST_NUMBERS / cut.points.numel()) ** (1 / len(cut.axes)))))
    lower, upper = problem.domain.lower, problem.domain.upper
    ticks = [torch.linspace(lower[i], upper[i], n, dtype=torch.float64) for i in cut.axes]
    plane = torch.cartesian_prod(*ticks).reshape(-1, len(ticks))
    x = cut.points[:, None].repeat(1, len(plane), 1)  # [panels, points, d]
    x[..., cut.axes] = plane
    flat = x.flatten(0, 1)
    inside = problem.domain.contains(flat)

    def on_grid(values: Tensor) -> np.ndarray:
        values = values.reshape(len(flat), -1).masked_fill(~inside[:, None], torch.nan)
        return values.reshape(len(x), *map(len, ticks), -1).squeeze(0, -1).numpy()

    arrays = {
        "names": np.array([names[axis] for axis in cut.axes]),
        "time": "" if problem.time is None else names[problem.time],
        "fields": np.array(fields),
        "complex": problem.complex,
        "floating": np.array(problem.floating, int),
        **_labels(problem, cut),
        **{f"axes{k}": values.numpy() for k, values in enumerate(ticks)},
        "u": on_grid(u(flat)),
    }
    if velocity := _velocity(problem, fields, cut.axes):
        arrays["velocity"] = np.array(velocity)
        arrays["flows"] = "p" in map(str.lower, fields) or velocity[0].lower().startswith("v")
    if problem.has_exact:
        exact = on_grid(problem.exact(flat))
        arrays["exact"] = exact * matching_factor(
            problem, torch.tensor(arrays["u"]), torch.tensor(exact)
        )
    if error is not None and error.most_points and inside.any():
        arrays["estimated_error"] = on_grid(_estimate(error, x, inside.view(len(x), -1), cut.axes))
    reference = problem.reference
    if reference is not None and reference.values is not None and len(cut.axes) == d:
        arrays["reference_x"] = reference.x[:, cut.axes].numpy()
        computed = u(reference.x).squeeze(1)
        factor = matching_factor(problem, computed, reference.values)
        arrays["reference_u"] = factor * reference.values.numpy()
        arrays["reference_computed"] = computed.numpy()
    return arrays


def frames_of(
    problem: Problem, solution: Solution, chosen: Any, count: int | None = None
) -> dict[str, Any]:
    """Such arrays with a panel for each of `count` even times, to be animated."""
    if problem.time is None or not problem.domain.spatial:
        raise InputError("an animation needs time, and a variable of space to draw along")
    wanted, time = read_slice(chosen), problem.variables[problem.time]
    if time in (*wanted.axes, *wanted.held) or any(each[1:] for each in wanted.held.values()):
        raise InputError(
            f"an animation runs through {time}, and holds other variables at one value"
        )
    count = FRAMES if count is None else count
    if not isinstance(count, int) or not 2 <= count <= MOST_FRAMES:
        raise InputError(f"frames must be a whole number from 2 to {MOST_FRAMES}, not {count}")
    first, last = problem.domain.ends[:, problem.time].tolist()
    held = {**wanted.held, time: np.linspace(first, last, count).tolist()}
    held = {
        name: [_middle(problem, name)] for name in problem.parameters if name not in wanted.axes
    } | held
    return picture(problem, solution, Slice(wanted.axes, held))


def _middle(problem: Problem, name: str) -> float:
    return float(problem.domain.ends[:, problem.variables.index(name)].mean())


def _fitting(problem: Problem, chosen: Any) -> Slice:
    wanted = chosen if isinstance(chosen, Slice) else read_slice(chosen)
    wanted.check(problem.variables, *problem.domain.ends.tolist())
    return wanted


def _labels(problem: Problem, cut: Cut) -> dict[str, Any]:
    def held_at(axis: int, point: Tensor) -> str:
        width = problem.domain.upper[axis] - problem.domain.lower[axis]
        digits = 3 + int((point[axis].abs() / width).clamp(min=1).log10().ceil())  # for an offset
        value = float(point[axis]) if point[axis].abs() > 1e-12 * width else 0.0
        return f"{problem.variables[axis]} = {value:.{digits}g}"

    others = [
        axis for axis in range(len(problem.variables)) if axis not in (*cut.axes, cut.stepped)
    ]
    held = [held_at(axis, cut.points[0]) for axis in others]
    note = ", ".join(held if len(held) <= NOTED else [*held[:2], "…", held[-1]])
    if cut.stepped is None:
        return {"note": note}
    return {"note": note, "panels": np.array([held_at(cut.stepped, at) for at in cut.points])}


def _estimate(error: PointwiseError, x: Tensor, inside: Tensor, axes: list[int]) -> Tensor:
    """The estimate at x [K, n, d]: taken on a grid that it can afford, and spread from there."""
    n = round(x.shape[1] ** (1 / len(axes)))
    coarse = min(n, max(1, int((error.most_points // len(x)) ** (1 / len(axes)))))
    index = np.indices([n] * len(axes)).reshape(len(axes), -1).T
    cells = index * coarse // n
    off_centre = np.square(index + 0.5 - (cells + 0.5) * n / coarse).sum(1)
    cell = np.ravel_multi_index(tuple(cells.T), [coarse] * len(axes))
    order = off_centre.argsort(kind="stable")
    picked, taken_from, count = [], np.zeros(inside.shape, int), 0
    for panel, is_inside in enumerate(inside.numpy()):
        # Each cell is represented by its point inside the domain that is nearest to its centre.
        candidates = order[is_inside[order]]
        used, first = np.unique(cell[candidates], return_index=True)
        taken_from[panel] = count + np.searchsorted(used, cell).clip(max=len(used) - 1)
        picked.append(x[panel, candidates[first]])
        count += len(used)
    return error.at(torch.cat(picked)).cpu().double()[taken_from.ravel()]


def _velocity(problem: Problem, fields: list[str], axes: list[int]) -> list[str]:
    """The components along the cut of a vector such as (u, v), (vx, vy) or (u1, u2)."""
    space = problem.domain.spatial
    if len(axes) != 2 or not set(axes) <= set(space):
        return []
    along = [problem.variables[axis] for axis in space]
    spellings = [[field.removesuffix(along[0]) + name for name in along] for field in fields]
    # Two species are called u and v, or u1 and u2, as well. A flow has a pressure, and its
    # equations or those of a displacement have a divergence.
    formulas = str([problem.spec.get(key) for key in ("equation", "define")])
    for names in (["u", "v", "w"], ["u1", "u2", "u3"], ["v1", "v2", "v3"]):
        divergence = rf"\b{names[1]}_({along[0]})?{along[1]}\b"
        if len(space) <= len(names) and ("p" in fields or re.search(divergence, formulas)):
            spellings.append(names[: len(space)])
    found = next((names for names in spellings if set(names) <= set(fields)), None)
    return [found[space.index(axis)] for axis in axes] if found else []
