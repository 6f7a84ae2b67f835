"""Integrals in few variables: one variable inside another, each by Gauss's rule on panels that are
halved where they err. Many integrals are taken at once, so that a solution sees many points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from khcli.quantities.cuts import Cuts, Found
from khcli.quantities.figures import ROWS, RULE, SIZE, VALUE, Integrand, from_solution
from khcli.quantities.pieces import Piece

NODES = 16
HALVINGS = 36  # of a panel: after more, its nodes would round to its ends
ENOUGH = 0.1  # of the error that the solution causes: a better quadrature would gain nothing
ROUNDING = 1e-13
LINES = 2**13  # that are integrated at once

_NODES, _WEIGHTS = legendre.leggauss(NODES)
# From the values at the nodes to the Legendre coefficients. The first is the mean.
_SERIES = torch.from_numpy(
    legendre.legvander(_NODES, NODES - 1) * _WEIGHTS[:, None] * (np.arange(NODES) + 0.5)
)


@dataclass
class Effort:
    """The points that have been evaluated, and the number from which no panel is halved."""

    most: float
    spent: int = 0
    tolerance: float = ROUNDING  # relative, at which a quadrature stops in any case


def integrate(f: Integrand, piece: Piece, z: Tensor, cuts: Cuts, effort: Effort) -> Tensor:
    """The figures [5, N] for each row of z. The piece must be finite."""
    lower, upper = (end.expand(len(z), piece.k) for end in (piece.lower, piece.upper))

    def from_parameter(j: int, rows: Tensor, p: Tensor) -> Tensor:
        if j == piece.k:
            return weighted(f, piece, z[rows], p)
        if len(rows) > LINES:
            pairs = zip(rows.split(LINES), p.split(LINES), strict=True)
            return torch.cat([from_parameter(j, *pair) for pair in pairs], 1)

        def inner(lines: Tensor, at: Tensor) -> Tensor:
            moved = p[lines].index_copy(1, torch.tensor([j]), at[:, None])
            return from_parameter(j + 1, rows[lines], moved)

        ends = torch.stack([lower[rows, j], upper[rows, j]])
        panels = _panels(ends, cuts.along(piece, j, z[rows], p, ends))
        return _adaptive(inner, len(rows), panels, cuts.crowds(piece, j), effort)

    return from_parameter(0, torch.arange(len(z)), (lower + upper) / 2)


def weighted(f: Integrand, piece: Piece, z: Tensor, p: Tensor) -> Tensor:
    """The figures times the piece's measure. Nothing is evaluated off the place."""
    z, weight = piece.chart(z, p)
    figures, on = z.new_zeros(len(ROWS), len(z)), weight > 0
    if on.any():
        figures[:, on] = f(z[on]) * weight[on]
    return figures


def _panels(ends: Tensor, cuts: Found) -> Tensor:
    """[5, P]: each panel's line, the interval that it lies in, and the shares that it spans."""
    lines = torch.cat([cuts[0], *[torch.arange(ends.shape[1])] * 2])
    at = torch.cat([cuts[1], *ends]).clamp(ends[0, lines], ends[1, lines])
    order = torch.from_numpy(np.lexsort((at.numpy(), lines.numpy())))
    lines, at = lines[order], at[order]
    kept = (lines.diff() == 0) & (at.diff() > ROUNDING * ends.abs().amax(0)[lines[1:]])
    first, last = at[:-1][kept], at[1:][kept]
    return torch.stack([lines[1:][kept].double(), first, last, 0 * first, 0 * first + 1])


def _adaptive(
    f: Callable[[Tensor, Tensor], Tensor], n: int, new: Tensor, crowded: bool, effort: Effort
) -> Tensor:
    """[5, n], for f(lines, positions), from the panels `new`."""
    panels, known = new[:, :0], new.new_zeros(len(ROWS) + 1, 0)
    for _ in range(HALVINGS + 1):
        if new.numel():
            panels, known = (
                torch.cat([panels, new], 1),
                torch.cat([known, _gauss(f, new, crowded)], 1),
            )
        line = panels[0].long()
        totals = known.new_zeros(len(known), n).index_add_(1, line, known)
        aim = ENOUGH * from_solution(totals) + totals[RULE] + effort.tolerance * totals[SIZE]
        share = aim / line.bincount(minlength=n)
        halved = (totals[-1] > aim)[line] & (known[-1] > share[line])
        if effort.spent > effort.most or not halved.any():
            break
        left, right = panels[:, halved], panels[:, halved]
        left[4] = right[3] = (left[3] + left[4]) / 2
        panels, known, new = panels[:, ~halved], known[:, ~halved], torch.cat([left, right], 1)
    totals[RULE] += totals[-1]
    return totals[:-1]


def _gauss(f: Callable[[Tensor, Tensor], Tensor], panels: Tensor, crowded: bool) -> Tensor:
    """[6, P]: the figures of each panel, and its error."""
    line, first, last, low, high = panels[:, :, None]
    share = low.lerp(high, torch.from_numpy(_NODES + 1) / 2)
    length = ((last - first) * (high - low)).expand_as(share)
    if crowded:  # a change of variable under which a root at either end is smooth
        length = length * math.pi / 2 * (math.pi * share).sin()
        share = (math.pi / 2 * share).sin().square()
    at = first.lerp(last, share)
    figures = f(line.long().expand_as(at).flatten(), at.flatten()).view(-1, *at.shape) * length
    on_pole = figures[VALUE].isinf() & ((at == first) | (at == last))  # by rounding
    figures = figures.masked_fill(on_pole, 0)
    series = (figures[VALUE] @ _SERIES).abs()
    # The rule is exact to twice the last degree. The series is taken to fall on half as far.
    tail, middle = series[:, -2:].sum(1), series[:, NODES // 2 - 2 : NODES // 2].sum(1)
    error = tail * (tail / middle).nan_to_num(0.0).clamp(max=1)
    sums, is_last = figures @ _SERIES[:, 0], on_pole.any(1) | (high - low <= 2.0**-HALVINGS)[:, 0]
    # What cannot be halved further holds next to nothing, unless the integral diverges there.
    sums[RULE] += HALVINGS * sums[SIZE] * is_last
    return torch.cat([sums, (error * ~is_last)[None]])
