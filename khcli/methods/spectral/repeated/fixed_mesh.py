"""One mesh, on which a problem is solved for many values of its constants."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.methods.spectral import newton
from khcli.methods.spectral.cells import Mesh, direction
from khcli.methods.spectral.collocation import Collocation, Rows, Site, join
from khcli.methods.spectral.newton import Guess
from khcli.methods.spectral.repeated.series import joined
from khcli.methods.spectral.residuals import Continuity, Terms, derivatives_in
from khcli.methods.spectral.stored import centred
from khcli.methods.spectral.system import System
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Piecewise
from khcli.problems.problem import Problem
from khcli.problems.terms import Term


class _OpenCollocation(Collocation):
    """Its sites have every derivative of the stated terms, also one whose factor is zero now."""

    def _of_terms(
        self, terms: Sequence[Term], place: Callable[..., Iterator[Site]], *where: object
    ) -> Rows | None:
        names = {term.name for term in terms}
        stated = [term for term in self.problem.stated if term.name in names]
        derivatives = derivatives_in(stated, self.d)
        sites = list(place(derivatives, *where))
        return Rows(Terms(terms, derivatives, join(sites)), sites) if sites else None


class FixedWindow:
    """In all windows but the first, the last rows are those at which the earlier one hands over."""

    def __init__(self, system: System, has_entrance: bool) -> None:
        self.system, self.has_entrance = system, has_entrance
        self.sides = [join(rows.sites) for rows in system.rows]

    def law(self, k: int, terms: Sequence[Term]) -> Terms:
        """These terms, on the points of the k-th set of rows."""
        return Terms(terms, self.system.rows[k].law.derivatives, self.sides[k])

    def system_of(self, problem: Problem) -> System:
        named, system = {term.name: term for term in problem.terms}, copy.copy(self.system)
        system.rows = [
            Rows(self.law(k, [named[term.name] for term in rows.law.terms]), rows.sites)
            if rows.law.terms
            else Rows(copy.copy(rows.law), rows.sites)
            for k, rows in enumerate(system.rows)
        ]
        system.linear = all(rows.law.linear for rows in system.rows)
        system.meter.spend(calls=400 * len(named), moved=40 * system.points)
        return system

    def jets(self, fields: Piecewise) -> list[Tensor]:
        """As `System.jets`, for series on this window's cells."""
        return [
            torch.stack(
                [
                    fields.at(points.x, owner, rows.law.derivatives)
                    for points, owner in zip(sides, owners, strict=True)
                ]
            )
            for rows, sides, owners in zip(
                self.system.rows, self.sides, self.system.owners, strict=True
            )
        ]

    def handed_over(self, problem: Problem, earlier: Piecewise) -> Tensor:
        """[F, D, N]: the earlier window's fields at the entrance."""
        law, (points,) = self.system.rows[-1].law, self.sides[-1]
        return evaluator(problem.domain, earlier)(points.x, law.derivatives)

    @cached_property
    def shares(self) -> Tensor:
        """[N]: of the window's volume, for each point of the equations."""
        return self.system.volumes / self.system.volumes.sum()


def fixed_windows(problem: Problem, mesh: Mesh, meter: Meter) -> Iterator[FixedWindow]:
    for k, cells in enumerate(mesh):
        collocation = _OpenCollocation(problem, cells)
        rows = collocation.rows()
        if k:
            rows.append(collocation.entrance(side=int(direction(problem) < 0)))
        yield FixedWindow(
            System(cells, rows, len(problem.fields), collocation.orders, meter), k > 0
        )


def solve_on(
    windows: Sequence[FixedWindow],
    problem: Problem,
    rest: Tensor,
    scales: Tensor,
    guess: Guess | None,
) -> tuple[Piecewise, float]:
    """The solution, with a mean of zero where it floats; and the step that Newton's method left."""
    parts, unfinished, means, volume = list[Piecewise](), 0.0, torch.zeros_like(rest), 0.0
    for window in windows:
        system = window.system_of(problem)
        if window.has_entrance:
            assert isinstance(law := system.rows[-1].law, Continuity)
            law.given = window.handed_over(problem, parts[-1])
        found = newton.minimise(system, rest, scales, guess, cautious=False)
        parts.append(system.piecewise(found.vector, len(problem.domain.regions)))
        unfinished = max(unfinished, found.unfinished)
        if problem.floating:
            means = means + system.values(found.vector) @ system.volumes
            volume += float(system.volumes.sum())
    return centred(joined(parts), problem.floating, means / (volume or 1.0)), unfinished
