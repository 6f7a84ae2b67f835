"""K-HOrderDNN: u(x) = g(h(ψ(x_1)), …, h(ψ(x_d))), with one inner net h for all coordinates."""

from functools import partial

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.models.basis import (
    basis_jet,
    gll_nodes,
    interpolants,
    lagrange,
    random_polynomials,
    resampled,
)
from khcli.models.initial_layer import layer_jet, layer_value, times
from khcli.models.jet_ops import kernels
from khcli.models.jet_ops.interpolation import interpolated
from khcli.models.jet_ops.operations import ACTIVATIONS, UNIVARIATE, activate, gather, mixing
from khcli.models.layers import Dense, dense_size
from khcli.models.network import Blueprint, Network

# The linear initialisation divides the first layer by LINEAR_SHRINK and multiplies the last by
# LINEAR_GAIN, so the signal between them is tiny, and u starts near zero.
LINEAR_SHRINK, LINEAR_GAIN = 1e7, 1e4
FEW_FEATURES = 16  # inner outputs of all coordinates, up to which a pool's table holds them as such


class KHOrder(Network):
    """The inner net is univariate, so it carries (h, h′, h″) whatever d is.

    The first outer layer is a sum Σ_i W_i h(x_i), of which ∂/∂x_i touches only block i.
    Coordinates of one group have the same W_i, so u is symmetric in them.
    With `activate_inner`, h ends in the activation, which bounds what the outer net receives.
    With an initial layer Φ, the outer net has two outputs, and u = g_0 + Φ g_1.
    """

    double_points = layered = starts_from_profiles = gains_from_input_std = True
    shares_weights = takes_initial_layer = grows = True

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        inner, outer = _widths(blueprint)
        self.inner = Dense(inner, blueprint.activation)
        self.outer = Dense(outer, blueprint.activation)
        first, last = self.inner.stack[0].weight.data, self.outer.stack[-1].weight.data
        if blueprint.start != "xavier":
            # Random nodal values have second derivatives of size p⁴, and training would spend its
            # first steps on making them small.
            first.copy_(random_polynomials(blueprint.hw, blueprint.p))
        if blueprint.start == "linear":
            # An activation is linear for a tiny signal. The net is then a polynomial whose nodal
            # values are the first layer's weights, and Gauss-Newton acts as a spectral method.
            first.div_(LINEAR_SHRINK)
            last.mul_(LINEAR_GAIN)
        if blueprint.profiles:
            self._start_from(torch.tensor(blueprint.profiles))
        if blueprint.waves:
            self._start_as_waves(torch.tensor(blueprint.waves)[: blueprint.gw])

    @torch.no_grad()
    def _start_from(self, profiles: Tensor) -> None:
        """Makes the first inner outputs nearly these functions, given by nodal values [r, p+1]."""
        r = min(len(profiles), self.blueprint.hw, self.blueprint.inner_outputs)
        first, *later = self.inner.stack
        first.weight[:r] = profiles[:r] / 2
        for layer in later:
            layer.weight[:r] = torch.eye(r, self.blueprint.hw)
        later[-1].weight[:r] *= 2

    @torch.no_grad()
    def _start_as_waves(self, k: Tensor) -> None:
        """Makes the first inner output s itself, and the outer sines sin(k·s) and cos(k·s)."""
        (first, second), (mix, last) = self.inner.stack, self.outer.stack
        first.weight[0] = torch.asin(torch.from_numpy(gll_nodes(self.blueprint.p)) / 2)
        second.weight[0] = 2 * torch.eye(self.blueprint.hw)[0]
        mix.weight[: len(k)] = 0
        mix.weight[: len(k), :: self.blueprint.inner_outputs] = k
        mix.bias[1::2] = torch.pi / 2
        last.weight.zero_()

    @torch.no_grad()
    def grow_from(self, smaller: Network, factors: list[float]) -> None:
        """A higher order holds the old polynomials, and new units enter with zero weight."""
        assert isinstance(smaller, KHOrder)
        first, old = self.inner.stack[0], smaller.inner.stack[0]
        p = self.blueprint.p
        first.weight[: old.out_features] = resampled(old.weight.to(first.weight), p, p)
        first.bias[: old.out_features] = old.bias
        self.outer.stack[0].grow_from(smaller.outer.stack[0], _group_count(self.blueprint))
        for net, old_net in ((self.inner, smaller.inner), (self.outer, smaller.outer)):
            for layer, old in zip(net.stack[1:], old_net.stack[1:], strict=True):
                layer.grow_from(old)
        self.outer.stack[-1].amplify(factors)

    def order_tail(self, s: Tensor, p: int) -> Tensor:
        cut = {"inner.layers.0.weight": resampled(self.inner.stack[0].weight, self.blueprint.p, p)}
        return self(s) - torch.func.functional_call(self, cut, (s,))

    @classmethod
    def starts_from_waves(cls, blueprint: Blueprint) -> bool:
        b = blueprint
        return (b.hd, b.gd, b.activation) == (1, 1, "sin") and not b.activate_inner

    @staticmethod
    def size(blueprint: Blueprint) -> int:
        return sum(map(dense_size, _widths(blueprint)))

    def describe(self) -> str:
        b = self.blueprint
        alike = sum(b.groups.count(group) > 1 for group in b.groups)
        shared = f", symmetric in {alike} variables" * bool(alike)
        layer = ", with an initial layer" * bool(b.initial_layer)
        outputs = f"{b.inner_outputs} {'activated ' * b.activate_inner}inner outputs"
        return f"{super().describe()}, {outputs}{shared}{layer}"

    @classmethod
    def work(cls, blueprint: Blueprint, needs: Needs) -> tuple[int, int]:
        inner, outer = _widths(blueprint)
        first = outer[0] * (1 + len(needs.second)) + blueprint.inner_outputs * len(needs.first)
        shared = (needs.order + 1) * blueprint.d * dense_size(inner) + first * blueprint.gw
        return needs.channels * dense_size(outer[1:]), shared

    def forward(self, s: Tensor) -> Tensor:
        basis = lagrange(s, self.blueprint.p)[0].to(self.like.dtype)
        h = self.inner(basis)
        h = ACTIVATIONS[self.blueprint.activation][0](h) if self.blueprint.activate_inner else h
        h = self._members.T @ h if self.blueprint.groups else h
        g, layer = self.outer(h.flatten(1)), self.blueprint.initial_layer
        return g[:, 0] + layer_value(layer, s).to(g.dtype) * g[:, 1] if layer else g[:, 0]

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        g, layer = self._outer_jet(s, needs), self.blueprint.initial_layer
        if not layer:
            return g[..., 0]
        return g[..., 0] + times(layer_jet(layer, s, needs).to(g.dtype), g[..., 1], needs)

    def _outer_jet(self, s: Tensor, needs: Needs) -> Tensor:
        """[N, d] -> [C, N, outputs]."""
        inner = partial(self._inner_jet, needs=needs)
        h = interpolated(inner, s) if self._interpolates else inner(s)
        if self.blueprint.groups:
            return self.outer.jet(self._summed(h, needs), needs)
        if not needs.order:
            return self.outer.jet(h.flatten(2), needs)
        mix, first = mixing(needs, s.shape[1], h), self.outer.stack[0]
        if first.tape is not None:
            # The jet of the concatenation [C, N, d·m], zeros and all.
            value, slope, *curvature = h.flatten(2).unbind()
            orders = [slope] * len(needs.first) + curvature * len(needs.second)
            weights = mix.sum(1).repeat_interleave(h.shape[-1], 1)[:, None]
            return self.outer.jet(weights * torch.stack([value, *orders]), needs)
        value, slope, *curvature = h.unbind()
        forms = [weights[:, None] * curvature[0] for weights in mix[1 + len(needs.first) :, -1]]
        if self.outer.takes_spans(h):
            m, x = h.shape[-1], torch.stack([value, slope, *forms]).flatten(2)
            spans = [(c, 0, x.shape[2]) for c in range(len(x))]
            spans[1:2] = [(1, i * m, (i + 1) * m) for i in needs.first]
            return self.outer.sparse_jet(x, spans, needs)
        along = slice(None) if len(needs.first) == s.shape[1] else list(needs.first)
        slopes = slope.transpose(0, 1)[along].contiguous() @ self._blocks[along].contiguous()
        whole = first.product(torch.stack([value, *forms]).flatten(2)).split([1, len(forms)])
        return self.outer.finish(torch.cat([whole[0], slopes, whole[1]]), needs)

    def tabulate(self, pool: Tensor, needs: Needs) -> Tensor | None:
        """W_i h and its derivatives on the pool, [order+1, d, M, gw].

        Few inner outputs are cheaper to gather than their products, and then W is the identity.
        """
        if self.blueprint.initial_layer:
            return None
        h = self._inner_jet(pool.T, needs)
        if self.blueprint.groups:
            return (self._members[:, None, :, None] * h[..., None, :]).flatten(3)
        d, m, _ = self._blocks.shape
        return h @ (torch.eye(d * m).to(h).view(d, m, -1) if self._narrow else self._blocks)

    def pooled_jet(self, table: Tensor, index: Tensor, needs: Needs) -> Tensor:
        outer = self.outer.jet if self.blueprint.groups or self._narrow else self.outer.finish
        return outer(gather(table, index, needs), needs)[..., 0]

    def footprint(self, needs: Needs, pooled: bool) -> int:
        b = self.blueprint
        inner = 0 if pooled else (needs.order + 1) * b.d * max(_widths(b)[0])
        return max(inner, needs.channels * b.gw)

    def _inner_jet(self, s: Tensor, needs: Needs) -> Tensor:
        """[...] -> [order+1, ..., m]."""
        b, first, along = self.blueprint, self.inner.stack[0], UNIVARIATE[needs.order]
        if first.out_features < first.in_features and first.tape is None:
            h = self.inner.finish(interpolants(s, first.weight, needs.order), along)
        else:
            h = self.inner.jet(basis_jet(s, b.p, needs.order).to(first.weight.dtype), along)
        return activate(b.activation, h, h.new_zeros(h.shape[-1]), along) if b.activate_inner else h

    def _summed(self, h: Tensor, needs: Needs) -> Tensor:
        """The inner jets [order+1, N, d, m] -> the jet of each group's sum, [C, N, G·m]."""
        members, first = self._members, list(needs.first)
        channels = [members.T @ h[:1]]
        if first:
            channels.append(members[first, None, :, None] * h[1].transpose(0, 1)[first, :, None])
        for weights in mixing(needs, len(members), h)[1 + len(first) :, -1]:
            channels.append((weights * members.T) @ h[2:])
        return torch.cat(channels).flatten(2)

    @property
    def _interpolates(self) -> bool:
        """Only for a gradient in float32: errors and predictions come from the net itself."""
        smooth = self.blueprint.activation != "relu"
        training = torch.is_grad_enabled() and self.inner.stack[0].tape is None
        return (
            smooth
            and training
            and self.like.dtype == torch.float32
            and kernels.available(self.like)
        )

    @property
    def _members(self) -> Tensor:
        """[d, G]: 1/√n where a coordinate is in a group of n, and else 0."""
        groups = self.blueprint.groups
        return self.like.new_tensor(
            [
                [(g == own) / groups.count(g) ** 0.5 for g in range(max(groups) + 1)]
                for own in groups
            ]
        )

    @property
    def _narrow(self) -> bool:
        return self.outer.widths[0] <= min(FEW_FEATURES, self.blueprint.gw / 4)

    @property
    def _blocks(self) -> Tensor:
        """The W_i, [d, m, gw]."""
        return self.outer.stack[0].weight.T.unflatten(0, (self.blueprint.d, -1))


def _group_count(b: Blueprint) -> int:
    return len(set(b.groups)) or b.d


def _widths(b: Blueprint) -> tuple[list[int], list[int]]:
    m = b.inner_outputs
    return [b.p + 1, *[b.hw] * b.hd, m], [
        _group_count(b) * m,
        *[b.gw] * b.gd,
        1 + bool(b.initial_layer),
    ]
