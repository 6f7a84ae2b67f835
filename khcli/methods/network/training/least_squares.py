"""The damped linear problem of a Gauss-Newton step: the δ that minimises |b + Jδ|² + λ|δ − m|².

Under torchrun each process has the rows of J and b for its own points.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from khcli.methods.network.training.jacobian import jacobian
from khcli.methods.network.training.objective import Batch, Objective, per_point
from khcli.models.jet_ops.products import add_gram, cholesky

SCALING_POWER, LEAST_COLUMN = 0.7, 1e-4  # of a column's Σ J² over the mean, in its damping
KEPT_ENTRIES = 2**25  # of J, that are kept to save a backward pass in each try


def linearise(objective: Objective, batch: Batch, r: Tensor, scaled: bool) -> "LeastSquares":
    """With the smaller Gram matrix. r is this process's weighted residuals."""
    size = sum(parameter.numel() for parameter in objective.parameters)
    own, total = objective.team.span(len(r))
    if total < size:
        return _OverPoints(objective, batch, r.new_empty(total, size), own)
    return _OverParameters(objective, batch, r, size, scaled, keep=total * size <= KEPT_ENTRIES)


class LeastSquares(ABC):
    """λ is in units of Σ J² for one parameter, on average."""

    factor: Tensor | None = None

    def __init__(self, objective: Objective, gram: Tensor, size: int, scaled: bool) -> None:
        self.objective, self.gram, self.diagonal = objective, gram, gram.diagonal().clone()
        self.unit = gram.trace() / size
        if scaled:
            self.unit = self.unit * (self.diagonal / self.unit + LEAST_COLUMN) ** SCALING_POWER

    def factorise(self, damping: float) -> bool:
        """Sets λ. It is too small if this fails."""
        self.damping = damping * self.unit
        self.gram.diagonal().copy_(self.diagonal + self.damping)
        self.factor = None  # frees that of the try before
        self.factor = cholesky(self.gram)
        return not any(self.objective.team.largest(float(self.factor is None)))

    def solve(self, b: Tensor, m: Tensor) -> Tensor:
        return self.objective.team.agree(self._solve(b, m))

    @abstractmethod
    def _solve(self, b: Tensor, m: Tensor) -> Tensor: ...

    def _divide(self, right: Tensor) -> Tensor:
        """By the damped Gram matrix."""
        assert self.factor is not None
        half = torch.linalg.solve_triangular(self.factor, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, 0]


class _OverPoints(LeastSquares):
    """δ = m − Jᵀ (JJᵀ + λ)⁻¹ (b + Jm). Each process gets all the rows."""

    def __init__(self, objective: Objective, batch: Batch, whole: Tensor, own: slice) -> None:
        self.whole, self.own, done = whole, own, 0
        whole[: own.start] = whole[own.stop :] = 0
        for rows in _tiles(objective, batch):
            whole[own][done : (done := done + len(rows))] = rows
        objective.team.add([whole])
        gram = whole.new_zeros(len(whole), len(whole))
        add_gram(gram, whole.T)
        super().__init__(objective, gram, whole.shape[1], scaled=False)

    def _solve(self, b: Tensor, m: Tensor) -> Tensor:
        right = m.new_zeros(len(self.whole))
        right[self.own] = b
        self.objective.team.add([right])
        return m - self._divide(right + self.whole @ m) @ self.whole


class _OverParameters(LeastSquares):
    """δ = (JᵀJ + λ)⁻¹ (λm − Jᵀb). JᵀJ is summed over tiles, so memory does not grow with points."""

    def __init__(
        self, objective: Objective, batch: Batch, r: Tensor, size: int, scaled: bool, keep: bool
    ) -> None:
        self.batch, self.r, self.gradient = batch, r, r.new_zeros(size)
        self.kept: list[Tensor] | None = [] if keep else None
        gram, done = r.new_zeros(size, size), 0
        for rows in _tiles(objective, batch):
            add_gram(gram, rows)
            self.gradient += r[done : (done := done + len(rows))] @ rows
            if self.kept is not None:
                self.kept.append(rows)
        objective.team.add([gram])
        objective.team.add([self.gradient])
        super().__init__(objective, gram, size, scaled)

    def _solve(self, b: Tensor, m: Tensor) -> Tensor:
        return self._divide(
            self.damping * m - (self.gradient if b is self.r else self._pull_back(b))
        )

    def _pull_back(self, b: Tensor) -> Tensor:
        """Jᵀ b. The weights have to be those at which J was taken."""
        objective, done = self.objective, 0
        if self.kept is not None:
            pieces = zip(b.split([len(rows) for rows in self.kept]), self.kept, strict=True)
            product = sum((piece @ rows for piece, rows in pieces), torch.zeros_like(self.gradient))
        else:
            for part in self.batch:
                root = math.sqrt(objective.weight(part))
                for r, jet, slope in objective.tiles(part):
                    jet.backward(slope * per_point(part, root * b[done : (done := done + len(r))]))
            objective.zero_missing_gradients()
            product = torch.cat([gradient.flatten() for gradient in objective.gradients])
            objective.solution.zero_grad()
        objective.team.add([product])
        return product


def _tiles(objective: Objective, batch: Batch) -> Iterator[Tensor]:
    """The rows of J."""
    for part in batch:
        for _, rows in jacobian(objective, part, math.sqrt(objective.weight(part))):
            yield rows
