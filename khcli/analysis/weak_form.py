"""A problem on a box in weak form: a sum of integrals that is zero for every test function v.

An equation Σ ∂_j F_j + R = 0 becomes

    −Σ (F_j, ∂_j v) + (R, v) + Σ_walls (n F_k, v) = 0,   on a wall with the normal n along axis k.

A condition that gives ∂_k u is put into F_k there. One that gives u is imposed in Nitsche's way:
with r = u − the given value, each ∂_k u in the volume gains the jump −n r on the wall, and in F_k
on the wall it gains the penalty −n σ r. Neither needs to know an equation's sign or units.

A nonlinear problem is linearised. Its coefficients then hold the fields themselves, which stand for
the last iterate of Newton's method.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from sympy import Expr, Symbol

from khcli.analysis.assignment import best_assignment
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.domains.shapes import Box
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import (
    ONE,
    ZERO,
    add,
    call,
    divide,
    multiply,
    negative,
    number,
    rebuild,
    subexpressions,
    substitute,
    subtract,
    symbols,
)
from khcli.problems.symbolic.calculus import derivative, is_region
from khcli.problems.symbolic.fluxes import divergence_form
from khcli.problems.symbolic.imaginary import combine, split
from khcli.problems.symbolic.program import Field
from khcli.problems.terms import Term

SAMPLES = 64  # on which a coefficient's sign is read, or two are compared

Wall = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""


class NoWeakForm(ValueError):
    """The message says why."""


class Integral(NamedTuple):
    """∫ coefficient · ∂^trial u_field · ∂_test v_equation, over the box or over a wall."""

    coefficient: Expr  # it may be complex
    equation: int
    field: int | None  # None for a source, which has no u
    trial: tuple[int, ...]  # the axes along which u is differentiated
    test: int | None  # the one along which v is, if any
    wall: Wall | None
    is_penalty: bool  # it is still to be multiplied by σ, which depends on the basis


@dataclass(frozen=True)
class WeakForm:
    """integrals: equation f is the one that determines field f
    fields:    the problem's fields that these are; a complex one is named by its real part
    floating:  which of these are fixed only up to a constant
    initial:   [field, order]: that derivative in time at the start
    start:     the end of time at which the evolution starts, or None if there is none
    """

    integrals: list[Integral]
    fields: list[int]
    floating: list[int]
    is_complex: bool
    is_linear: bool
    initial: dict[tuple[int, int], Expr]
    start: int | None


@lru_cache(4)
def weak_form(problem: Problem) -> WeakForm:
    """Raises NoWeakForm."""
    if problem.domain.unbounded or not problem.domain.is_box:
        raise NoWeakForm("a range is infinite" if problem.domain.is_box else "the domain is no box")
    if problem.data is not None:
        raise NoWeakForm("it would fit the noise in `data`")
    for name, solid in problem.domain.regions.items():
        if not isinstance(solid, Box):
            raise NoWeakForm(f"the region {name} is no box")
    return _Reader(problem).form()


class _Reader:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, problem.space
        self.is_linear = all(term.linear for term in problem.terms)
        self.points = problem.domain.sample(SAMPLES, seeded())
        self.is_complex = problem.complex and self.is_linear and self._is_holomorphic()
        self.fields = list(range(0, len(problem.fields), 2 if self.is_complex else 1))

    def form(self) -> WeakForm:
        problem, equations = self.problem, self._equations()
        walls = {
            (part.axis, part.side): self._solved(name, part.axis, part.side)
            for name, part in problem.boundary.parts.items()
            if part.axis is not None and part.axis not in problem.periodic
        }
        at_ends = {side: walls.pop((axis, side)) for axis, side in [*walls] if axis == problem.time}
        integrals = [
            integral
            for e, (flux, rest) in enumerate(equations)
            for formula, test, wall, is_penalty in self._integrands(
                self.fields[e], flux, rest, walls
            )
            for integral in self._linearised(formula, e, test, wall, is_penalty)
        ]
        initial, start = self._initial(at_ends, integrals)
        floating = [k for k, f in enumerate(self.fields) if f in problem.floating]
        return WeakForm(
            integrals, self.fields, floating, self.is_complex, self.is_linear, initial, start
        )

    def _equations(self) -> list[tuple[dict[int, Expr], Expr]]:
        """F and R of each, in the order of the fields that they determine."""
        problem, space, found = self.problem, self.space, []
        stated = problem.spec["equation"]
        for text in stated if isinstance(stated, list) else [stated]:
            form = divergence_form(text, problem.scope, problem.solutions)
            if form is None:
                raise NoWeakForm("coefficients jump outside the derivatives; use div(k*grad(u))")
            flux, rest = form
            parts = {axis: self._parts(each) for axis, each in flux.items()}
            for k, lower in enumerate(self._parts(rest)):
                own = {axis: each[k] for axis, each in parts.items() if each[k] is not ZERO}
                found += [(own, lower)] if own or lower is not ZERO else []

        ranks = np.zeros((len(found), len(self.fields)))  # a derivative in time ranks highest
        for e, (flux, rest) in enumerate(found):
            for formula in (rest, *flux.values()):
                for jet, axes in space.unknowns(formula).items():
                    in_time, f = axes.count(problem.time), self._field(jet)  # type: ignore[arg-type]
                    if len(axes) - in_time > 1:
                        raise NoWeakForm(
                            "an equation is above second order in space, or not linear in its "
                            "second derivatives"
                        )
                    order = 1 + len(axes) + 2 * in_time + (formula is not rest)
                    ranks[e, f] = max(ranks[e, f], order + 0.1 * (e == f))
        return [found[e] for e in best_assignment(ranks.T)[1]]

    def _field(self, jet: Symbol) -> int:
        return self.fields.index(self.space.field_of[jet])

    def _parts(self, formula: Expr) -> list[Expr]:
        """A formula as the solver takes it: real, as two real ones, or in complex fields."""
        if not self.is_complex:
            return list(split(formula)) if self.problem.complex else [formula]
        imaginary = [jet for jet in self.space.unknowns(formula) if self.space.field_of[jet] % 2]
        return [substitute(formula, dict.fromkeys(imaginary, ZERO))]

    def _is_holomorphic(self) -> bool:
        """Whether all is linear in the complex fields themselves, with no conj, re or im.

        Then the terms pair up, and each pair meets Cauchy and Riemann's equations.
        """
        space, stated = self.space, [term for term in self.problem.terms if not term.paired]
        if [term.name[-2:] for term in stated] != ["re", "im"] * (len(stated) // 2):
            return False
        for real, imaginary in zip(stated[::2], stated[1::2], strict=True):
            for jet, axes in (
                space.unknowns(real.formula).items() | space.unknowns(imaginary.formula).items()
            ):
                u, v = (space.jet(*axes, field=space.field_of[jet] // 2 * 2 + k) for k in (0, 1))
                left = [derivative(real.formula, u), derivative(imaginary.formula, u)]
                right = [derivative(imaginary.formula, v), negative(derivative(real.formula, v))]
                if left != right:
                    values = Field(left + right, space)(real.sample(SAMPLES, seeded()))
                    if not torch.allclose(values[:2], values[2:], 1e-12, 0, equal_nan=True):
                        return False
        return True

    def _conditions(self, terms: list[Term]) -> list[Expr]:
        formulas = [term.formula for term in terms]
        if not self.is_complex:
            return formulas
        return [self._parts(each)[0] for each in map(combine, formulas[::2], formulas[1::2])]

    def _solved(self, name: str, axis: int, side: int) -> dict[Symbol, Expr]:
        """A wall's conditions, each solved for a field or for its derivative across the wall."""
        space, solved = self.space, dict[Symbol, Expr]()
        normal = dict.fromkeys(space.normals, ZERO) | {space.normals[axis]: number(2 * side - 1)}
        conditions = [
            substitute(c, normal) for c in self._conditions(self.problem.conditions[name])
        ]
        for condition in sorted(
            conditions, key=lambda c: max(map(len, space.unknowns(c).values()), default=0)
        ):
            condition = substitute(condition, solved)
            jets = space.unknowns(condition)
            most = max(map(len, jets.values()), default=0)
            wanted = [jet for jet, axes in jets.items() if axes == (axis,) * most]
            wanted = [jet for jet in wanted if jet not in symbols(derivative(condition, jet))]
            if not wanted or (most > 1 and axis != space.time):
                raise NoWeakForm(f"a condition on {name} gives neither a value nor a flux")
            jet = wanted[0]
            value = negative(divide(substitute(condition, {jet: ZERO}), derivative(condition, jet)))
            solved = {key: substitute(each, {jet: value}) for key, each in solved.items()}
            solved[jet] = value
        if axis != space.time and len({space.field_of[jet] for jet in solved}) < len(solved):
            raise NoWeakForm(f"one field has two conditions on {name}")
        return solved

    def _initial(
        self, at_ends: dict[int, dict[Symbol, Expr]], integrals: list[Integral]
    ) -> tuple[dict[tuple[int, int], Expr], int | None]:
        space, sides = self.space, [side for side, solved in at_ends.items() if solved]
        if sides[1:]:
            raise NoWeakForm("both ends of time have conditions")
        initial = {
            (self._field(jet), len(space.axes[jet])): self._by_region(self._at_end(value, side))
            for side in sides
            for jet, value in at_ends[side].items()
        }
        if any(map(space.unknowns, initial.values())):
            raise NoWeakForm("an initial value depends on the unknowns")
        for each in integrals:
            order = sum(axis == space.time for axis in each.trial)
            if space.time in self.problem.periodic:
                if order > 1:
                    raise NoWeakForm("time is periodic, and the equation of second order in it")
            elif any((each.field, k) not in initial for k in range(order)):
                raise NoWeakForm("an initial value is missing")
        return initial, sides[0] if sides else None

    def _at_end(self, formula: Expr, side: int) -> Expr:
        time = self.problem.time
        assert time is not None
        end = number(float(self.problem.domain.ends[side, time]))
        return substitute(formula, {self.space.coordinates[time]: end})

    def _integrands(
        self, field: int, flux: dict[int, Expr], rest: Expr, walls: dict[Wall, dict[Symbol, Expr]]
    ) -> Iterator[tuple[Expr, int | None, Wall | None, bool]]:
        """Of the equation for this field: a formula, and `test`, `wall` and `is_penalty`."""
        space = self.space
        yield rest, None, None, False
        holders: dict[Symbol, list[tuple[int | None, Expr]]] = {}  # where each derivative occurs
        for test, formula in [(None, rest), *((j, negative(f)) for j, f in flux.items())]:
            for jet in space.unknowns(formula):
                holders.setdefault(jet, []).append((test, derivative(formula, jet)))
            if test is not None:
                yield formula, test, None, False
        for wall, solved in walls.items():
            axis, n, slopes = wall[0], number(2 * wall[1] - 1), {}
            for jet in (jet for jet in holders if axis in space.axes[jet]):
                f, in_time = space.field_of[jet], [each for each in space.axes[jet] if each != axis]
                if (slope := solved.get(space.jet(axis, field=f))) is not None:
                    slopes[jet] = space.along(slope, in_time)
                if (value := solved.get(u := space.jet(field=f))) is not None:
                    miss = space.along(subtract(u, value), in_time)
                    for test, weight in holders[jet]:
                        if test is None and f == field and not in_time:
                            weight = self._inflow(weight, wall, jet, holders)
                        yield negative(multiply(n, weight, miss)), test, wall, False
                        if test == axis:
                            yield multiply(weight, miss), None, wall, True
            yield multiply(n, substitute(flux.get(axis, ZERO), slopes)), None, wall, False

    def _inflow(
        self,
        drift: Expr,
        wall: Wall,
        jet: Symbol,
        holders: dict[Symbol, list[tuple[int | None, Expr]]],
    ) -> Expr:
        """The drift, where it leads into the box. Elsewhere a jump in it would feed the error."""
        space, (axis, side) = self.space, wall
        diffusion = dict(holders[jet]).get(axis)
        rate = None if space.time is None else space.jet(space.time, field=space.field_of[jet])
        leading = dict(holders.get(rate, [])).get(None) if diffusion is None else diffusion
        if leading is None:
            return drift
        backward = diffusion is None and not self.problem.conditions[self.problem.ends_of_time[0]]
        inward = split(
            multiply(number((1 - 2 * side) * (1 - 2 * backward)), divide(drift, leading))
        )[0]
        if not space.unknowns(inward):
            x = self.points.x.clone()
            x[:, axis] = self.problem.domain.ends[side, axis]
            signs = Field([inward], space)(Points(x))
            if (signs >= 0).all() or (signs <= 0).all():
                return drift if signs.max() > 0 and signs.isfinite().all() else ZERO
        return call("where", call("less", ZERO, inward), drift, ZERO) if diffusion is None else ZERO

    def _linearised(
        self, formula: Expr, equation: int, test: int | None, wall: Wall | None, is_penalty: bool
    ) -> Iterable[Integral]:
        """G(u) ≈ G(w) + Σ G_jet(w) · (jet of u − jet of w)."""
        jets = self.space.unknowns(formula)
        slopes = {jet: derivative(formula, jet) for jet in jets}
        varying = {jet: slope for jet, slope in slopes.items() if self.space.unknowns(slope)}
        within = frozenset().union(*map(symbols, varying.values()))
        if not self.is_linear:  # in a jet that no slope depends on, it is linear
            varying = {jet: slopes[jet] for jet in jets if jet in varying or jet in within}
        source = substitute(formula, {jet: ZERO for jet in jets if jet not in varying})
        source = add(source, *(negative(multiply(slope, jet)) for jet, slope in varying.items()))
        parts = [(slopes[jet], self._field(jet), axes) for jet, axes in jets.items()]
        return [
            Integral(self._by_region(coefficient), equation, field, trial, test, wall, is_penalty)
            for coefficient, field, trial in [*parts, (source, None, ())]
            if coefficient is not ZERO
        ]

    def _by_region(self, formula: Expr) -> Expr:
        """f_outside + Σ [in region] (f_region − f_outside), where each test compares variables."""
        if not self.problem.domain.regions:
            return formula

        def within(name: str | None) -> Expr:
            done: dict[Expr, Expr] = {}
            for part in subexpressions(formula):
                if is_region(part):
                    done[part] = number(part.label == name)
                else:
                    done[part] = rebuild(part, [done[a] for a in part.args]) if part.args else part
            return done[formula]

        total = within(None)
        for name, inside in self._region_tests.items():  # a later one hides the earlier
            if (own := within(name)) != total:
                total = call("where", inside, own, total)
        return total

    @cached_property
    def _region_tests(self) -> dict[str, Expr]:
        regions = self.problem.domain.regions
        return {name: self._inside(box) for name, box in regions.items() if isinstance(box, Box)}

    def _inside(self, box: Box) -> Expr:
        domain, tests = self.problem.domain, [ONE]
        for axis, lower, upper in zip(
            domain.spatial, box.lower.tolist(), box.upper.tolist(), strict=True
        ):
            x, (first, last) = self.space.coordinates[axis], domain.ends[:, axis].tolist()
            tests += [call("less", number(lower), x)] * (lower > first)
            tests += [call("less", x, number(upper))] * (upper < last)
        return multiply(*tests)
