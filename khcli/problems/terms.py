"""A term of the loss: a residual, the derivatives that it needs, and the region where it holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.jets import Form, Needs, Points
from khcli.problems.domains.sampling import Source
from khcli.problems.symbolic.algebra import ZERO, factors, substitute, subtract, symbols
from khcli.problems.symbolic.calculus import Space, derivative, jumps
from khcli.problems.symbolic.program import Field, Program, hoist


class Residual(Protocol):
    def __call__(self, jet: Tensor, rows: slice = ...) -> tuple[Tensor, Tensor]:
        """The jet [F·C, n] of points[rows], in float64 and the user's units -> the residual [n]
        and its partial derivatives by the channels, [F·C, n] or [F·C, 1]."""


@dataclass(frozen=True)
class _Linear:
    constant: Tensor  # [N]
    coefficients: Tensor  # [F·C, N], or [F·C, 1] if they do not vary
    varying: bool

    def __call__(self, jet: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        coefficients = self.coefficients[:, rows] if self.varying else self.coefficients
        return (coefficients * jet).sum(0) + self.constant[rows], coefficients


@dataclass(frozen=True)
class _Nonlinear:
    known: Tensor  # [K, N], the parts that are free of u
    program: Program

    def __call__(self, jet: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        result = self.program(torch.cat([jet, self.known[:, rows]]))
        return result[0], result[1:]


class Term:
    """left - right = 0 on a region.

    kind:       equation, boundary, initial, periodic, interface or data
    key:        where the problem file states it
    formula:    left - right, in the symbols of `space`, each derivative of u by itself
    needs:      the C channels that it takes of each of the F fields
    channels:   a symbol for each of those F·C; a form of several derivatives is <form k of u>
    expression: `formula` in those symbols, and `partials` its derivatives by them
    constant:   a linear term's value at u = 0, that is, minus its source; else None
    known:      every part of the term that is free of u, `constant` first
    paired:     rows 2k and 2k+1 lie on opposite faces, or on the two sides of a region's edge,
                and their residuals are to be added
    share:      the region's fraction of the whole boundary, with the box scaled to a unit cube
    size:       a data term's number of rows

    The expressions are unevaluated; `algebra` and `calculus` have the tools to work on them.
    """

    def __init__(
        self,
        name: str,
        kind: str,
        key: str,
        formula: Expr,
        space: Space,
        sample: Callable[[int, Source], Points],
        share: float = 0.0,
        size: int | None = None,
    ) -> None:
        self.name, self.kind, self.key, self.formula, self.space = name, kind, key, formula, space
        self.sample, self.share, self.size = sample, share, size
        self.paired = kind in ("periodic", "interface")
        self.on_boundary = kind not in ("equation", "data")

        self.expression, self.needs, self.channels = in_channels(formula, space)
        self.partials = [derivative(self.expression, channel) for channel in self.channels]
        unknown = frozenset(self.channels)
        self.linear = unknown.isdisjoint(jumps(self.expression).union(*map(symbols, self.partials)))

        self.constant: Expr | None = None
        self._coefficients: Tensor | None = None
        if self.linear:
            self.constant = substitute(self.expression, dict.fromkeys(self.channels, ZERO))
            known = [self.constant]
            if all(partial.is_Number for partial in self.partials):
                values = [[float(partial)] for partial in self.partials]
                self._coefficients = torch.tensor(values, dtype=torch.float64)
            else:
                known += self.partials
        else:
            outputs, parts = hoist(
                [self.expression, *self.partials], lambda used: unknown.isdisjoint(used) or None
            )
            self._program = Program(outputs, (*self.channels, *parts.values()))
            known = list(parts)
        self.known = Field(known, space)

    def at_constant(self, points: Points, u: float | Sequence[float]) -> tuple[Tensor, Tensor]:
        """The residual [N] of constant fields, and its slope [F·C, N] with respect to the jet."""
        jet = torch.zeros(len(self.channels), len(points), dtype=torch.float64)
        jet[:: self.needs.channels] = torch.as_tensor(u, dtype=torch.float64).view(-1, 1)
        r, slope = self.bind(points)(jet)
        return r, slope.expand_as(jet)

    def bind(self, points: Points, device: str | torch.device = "cpu") -> Residual:
        """The residual at these points, with all that is free of u evaluated once."""
        known = self.known(points).to(device)
        if not self.linear:
            return _Nonlinear(known, self._program)
        if self._coefficients is None:
            return _Linear(known[0], known[1:], varying=True)
        return _Linear(known[0], self._coefficients.to(device), varying=False)


def data_terms(
    data: Points, space: Space, hold_out: bool = True
) -> tuple[list[Term], Points | None]:
    """A term field = value for each measured field, and the tenth of the rows that is held out."""
    # NumPy promises never to change RandomState, so an old run keeps its split.
    order = torch.from_numpy(np.random.RandomState(0).permutation(len(data)))
    held = len(data) // 10 * hold_out
    fitted, terms = data[order[held:]], []
    assert fitted.values is not None
    for f, values in enumerate(fitted.values.reshape(len(fitted), -1).T):
        rows = Points(fitted.x, values=values)[~values.isnan()]
        name = f"data {space.fields[f]}" if len(space.fields) > 1 else "data"
        residual = subtract(space.jet(field=f), space.measured)
        if len(rows):
            terms.append(Term(name, "data", "data", residual, space, _among(rows), size=len(rows)))
    return terms, data[order[:held]] if held else None


def _among(rows: Points) -> Callable[[int, Source], Points]:
    def sample(n: int, source: Source) -> Points:
        if n >= len(rows):
            return rows
        edges = torch.arange(n + 1) * len(rows) // n  # one row from each of n bins
        return rows[edges[:-1] + (source(n, 1)[:, 0] * edges.diff()).long()]

    return sample


Forms = dict[tuple[int, Form], Symbol]  # the symbol of a field's form


def in_channels(formula: Expr, space: Space) -> tuple[Expr, Needs, tuple[Symbol, ...]]:
    """A term's `expression`, `needs` and `channels`."""
    expression, forms = _merge_forms(formula, space)
    derivatives = space.unknowns(formula).values()
    needs = Needs(
        first=tuple(sorted({axis for axes in derivatives for axis in axes})),
        second=tuple(dict.fromkeys(form for _, form in forms)),
        higher=tuple(sorted({axes for axes in derivatives if len(axes) > 2})),
    )
    return expression, needs, _channels(needs, forms, space)


def _channels(needs: Needs, forms: Forms, space: Space) -> tuple[Symbol, ...]:
    channels: list[Symbol] = []
    for f, name in enumerate(space.fields):
        channels += [space.jet(field=f), *(space.jet(axis, field=f) for axis in needs.first)]
        for k, form in enumerate(needs.second):
            channels.append(forms.get((f, form), Symbol(f"<unused {k} of {name}>", real=True)))
        channels += [space.jet(*axes, field=f) for axes in needs.higher]
    return tuple(channels)


def _merge_forms(formula: Expr, space: Space) -> tuple[Expr, Forms]:
    """Give one channel to second derivatives that only occur in a fixed linear combination.

    If ∂F/∂a = α·R and ∂F/∂b = β·R for constants α and β, then F depends on a + (β/α)·b alone. So
    that sum can stand for a, and zero for b. This holds for a nonlinear F too, unless it jumps.
    """
    rough = jumps(formula)
    groups: dict[object, list[tuple[Symbol, float]]] = {}
    for symbol, axes in space.unknowns(formula).items():
        if len(axes) == 2:
            weight, rest = factors(derivative(formula, symbol))
            field, alone = space.field_of[symbol], symbol in rough or weight == 0
            group = groups.setdefault(symbol if alone else (field, frozenset(rest)), [])
            group.append((symbol, 1.0 if alone else weight))
    forms: Forms = {}
    values: dict[Symbol, Expr] = {}
    for (leader, unit), *others in groups.values():
        field = space.field_of[leader]
        name = f"<form {len(forms)} of {space.fields[field]}>"
        channel = Symbol(name, real=True) if others else leader
        values |= {leader: channel} | {symbol: ZERO for symbol, _ in others}
        form = tuple(
            (space.axes[symbol][0], space.axes[symbol][1], weight / unit)
            for symbol, weight in [(leader, unit), *others]
        )
        forms[field, form] = channel
    return substitute(formula, values), forms
