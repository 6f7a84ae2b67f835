"""A run of a family. It solves more and more members alike, and fits a polynomial to them.

When that is as right as the members are, it takes the finest resolution that the budget allows, and
begins again with the terms that it has found.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from khcli.engine.algebra import svd
from khcli.engine.estimate import Estimate
from khcli.engine.meter import PRODUCTS
from khcli.engine.plan import SurveyedPlan, first_sizes
from khcli.engine.solver import Setup, Solver, State
from khcli.engine.stopping import Stop, Stopped
from khcli.engine.trail import Candidate, Patience
from khcli.models.solution import Solution
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.studies.family import polynomial
from khcli.studies.family.members import (
    CHECKS,
    MOST_MEMBERS,
    Resolution,
    design,
    find_resolution,
    solve_member,
)
from khcli.studies.family.statistics import overall
from khcli.studies.forward import COARSE, Fields, Forward, ServesStudies

PROBES = 2**10  # points in the domain, on which members are compared
GROWTH = 1.6  # of the number of members, from one fit to the next
BATCH = 32  # members between two states that can be saved
PER_DIGIT = 2.5  # times as many members are expected to give one more digit
MOST_NUMBERS = 5e7  # of all members' coefficients, which the checkpoint holds
PATIENCE = Patience(4, 0.8, words="more members no longer lower the estimate")
MANY = 500  # members, before which a fit may still be far from its pace


@dataclass(frozen=True)
class Growth:
    """members: solved alike, the checks first; values: [members, F·PROBES] of them
    wanted:  the number of members for the next fit; cost: the work of one
    missed:  the polynomial's last estimated error, relative to the variation
    best:    of the solution so far, each field's error relative to its norm and its variation
    """

    resolution: Resolution
    degrees: Tensor
    wanted: int
    members: Fields | None = None
    values: Tensor | None = None
    cost: float = 0.0
    missed: float = math.inf
    best: Tensor | None = None
    solves: int = 0

    @property
    def count(self) -> int:
        return len(self.members or ())

    def pack(self) -> State:
        members = self.members and self.members.stored()
        return {**vars(self), "resolution": self.resolution.pack(), "members": members}

    @staticmethod
    def unpack(state: State, forward: Forward) -> "Growth":
        resolution = Resolution.unpack(state["resolution"], forward)
        members = state["members"] and forward.restore(state["members"])
        return Growth(**{**state, "resolution": resolution, "members": members})


class FamilySolver(Solver[SurveyedPlan]):
    optimizer = "least_squares"
    margin = 1.5

    def __init__(
        self, problem: Problem, plan: SurveyedPlan, setup: Setup, server: ServesStudies
    ) -> None:
        super().__init__(problem, plan, setup)
        self.server, self.accuracy = server, plan.accuracy or COARSE
        self.forward = server.forward(problem.member, self.meter)

    @cached_property
    def growth(self) -> Growth:
        if self.working_state:
            return Growth.unpack(self.working_state, self.forward)
        problem, count = self.problem, len(self.problem.parameters)
        sizes = first_sizes(self.plan.survey, len(problem.fields))
        first = find_resolution(problem, self.forward, sizes, None, max(COARSE, self.accuracy))
        return Growth(first, polynomial.linear_terms(count), _first_count(count))

    @property
    def patience(self) -> Patience | None:
        growth = self.growth
        return PATIENCE if growth.count > MANY and growth.missed >= self._solver_error else None

    @cached_property
    def design(self) -> tuple[Tensor, Tensor]:
        return design(len(self.problem.parameters))

    @cached_property
    def probes(self) -> Tensor:
        return self.problem.member.domain.sample(PROBES, sobol(generator(SURVEY, 4))).x

    def describe_plan(self) -> str:
        return f"a sparse polynomial in the parameters, fitted to solves by {self.server.title}"

    def blank(self) -> Solution:
        nothing = torch.zeros(1, len(self.problem.parameters), dtype=torch.int64)
        shapes = self.forward.zero(len(self.problem.fields))
        return self._model(torch.zeros(1, 1), nothing, shapes)

    def step(self) -> Candidate | None:
        growth = self.growth
        left = self.meter.limit - self.meter.spent - _fitting_cost(growth.count)
        can_fit = growth.count >= _first_count(len(self.problem.parameters))
        if growth.count < growth.wanted and not (can_fit and left < 1.2 * BATCH * growth.cost):
            self._go_on(self._more_members(growth))
        elif growth.wanted:
            return self._fit(growth)
        elif growth.missed < self._solver_error:
            self._go_on(self._finer(growth))
        else:
            self._go_on(replace(growth, wanted=self._next_count(growth)))
        return None

    def finish(self) -> None:
        """The members would only weigh the checkpoint down."""
        self._go_on(replace(self.growth, members=None, values=None))
        super().finish()

    def _go_on(self, growth: Growth) -> None:
        self.growth, self.working_state = growth, growth.pack()

    def _next_count(self, growth: Growth) -> int:
        wanted = min(CHECKS + int(GROWTH * (growth.count - CHECKS)), _room(growth.resolution))
        if wanted <= growth.count:
            raise Stopped(Stop.MEMORY, "more members would take too much memory")
        left = self.meter.limit - self.meter.spent - _fitting_cost(wanted)
        wanted = min(wanted, growth.count + int(0.95 * left / growth.cost))
        if wanted < 1.1 * growth.count:
            raise Stopped(Stop.BUDGET)
        return wanted

    def _more_members(self, growth: Growth) -> Growth:
        """Each begins from the nearest one that is solved."""
        a, resolution, spent = self.design[0], growth.resolution, self.meter.spent
        earlier, new = growth.members, list[Fields]()
        for k in range(growth.count, min(growth.count + BATCH, growth.wanted)):
            similar = resolution.example
            if k and (nearest := int((a[:k] - a[k]).norm(dim=1).argmin())) >= growth.count:
                similar = new[nearest - growth.count]
            elif earlier:
                similar = earlier.mixed((torch.arange(len(earlier)) == nearest).double()[None])
            new.append(solve_member(self.problem, self.forward, a[k], resolution.sizes, similar))
        batch = new[0].joined(new[1:])
        values = batch.at(self.probes).flatten(1)
        return replace(
            growth,
            members=earlier.joined([batch]) if earlier else batch,
            values=values if growth.values is None else torch.cat([growth.values, values]),
            cost=(self.meter.spent - spent) / len(batch),
            solves=growth.solves + len(batch),
        )

    @property
    def _sizes(self) -> Tensor:
        """[2, F]: each field's root mean square, and that of its variation, over the checks."""
        growth, fields = self.growth, len(self.problem.fields)
        assert growth.values is not None
        values = growth.values[:CHECKS].view(-1, fields, PROBES).transpose(0, 1).flatten(1)
        squares = torch.stack([values.square().mean(1), values.var(1)])
        if self.problem.complex:
            squares = squares.view(2, -1, 2).sum(2).repeat_interleave(2, 1)
        return squares.sqrt().maximum(1e-3 * growth.resolution.scales)

    @property
    def _solver_error(self) -> float:
        return float((self.growth.resolution.errors / self._sizes[1]).max())

    def _fit(self, growth: Growth) -> Candidate:
        """The members span few shapes. The polynomial is fitted to their amounts."""
        assert growth.members and growth.values is not None
        sizes, count, fields = self._sizes, growth.count, len(self.problem.fields)
        values = growth.values / (sizes[1].repeat_interleave(PROBES) * PROBES**0.5)
        a, weights = (each[:count] for each in self.design)
        left, singular, right = svd(values[CHECKS:])
        beyond = singular.square().flip(0).cumsum(0).flip(0).div(len(left)).sqrt()
        rank = max(int((beyond > max(self._solver_error, self.accuracy / 3) / 30).sum()), 1)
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
        errors = (missed * sizes[1]).hypot(growth.resolution.errors) / sizes
        kept = found.without_terms_below(float(errors[1].min()) / 30)
        shapes = growth.members.mixed(torch.nn.functional.pad((left / singular).T, (CHECKS, 0)))
        model = self._model(kept.coefficients, kept.degrees, shapes)
        self._last = model, errors
        self._go_on(replace(growth, degrees=found.degrees, wanted=0, missed=float(missed.max())))
        of_norm, of_variation = errors.amax(1).tolist()
        self.log(model, {"loss": self.growth.missed**2}, of_norm)
        words = f"{count:,} solves of {shapes.size:,} coefficients, {len(found.degrees):,} terms"
        return Candidate(of_variation, of_norm, model.network.blueprint.size, words)

    def keep(self) -> Solution:
        model, errors = self._last
        self._go_on(replace(self.growth, best=errors))
        return model

    def _model(self, coefficients: Tensor, degrees: Tensor, shapes: Fields) -> Solution:
        inner, (lower, upper) = shapes.model().network, self.problem.domain.ends.tolist()
        sizes = {"terms": len(degrees), "rank": len(shapes), "highest": degrees.amax(0).tolist()}
        blueprint = replace(
            inner.blueprint,
            network="khcli.models.family.Family",
            lower=tuple(lower),
            upper=tuple(upper),
            fields=len(self.problem.fields),
            options={**inner.blueprint.options, "shapes": inner.blueprint.network, **sizes},
        )
        weights = {
            "weights": coefficients,
            "degrees": degrees,
            **inner.state_dict(prefix="shapes."),
        }
        return Solution.with_weights(blueprint, weights)

    def _finer(self, growth: Growth) -> Growth:
        """A new start at the finest resolution with which the polynomial should keep up."""
        problem, finer, meter, chosen = self.problem, growth.resolution, self.meter, None
        now = tolerance = self._solver_error
        needed = min(growth.count, growth.count * (growth.missed / now) ** 0.4 + CHECKS)
        while tolerance > self.accuracy / 2:
            tolerance = max(tolerance / 10, self.accuracy / 2)
            finer = find_resolution(problem, self.forward, finer.sizes, finer.example, tolerance)
            spent = meter.spent
            solve_member(problem, self.forward, self.design[0][0], finer.sizes, finer.example)
            cost, digits = meter.spent - spent, math.log10(max(growth.missed / tolerance, 1))
            expected = needed * PER_DIGIT ** min(digits, 1 if chosen is None else 9)
            if expected * cost > meter.limit - meter.spent or growth.count > _room(finer):
                break
            if (finer.errors / (chosen or growth.resolution).errors).min() > 0.7:
                break
            chosen = finer
        if not chosen:
            raise Stopped(Stop.BUDGET, "no finer solves are within the budget")
        return replace(growth, resolution=chosen, members=None, values=None, wanted=growth.count)

    def estimate(self) -> Estimate | str:
        if not self.working_state or (best := self.growth.best) is None:
            return "no polynomial has been fitted"
        method = "members that were not fitted to, and the solver's own estimate"
        return Estimate(float(best[0].max()), float(best[1].max()), best[0].tolist(), method)

    def advice(self) -> str:
        if self.ending and self.ending.stop is Stop.STALLED:
            return (
                "The solution is not smooth in the parameters: narrow their ranges, or let a "
                "parameter be the logarithm of a coefficient that spans several powers of ten."
            )
        return super().advice()

    def warnings(self) -> list[str]:
        return [str(self.ending)] if self.ending and self.ending.stop is Stop.DIVERGED else []

    def residuals(self) -> dict[str, float]:
        """None: the estimate covers all the members, and residuals would be those of one."""
        return {}

    def findings(self) -> dict[str, Any]:
        return {"solves": self.growth.solves, "statistics": overall(self.problem, self.solution)}


def _room(resolution: Resolution) -> int:
    return min(MOST_MEMBERS, int(MOST_NUMBERS / resolution.example.size))


def _first_count(parameters: int) -> int:
    return CHECKS + 4 * (parameters + 3)


def _fitting_cost(count: int) -> float:
    terms = min(count / polynomial.SAMPLES_PER_TERM, polynomial.MOST_TERMS)
    return count * (polynomial.PASSES * (terms**2 + 3e5) + 10 * PROBES**2) / PRODUCTS
