"""The narrow form on one problem: its residuals, their Jacobian, and what they cost."""

from collections.abc import Callable
from dataclasses import fields, replace

import torch
from torch import Tensor

from khcli.analysis.diffusion import Coefficients
from khcli.analysis.paths.cloud import Region
from khcli.engine.meter import Meter
from khcli.jets import Needs, Points
from khcli.models.narrow import Channels, Narrow
from khcli.models.narrow_basis import Table
from khcli.models.solution import Solution
from khcli.problems.terms import Term

TILE, SMALLEST_TILE = 2**19, 16  # numbers in a tile's widest array, and points
# The cost of a forward pass: the numbers moved for each of those in its basis, in its inner
# functions and in its outer net; and its calls. A Jacobian costs some of these passes more.
PER_BASIS, PER_INNER, PER_OUTER, CALLS, JACOBIAN_PASSES = 3, 4, 7, 250, 2.5


class Model:
    def __init__(self, region: Region, solution: Solution, meter: Meter) -> None:
        assert isinstance(solution.network, Narrow)
        self.region, self.solution, self.meter = region, solution, meter
        self.network: Narrow = solution.network
        self.centre = torch.tensor(solution.center, dtype=torch.float64)
        self.radius = torch.tensor(solution.radius, dtype=torch.float64)
        form, d = self.network.form, len(self.centre)
        self.values = Channels(Needs(), form, d)
        self.channels = {
            term: Channels(term.needs, form, d, self.radius) for term in region.problem.terms
        }

    def unit(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.radius

    def tile(self, order: int) -> int:
        network = self.network
        inputs = max(len(network.groups), len(self.channels[self.region.diffusion.term].form))
        width = inputs * max(network.functions, (1 + order) * max(network.powers, network.sums))
        return max(SMALLEST_TILE, TILE // max(width, network.sums**order * network.blueprint.gw))

    def given(self, x: Tensor) -> Tensor:
        """What g should be at the edge of the cloud."""
        region = self.region
        return (region.diffusion.log_size if region.is_density else region.data)(Points(x))[0]

    @torch.no_grad()
    def jet(self, x: Tensor, channels: Channels) -> tuple[Tensor, Tensor]:
        """[C, N] and g [N], as `Narrow.assemble` gives them."""
        network, parts = self.network, []
        for s in self.unit(x).split(self.tile(channels.order)):
            inner = network.inner(network.table(s, channels.order))
            parts.append(network.assemble(inner, network.elapsed(s), channels))
            self._spend(len(s), channels, 1)
        return torch.cat([jet for jet, _ in parts], 1), torch.cat([g for _, g in parts])

    def residual(self, term: Term, points: Points) -> tuple[Tensor, Tensor]:
        """[N], and its slope [C, N]. A density's is divided by u."""
        jet = self.jet(points.x, self.channels[term])[0]
        residual, slope = term.bind(points)(jet)
        return residual, slope.expand_as(jet)

    def linearised(self, x: Tensor) -> Coefficients:
        """The equation about the solution so far; for a density, that of its logarithm."""
        diffusion = self.region.diffusion
        parts = []
        for part in x.split(8 * self.tile(2)):
            jet = self.jet(part, self.channels[diffusion.term])[0]
            a = diffusion.at(part, jet)
            if self.network.form.density:
                drift = a.drift + 2 * diffusion.times(a, diffusion.gradient(jet))
                a = replace(a, drift=drift, growth=torch.zeros_like(a.growth))
            parts.append(a)
        names = [field.name for field in fields(Coefficients)]
        return Coefficients(*(torch.cat([getattr(a, name) for a in parts], -1) for name in names))

    def jacobian(
        self, x: Tensor, channels: Channels, slopes: Callable[[Tensor, slice], Tensor], out: Tensor
    ) -> None:
        """Fills `out` [parameters, N] with each point's gradient of Σ slopes · jet.

        No point depends on another, so one backward pass gives every point's gradient by the inner
        functions and by each layer's outputs. Those by the weights are products with the inputs.
        """
        network, size = self.network, self.tile(channels.order)
        for start in range(0, len(x), size):
            rows, tape = slice(start, start + size), list[Tensor]()
            s = self.unit(x[rows])
            with torch.no_grad():
                table = network.table(s, channels.order)
                inner = network.inner(table)
            with torch.enable_grad():
                jet, g = network.assemble(
                    inner.requires_grad_(), network.elapsed(s), channels, tape
                )
                jet = g[None] if channels is self.values else jet
                total = (slopes(jet.detach(), rows) * jet).sum()
                by_inner, *by_layers = torch.autograd.grad(total, [inner, *tape[1::2]])
            blocks = [block.flatten(0, -2) for block in self._by_inner_weights(table, by_inner)]
            for before, by_output in zip(tape[::2], by_layers, strict=True):
                by_weights = by_output.permute(1, 2, 0) @ before.detach().transpose(0, 1)
                blocks.append(torch.cat([by_output[0, :, :, None], by_weights], 2).flatten(1).T)
            out[:, rows] = torch.cat(blocks)
            self._spend(len(s), channels, 1 + JACOBIAN_PASSES)

    def _by_inner_weights(self, table: Table, by_inner: Tensor) -> tuple[Tensor, Tensor]:
        """By the common weights [K, Q, N], and by the groups' own [groups, K, own, N]."""
        network, s = self.network, len(self.region.spatial)
        by_inner = by_inner[:, network.sums - len(network.common) :]
        basis, (count, sums, own) = network.gains[:, None] * network.mixing, network.own.shape
        common = (table.transposed(by_inner[:s]) @ basis.T).permute(1, 2, 0)
        by_own = by_inner.new_zeros(count, sums, own, by_inner.shape[3])
        if own:
            basis = network.own_gain * basis[:own, : 1 + own]
            mixed = (basis[:, 1:] @ table.first(own).flatten(2)).unflatten(2, by_inner.shape[2:])
            mixed[:, :, 0] += basis[:, :1]
            each = by_inner[:, :, None, 0] * mixed[:, None, :, 0]
            for order in range(1, by_inner.shape[2]):
                each.addcmul_(by_inner[:, :, None, order], mixed[:, None, :, order])
            by_own.index_add_(0, network.groups, each)
        return common, by_own

    @torch.no_grad()
    def features(self, x: Tensor) -> Tensor:
        """[weights of one sum, N]: what each of them adds to it."""
        parts = []
        for s in self.unit(x).split(self.tile(0)):
            table = self.network.table(s, 0)
            ones = s.new_ones(len(self.network.groups), self.network.sums, 1, len(s))
            common, own = self._by_inner_weights(table, ones)
            parts.append(torch.cat([common[0], own[:, 0].flatten(0, 1)]))
        return torch.cat(parts, 1)

    def _spend(self, points: int, channels: Channels, passes: float) -> None:
        network, b, k = self.network, self.network.blueprint, self.network.sums
        inputs = (1 + channels.order) * len(network.groups)
        inner = PER_BASIS * network.functions * len(network.groups)
        inner += PER_INNER * k * (inputs + len(channels.form))
        width = (1, 2 + k, 2 + k + k * (k + 1) // 2)[channels.order] * b.gw * b.gd
        self.meter.spend(0, passes * points * (inner + PER_OUTER * width), passes * CALLS)
