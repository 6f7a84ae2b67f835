"""What problems and models share: points, and the derivatives wanted at them.

A *jet* is a tensor whose first axis holds a value and its derivatives, in the order of `Needs`.
"""

from dataclasses import dataclass

from torch import Tensor

Form = tuple[tuple[int, int, float], ...]
"""A second-order operator Σ w ∂²/∂x_i∂x_j with constant weights, as entries (i, j, w), i ≤ j."""


@dataclass(frozen=True)
class Needs:
    """The channels of a jet: the value, ∂/∂x_i for each i in `first`, then each form in `second`.

    The chain rule for a form uses the first derivatives along its coordinates, so `first` lists
    them all, in ascending order. A Laplacian is one form, whatever the dimension.
    """

    first: tuple[int, ...] = ()
    second: tuple[Form, ...] = ()

    @property
    def channels(self) -> int:
        return 1 + len(self.first) + len(self.second)

    @property
    def order(self) -> int:
        return 2 if self.second else 1 if self.first else 0

    def coefficients(self, slope: Tensor, d: int) -> tuple[Tensor, Tensor, Tensor]:
        """slope [C, ...] on the channels, as the operator c + Σ b_i ∂_i + Σ a_ij ∂_i ∂_j.

        Returns c [...], b [d, ...] and the symmetric a [d, d, ...].
        """
        b, a = slope.new_zeros(d, *slope.shape[1:]), slope.new_zeros(d, d, *slope.shape[1:])
        b[list(self.first)] = slope[1 : 1 + len(self.first)]
        for form, coefficient in zip(self.second, slope[1 + len(self.first) :], strict=True):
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
