"""A run of a family. It solves more and more members on one mesh, and fits a polynomial to them.

When that is as right as the mesh is, it takes the finest mesh that the budget allows, and begins
again with the terms that it has found.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from khcli.engine.algebra import svd
from khcli.engine.estimate import Estimate
from khcli.engine.meter import BUDGET_SPENT, PRODUCTS
from khcli.methods.spectral.loop import MET
from khcli.methods.spectral.repeated.series import stacked, values_at
from khcli.methods.spectral.stored import mesh_of_model
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.solving.choice import COARSE
from khcli.studies.family import polynomial
from khcli.studies.family.members import CHECKS, MOST_MEMBERS, CommonMesh, Members, design, fit_mesh
from khcli.studies.family.statistics import overall
from khcli.studies.stepwise import State, StepwiseSolver

PROBES = 2**10  # points in the domain, on which members are compared
GROWTH = 1.6  # of the number of members, from one fit to the next
BATCH = 32  # members between two states that can be saved
PER_DIGIT = 2.5  # times as many members are expected to give one more digit
MOST_NUMBERS = 5e7  # of all members' coefficients, which the checkpoint holds
MARGIN = 1.5  # the estimate is only that good
PATIENCE = 4  # fits without a gain of a fifth
NO_FINER, STALLED = (
    "no finer mesh is within the budget",
    "more members no longer lower the estimate",
)


@dataclass(frozen=True)
class Growth:
    """members: batches of coefficients [·, n], the checks first; values: [·, F·PROBES] of them
    wanted:  the number of members for the next fit; cost: the work of one
    trail:   the polynomial's estimated errors on this mesh, relative to the variation
    best:    of the solution so far, each field's error relative to its norm and its variation
    """

    common: CommonMesh
    degrees: Tensor
    wanted: int
    members: list[Tensor] = field(default_factory=list)
    values: list[Tensor] = field(default_factory=list)
    cost: float = 0.0
    trail: list[float] = field(default_factory=list)
    best: Tensor | None = None
    solves: int = 0

    @property
    def count(self) -> int:
        return sum(map(len, self.members))

    def pack(self) -> State:
        return {**vars(self), "common": self.common.pack()}


class FamilySolver(StepwiseSolver):
    _members: Members | None = None

    @cached_property
    def growth(self) -> Growth:
        if state := self.working_state:
            stored = state["growth"]
            return Growth(**{**stored, "common": CommonMesh.unpack(stored["common"])})
        count, sizes = len(self.problem.parameters), self.first_sizes(len(self.problem.fields))
        common = fit_mesh(self.problem, sizes, None, max(COARSE, self.accuracy), self.meter)
        return Growth(common, polynomial.linear_terms(count), _first_count(count))

    @cached_property
    def design(self) -> tuple[Tensor, Tensor]:
        return design(len(self.problem.parameters))

    @cached_property
    def probes(self) -> Tensor:
        return self.problem.member.domain.sample(PROBES, sobol(generator(SURVEY, 4))).x

    def describe_plan(self) -> str:
        return "a sparse polynomial in the parameters, fitted to solves on one mesh"

    def step(self) -> str | None:
        growth = self.growth
        left = self.meter.limit - self.meter.spent - _fitting_cost(growth.count)
        can_fit = growth.count >= _first_count(len(self.problem.parameters))
        if growth.count < growth.wanted and not (can_fit and left < 1.2 * BATCH * growth.cost):
            return self._go_on(self._more_members(growth))
        if growth.wanted:
            return self._fit(growth)
        assert growth.best is not None
        if MARGIN * growth.best[1].max() <= self.accuracy:
            return self._end(MET)
        if growth.trail[-1] < self._mesh_error(growth):
            finer = self._finer(growth)
            return self._go_on(finer) if finer else self._end(NO_FINER)
        early, late = growth.trail[:-PATIENCE], growth.trail[-PATIENCE:]
        if early and min(late) > 0.8 * min(early) and growth.count > 500:
            return self._end(STALLED)
        wanted = min(CHECKS + int(GROWTH * (growth.count - CHECKS)), self._room(growth.common))
        if wanted <= growth.count:
            return self._end("more members would take too much memory")
        left = self.meter.limit - self.meter.spent - _fitting_cost(wanted)
        wanted = min(wanted, growth.count + int(0.95 * left / growth.cost))
        if wanted < 1.1 * growth.count:
            return self._end(BUDGET_SPENT)
        return self._go_on(replace(growth, wanted=wanted))

    def _go_on(self, growth: Growth, stopped: str | None = None) -> str | None:
        self.growth = growth
        return self.keep({"growth": growth.pack(), "stopped": stopped})

    def _end(self, reason: str) -> str | None:
        """The members would only weigh the checkpoint down."""
        return self._go_on(replace(self.growth, members=[], values=[]), reason)

    def _room(self, common: CommonMesh) -> int:
        return min(MOST_MEMBERS, int(MOST_NUMBERS / len(common.example)))

    def _members_on(self, common: CommonMesh) -> Members:
        if not self._members or self._members.common is not common:
            self._members = Members(self.problem, common, self.meter)
        return self._members

    def _more_members(self, growth: Growth) -> Growth:
        a, common, spent = self.design[0], growth.common, self.meter.spent
        members, rows = self._members_on(common), [row for batch in growth.members for row in batch]
        for k in range(growth.count, min(growth.count + BATCH, growth.wanted)):
            similar = rows[(a[:k] - a[k]).norm(dim=1).argmin()] if k else common.example
            rows.append(members.solve(a[k], similar))
        batch, own = torch.stack(rows[growth.count :]), self.problem.member
        fields = stacked(common.cells, batch, len(own.domain.regions))
        values = values_at(own, fields, self.probes).view(len(batch), -1)
        return replace(
            growth,
            members=[*growth.members, batch],
            values=[*growth.values, values],
            cost=(self.meter.spent - spent) / len(batch),
            solves=growth.solves + len(batch),
        )

    def _sizes(self, growth: Growth) -> Tensor:
        """[2, F]: each field's root mean square, and that of its variation."""
        values = (
            growth.values[0].view(-1, len(self.problem.fields), PROBES).transpose(0, 1).flatten(1)
        )
        squares = torch.stack([values.square().mean(1), values.var(1)])
        if self.problem.complex:
            squares = squares.view(2, -1, 2).sum(2).repeat_interleave(2, 1)
        return squares.sqrt().maximum(1e-3 * growth.common.scales)

    def _mesh_error(self, growth: Growth) -> float:
        return float((growth.common.errors / self._sizes(growth)[1]).max())

    def _fit(self, growth: Growth) -> str | None:
        """The members span few shapes. The polynomial is fitted to their amounts."""
        sizes, count, fields = self._sizes(growth), growth.count, len(self.problem.fields)
        values = torch.cat(growth.values) / (sizes[1].repeat_interleave(PROBES) * PROBES**0.5)
        a, weights = (each[:count] for each in self.design)
        left, singular, right = svd(values[CHECKS:])
        beyond = singular.square().flip(0).cumsum(0).flip(0).div(len(left)).sqrt()
        rank = max(int((beyond > max(self._mesh_error(growth), self.accuracy / 3) / 30).sum()), 1)
        left, singular, right = left[:, :rank], singular[:rank].clamp(min=1e-300), right[:rank]
        found, left_out = polynomial.fit(
            a[CHECKS:], weights[CHECKS:], left * singular, growth.degrees
        )
        self.meter.spent += _fitting_cost(count)

        # The checks are few, and may miss a bad corner. The others have helped to choose the terms.
        both = found(a[:CHECKS]) @ right - values[:CHECKS], left_out @ right
        missed = (
            torch.stack([e.view(len(e), fields, -1).square().sum(2).mean(0) for e in both])
            .amax(0)
            .sqrt()
        )
        errors = (missed * sizes[1]).hypot(growth.common.errors) / sizes
        best = growth.best
        if best is None or errors[1].max() < best[1].max():
            best, kept = errors, found.without_terms_below(float(errors[1].min()) / 30)
            shapes = (left / singular).T @ torch.cat(growth.members)[CHECKS:]
            self._adopt(growth.common, kept, shapes)
        trail = [*growth.trail, float(missed.max())]
        self.growth = replace(growth, degrees=found.degrees, wanted=0, trail=trail, best=best)
        size = len(growth.common.example)
        words = f"{count:,} solves of {size:,} coefficients, {len(found.degrees):,} terms"
        return self.record(
            {"growth": self.growth.pack()}, trail[-1] ** 2, float(errors[0].max()), words
        )

    def _adopt(self, common: CommonMesh, found: polynomial.Polynomial, shapes: Tensor) -> None:
        domain = self.problem.member.domain
        weights = {
            "weights": found.coefficients,
            "degrees": found.degrees,
            "shapes.coefficients": stacked(common.cells, shapes, 0).coefficients,
        }
        highest = found.degrees.amax(0).tolist()
        options = {"terms": len(found.degrees), "rank": len(shapes), "highest": highest}
        self.adopt(weights, mesh=mesh_of_model(domain, common.cells), options=options)

    def _finer(self, growth: Growth) -> Growth | None:
        """A new start on the finest mesh on which the polynomial can be expected to keep up."""
        common, meter, chosen = growth.common, self.meter, None
        now = tolerance = self._mesh_error(growth)
        needed = min(growth.count, growth.count * (growth.trail[-1] / now) ** 0.4 + CHECKS)
        while tolerance > self.accuracy / 2:
            tolerance = max(tolerance / 10, self.accuracy / 2)
            common = fit_mesh(
                self.problem, (common.rest, common.scales), common.mesh, tolerance, meter
            )
            members, spent = self._members_on(common), meter.spent
            members.solve(self.design[0][0], common.example)
            cost, digits = meter.spent - spent, math.log10(max(growth.trail[-1] / tolerance, 1))
            expected = needed * PER_DIGIT ** min(digits, 1 if chosen is None else 9)
            if expected * cost > meter.limit - meter.spent or growth.count > self._room(common):
                break
            if (common.errors / (chosen or growth).common.errors).min() > 0.7:
                break
            chosen = replace(
                growth, common=common, members=[], values=[], trail=[], wanted=growth.count
            )
        return chosen

    def estimate(self) -> Estimate | str:
        if not self.working_state or (best := self.growth.best) is None:
            return "no polynomial has been fitted"
        method = "members that were not fitted to, and the mesh's own estimate"
        return Estimate(float(best[0].max()), float(best[1].max()), best[0].tolist(), method)

    def advice(self) -> str:
        if self.stopped == STALLED:
            return (
                "The solution is not smooth in the parameters: narrow their ranges, or let a "
                "parameter be the logarithm of a coefficient that spans several powers of ten."
            )
        return super().advice() if self.stopped != NO_FINER else "Try a larger budget."

    def warnings(self) -> list[str]:
        return [self.stopped] if "could not be solved" in self.stopped else []

    def findings(self) -> dict[str, Any]:
        return {"solves": self.growth.solves, "statistics": overall(self.problem, self.solution)}


def _first_count(parameters: int) -> int:
    return CHECKS + 4 * (parameters + 3)


def _fitting_cost(count: int) -> float:
    terms = min(count / polynomial.SAMPLES_PER_TERM, polynomial.MOST_TERMS)
    return count * (polynomial.PASSES * (terms**2 + 3e5) + 10 * PROBES**2) / PRODUCTS
