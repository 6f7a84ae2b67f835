"""The modes of an eigenvalue problem. A model holds them all, and evaluates the one in `mode`.

Each is zero beyond the model's box along an infinite range.
options: `modes`, their number; `open`, the axes whose range is infinite; `values`, the eigenvalues
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.jet_ops.series import chebyshev_polynomials
from khcli.models.network import Blueprint, Network
from khcli.models.piecewise import derivatives_of, differentiation
from khcli.models.spectral import Spectral


class Modes(Network):
    has_order = False
    several_fields = higher_derivatives = double_points = True
    mode = 0

    def _inside(self, s: Tensor) -> Tensor:
        """[N]: 1 or 0."""
        return (s[:, self.blueprint.options["open"]].abs() <= 1 + 1e-9).all(1).double()


class MeshModes(Modes):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        one = replace(blueprint, options={})
        self.shapes = nn.ModuleList(Spectral(one) for _ in range(blueprint.options["modes"]))

    @classmethod
    def size(cls, blueprint: Blueprint) -> int:
        return blueprint.options["modes"] * Spectral.size(blueprint)

    @property
    def highest_degree(self) -> int:
        return self._shape.highest_degree

    def describe(self) -> str:
        return self._shape.describe()

    def forward(self, s: Tensor) -> Tensor:
        u = self._shape(s)
        return u * (self._inside(s) if u.dim() == 1 else self._inside(s)[:, None])

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        return self._shape.jet(s, needs) * self._inside(s)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return self._shape.footprint(needs, pooled)

    @property
    def _shape(self) -> Spectral:
        return self.shapes[self.mode]  # type: ignore[return-value]


class TrainModes(Modes):
    """A tensor train: u = G_1(x_1) G_2(x_2) ⋯ G_d(x_d), a product of small matrices.

    G_i(x) = Σ_n cores[i][·, n, ·] φ_in(x), and `bases[i]` has the φ as Chebyshev series. One core
    differs from mode to mode. options: `cores`, their shapes [modes or 1, r, n, r′], and `degree`
    """

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        shapes, degree = blueprint.options["cores"], blueprint.options["degree"]
        self.cores = nn.ParameterList(torch.zeros(shape).double() for shape in shapes)
        self.bases = nn.ParameterList(torch.zeros(degree + 1, each[2]).double() for each in shapes)

    @property
    def highest_degree(self) -> int:
        return self.blueprint.options["degree"]

    def describe(self) -> str:
        return f"a tensor train of rank {max(core.shape[1] for core in self.cores)}"

    def forward(self, s: Tensor) -> Tensor:
        waves = self._chebyshev(s.double())
        row = torch.ones_like(waves[:, 0, :1])
        for axis in range(s.shape[1]):
            row = self._through(row, axis, waves[:, axis] @ self.bases[axis])
        return row[:, 0] * self._inside(s)

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        """All derivatives share the products before their first axis, and after their last."""
        d, waves = s.shape[1], self._chebyshev(s)

        def functions(axis: int, order: int) -> Tensor:
            slopes = torch.from_numpy(differentiation(waves.shape[2] - 1, order))
            return waves[:, axis] @ (slopes @ self.bases[axis])

        before, after = [torch.ones_like(s[:, :1])], [torch.ones_like(s[:, :1])]
        for axis in range(d):
            before.append(self._through(before[-1], axis, functions(axis, 0)))
        for axis in reversed(range(d if needs.order else 0)):
            after.insert(0, self._through(after[0], axis, functions(axis, 0), backward=True))
        (derivatives, weights), found = derivatives_of(needs, d), [before[-1][:, 0]]
        for orders in derivatives[1:]:
            first, *_, last = [axis for axis, order in enumerate(orders) if order] * 2
            row = before[first]
            for axis in range(first, last + 1):
                row = self._through(row, axis, functions(axis, orders[axis]))
            found.append((row * after[last + 1]).sum(1))
        return weights @ torch.stack(found) * self._inside(s)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return self.blueprint.d * len(self.bases[0]) // 4

    def _through(self, row: Tensor, axis: int, functions: Tensor, backward: bool = False) -> Tensor:
        core = self.cores[axis]
        core = core[self.mode if len(core) > 1 else 0]
        core = core.permute(2, 1, 0) if backward else core
        return ((row @ core.flatten(1)).unflatten(1, core.shape[1:]) * functions[..., None]).sum(1)

    def _chebyshev(self, s: Tensor) -> Tensor:
        """[N, d, degree + 1]."""
        return chebyshev_polynomials(s.clamp(-1.001, 1.001), len(self.bases[0]) - 1).movedim(0, 2)
