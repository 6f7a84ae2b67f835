"""The terms that tie two sides together: opposite periodic faces, and the edges of regions."""

import math
from dataclasses import dataclass, field

import torch
from sympy import Expr

from khcli.errors import InputError
from khcli.problems.domains.boundary import Boundary
from khcli.problems.domains.edges import Edge
from khcli.problems.domains.sampling import seeded
from khcli.problems.symbolic.algebra import multiply
from khcli.problems.symbolic.calculus import Space, has_region
from khcli.problems.symbolic.fluxes import fluxes
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.terms import Term
from khcli.text import listed, located

SAMPLES = 1024


def periodic_terms(
    boundary: Boundary, space: Space, axis: int, orders: list[int]
) -> tuple[list[Term], list[str]]:
    """For each field, its derivatives below its order along the axis; and warnings."""
    domain, name = boundary.domain, space.names[axis]
    faces = [f"{name}_min", f"{name}_max"]
    regions = [boundary.region([face]) for face in faces if face in boundary.parts]
    pairs = [region.pairs(SAMPLES, seeded()).x for region in regions]
    if len(regions) < 2 or not all(domain.contains(x).all() for x in pairs):
        raise InputError(f"the domain must meet {faces[0]} and {faces[1]} in the same set")
    warnings = []
    if domain.region_of(pairs[0]).view(-1, 2).diff().any():
        warnings.append(
            f"periodic: different regions meet across {faces[0]} and {faces[1]}, where derivatives "
            "are matched and not fluxes; shift the range so that both faces cut the same regions"
        )
    terms, alone = [], len(space.fields) == 1
    share = regions[0].share + regions[1].share
    for f, (unknown, order) in enumerate(zip(space.fields, orders, strict=True)):
        for k in range(max(order, alone)):  # a function that is only fitted is periodic too
            label = f"{unknown}_{name * k}" if k else name if alone else f"{unknown} in {name}"
            signed = multiply(space.normals[axis], space.jet(*[axis] * k, field=f))
            sample = regions[0].pairs
            terms.append(
                Term(f"periodic {label}", "periodic", "periodic", signed, space, sample, share)
            )
    return terms, warnings


@dataclass
class Interfaces:
    terms: dict[str, list[Term]]  # by region
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def interface_terms(
    boundary: Boundary, scope: Scope, texts: dict[str, str], equations: list[Term]
) -> Interfaces:
    """On each region's edge: each field, and each flux of the equations with these texts."""
    domain, space = boundary.domain, scope.space
    found = Interfaces({name: [] for name in domain.regions})
    edges = {name: Edge(domain, k) for k, name in enumerate(domain.regions, 1)}
    found.warnings += [
        f"regions.{name}: has no edge inside the domain: it misses or covers all of it, or later "
        "regions hide or surround it"
        for name, edge in edges.items()
        if edge.patch is None
    ]
    if not any(edge.patch for edge in edges.values()):
        return found
    continuous = _continuous(scope, texts, equations, found)
    measures = [part.patch.log_measure for part in boundary.parts.values()]
    whole = float(torch.tensor(measures, dtype=torch.float64).logsumexp(0))
    for name, edge in edges.items():
        if edge.patch is not None:
            share, key = math.exp(min(edge.patch.log_measure - whole, 0)), f"regions.{name}"
            found.terms[name] = [
                Term(f"{label} across {name}", "interface", key, formula, space, edge.pairs, share)
                for label, formula in continuous.items()
            ]
    return found


def _continuous(
    scope: Scope, texts: dict[str, str], equations: list[Term], found: Interfaces
) -> dict[str, Expr]:
    """What is continuous, by name, in a form that changes sign from one side to the other."""
    space = scope.space
    orders = [0] * len(space.fields)  # in space
    for term in equations:
        for symbol, axes in space.unknowns(term.formula).items():
            f = space.field_of[symbol]
            orders[f] = max(orders[f], sum(axis in space.spatial for axis in axes))
    if max(orders) == 0:  # nothing ties a point to its neighbours
        return {}
    if max(orders) > 2:
        raise InputError(
            "regions: need equations of at most second order in space; write a higher one as a "
            "system, such as [laplace(w) = m/D, laplace(m) = load]"
        )
    distinct: dict[Expr, None] = {}
    for where, text in texts.items():
        with located(where):
            formulas, outside = fluxes(text, scope)
        distinct |= dict.fromkeys(formulas)
        if outside:
            found.notes.append(
                f"{where}: a coefficient that jumps stands outside the derivatives, so it is no "
                "part of the flux; a conductivity k belongs inside, as in div(k*grad(u))"
            )
    lower = [name for name, order in zip(space.fields, orders, strict=True) if order < max(orders)]
    if lower and any(has_region(term.formula) for term in equations):
        found.warnings.append(
            f"regions: every field is kept continuous across an edge, also {listed(lower)}, which "
            "the equations may require to jump, as with a pressure between two viscosities"
        )
    continuous = {
        f"value of {name}": multiply(space.measured, space.jet(field=f))
        for f, name in enumerate(space.fields)
    }
    numbered = len(distinct) > 1
    return continuous | {f"flux {k}" if numbered else "flux": f for k, f in enumerate(distinct, 1)}
