"""The lowest modes on one mesh, by block Arnoldi on T = (A − σB)⁻¹ B.

T is the least-squares solve, whose largest eigenvalues 1 / (λ − σ) belong to the lowest modes. It
is symmetric only as far as the mesh is exact, so the projection is solved as a general problem. A
block that is wider than the number of modes finds repeated ones as often as they occur.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil, as_formula
from khcli.engine.meter import Meter
from khcli.methods.spectral.repeated.fixed_mesh import fixed_windows
from khcli.methods.spectral.repeated.responses import Responses
from khcli.methods.spectral.repeated.series import stacked, unstacked
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Cell, Piecewise
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.restating import restated, with_formula
from khcli.problems.symbolic.algebra import multiply, number, subtract

SPARE = 3  # modes beyond those that are wanted
MOST_BLOCKS = 40
MOST_NUMBERS = 1e8  # in the basis
DEPENDENT = 1e-12  # of a unit vector: less of it outside the basis is rounding
CLUSTER = 1e-4  # of λ − σ: modes that close are made orthogonal to each other


@dataclass(frozen=True)
class Found:
    """K modes, the spare ones too, in ascending order. Each has ∫ u·Bu = 1."""

    values: Tensor  # [K]
    cells: list[Cell]
    coefficients: Tensor  # [K, n]
    unsettled: Tensor  # [K]: each one's residual, relative to 1 / (λ − σ)
    imaginary: Tensor  # [K]: of each eigenvalue, relative to λ − σ

    def fields(self, problem: Problem) -> Piecewise:
        return stacked(self.cells, self.coefficients, len(problem.domain.regions))


def shifted(problem: Problem, pencil: Pencil, shift: float) -> Problem:
    """With the equations (A − σB) u = 0."""
    formulas = {
        term.name: subtract(as_formula(a), multiply(number(shift), as_formula(b)))
        for term, a, b in zip(problem.equations, pencil.stiffness, pencil.mass, strict=True)
    }
    return restated(problem, lambda term: formulas.get(term.name, term.formula))


def lowest_modes(
    problem: Problem,
    pencil: Pencil,
    shift: float,
    cells: list[Cell],
    earlier: Found | None,
    tolerance: float,
    meter: Meter,
) -> Found:
    """If any eigenvalue lies below the shift, it is among those that are found."""
    own, count = shifted(problem, pencil, shift), problem.modes + SPARE
    (window,) = fixed_windows(own, [cells], meter)
    system, fields = window.system, len(problem.fields)
    zeros = system.jets(torch.zeros(system.size, dtype=torch.float64))
    slopes = [rows.law(jet)[1] for rows, jet in zip(system.rows, zeros, strict=True)]
    responses = Responses(system, slopes, system.weights(slopes, zeros[0].new_ones(fields)))
    terms = [
        with_formula(t, as_formula(b)) for t, b in zip(own.equations, pencil.mass, strict=True)
    ]
    mass, root = window.law(0, terms)(zeros[0])[1], system.volumes.sqrt()

    def times_mass(jets: Tensor) -> Tensor:
        return (mass * jets[:, None]).sum((2, 3, 4))

    def solved(sources: Tensor) -> Tensor:
        rest = [
            sources.new_zeros(len(sources), len(s), z.shape[-1])
            for s, z in zip(slopes, zeros, strict=True)
        ]
        return responses.solve([-sources, *rest[1:]])

    def with_values(block: Tensor) -> Tensor:
        """A row holds a vector, then its weighted values, by which rows are orthogonal."""
        return torch.cat([block, (responses.jets(block, 1)[0][:, 0, :, 0] * root).flatten(1)], 1)

    def applied(rows: Tensor) -> Tensor:
        return with_values(solved(times_mass(responses.jets(rows[:, : system.size], 1)[0])))

    sources = (seeded()(count + 2, fields * len(root)) - 0.5).view(count + 2, fields, -1)
    if earlier:  # two random ones stay, for a mode that the last mesh may have missed
        x, law = window.sides[0][0].x, system.rows[0].law
        jets = evaluator(problem.domain, earlier.fields(problem))(x, law.derivatives)
        sources = torch.cat([times_mass(jets.unflatten(0, (-1, 1, fields))), sources[:2]])
    at = slice(system.size, None)
    new = with_values(solved(sources))
    basis = images = new[:0]
    for _ in range(MOST_BLOCKS):
        if not len(new := _orthonormal(new, basis, at)):
            break
        basis, images = torch.cat([basis, new]), torch.cat([images, applied(new)])
        meter.spend(10 * basis.numel() * len(new), moved=4 * basis.numel())
        projected = images[:, at] @ basis[:, at].T
        inverses, mixes = _ritz(projected, count)
        new = mixes @ images - (mixes @ projected) @ basis
        unsettled = new[:, at].norm(dim=1) / inverses.abs()
        wanted = torch.arange(len(mixes)) < problem.modes
        open_ = unsettled > torch.where(wanted, tolerance, tolerance**0.5 / 10)
        if not open_[: problem.modes + 1].any() or 2 * basis.numel() > MOST_NUMBERS:
            break
        new = new[open_]

    values, block = shift + 1 / inverses.real, (mixes @ images)[:, : system.size]
    jets = responses.jets(block, 1)[0]
    u = jets[:, 0, :, 0]
    gram = (u * system.volumes).flatten(1) @ times_mass(jets).flatten(1).T
    mixing = _orthonormalising(
        gram, (values[:, None] - values).abs() < CLUSTER * (values - shift).abs()
    )
    u = mixing @ u.flatten(1)
    mixing *= u.gather(1, u.abs().argmax(1, keepdim=True)).sign()
    coefficients = unstacked(responses.piecewise(mixing @ block, 0), len(block))
    return Found(values, cells, coefficients, unsettled, (inverses.imag / inverses.abs()).abs())


def _orthonormal(rows: Tensor, basis: Tensor, at: slice) -> Tensor:
    """What the rows add to the basis. Twice is enough, and once is not."""
    for _ in range(2):
        rows = rows / rows[:, at].norm(dim=1, keepdim=True).clamp(min=1e-300)
        rows = rows - (rows[:, at] @ basis[:, at].T) @ basis
        squares, mixes = torch.linalg.eigh(rows[:, at] @ rows[:, at].T)
        kept = squares > DEPENDENT
        rows = (mixes[:, kept] / squares[kept].sqrt()).T @ rows
    return rows


def _ritz(projected: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The eigenvalues μ of the lowest modes, and real unit combinations [K, M] of the basis.

    Of a complex pair, which a repeated mode may become, they are the real and the imaginary part.
    """
    inverses, vectors = torch.linalg.eig(projected.T)
    sizes = inverses.abs()
    plausible = (inverses.real > 0) | (sizes > 0.05 * sizes.max())  # the mesh makes up tiny ones
    keys = torch.where(plausible, sizes, 0.0)
    chosen = keys.argsort(descending=True, stable=True)[:count]
    chosen = chosen[(1 / inverses[chosen].real).argsort(stable=True)]
    inverses, vectors = inverses[chosen], vectors[:, chosen].T
    mixes = torch.where(inverses.imag[:, None] < 0, vectors.imag, vectors.real)
    return inverses, torch.nn.functional.normalize(mixes)


def _orthonormalising(gram: Tensor, close: Tensor) -> Tensor:
    """[K, K]: Gram and Schmidt's process, among the modes that are `close`."""
    gram, mixing = (gram + gram.T) / 2, torch.eye(len(gram), dtype=torch.float64)
    for k, row in enumerate(mixing):
        row -= ((mixing[:k] @ gram @ row) * close[k, :k]) @ mixing[:k]
        row /= (row @ gram @ row).abs().sqrt()
    return mixing
