"""The noise in the data, judged by the misfit that a fit leaves.

A fit uses up a part h of each value, its leverage. So the values of one field have Σ(1 − h)
degrees of freedom, and their noise is σ² = Σ misfit² / Σ(1 − h).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.studies.inverse.measured import Measured

FEWEST = 8  # values that give a field a noise of its own, where it is not known what they fix
SPARE = 2  # values that do so, beyond the number of constants that they fix
SEEN = 1e-4  # of a constant's effect on all the data: a field that feels less does not fix it


@dataclass(frozen=True)
class Noise:
    """freedoms: [n], the 1 − h of each value
    alone:    for each of `data.groups`, whether its noise is judged by its own values alone
    """

    data: Measured
    computed: Tensor
    freedoms: Tensor
    alone: list[bool]

    @property
    def witnesses(self) -> list[Tensor]:
        """For each group, the values that its noise is judged by: its own, or else all."""
        pairs = zip(self.data.groups, self.alone, strict=True)
        return [group if alone else torch.ones_like(group) for group, alone in pairs]

    def freedom(self, values: Tensor) -> float:
        return float(self.freedoms[values].sum())

    def deviations(self, floor: float) -> Tensor:
        """[n]: at least `floor` of the data's variation. Stated ones keep their proportions."""
        data, spreads = self.data, self.data.spreads
        shape = spreads if data.deviations is None else data.deviations
        noise, squares = shape.clone(), ((self.computed - data.values) / shape).square()
        if data.deviations is not None and self.freedoms.sum() < 0.5:
            return noise
        for group, judges in zip(data.groups, self.witnesses, strict=True):
            noise[group] *= (squares[judges].sum() / max(self.freedom(judges), 1)).sqrt()
        return noise.maximum(floor * spreads * (1 if any(self.alone) else shape / shape.max()))

    def freedom_of(self, variances: Tensor) -> float:
        """Of a sum of variances, one from each group: (Σ v)² / Σ (v² / ν), after Satterthwaite.

        The groups that share one noise count as one.
        """
        alone, everything = torch.tensor(self.alone), float(self.freedoms.sum())
        parts = torch.cat([variances[alone], variances[~alone].sum(0, keepdim=True)])
        own = [self.freedom(group) for group in self.data.groups]
        freedoms = parts.new_tensor(
            [*(n for n, a in zip(own, self.alone, strict=True) if a), everything]
        )
        if not parts.any():
            return everything
        return min(
            float(1 / ((parts / parts.sum()) ** 2 / freedoms.clamp(min=1)).sum()), everything
        )


def judged_alone(data: Measured, effects: Tensor | None = None) -> list[bool]:
    """Whether each field has enough values to show its own noise.

    effects: [n, K], of the constants on the values, if nothing else is fitted
    """
    if data.deviations is not None:
        return [False] * len(data.groups)
    if effects is None:
        return [int(group.sum()) >= FEWEST for group in data.groups]
    unit = torch.nn.functional.normalize(effects / data.spreads[:, None], dim=0, eps=1e-300)
    fixed = [int(torch.linalg.matrix_rank(unit[group], atol=SEEN)) for group in data.groups]
    return [int(group.sum()) >= n + SPARE for group, n in zip(data.groups, fixed, strict=True)]


def noise_of(data: Measured, computed: Tensor, used: float, floor: float) -> Tensor:
    """[n]: a first guess at the deviations, with the `used` values spread evenly over all."""
    freedoms = torch.full_like(computed, 1 - used / len(data))
    return Noise(data, computed, freedoms, judged_alone(data)).deviations(floor)
