"""The sizes of several fields, from how each term weighs them against its data and each other."""

import math
from collections.abc import Callable

import numpy as np

from khcli.analysis.assignment import best_assignment
from khcli.problems.problem import Problem

ABSENT = -1e4  # stands for the logarithm of a gain of zero
TIE = 1e-6  # so that the file's order, and not rounding, decides between equal matchings
MUCH_LARGER = 10  # a smaller raise is left out, or nonlinear couplings would feed each other

Gains = Callable[[np.ndarray], np.ndarray]
"""The fields' sizes [F] -> how much each term magnifies each field, [T, F]."""


def owners(problem: Problem, gains: np.ndarray) -> list[int]:
    """The field that each term determines.

    The equations, and the conditions of one part, are matched with the fields so that the product
    of the gains is largest. That matching does not depend on anyone's units.
    """
    logs = np.log(gains, out=np.full_like(gains, ABSENT), where=gains > 0)
    logs += TIE * np.sqrt(np.outer(*map(np.arange, logs.shape)) + 1)
    found = logs.argmax(1)
    groups = np.array(["" if term.kind == "equation" else term.key for term in problem.terms])
    for group in dict.fromkeys(groups):
        (rows,) = np.nonzero(groups == group)
        for row, field in zip(*best_assignment(logs[rows]), strict=True):
            if gains[rows[row], field] > 0:
                found[rows[row]] = field
    return found.tolist()


def field_sizes(problem: Problem, asked: list[float], owner: list[int], gains: Gains) -> np.ndarray:
    """[F], with zero for a field that nothing drives. Term t asks its owner for the size asked[t].

    A field must also be large enough to answer the other fields in its own equation.
    """
    sizes = np.zeros(len(problem.fields))
    for size, field in zip(asked, owner, strict=True):
        sizes[field] = max(sizes[field], size if math.isfinite(size) else 0.0)
    for _ in problem.fields[1:]:  # a drive passes through that many couplings at most
        if problem.complex:
            sizes = sizes.reshape(-1, 2).max(1).repeat(2)
        for term, row, field in zip(problem.terms, gains(sizes), owner, strict=True):
            others, own = (row * sizes).max(), row[field] * sizes[field]
            if (
                row[field] > 0
                and others > MUCH_LARGER * own
                and (term.kind == "equation" or not own)
            ):
                sizes[field] = others / row[field]
    return sizes.reshape(-1, 2).max(1).repeat(2) if problem.complex else sizes
