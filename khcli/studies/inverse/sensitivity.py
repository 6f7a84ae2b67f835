"""How the computed values change with the unknowns.

If r(u, θ) = 0, then s = ∂u/∂θ solves the linear problem r_u s = −r_θ. All of them share a factor.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from khcli.methods.spectral.repeated.fixed_mesh import FixedWindow
from khcli.methods.spectral.repeated.responses import Responses
from khcli.methods.spectral.repeated.series import joined, values_at
from khcli.models.piecewise import Piecewise
from khcli.problems.problem import Problem
from khcli.studies.inverse.measured import Measured
from khcli.studies.inverse.unknowns import Unknowns

TILE = 2**12  # rows of the data that are evaluated at once


def sensitivities(
    unknowns: Unknowns,
    vector: Tensor,
    problem: Problem,
    windows: Iterable[tuple[FixedWindow, Piecewise]],
    scales: Tensor,
    entries: Sequence[int],
) -> Piecewise:
    """∂u/∂θ for K entries of the vector, as K·F fields. Each window comes with its solution."""
    known, parts = unknowns.known(vector), list[Piecewise]()
    derivatives = {term.name: unknowns.derivatives(term, known) for term in problem.terms}
    for window, solution in windows:
        system, jets = window.system, window.jets(solution)
        slopes = [rows.law(jet)[1] for rows, jet in zip(system.rows, jets, strict=True)]
        sources = []
        for k, (rows, jet) in enumerate(zip(system.rows, jets, strict=True)):
            source = jet.new_zeros(len(slopes[k]), len(vector), jet.shape[-1])
            for own, term in zip(source, rows.law.terms, strict=False):
                for by, slope in derivatives[term.name].items():
                    values = window.law(k, [slope])(jet)[0][0].nan_to_num(0.0, 0.0, 0.0)
                    unknowns.add_slope(own, vector, by, values, window.sides[k][0].x)
            sources.append(source[:, entries].transpose(0, 1))
        if window.has_entrance:
            given = window.handed_over(problem, parts[-1]).unflatten(0, (len(entries), -1))
            sources[-1] = -(slopes[-1][:, 0] * given[:, None]).sum((2, 3))
        responses = Responses(system, slopes, system.weights(slopes, scales))
        block = responses.centred(responses.solve(sources), unknowns.floating)
        parts.append(responses.piecewise(block, solution.regions))
    return joined(parts)


def jacobian_at(
    data: Measured, unknowns: Unknowns, vector: Tensor, changes: Piecewise, entries: Sequence[int]
) -> Tensor:
    """[n, size], of the computed values. `changes` are the sensitivities for these entries."""
    problem, forward = unknowns.problem, unknowns.forward
    jacobian = vector.new_zeros(len(data), len(vector))
    solved = torch.cat([values_at(forward, changes, x) for x in data.x.split(TILE)], 1)
    for name, own in zip(
        forward.fields, solved.unflatten(0, (len(entries), -1)).unbind(1), strict=True
    ):
        (mine,) = (data.field == problem.fields.index(name)).nonzero().T
        jacobian[mine[:, None], torch.tensor(entries)] = own[:, data.row[mine]].T
    for series in unknowns.series:
        mine = data.field == problem.fields.index(series.coefficient.name)
        x = data.x[data.row[mine]]
        factor = series.values(vector, x) if series.sign else 1.0
        jacobian[mine, series.entries] = (factor * series.functions(x)).T
    return jacobian
