"""The change of the solution that the residuals resist least, and the error that may hide in it.

Near a resonance, in a deep well or before a late growth, some shape v of size 1 leaves only a tiny
residual σ. A mesh that is too coarse for v overrates σ, and then all of its solutions lack their
part in v and agree. That shows as a σ which still falls with the degrees, from σ′ to σ. The true
one may be far lower yet, so a residual r then stands for an error of about (σ′/σ)⁴ r/σ.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from khcli.methods.spectral.frontal import Factor
from khcli.methods.spectral.newton import Minimum
from khcli.methods.spectral.system import Jacobian, loss
from khcli.problems.domains.sampling import seeded

ITERATIONS = 2  # after the first solve. A mode that matters stands out so far that few will do
SETTLED = 2.0  # the (σ′/σ)² below which both meshes have the mode, and their difference shows it
GROWING = 0.3  # the σ below which a mode must grow much within its window
ROUNDING = 1e-15  # of the fields: the residual that arithmetic leaves


@dataclass(frozen=True)
class Norm:
    """‖u‖² = Σ weights·u² over the fields [F, N] at the equations' points, less the means of those
    that are `floating`."""

    weights: Tensor
    floating: list[int]

    def of(self, values: Tensor) -> float:
        return float((self.weights * values.square()).sum().sqrt())

    def load(self, values: Tensor) -> Tensor:
        """M u, where ‖u‖² = u·M u."""
        load, own = self.weights * values, self.weights[self.floating]
        shares = (own / own.sum(1, keepdim=True)).nan_to_num(0.0)
        load[self.floating] -= shares * load[self.floating].sum(1, keepdim=True)
        return load


@dataclass(frozen=True)
class WeakMode:
    """vector: v, of norm 1;  load: M v at the points;  response: J v, whose norm is σ"""

    vector: Tensor
    load: Tensor
    response: list[Tensor]

    def fall(self, jacobian: Jacobian, lowered: Factor) -> float:
        """(σ′/σ)², where σ′ is that of the nearest shape at the lower degrees."""
        jets = jacobian.system.jets(lowered.solve(_gradient(jacobian, None, -self.load)))
        overlap = float((self.load * jets[0][0, :, 0]).sum())
        return loss(jacobian.on_jets(jets)) / (overlap**2 * loss(self.response) + 1e-300)


def hidden_error(
    jacobian: Jacobian,
    lowered: Factor,
    found: Minimum,
    mode: WeakMode,
    norm: Norm,
    evolves: bool,
    fed: bool,
) -> tuple[Tensor, float, float]:
    """The vector of the error along the mode, its norm, and the share of rounding in that.

    Where the solution `evolves`, a mode is weak only if it grows. A window that is `fed` by an
    earlier one may get next to nothing, and so leave no residual; yet a growth may make anything
    of that.
    """
    system = jacobian.system
    if (fall := mode.fall(jacobian, lowered)) < 1 / SETTLED and not system.linear:
        mode = find_weak_mode(jacobian, jacobian.factor(), norm)  # Newton's last factor was too old
        fall = mode.fall(jacobian, lowered)
    r, sigma = found.residuals, loss(mode.response) ** 0.5 + 1e-150
    size = norm.of(system.values(found.vector))
    unseen = loss(r) ** 0.5 * max(min(fall, 1 / ROUNDING) ** 2 - SETTLED**2, 0.0)
    if evolves and sigma >= GROWING:  # or a jump at the start would pass for an error everywhere
        unseen = 0.0
    elif fed and fall > SETTLED:
        unseen = math.inf
    left = abs(sum(float((a * b).sum()) for a, b in zip(r, mode.response, strict=True))) / sigma
    error, rounding = (
        min(each / sigma, max(size, 1.0))  # beyond the fields' size, it says nothing more
        for each in (unseen + left + ROUNDING * size, ROUNDING * size)
    )
    return error * mode.vector, error, rounding / (error or 1.0)


def find_weak_mode(jacobian: Jacobian, factor: Factor, norm: Norm) -> WeakMode:
    """Inverse iteration on JᵀJ v = σ² M v, in corrections, since `factor` is not exact."""
    system = jacobian.system

    def scaled(vector: Tensor) -> WeakMode:
        jets = system.jets(vector)
        load = norm.load(jets[0][0, :, 0])
        size = (load * jets[0][0, :, 0]).sum().clamp(min=1e-300).sqrt()
        return WeakMode(vector / size, load / size, [r / size for r in jacobian.on_jets(jets)])

    noise = (seeded()(*norm.weights.shape) - 0.5) * norm.weights.amax(1, keepdim=True) ** -0.5
    mode = scaled(factor.solve(_gradient(jacobian, None, norm.load(noise.nan_to_num(0, 0, 0)))))
    for _ in range(ITERATIONS):
        gradient = _gradient(jacobian, mode.response, loss(mode.response) * mode.load)
        mode = scaled(mode.vector - factor.solve(gradient))
    return mode


def _gradient(jacobian: Jacobian, r: list[Tensor] | None, load: Tensor) -> Tensor:
    """Jᵀ r − load, as a vector."""
    if r is None:
        parts = [load.new_zeros(*jacobian.slopes[0].shape[1:4], load.shape[1])]
    else:
        parts = jacobian.pulled(r)
    parts[0][0, :, 0] -= load
    return jacobian.system.pull_back(parts)
