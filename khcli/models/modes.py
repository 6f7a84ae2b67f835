"""The modes of an eigenvalue problem. A model holds them all, and evaluates the one in `mode`.

Each is zero beyond the model's box along an infinite range.
options: `modes`, their number; `open`, the axes whose range is infinite; `values`, the eigenvalues
"""

from dataclasses import replace

from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.network import Blueprint, Network
from khcli.models.spectral import Spectral
from khcli.models.tensor_train import Pieces, TensorTrain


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


class TrainModes(Modes, TensorTrain):
    """A tensor train in the order of the axes, with one polynomial along each. One core differs
    from mode to mode. options: `cores`, their shapes [modes or 1, r, n, r′], and `degree`
    """

    @classmethod
    def layout(cls, blueprint: Blueprint) -> tuple[list[int], list[Pieces]]:
        whole = Pieces([-1.0, 1.0], [blueprint.options["degree"]])
        return list(range(blueprint.d)), [whole] * blueprint.d

    def core(self, k: int) -> Tensor:
        return self.cores[k][self.mode if len(self.cores[k]) > 1 else 0]

    def forward(self, s: Tensor) -> Tensor:
        return super().forward(s) * self._inside(s)

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        return super().jet(s, needs) * self._inside(s)
