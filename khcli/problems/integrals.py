"""Integrals in an equation or a condition: which are allowed, and where they read the fields.

A problem's `stated` terms have a symbol for each. In its `terms` each is a rough constant, so that
whatever looks at a problem before it is solved sees a local one.
"""

from collections.abc import Iterator

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.errors import InputError
from khcli.problems.domains.sampling import seeded
from khcli.problems.quantities import check_functional
from khcli.problems.statement import Statement
from khcli.problems.symbolic.algebra import (
    ONE,
    ZERO,
    multiply,
    number,
    substitute,
    subtract,
    symbols,
)
from khcli.problems.symbolic.calculus import derivative, jumps
from khcli.problems.symbolic.functionals import Functional
from khcli.problems.symbolic.program import Program
from khcli.problems.terms import Term

SAMPLES = 256
SOMEWHERE = 0.43, 0.37  # of each range, and of an integral's: off the middle, and apart

Inputs = dict[Symbol, Tensor]


def check_integrals(problem: Statement, expression: Expr) -> None:
    """Of one side of an equation or a condition."""
    functionals, space = problem.scope.functionals, problem.space
    outermost = functionals.outermost(expression).values()
    for each in functionals.within(expression):
        is_plain = each.kind == "integral" and each.variable is not None
        if not (is_plain or (each.kind == "at" and each not in outermost)):
            raise InputError(
                f"this {each.kind}(...) belongs under `quantities`. An equation takes only "
                "integral(f, x, a, b), over one variable, and at(...) inside that"
            )
        check_functional(problem, each)
        if any(map(space.unknowns, each.arguments)) or symbols(each.body) & {*space.normals}:
            raise InputError("an integral's ends cannot hold a field, nor its integrand the normal")
        inner = list(functionals.within(each.body))
        if each.variable in functionals.dummies and space.unknowns(each.body) and not inner:
            u, x, s = problem.unknowns[0], problem.variables[0], str(each.variable).strip("<>")
            raise InputError(
                f"{u} does not vary with {s}, and so could stand outside the integral; for its "
                f"value at {s}, write at({u}, {x}={s})"
            )
    domain = problem.domain
    if outermost and not domain.unbounded:
        slack = 1e-6 * (domain.upper - domain.lower)
        for _, there in readings(problem, expression):
            if (off := (there < domain.lower - slack) | (there > domain.upper + slack)).any():
                name = problem.variables[int(off.any(0).nonzero()[0])]
                raise InputError(f"an integral takes a field from outside the range of {name}")


def readings(problem: Statement, expression: Expr) -> Iterator[tuple[Tensor, Tensor]]:
    """Some points [N, d] of the domain, and points at which the expression then reads a field."""
    space, functionals, source = problem.space, problem.scope.functionals, seeded()
    x = problem.domain.sample(SAMPLES, source).x

    def value(of: Expr, inputs: Inputs) -> Tensor:
        if of.is_Number or not symbols(of) <= inputs.keys():
            return x.new_full((SAMPLES,), float(of) if of.is_Number else torch.nan)
        return Program([of], list(inputs))(torch.stack(list(inputs.values())))[0]

    def visit(part: Expr, inputs: Inputs) -> Iterator[Tensor]:
        if space.unknowns(part):
            yield torch.stack([inputs[each] for each in space.coordinates], 1)
        for each in functionals.outermost(part).values():
            moved = {variable: value(to, inputs) for variable, to in each.point}
            if each.variable is not None:
                a, b = (value(end, inputs).clamp(-1e100, 1e100) for end in each.ends)
                moved[each.variable] = a.lerp(b, source(SAMPLES, 1)[:, 0])
            yield from visit(each.body, inputs | moved)

    for there in visit(expression, dict(zip(space.coordinates, x.T, strict=True))):
        yield x, there


def times_read(problem: Statement) -> set[int]:
    """−1 if an integral takes a field from an earlier time, and 1 if from a later one."""
    if (time := problem.time) is None:
        return set()
    pairs = (pair for each in problem.integrals for pair in readings(problem, each))
    slack = 1e-9 * (problem.domain.upper - problem.domain.lower)[time]
    ahead = torch.cat([slack.new_zeros(0), *((there - x)[:, time] for x, there in pairs)])
    return {sign for sign in (-1, 1) if (sign * ahead > slack).any()}


def is_linear(problem: Statement) -> bool:
    """In the fields, which its integrals count as."""
    space, functionals = problem.space, problem.scope.functionals

    def holds(formula: Expr) -> bool:
        inner = {
            s: f for s, f in functionals.outermost(formula).items() if functionals.fields_in(s)
        }
        varied = {*space.unknowns(formula), *inner}
        slopes = (symbols(derivative(formula, each)) for each in varied)
        return varied.isdisjoint(jumps(formula).union(*slopes)) and all(
            holds(f.body) for f in inner.values()
        )

    if not problem.integrals:
        return all(term.linear for term in problem.terms)
    return all(holds(term.formula) for term in problem.stated)


def with_constants(problem: Statement, term: Term) -> Expr:
    """Its formula with the integrals as they are for fields of 0; or of 1, if that spoils it."""
    space = problem.space
    own = problem.scope.functionals.outermost(term.formula)
    for level in (ZERO, ONE):
        try:
            values = {name: _roughly(problem, each, level) for name, each in own.items()}
            formula = substitute(term.formula, values)
        except InputError:
            continue
        if space.unknowns(formula) == space.unknowns(term.formula):
            return formula
    return substitute(term.formula, dict.fromkeys(own, number(SOMEWHERE[0])))


def _roughly(problem: Statement, functional: Functional, level: Expr) -> Expr:
    """By a rule of one point."""
    functionals, domain = problem.scope.functionals, problem.domain
    point = domain.lower.lerp(domain.upper, SOMEWHERE[0]).tolist()
    values = dict(zip(problem.space.coordinates, map(number, point), strict=True))
    values |= dict.fromkeys(functionals.dummies, number(SOMEWHERE[1] * point[0]))
    values |= dict.fromkeys(problem.space.unknowns(functional.body), level)
    for name, inner in functionals.outermost(functional.body).items():
        values[name] = _roughly(problem, inner, level)
    is_finite = functional.ends and not any(end.is_infinite for end in functional.ends)
    length = subtract(*functional.ends[::-1]) if is_finite else ONE
    found = substitute(multiply(length, functional.body), values)
    return found if found.is_Number else level
