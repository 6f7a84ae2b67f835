"""The order of the variables along the train. A bond's rank grows with all that ties the variables
before it to those after it, so variables that are tied should stand side by side."""

from collections.abc import Iterator

import numpy as np
from sympy import Expr

from khcli.analysis.weak_form import WeakForm
from khcli.methods.tensor_train.core.algebra import Array
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.imaginary import split
from khcli.problems.symbolic.separable import expanded, is_whole_power

INSEPARABLE = 10.0  # a function of several variables costs about so many times a product's rank
TIE = 1e-6  # between neighbours as they were stated, which decides where nothing else does
SEARCHED = 24  # variables, up to which each is tried in every place


def axis_order(form: WeakForm, space: Space) -> list[int]:
    """It makes Σ tie_ij · |place_i − place_j| small. Time comes first, unless it is tied."""
    stated = sorted(range(len(space.names)), key=lambda axis: axis != space.time)
    ties = _ties(form, space)
    ties[stated[:-1], stated[1:]] += TIE
    ties = ties + ties.T

    def cost(order: list[int]) -> float:
        places = np.argsort(order)
        return float((ties * np.abs(places[:, None] - places)).sum())

    # The slowest mode of the graph of ties runs along it, if it is a chain (Fiedler).
    slowest = np.linalg.eigh(np.diag(ties.sum(1)) - ties)[1][:, min(1, len(ties) - 1)]
    best = min(stated, np.argsort(slowest).tolist(), key=lambda order: round(cost(order), 9))
    for axis in 2 * stated if len(stated) <= SEARCHED and ties.max() > 2 * TIE else []:
        others = [each for each in best if each != axis]
        best = min(best, *([*others[:k], axis, *others[k:]] for k in range(len(best))), key=cost)
    return best[::-1] if stated[0] in best[(len(best) + 1) // 2 :] else best


def _ties(form: WeakForm, space: Space) -> Array:
    axis_of = {symbol: axis for axis, symbol in enumerate(space.coordinates)}
    groups: dict[frozenset[int], float] = {}
    seen: set[Expr] = set()

    def tied(part: Expr) -> Iterator[tuple[Expr, float]]:
        if len(symbols(part)) > 1 and part not in seen:
            seen.add(part)
            if not part.is_Add:
                yield part, 1.0 if part.is_Mul or is_whole_power(part) else INSEPARABLE
            for argument in part.args:
                yield from tied(argument)

    def note(formula: Expr, weight: float, more: tuple[int, ...] = ()) -> None:
        group = frozenset([*more, *(axis_of[x] for x in symbols(formula) if x in axis_of)])
        groups[group] = max(groups.get(group, 0.0), weight)

    for integral in form.integrals:
        if integral.field is not None and not integral.wall:
            test = () if integral.test is None else (integral.test,)
            note(integral.coefficient, INSEPARABLE, (*integral.trial, *test))
    for formula in {*(each.coefficient for each in form.integrals), *form.initial.values()}:
        for part in split(formula):
            for each, weight in tied(expanded(part)):
                note(each, weight)

    ties = np.zeros((len(axis_of),) * 2)
    for group, weight in sorted(groups.items(), key=lambda item: sorted(item[0])):
        if 1 < len(group) < len(ties):  # what ties them all prefers no order
            ties[np.ix_([*group], [*group])] += weight / (len(group) - 1) ** 2
    np.fill_diagonal(ties, 0)
    return ties
