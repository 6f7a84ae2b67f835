"""Kolmogorov's own form with a narrow waist: u = g(S, t), with a few sums S_k = Σ_i φ_ik(x_i).

The outer net is differentiated in S alone, whatever d is, and the chain rule does the rest:

    ∂_i u = Σ_k g_k φ′_ik        ∂_i ∂_j u = Σ_kl g_kl φ′_ik φ′_jl + δ_ij Σ_k g_k φ″_ik

So a point's cost is linear in d. g = h_0 + Σ_k S_k h_k, where the h are the outputs of a tanh net.
Where a problem couples two variables, their sum enters S as one more variable. The variables and
these pairs together are the R *inputs*.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.autograd_jet import autograd_jet
from khcli.models.narrow_basis import Table, tabulate
from khcli.models.network import Blueprint, Network

ROOT_SHIFT = 1e-3  # of the time range: keeps the slope of √τ finite
SPANS = 8  # of time, for each of which the net remembers where it was trained
MARGIN = 0.15  # of what was seen: so far beyond it, a point is not yet far


@dataclass(frozen=True)
class Form:
    """`Blueprint.options` of this network. The lists have an entry for each space variable."""

    time: int | None = None
    forward: bool = True  # the given values are at the start of time
    root_time: bool = False  # g reads √τ, in which a kink or a fast transient is smooth
    density: bool = False  # u = exp(g)
    far_field: bool = False  # u decays: the first sum is |s|², and the others are linear
    bends: list[float] = field(default_factory=list)  # β, for z = log(1 + βs)/β; 0 for z = s
    bounded: list[bool] = field(default_factory=list)  # whether s stays in [-1, 1]
    pairs: list[list[int]] = field(default_factory=list)
    groups: list[int] = field(default_factory=list)  # of each input; a group shares its weights
    own: int = 0  # the basis functions for which each group has weights beside the common ones
    view: list[list[float]] = field(default_factory=list)  # for pictures: lower, upper, a point


class Channels:
    """`Needs` as index tensors. With `radius` [d], derivatives are by x = radius·s."""

    def __init__(self, needs: Needs, form: Form, d: int, radius: Tensor | None = None) -> None:
        radius = torch.ones(d, dtype=torch.float64) if radius is None else radius
        place = {axis: k for k, axis in enumerate(a for a in range(d) if a != form.time)}
        self.order, self.forms, s = needs.order, len(needs.second), len(place)
        self.first = torch.tensor([place.get(axis, s) for axis in needs.first], dtype=torch.int64)
        self.factors = 1 / radius[list(needs.first), None]
        entries = [(k, *entry) for k, each in enumerate(needs.second) for entry in each]
        # The input whose own curvature is part of an entry; the last row stands for none.
        inputs = {(i, i): i for i in range(s)} | {
            (i, j): s + k for k, (i, j) in enumerate(form.pairs)
        }
        rows = [
            (k, place[i], place[j], inputs.get((place[i], place[j]), len(inputs)), i, j)
            for k, i, j, _ in entries
        ]
        table = torch.tensor(rows, dtype=torch.int64).view(-1, 6).T.contiguous()
        self.form, self.i, self.j, self.input = table[:4]
        weights = torch.tensor([entry[3] for entry in entries], dtype=torch.float64)
        self.weights = (weights / radius[table[4]] / radius[table[5]])[:, None]
        self.plain = len(rows) == s and torch.equal(self.input, torch.arange(s))


class Narrow(Network):
    double_points = True
    when_too_large = "choose a smaller gw, p or inner_outputs"
    mixing: Tensor  # [Q, 1 + Q]: from 1 and the raw basis to one that is orthonormal on the points
    gains: Tensor  # [Q]: scales each basis function's sum to order one
    units: Tensor  # the offset and the scale of g
    seen: Tensor  # [SPANS, 2, K + 1]: the least and the most of `_marks` in training
    box: Tensor  # [2, d]: likewise of s

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.form = form = Form(**blueprint.options)
        self.spatial = torch.tensor([axis for axis in range(blueprint.d) if axis != form.time])
        trained, s = blueprint.inner_outputs, len(self.spatial)
        self.sums = trained + form.far_field
        self.pairs = torch.tensor(form.pairs, dtype=torch.int64).view(-1, 2).T
        padding = [0] * len(form.pairs)
        self.bends = torch.tensor((form.bends or [0] * s) + padding, dtype=torch.float64)[:, None]
        self.bounded = torch.tensor((form.bounded or [False] * s) + [False] * len(padding))[:, None]
        self.groups = torch.tensor(form.groups or [0] * s)
        self.kinds = max(form.groups[:s], default=0) + 1  # the groups of pairs come after these
        self.powers = 1 if form.far_field else 2 * (not self.bounded.all()) + 2 * any(form.bends)
        self.functions = q = self.powers + (0 if form.far_field else blueprint.p)
        self.upper_triangle = torch.triu_indices(self.sums, self.sums)

        def zeros(*shape: int) -> Tensor:
            return torch.zeros(*shape, dtype=torch.float64)

        count = max(form.groups, default=0) + 1
        self.own_gain = math.sqrt(count) / 2
        self.common = nn.Parameter(zeros(trained, q))
        self.own = nn.Parameter(zeros(count, trained, min(form.own, q)))
        widths = [self.sums + 1, *[blueprint.gw] * blueprint.gd, self.sums + 1]
        # Column 0 of each layer is its bias, and time is the first input, so that it can grow.
        self.layers = nn.ParameterList(
            zeros(after, 1 + before) for before, after in zip(widths, widths[1:], strict=False)
        )
        self.register_buffer("mixing", torch.eye(1 + q, dtype=torch.float64)[1:].clone())
        self.register_buffer("gains", 1 + zeros(q))
        self.register_buffer("units", torch.tensor([0.0, 1.0], dtype=torch.float64))
        self.register_buffer("seen", zeros(SPANS, 2, self.sums + 1))
        self.register_buffer("box", zeros(2, blueprint.d))
        self._channels: dict[Needs, Channels] = {}

    @classmethod
    def size(cls, blueprint: Blueprint) -> int:
        return sum(parameter.numel() for parameter in cls(blueprint).parameters())

    def describe(self) -> str:
        b = self.blueprint
        return f"{self.sums} sums, p={b.p}, gw={b.gw}"

    def footprint(self, needs: Needs, pooled: bool) -> int:
        entries = sum(map(len, needs.second))
        inner = len(self.groups) * (self.functions + needs.order * self.sums) + entries * self.sums
        return max(inner, (1 + self.sums) ** min(needs.order, 2) * self.blueprint.gw)

    def forward(self, s: Tensor) -> Tensor:
        sums = self.sums_at(s.double())
        g = self.outer(sums, self.elapsed(s.double()), 0)[0]
        return g.exp() if self.form.density else g

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        if any(self.form.time in entry[:2] for form in needs.second for entry in form):
            return autograd_jet(self, s, needs)
        channels = self._channels.get(needs)
        if channels is None:
            channels = self._channels[needs] = Channels(needs, self.form, self.blueprint.d)
        jet, g = self.assemble(self.inner(self.table(s, needs.order)), self.elapsed(s), channels)
        return jet * g.exp() if self.form.density else jet

    def elapsed(self, s: Tensor) -> Tensor:
        """[N]: τ, from 0 at the given values to 1."""
        if self.form.time is None:
            return torch.zeros_like(s[:, 0])
        return (1 + s[:, self.form.time] * (1 if self.form.forward else -1)) / 2

    def table(self, s: Tensor, order: int) -> Table:
        """The raw basis at each input, with its derivatives up to this order."""
        y = s.T[self.spatial]
        if self.form.pairs:
            y = torch.cat([y, (y[self.pairs[0]] + y[self.pairs[1]]) / math.sqrt(2)])
        p = self.functions - self.powers
        return tabulate(y, order, p, self.powers, self.bends, self.bounded)

    def inner(self, table: Table) -> Tensor:
        """[R, K, 1 + order, N]: φ and its derivatives. Pairs have only weights of their own."""
        basis = self.gains[:, None] * self.mixing
        own = self.own_gain * self.own @ basis[: self.own.shape[2]]
        single = torch.arange(len(own)) < self.kinds
        inner = table.combine(own + single[:, None, None] * (self.common @ basis), self.groups)
        if self.form.far_field:
            y = table.powers[:, :, 0]
            squares = [y * y, 2 * y, torch.full_like(y, 2)][: inner.shape[2]]
            return torch.cat([torch.stack(squares, 2), inner], 1)
        return inner

    def sums_at(self, s: Tensor) -> Tensor:
        """[K, N]"""
        return self.inner(self.table(s, 0))[:, :, 0].sum(0)

    def outer(
        self, sums: Tensor, elapsed: Tensor, order: int, tape: list[Tensor] | None = None
    ) -> Tensor:
        """[C, N]: g; from order 1 its derivatives by τ and S; then its Hessian's upper triangle.

        `tape` is given each layer's input and output, from which a Jacobian follows.
        """
        k = self.sums
        root = (elapsed.clamp(min=0) + ROOT_SHIFT).sqrt()
        clock, pace = (root, 0.5 / root) if self.form.root_time else (elapsed, 1.0)
        h = torch.cat([2 * clock[None] - 1, sums]).T[None]  # [C, N, width]
        if order:
            seeds = h.new_zeros(k + 1 + (order > 1) * k * (k + 1) // 2, *h.shape[1:])
            seeds[: k + 1] = torch.eye(k + 1, dtype=h.dtype)[:, None]
            seeds[0, :, 0] = 2 * pace
            h = torch.cat([h, seeds])
        if self.form.far_field:  # all of space becomes a half sphere, with infinity at its rim
            share = 2 / len(self.spatial)
            fall = (1 + share * h[0, :, 1:2]).rsqrt()
            slope, curvature = -share / 2 * fall**3, 0.75 * share**2 * fall**5
            fall = self._chain(h[..., 1:2], fall, slope, curvature)
            h = torch.cat([h[..., :1], 2 * fall, self._product(fall, h[..., 2:])], 2)
        factors = h[..., 1:]
        for depth, layer in enumerate(self.layers):
            if depth:
                v = h[0].tanh()
                slope = 1 - v * v
                h = self._chain(h, v, slope, -2 * v * slope)
            before, h = h, h @ layer[:, 1:].T
            h = torch.cat([h[:1] + layer[:, 0], h[1:]])
            if tape is not None:
                tape += [before, h]
        g = h[..., :1] + self._product(factors, h[..., 1:]).sum(2, keepdim=True)
        g = self.units[1] * (self._product(fall, g) if self.form.far_field else g)[..., 0]
        return torch.cat([g[:1] + self.units[0], g[1:]])

    def _chain(self, h: Tensor, value: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """The jet of σ(h), from σ, σ′ and σ″ at h's value."""
        k, (i, j) = self.sums, self.upper_triangle
        parts = [value[None], slope * h[1 : k + 2]]
        if len(h) > k + 2:
            by_sums = h[2 : k + 2]
            bent = (curvature * by_sums).index_select(0, i) * by_sums.index_select(0, j)
            parts.append(torch.addcmul(bent, slope, h[k + 2 :]))
        return torch.cat(parts)

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        k, (i, j) = self.sums, self.upper_triangle + 2
        parts = [a[:1] * b[:1], a[:1] * b[1 : k + 2] + a[1 : k + 2] * b[:1]]
        if len(a) > k + 2:
            parts.append(a[:1] * b[k + 2 :] + a[k + 2 :] * b[:1] + a[i] * b[j] + a[j] * b[i])
        return torch.cat(parts)

    def assemble(
        self, inner: Tensor, elapsed: Tensor, channels: Channels, tape: list[Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """The jet [C, N] of u, for a density divided by u; and g [N]."""
        k, s, (values, *derivatives) = self.sums, len(self.spatial), inner.unbind(2)
        jet = self.outer(values.sum(0), elapsed, channels.order, tape)
        g = jet[0]
        if self.form.density:
            one = torch.ones_like(g)
            jet = self._chain(jet, one, one, one)
        if channels.order == 0:
            return jet, g
        by_sums, slopes = jet[2 : k + 2], self._onto_variables(derivatives[0], math.sqrt(0.5))
        by_time = jet[1:2] * (0.5 if self.form.forward else -0.5)
        gradient = torch.cat([(slopes * by_sums).sum(1), by_time])
        parts = [jet[:1], gradient.index_select(0, channels.first) * channels.factors]
        if channels.order > 1:
            (i, j), hessian = self.upper_triangle, jet.new_zeros(k, k, len(g))
            hessian[i, j] = hessian[j, i] = jet[k + 2 :]
            turned = torch.zeros_like(slopes)
            for row, column in zip(hessian, slopes.unbind(1), strict=True):
                turned = torch.addcmul(turned, row, column[:, None])
            curved = (derivatives[1] * by_sums).sum(1)
            own = self._onto_variables(curved, 0.5)
            if not channels.plain:
                own = torch.cat([own, curved[s:] / 2, torch.zeros_like(own[:1])])[channels.input]
                turned, slopes = turned[channels.i], slopes[channels.j]
            entries = channels.weights * ((turned * slopes).sum(1) + own)
            parts.append(g.new_zeros(channels.forms, len(g)).index_add(0, channels.form, entries))
        return torch.cat(parts), g

    def _onto_variables(self, rows: Tensor, share: float) -> Tensor:
        """[R, ...] -> [s, ...]: each pair's row is added to those of its two variables."""
        if not self.form.pairs:
            return rows
        single, paired = rows[: len(self.spatial)], share * rows[len(self.spatial) :]
        return single.index_add(0, self.pairs[0], paired).index_add(0, self.pairs[1], paired)

    def _marks(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The span of time of each point [N]; and its sums and distance from the centre."""
        rows = max(1, 2**21 // self.footprint(Needs(), False))
        sums = torch.cat([self.sums_at(part) for part in s.split(rows)], 1)
        span = (SPANS * self.elapsed(s)).long().clamp(0, SPANS - 1)
        return span, torch.cat([sums, s[:, self.spatial].norm(dim=1)[None]]).T

    @torch.no_grad()
    def remember(self, s: Tensor) -> None:
        """Notes where the training points lie."""
        span, marks = self._marks(s)
        for k in range(SPANS):
            chosen = marks[span == k] if (span == k).any() else marks
            self.seen[k] = torch.stack([chosen.amin(0), chosen.amax(0)])
        self.box[:] = torch.stack([s.amin(0), s.amax(0)])

    @torch.no_grad()
    def is_far(self, s: Tensor) -> Tensor:
        """bool [N]: whether a variable, a sum or the distance is well outside what was seen."""

        def outside(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
            margin = MARGIN * (high - low)
            return ((values < low - margin) | (values > high + margin)).any(1)

        span, marks = self._marks(s)
        return outside(marks, *self.seen[span].unbind(1)) | outside(s, *self.box)
