"""How many conditions a system, or an equation of higher order, takes.

Along an axis, a system's order is at most the largest sum of orders that a pairing of equations
with fields can have (Jacobi's bound): 2 for Poisson's equation, and 4 for a plate or for Stokes
flow in the plane. That many conditions go on the two ends together, and usually half on each.
"""

from collections.abc import Collection

import numpy as np
from torch import Tensor

from khcli.analysis.assignment import best_assignment
from khcli.analysis.posedness.linearised import NEGLIGIBLE, SAMPLES, have, slopes_at
from khcli.errors import InputError
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.text import counted, listed


def check_enough(problem: Problem) -> list[str]:
    """Raise InputError if a condition is missing, and give warnings."""
    order = _system_orders(problem)
    return _check_time(problem, order) + _check_space(problem, order)


def surplus(problem: Problem, explained: Collection[str]) -> list[str]:
    """Warnings of more conditions in space than the equations take. `auto` ones agree anyway."""
    if not any(term.needs.order for term in problem.equations):
        return []
    order, spatial, warnings = _system_orders(problem), problem.domain.spatial, []
    for axis in spatial:
        faces = [face for face in problem.faces(axis) if problem.conditions.get(face)]
        terms = [term for face in faces for term in problem.conditions[face]]
        if axis in problem.periodic or {*faces} & {*explained} or all(map(problem.is_auto, terms)):
            continue
        name, most = problem.variables[axis], order[axis]
        if most == 0:
            warnings.append(
                f"conditions: the equation takes no condition on {listed(faces)}, since it has no "
                f"derivative in {name}; name the other parts one by one, without 'rest'"
            )
        # A flow may enter through both faces. With one field, `scalar.outflows` looks at it.
        elif len(terms) > most + most % 2 * (len(spatial) > 1 or most == 1):
            warnings.append(
                f"conditions: {listed(faces)} {'hold' if faces[1:] else 'holds'} "
                f"{_conditions(problem, len(terms))}, and along {name} the equations take {most}"
            )
    most = (max((order[axis] for axis in spatial), default=0) + 1) // 2
    for name in problem.domain.solids:
        terms = problem.conditions.get(name, [])
        if most and len(terms) > most and not all(map(problem.is_auto, terms)):
            count = _conditions(problem, len(terms))
            warnings.append(f"conditions: {name} has {count}, where the equations take {most}")
    return warnings


def _conditions(problem: Problem, count: int) -> str:
    return counted(count, "real condition" if problem.complex else "condition")


def _bound(orders: np.ndarray) -> list[int]:
    """[equation, field, axis], with -1 where a field is absent -> the order along each axis."""
    weights = np.where(orders < 0, -10 * len(orders), orders).transpose(2, 0, 1)
    best = (w[best_assignment(w)] for w in weights)
    return [max(int(matched.sum()), 0) for matched in best]


def _system_orders(problem: Problem) -> list[int]:
    space = problem.space
    orders = np.array([space.orders(term.formula) for term in problem.equations])
    for row, term in zip(orders, problem.equations, strict=True):
        row[[f for f in range(len(row)) if f not in space.fields_in(term.formula)]] = -1
    return _bound(orders)


def _orders_on(problem: Problem, part: str, inside: list[Tensor]) -> list[int]:
    """The same on a part of the boundary, where coefficients may vanish."""
    points, count = problem.boundary.region([part]).sample(SAMPLES, seeded()), len(problem.fields)
    orders = np.full((count, count, len(problem.variables)), -1)
    for row, term, usual in zip(orders, problem.equations, inside, strict=True):
        slopes = slopes_at(term, points)
        if not slopes.isfinite().all():  # an axis, as r = 0 with u_r/r
            return [0] * len(problem.variables)
        present = slopes.abs().amax(1) > NEGLIGIBLE * usual.abs().amax(1)
        operators = term.needs.operators
        for f, channel in present.view(count, -1).nonzero().tolist():
            for axes, _ in operators[channel]:
                along = np.bincount(np.array(axes, int), minlength=row.shape[1])
                row[f] = np.maximum(row[f], along)
    return _bound(orders)


def _check_time(problem: Problem, order: list[int]) -> list[str]:
    time, space = problem.time, problem.space
    if time is None or time in problem.periodic:
        return []
    start, end = (problem.conditions[face] for face in problem.ends_of_time)
    given = [term.formula for term in start + end]
    evolving = {f: row[time] for f, row in enumerate(problem.orders) if row[time]}
    mentioned = set().union(*map(space.fields_in, given))
    lacking = listed([problem.fields[f] for f in evolving if f not in mentioned])
    key, least, most = f"conditions.{problem.ends_of_time[0]}", order[time], sum(evolving.values())
    if len(given) < least:
        which = f"; nothing is given for {lacking}" if lacking else ""
        raise InputError(
            f"{key}: {_conditions(problem, len(given))} in time, and the equations need "
            f"{most}{which}"
        )
    # A derivative in time, or a condition at the other end, may stand in for a field's value.
    if lacking and not (start and end) and not any(row[time] for row in space.orders(*given)):
        if least == most:
            raise InputError(f"{key}: the initial value of {lacking} is missing")
        return [f"{key}: no initial value is given for {lacking}"]
    if len(given) > most and any(term.needs.order for term in problem.equations):
        return [f"conditions: {len(given)} hold at an end of time, where the equations take {most}"]
    return []


def _check_space(problem: Problem, order: list[int]) -> list[str]:
    parts, spatial = problem.boundary.parts, problem.domain.spatial
    points = problem.domain.sample(SAMPLES, seeded())
    inside = [slopes_at(term, points) for term in problem.equations]
    count = {name: len(terms) for name, terms in problem.conditions.items()}
    short: dict[tuple[int, int], list[str]] = {}  # by how many a part has, and how many it needs
    warnings = []
    for name, part in parts.items():
        if name in problem.ends_of_time or part.axis in problem.periodic:
            continue
        axes = spatial if part.axis is None else [part.axis]
        both = [name] if part.axis is None else problem.faces(part.axis)
        total, usual = sum(count.get(face, 0) for face in both), min(order[axis] for axis in axes)
        if total >= usual:  # also if they are all on one end, as for an initial value problem
            continue
        on_part = _orders_on(problem, name, inside)
        here = min(on_part[axis] for axis in axes)
        first_order = all(row[axis] < 2 for row in problem.orders for axis in axes)
        is_ode = len(problem.variables) == 1 and problem.domain.is_box
        if count[name] < here // 2 and (is_ode or not first_order):
            short.setdefault((count[name], here // 2), []).append(name)
            continue
        # In a flow that carries a field along, a wall takes fewer conditions than the order says.
        countable = first_order or len(problem.unknowns) == 1 or len(spatial) == 1
        if countable and here == usual and len(both) == 2 and all(face in parts for face in both):
            warnings.append(
                f"conditions: {listed(both)} hold {_conditions(problem, total)}, and the "
                f"equations are of order {usual} in {problem.variables[axes[0]]}; a solution is "
                "unique with fewer only if nothing enters there"
            )
    if short:
        (has, needs), names = next(iter(short.items()))
        raise InputError(
            f"conditions: {have(names)} {_conditions(problem, has)}, and the equations need "
            f"{needs} there; give them as a list"
        )
    return warnings
