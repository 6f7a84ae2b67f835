"""The step of Levenberg and Marquardt for dense Jacobians, which the trained models share.

The step v minimises |r + Jv|² + λ|v − m|², where m is a momentum. It is then bent to follow the
valley of the loss. How λ is chosen, and when a step is taken back, is each method's own business.
Under torchrun each process has the rows of J and r for its own points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from khcli.engine.team import Team
from khcli.models.jet_ops.products import add_gram, cholesky

SCALING_POWER, LEAST_COLUMN = 0.7, 1e-4  # of a column's Σ J² over the mean, in its damping
KEPT_ENTRIES = 2**25  # of J, that are kept to save a backward pass in each try

Linear = Callable[[Tensor], Tensor]


def linearise(
    tiles: Iterable[Tensor], r: Tensor, size: int, team: Team, pull_back: Linear | None = None
) -> "LeastSquares":
    """With the smaller Gram matrix. `tiles` are the rows of J, each [·, size].

    `pull_back` gives Jᵀb. With it, the rows of a large J need not be kept.
    """
    own, total = team.span(len(r))
    if total < size:
        return _OverPoints(tiles, r.new_empty(total, size), own, team)
    return _OverParameters(tiles, r, size, team, pull_back if total * size > KEPT_ENTRIES else None)


class LeastSquares(ABC):
    """The δ that minimises |b + Jδ|² + λ|δ − m|². λ is `unit` times the damping."""

    factor: Tensor | None = None
    unit: Tensor | float = 1.0

    def __init__(self, gram: Tensor, size: int, team: Team) -> None:
        self.gram, self.size, self.team = gram, size, team
        self.diagonal = gram.diagonal().clone()

    def damp_relatively(self, by_column: bool) -> None:
        """In units of a parameter's Σ J²: the mean one's, or nearly its own, as Marquardt did."""
        self.unit = self.gram.trace() / self.size
        if by_column and len(self.gram) == self.size:
            self.unit = self.unit * (self.diagonal / self.unit + LEAST_COLUMN) ** SCALING_POWER

    def factorise(self, damping: float) -> bool:
        """Sets λ. It is too small if this fails."""
        self.damping = damping * self.unit
        self.gram.diagonal().copy_(self.diagonal + self.damping)
        self.factor = None  # frees that of the try before
        self.factor = cholesky(self.gram)
        return not any(self.team.largest(float(self.factor is None)))

    def solve(self, b: Tensor, m: Tensor) -> Tensor:
        return self.team.agree(self._solve(b, m))

    def bend(self, v: Tensor, h: float, change: Tensor) -> Tensor:
        """Half the geodesic acceleration along v, from change = r(hv) − r(0).

        That is the δ which cancels the second difference (change − hJv) / h². And by linearity,
        solve(change − hJv, 0) = solve(change, −hv) + hv, which needs no product with J.
        """
        return (self.solve(change, -h * v) + h * v) / h**2

    @abstractmethod
    def _solve(self, b: Tensor, m: Tensor) -> Tensor: ...

    def _divide(self, right: Tensor) -> Tensor:
        """By the damped Gram matrix."""
        assert self.factor is not None
        half = torch.linalg.solve_triangular(self.factor, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, 0]


class _OverPoints(LeastSquares):
    """δ = m − Jᵀ (JJᵀ + λ)⁻¹ (b + Jm). Each process gets all the rows."""

    def __init__(self, tiles: Iterable[Tensor], whole: Tensor, own: slice, team: Team) -> None:
        self.whole, self.own, done = whole, own, 0
        whole[: own.start] = whole[own.stop :] = 0
        for rows in tiles:
            whole[own][done : (done := done + len(rows))] = rows
        team.add([whole])
        gram = whole.new_zeros(len(whole), len(whole))
        add_gram(gram, whole.T)
        super().__init__(gram, whole.shape[1], team)

    def _solve(self, b: Tensor, m: Tensor) -> Tensor:
        right = m.new_zeros(len(self.whole))
        right[self.own] = b
        self.team.add([right])
        return m - self._divide(right + self.whole @ m) @ self.whole


class _OverParameters(LeastSquares):
    """δ = (JᵀJ + λ)⁻¹ (λm − Jᵀb). JᵀJ is summed over tiles, so memory does not grow with points."""

    def __init__(
        self, tiles: Iterable[Tensor], r: Tensor, size: int, team: Team, pull_back: Linear | None
    ) -> None:
        self.r, self.gradient, self.pull_back = r, r.new_zeros(size), pull_back
        self.kept: list[Tensor] = []
        gram, done = r.new_zeros(size, size), 0
        for rows in tiles:
            add_gram(gram, rows)
            self.gradient += r[done : (done := done + len(rows))] @ rows
            self.kept += [] if pull_back else [rows]
        team.add([gram])
        team.add([self.gradient])
        super().__init__(gram, size, team)

    def _solve(self, b: Tensor, m: Tensor) -> Tensor:
        product = self.gradient if b is self.r else self._transposed(b)
        return self._divide(self.damping * m - product)

    def _transposed(self, b: Tensor) -> Tensor:
        if self.pull_back:
            product = self.pull_back(b)
        else:
            pieces = zip(b.split([len(rows) for rows in self.kept]), self.kept, strict=True)
            product = sum((piece @ rows for piece, rows in pieces), torch.zeros_like(self.gradient))
        self.team.add([product])
        return product
