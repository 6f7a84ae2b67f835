"""Points with the density |data|, by Langevin steps with Metropolis's test."""

import torch
from numpy.random import Generator
from torch import Tensor

from khcli.analysis.diffusion import Diffusion
from khcli.analysis.paths.walker import normal, uniform
from khcli.analysis.posedness.whole_space import RADII, shells
from khcli.jets import Points
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.program import Field

STEPS = 300
ACCEPTED = 0.5  # the share of the proposals that the step's length is tuned for
LONGEST_PULL = 3.0  # in lengths of the random step: far from the mass the gradient is huge
REGROUPED = (20, 50, 100)  # after these steps, chains that lag far behind join the others
LAGGING = 30.0  # in log density, beside the number of variables


def draw_from_mass(
    diffusion: Diffusion, n: int, rng: Generator, power: float
) -> tuple[Tensor, Tensor]:
    """[n, d] with the density |data|^power, at the time of the given values; and the length [s]
    over which that varies."""
    problem, spatial = diffusion.problem, diffusion.spatial
    (log_size,) = diffusion.log_size.expressions
    slopes = [derivative(log_size, problem.space.coordinates[axis]) for axis in spatial.tolist()]
    field = Field([log_size, *slopes], problem.space)

    def at(x: Tensor) -> tuple[Tensor, Tensor]:
        values = power * field(Points(x))
        level = values[0].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return level.masked_fill(~problem.domain.contains(x), -torch.inf), values[1:].T

    def pull(slope: Tensor, length: Tensor) -> Tensor:
        return (length * slope.nan_to_num(0, 0, 0) / 2).clamp(-LONGEST_PULL, LONGEST_PULL)

    x, radius = _starts(diffusion, n, rng, power)
    (level, slope), length, shape = at(x), radius[:, None] / 10, torch.ones(len(spatial)).double()
    for step in range(STEPS):
        size, noise = length * shape, normal(rng, n, len(spatial))
        move = pull(slope, size) + noise
        proposed = x.index_add(1, spatial, size * move)
        new_level, new_slope = at(proposed)
        back = move + pull(new_slope, size)
        odds = new_level - level + (noise.square() - back.square()).sum(1) / 2
        taken = uniform(rng, n).log() < odds
        x[taken], level[taken], slope[taken] = proposed[taken], new_level[taken], new_slope[taken]
        if step < STEPS // 2:
            length = length * (0.5 * (taken[:, None].double() - ACCEPTED)).exp()
        elif step == STEPS // 2:  # from here on one length for all, as the density demands
            spread = x[:, spatial].quantile(x.new_tensor([0.16, 0.84]), 0).diff(dim=0)[0]
            shape = spread / spread.max() if spread.min() > 0 else shape
            length = length.median().expand(n, 1)
        else:
            length = length * float(taken.double().mean() - ACCEPTED + 1)
        if step in REGROUPED:
            ahead = (level >= level.max() - LAGGING - len(spatial)).nonzero()[:, 0]
            joined = ahead[torch.from_numpy(rng.integers(len(ahead), size=n))]
            joined[ahead] = ahead
            x, level, slope, length = x[joined], level[joined], slope[joined], length[joined]
    return x, length[0] * shape


def _starts(diffusion: Diffusion, n: int, rng: Generator, power: float) -> tuple[Tensor, Tensor]:
    """Points from shells of all radii, each as often as the mass that it stands for."""
    x, size = shells(diffusion)
    size = size.masked_fill(
        ~diffusion.problem.domain.contains(x.flatten(0, 1)).view_as(size), -1e300
    )
    infinite = int((~diffusion.problem.domain.ends.isfinite().all(0)).sum())
    weights = (power * size.clamp(max=1e300) + infinite * RADII.log()[:, None]).flatten().softmax(0)
    chosen = torch.from_numpy(rng.choice(len(weights), n, p=weights.numpy()))
    return x.flatten(0, 1)[chosen], RADII[chosen // size.shape[1]]
