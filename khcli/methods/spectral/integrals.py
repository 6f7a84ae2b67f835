"""One window of a problem that has integrals in its terms.

With the integrals taken of given fields c, the problem is local, and has the solution G(c). Its own
solution is the c with G(c) = c, which Anderson's mixing finds. For a linear problem that is GMRES:
it needs no contraction, and few steps, since an integral smooths.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.methods.spectral import basis
from khcli.methods.spectral.model import as_model
from khcli.methods.spectral.newton import Guess, TooNonlinear
from khcli.methods.spectral.window import Window, evaluator, solve_window
from khcli.models.piecewise import Cell, Piecewise
from khcli.problems.integrals import is_linear
from khcli.problems.problem import Problem

MOST_STEPS, IN_A_WINDOW = 60, 25  # after the second, a window of time is halved
IDLE = 8  # steps that bring no gain, after which there will be none
ENOUGH, ROUNDING = 0.03, 1e-12  # of the error that the mesh leaves; and of the fields
DEPENDENT = 1e-10  # below this share of the others, a direction of the history is rounding
NONLINEAR_MEMORY = 10  # steps: earlier ones tell of another slope


def solve_with_integrals(
    before: Sequence[Piecewise],
    problem: Problem,
    cells: Sequence[Cell],
    earlier: Window | None,
    rest: Tensor,
    scales: Tensor,
    guess: Guess | None,
    cautious: bool,
    meter: Meter,
) -> Window:
    """`before` has the solutions of the earlier windows. The rest is as for `solve_window`."""
    from khcli.quantities.frozen import Frozen

    def solve(local: Problem, start: Guess | None) -> Window:
        return solve_window(local, cells, earlier, rest, scales, start, cautious, meter)

    domain, frozen = problem.domain, Frozen(problem)
    regions, all_cells = len(domain.regions), [c for each in before for c in each.cells] + [*cells]
    units = torch.cat([scales.repeat_interleave(cell.size) for cell in cells])
    first = _interpolated(guess, cells) if guess else solve(problem, None).solution.coefficients
    tried, results = [first / units], list[Tensor]()
    best, least, idle = None, math.inf, 0
    memory = MOST_STEPS if is_linear(problem) else NONLINEAR_MEMORY
    for _ in range(IN_A_WINDOW if cautious else MOST_STEPS):
        own = Piecewise(cells, tried[-1] * units, regions)
        whole = torch.cat([each.coefficients for each in (*before, own)])
        frozen.set(as_model(domain, Piecewise(all_cells, whole, regions)))
        window = solve(frozen.problem, evaluator(domain, own))
        meter.spend(moved=400 * frozen.effort, calls=2000)
        results.append(window.solution.coefficients / units)
        following, gain = _mixed(tried[-memory:], results[-memory:])
        left, idle = float((results[-1] - tried[-1]).norm()), idle + 1
        if left < least:
            best, least, idle = window, left, idle * (left > 0.9 * least)
        error, size = float((window.error.coefficients / units).norm()), float(results[-1].norm())
        if left <= ENOUGH * error / gain + ROUNDING * size and len(results) > 2 or left == 0:
            break
        if idle > IDLE and least < error or not following.isfinite().all():
            break
        tried.append(following)
    else:
        if cautious:
            raise TooNonlinear
    if best is None:
        raise FloatingPointError("an integral in the equation is not finite")
    # The integrals feed an error back, and so magnify it.
    own_error = float((best.errors.sqrt() / scales).max())
    fed_back = (gain - 1) * own_error + gain * least / len(cells) ** 0.5
    return replace(best, unfinished=best.unfinished + fed_back)


def _mixed(tried: list[Tensor], results: list[Tensor]) -> tuple[Tensor, float]:
    """The fields to try next; and the most that (1 − G′)⁻¹ has been seen to magnify, at least 1."""
    c, g = torch.stack(tried, 1), torch.stack(results, 1)
    steps, changes = c.diff(dim=1), (g - c).diff(dim=1)
    if not changes.numel() or not changes.isfinite().all():
        return g[:, -1], 1.0
    lengths = changes.norm(dim=0).clamp(min=1e-300)
    inverse = torch.linalg.pinv(changes / lengths, rtol=DEPENDENT) / lengths[:, None]
    gains = (steps.norm(dim=0) / lengths)[lengths > ROUNDING * g.norm(dim=0).max()]
    return g[:, -1] - g.diff(dim=1) @ (inverse @ (g - c)[:, -1]), max([1.0, *gains.tolist()])


def _interpolated(guess: Guess, cells: Sequence[Cell]) -> Tensor:
    """The coefficients of the series that meet it at each cell's Chebyshev points."""
    parts = []
    for cell in cells:
        nodes = [chebyshev.chebpts1(count) for count in cell.shape]
        ticks = [a + h * (s + 1) for a, h, s in zip(cell.lower, cell.half, nodes, strict=True)]
        x = torch.from_numpy(np.stack(np.meshgrid(*ticks, indexing="ij"), -1)).flatten(0, -2)
        tables = [np.linalg.inv(chebyshev.chebvander(s, len(s) - 1)) for s in nodes]
        values = guess(x, [(0,) * len(nodes)])
        parts.append(basis.along_axes(values, [*map(torch.from_numpy, tables)]).flatten())
    return torch.cat(parts)
