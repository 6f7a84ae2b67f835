"""The data as a list of single values, and what the model gives for each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import substitute, symbols
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.program import Field
from khcli.problems.terms import Term
from khcli.studies.forward import Fields
from khcli.studies.inverse.unknowns import Unknowns

PINNED = 128  # points on which a condition on a coefficient field holds


@dataclass(frozen=True)
class Measured:
    """x [N, d] are the rows' points. The others have an entry for each of the n values."""

    x: Tensor
    row: Tensor
    field: Tensor
    values: Tensor
    deviations: Tensor | None

    @staticmethod
    def of(problem: Problem) -> "Measured":
        data = problem.data
        assert data is not None and data.values is not None
        table = data.values.reshape(len(data), -1)
        row, field = (~table.isnan()).nonzero().T
        given = problem.deviations
        deviations = None if given is None else given.reshape(len(data), -1)[row, field]
        return Measured(data.x, row, field, table[row, field], deviations)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def groups(self) -> list[Tensor]:
        """The values of each field that was measured, as masks."""
        return [self.field == f for f in self.field.unique()]

    @property
    def spreads(self) -> Tensor:
        """[n]: how much the values of each one's field vary."""
        spreads = torch.ones_like(self.values)
        for group in self.groups:
            own = self.values[group]
            spreads[group] = float(own.std(correction=0)) or float(own.abs().max()) or 1.0
        return spreads

    def computed(self, unknowns: Unknowns, vector: Tensor, solution: Fields) -> Tensor:
        return all_fields(unknowns, vector, solution, self.x)[self.field, self.row]


def all_fields(unknowns: Unknowns, vector: Tensor, solution: Fields, x: Tensor) -> Tensor:
    """[F, N], with the coefficient fields in their places."""
    (solved,) = solution.at(x)
    named = dict(zip(unknowns.forward.fields, solved, strict=True))
    named |= {series.coefficient.name: series.values(vector, x) for series in unknowns.series}
    return torch.stack([named[name] for name in unknowns.problem.fields])


def deviations(
    unknowns: Unknowns, vector: Tensor, spread: Tensor, responses: Fields, x: Tensor
) -> Tensor:
    """[F, N]: the fields' standard deviations.

    The vector's covariance is spread · spreadᵀ, and the solved fields' is the sum of the squares
    of the `responses`.
    """
    named = dict(zip(unknowns.forward.fields, responses.at(x).norm(dim=0), strict=True))
    for series in unknowns.series:
        factor = series.values(vector, x).abs() if series.sign else 1.0
        own = spread[series.entries].T @ series.functions(x)
        named[series.coefficient.name] = factor * own.norm(dim=0)
    return torch.stack([named[name] for name in unknowns.problem.fields])


def pins(unknowns: Unknowns, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals [m] of the conditions on coefficient fields alone, and their Jacobian.

    They are relative to what a large change of the fields would make them.
    """
    solved = {term.name for term in unknowns.forward.terms}
    terms = [t for t in unknowns.problem.stated if t.kind in ("boundary", "initial")]
    found = [_pin(unknowns, vector, term) for term in terms if term.name not in solved]
    rows = torch.cat([vector.new_zeros(0, 1 + len(vector)), *found])
    return rows[:, 0], rows[:, 1:]


def _pin(unknowns: Unknowns, vector: Tensor, term: Term) -> Tensor:
    points: Points = term.sample(PINNED, sobol(generator(SURVEY, 6)))
    formula, known = unknowns.formulas[term.name], unknowns.known(vector)
    used = [each for each in known if each in symbols(formula)]
    formulas = [formula, *(derivative(formula, each) for each in used)]
    residual, *slopes = Field([substitute(each, known) for each in formulas], term.space)(points)
    jacobian = vector.new_zeros(len(vector), len(points))
    for each, slope in zip(used, slopes, strict=True):
        unknowns.add_slope(jacobian, vector, each, slope, points.x)
    size = (jacobian * unknowns.sizes(vector)[:, None])[: unknowns.levels[-1] + 3].abs().max()
    return torch.cat([residual[None], jacobian]).T / size
