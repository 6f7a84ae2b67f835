"""The same domain with other formulas: a problem at given values of what it leaves open."""

import copy
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sampling import Source
from khcli.problems.statement import Statement
from khcli.problems.symbolic.algebra import number
from khcli.problems.symbolic.calculus import Axis, Role, Space
from khcli.problems.terms import Term

Restated = TypeVar("Restated", bound=Statement)


def symbol(name: str) -> Symbol:
    """Of a constant to infer, a parameter or an eigenvalue."""
    return Symbol(name, real=True)


def numbers(values: Mapping[str, float]) -> dict[Symbol, Expr]:
    return {symbol(name): number(value) for name, value in values.items()}


def with_formula(term: Term, formula: Expr, space: Space | None = None) -> Term:
    if formula is term.formula and space in (None, term.space):
        return term
    place = term.sample, term.share, term.size
    return Term(term.name, term.kind, term.key, formula, space or term.space, *place)


def restated(problem: Restated, formula: Callable[[Term], Expr]) -> Restated:
    """A copy with `formula` of each of the `stated` terms, which it keeps."""
    return with_terms(problem, [with_formula(term, formula(term)) for term in problem.stated])


def with_terms(problem: Restated, terms: list[Term]) -> Restated:
    """A copy in which these terms replace those of the same names, and the others are gone."""
    other, named = copy.copy(problem), {term.name: term for term in terms}
    other.terms = terms
    other.conditions, other.interfaces = (
        {part: [named[t.name] for t in own if t.name in named] for part, own in parts.items()}
        for parts in (problem.conditions, problem.interfaces)
    )
    return other


def forward_problem(problem: Restated) -> Restated:
    """Without the data, and with the unknown coefficient fields as open symbols like constants."""
    whole, sought = problem.space, {each.name for each in problem.coefficients}
    space = whole
    if sought:
        roles = [Role.TIME if k == whole.time else Role.SPACE for k in range(len(whole.names))]
        names = [name for name in whole.declared if name not in sought]
        space = Space(list(map(Axis, whole.names, roles)), names)
        for jet, axes in whole.axes.items():
            if (name := whole.fields[whole.field_of[jet]]) not in sought:
                space.jet(*axes, field=names.index(name))
    kept = [term for term in problem.stated if term.kind != "data" and space.unknowns(term.formula)]
    other = with_terms(problem, [with_formula(term, term.formula, space) for term in kept])
    other.stated, other.space = other.terms, space
    other.unknowns, other.fields = space.declared, space.fields
    other.orders = [problem.orders[whole.fields.index(name)] for name in space.fields]
    other.data = other.held_out = other.reference = None
    other.set_solutions([None] * len(space.fields))
    other.inferred, other.coefficients = [], []
    other.guess = {name: each for name, each in problem.guess.items() if name in space.fields}
    other.floating = other.find_floating()
    return other


def add_parameters(problem: Statement, ranges: Tensor) -> None:
    """Makes the problem's parameters, with the ranges [2, P], further columns of its points."""
    space, domain, names = copy.copy(problem.space), problem.domain, problem.parameters
    space.names += names
    space.coordinates += tuple(map(symbol, names))
    space.normals += tuple(symbol(f"n[{name}]") for name in names)
    problem.space, problem.variables = space, space.names
    problem.axes += tuple(Axis(name, Role.PARAMETER) for name in names)
    lower, upper = torch.cat([torch.stack([domain.lower, domain.upper]), ranges], 1)
    solids = domain.shape, domain.holes, domain.regions
    ends = torch.cat([domain.ends, ranges], 1)
    problem.domain = Domain(lower, upper, domain.time, *solids, ends, parameters=len(names))
    problem.set_solutions(problem.solutions)

    def widened(term: Term) -> Term:
        def sample(n: int, source: Source) -> Points:
            points, step = term.sample(n, source), 1 + term.paired
            a = torch.lerp(ranges[0], ranges[1], source(len(points) // step, len(names)))
            x, normal = torch.cat([points.x, a.repeat_interleave(step, 0)], 1), points.normal
            normal = None if normal is None else torch.nn.functional.pad(normal, (0, len(names)))
            return Points(x, normal, points.values)

        return Term(term.name, term.kind, term.key, term.formula, space, sample, term.share)

    vars(problem).update(vars(with_terms(problem, list(map(widened, problem.stated)))))
