"""Where a problem's formulas change their branch, and so may have a kink or a jump."""

import torch
from sympy import Expr
from torch import Tensor

from khcli.jets import Points
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import call, divide, head, subexpressions, subtract, symbols
from khcli.problems.symbolic.program import Field

MOST_BREAKS = {1: 400, 2: 40, 3: 12}  # along one axis, by the number of variables
TICKS = 2**14  # on an axis, between which breaks are looked for


def slanted_branches(problem: Problem) -> Field | None:
    """What tells the branches apart whose borders no plane of the mesh can follow, if any."""
    found = [branch for branch in _branches(problem) if len(symbols(branch)) > 1]
    return Field(found, problem.space) if found else None


def breaks(problem: Problem, axis: int) -> list[float]:
    """The values of one variable at which some formula changes its branch."""
    own = {problem.space.coordinates[axis]}
    found = [branch for branch in _branches(problem) if symbols(branch) == own]
    if not found:
        return []
    field, d = Field(found, problem.space), len(problem.variables)

    def branches(at: Tensor) -> Tensor:
        return field(Points(at[:, None].expand(-1, d))).nan_to_num()

    lower, upper = float(problem.domain.lower[axis]), float(problem.domain.upper[axis])
    ticks = torch.linspace(lower, upper, TICKS, dtype=torch.float64)
    which, step = (branches(ticks).diff() != 0).nonzero().T
    left, right, column = ticks[step], ticks[step + 1], torch.arange(len(step))
    before = branches(left)[which, column]
    for _ in range(44):  # bisection, to the last digit
        middle = (left + right) / 2
        same = branches(middle)[which, column] == before
        left, right = torch.where(same, middle, left), torch.where(same, right, middle)
    places = right.unique().tolist()
    return places if len(places) <= MOST_BREAKS[d] else []


def _branches(problem: Problem) -> list[Expr]:
    """Those that depend on the variables alone."""
    parts = subexpressions(*(term.formula for term in problem.terms))
    variables = set(problem.space.coordinates)
    return [b for part in parts if (b := _branch(part)) is not None and symbols(b) <= variables]


def _branch(part: Expr) -> Expr | None:
    """An expression that is constant wherever `part` keeps to one branch, if it has branches."""
    name = head(part)
    if name in ("less", "less_equal", "min", "max"):
        return call("sign", subtract(*part.args))
    if name in ("abs", "sign"):
        return call("sign", *part.args)
    if name == "mod":
        return call("floor", divide(*part.args))
    return part if name == "floor" else None
