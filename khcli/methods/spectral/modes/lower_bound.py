"""A value that should lie under all eigenvalues."""

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil, symbol_sizes
from khcli.jets import Points
from khcli.methods.spectral import geometry
from khcli.methods.spectral.mesh import first_mesh
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem

POINTS = 2**12


def lower_bound(problem: Problem, pencil: Pencil) -> float:
    """A little under the least that the longest wave has anywhere, less what a wall can bind."""
    domain = problem.domain
    (cells,) = first_mesh(problem, domain.lower.new_zeros(len(problem.fields)))
    grids = (
        geometry.grid([(a, b, 2) for a, b in zip(c.lower, c.upper, strict=True)])[0] for c in cells
    )
    x = torch.cat([domain.sample(POINTS, seeded()).x, *grids])  # a narrow well has cells of its own
    points, k = Points(x[domain.contains(x)]), torch.pi / (domain.upper - domain.lower)

    def quotient(k: Tensor) -> Tensor:
        found = [
            symbol_sizes(a, problem.space, f, k, points)
            / symbol_sizes(b, problem.space, f, k, points)
            for f, (a, b) in enumerate(zip(pencil.stiffness, pencil.mass, strict=True))
        ]
        return torch.cat(found)

    low, high = quotient(k / 2), quotient(k + _binding(problem))
    finite = (high - low).isfinite()
    return float(low[finite].min() - (high - low)[finite].median())


def _binding(problem: Problem) -> float:
    """The largest h in a condition u_n = h u, which holds a mode like exp(−h · distance)."""
    rates = [0.0]
    for term in problem.terms:
        if term.kind == "boundary" and term.needs.order == 1 and len(problem.fields) == 1:
            points = term.sample(POINTS // 8, seeded())
            assert points.normal is not None
            slopes = term.at_constant(points, 0.0)[1]
            outward = (slopes[1:] * points.normal.T[list(term.needs.first)]).sum(0)
            rates.append(float((-slopes[0] / outward).nan_to_num(0.0, 0.0, 0.0).max()))
    return max(rates)
