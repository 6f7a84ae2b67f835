"""What problems and models share: points, and the derivatives wanted at them.

A *jet* is a tensor whose first axis holds a value and its derivatives, in the order of `Needs`.
With F fields it is [F·C, N]: all channels of the first field, then those of the second, and so on.
"""

from dataclasses import dataclass

from torch import Tensor

Form = tuple[tuple[int, int, float], ...]
"""A second-order operator Σ w ∂²/∂x_i∂x_j with constant weights, as entries (i, j, w), i ≤ j."""

Operator = list[tuple[tuple[int, ...], float]]
"""A sum of derivatives of any order, as entries (the axes to differentiate along, weight)."""


@dataclass(frozen=True)
class Needs:
    """The channels of a jet: the value, ∂/∂x_i for each i in `first`, each form in `second`, and
    each derivative of third or fourth order in `higher`, given by its axes in ascending order.

    The chain rule for a form uses the first derivatives along its coordinates, so `first` lists
    them all, in ascending order. A Laplacian is one form, whatever the dimension.
    """

    first: tuple[int, ...] = ()
    second: tuple[Form, ...] = ()
    higher: tuple[tuple[int, ...], ...] = ()

    @property
    def channels(self) -> int:
        return 1 + len(self.first) + len(self.second) + len(self.higher)

    @property
    def order(self) -> int:
        return max(map(len, self.higher), default=2 if self.second else 1 if self.first else 0)

    @property
    def operators(self) -> list[Operator]:
        """What each channel holds."""

        def single(*derivatives: tuple[int, ...]) -> list[Operator]:
            return [[(axes, 1.0)] for axes in derivatives]

        forms: list[Operator] = [[((i, j), w) for i, j, w in form] for form in self.second]
        return single((), *((i,) for i in self.first)) + forms + single(*self.higher)

    def coefficients(self, slope: Tensor, d: int) -> tuple[Tensor, Tensor, Tensor]:
        """slope [C, ...] on the channels, as the operator c + Σ b_i ∂_i + Σ a_ij ∂_i ∂_j.

        Returns c [...], b [d, ...] and the symmetric a [d, d, ...].
        """
        b, a = slope.new_zeros(d, *slope.shape[1:]), slope.new_zeros(d, d, *slope.shape[1:])
        b[list(self.first)] = slope[1 : 1 + len(self.first)]
        for form, coefficient in zip(self.second, slope[1 + len(self.first) :], strict=False):
            for i, j, w in form:
                a[i, j] += w * coefficient / 2
                a[j, i] += w * coefficient / 2
        return slope[0], b, a


@dataclass(frozen=True)
class Points:
    """N points in the user's units, in float64 on the CPU.

    x:       [N, d]
    normal:  [N, d], the outward unit normal, on a boundary
    values:  [N], what was measured there, for a data term
    pool:    [M, d], and index: [N, d] (int64), for pooled points: x[n, i] = pool[index[n, i], i]
    """

    x: Tensor
    normal: Tensor | None = None
    values: Tensor | None = None
    pool: Tensor | None = None
    index: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Tensor) -> "Points":
        normal, values, index = (
            None if field is None else field[rows]
            for field in (self.normal, self.values, self.index)
        )
        return Points(self.x[rows], normal, values, self.pool, index)
