"""The largest value on a piece: the best of many points, then a climb from the few best."""

import torch
from torch import Tensor

from khcli.problems.domains.sources import TESTING, generator, sobol
from khcli.quantities.figures import VALUE, Integrand
from khcli.quantities.pieces import Piece

SAMPLES, MOST_NUMBERS = 2**12, 2**22  # points for each row; and their inputs for all rows
STARTS = 4
STEPS, LAST_STEPS = 48, 6  # of a climb; what its last ones gain is taken for its error
LENGTHS = (0.3, 1.0, 3.0)  # of Newton's step along each axis, and of the last moves
FINEST = 1e-7  # of the box: the height changes by the square of that, which is rounding


def highest(
    f: Integrand, piece: Piece, z: Tensor, ends: Tensor, hints: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each row of z: the height [N], what it may lack [N], and the inputs there.

    `ends` [2, N, k] are finite, and `hints` [n, k] are parameters that are worth a look.
    """
    k, (lower, upper) = piece.k, ends

    def height(rows: Tensor, shares: Tensor) -> Tensor:
        """[R] and [R, n, k] -> [R, n]."""
        p = lower[rows, None].lerp(upper[rows, None], shares).flatten(0, 1)
        there, weight = piece.chart(z[rows].repeat_interleave(shares.shape[1], 0), p)
        values, on = torch.full_like(weight, -torch.inf), weight > 0
        if on.any():
            values[on] = f(there[on])[VALUE].nan_to_num(-torch.inf, torch.inf, -torch.inf)
        return values.view(len(rows), -1)

    rows, n = torch.arange(len(z)), max(min(SAMPLES, MOST_NUMBERS // z.numel()), 64)
    drawn = sobol(generator(TESTING, 8))(n, k) if k else z.new_zeros(STARTS, 0)
    drawn[0] = 0.5
    hinted = ((hints - lower[:, None]) / (upper - lower)[:, None]).nan_to_num(0.0).clamp(0, 1)
    shares = torch.cat([drawn.expand(len(z), -1, -1), hinted], 1)
    values, starts = height(rows, shares), []
    for _ in range(STARTS):  # each on another hill, as far as can be told
        starts.append(shares[rows, values.argmax(1)])
        near = ((shares - starts[-1][:, None]).abs() <= 4 * n ** (-1 / max(k, 1))).all(2)
        values = values.masked_fill(near, -torch.inf)
    rows, at = rows.repeat(STARTS), torch.cat(starts)
    top, reach = (
        height(rows, at[:, None])[:, 0],
        z.new_full((len(at), 1), min(0.2, n ** (-1 / max(k, 1)))),
    )
    tops, trail, each = [top], [at] * 3, torch.arange(len(at))
    for _ in range(STEPS if k else 0):
        moves = reach[:, None] * torch.eye(k)
        around = (at[:, None] + torch.cat([moves, -moves], 1)).clamp(0, 1)
        seen = height(rows, around)
        ahead, behind = (seen - top[:, None]).chunk(2, 1)
        bent = (-(ahead + behind)).maximum((ahead - behind).abs() / 8)
        newton = (reach * (ahead - behind) / (2 * bent)).nan_to_num(0.0, 0.0, 0.0)
        leaps = [length * move for move in (newton, at - trail[-3]) for length in LENGTHS]
        further = (at[:, None] + torch.stack(leaps, 1)).clamp(0, 1)
        value, best = torch.cat([top[:, None], seen, height(rows, further)], 1).max(1)
        moved = torch.cat([at[:, None], around, further], 1)[each, best]
        stride = (moved - at).abs().amax(1, keepdim=True)
        at, top, reach = moved, value, stride.clamp(reach / 4, 2 * reach)
        tops, trail = [*tops, top], [*trail[-2:], at]
        if reach.max() < FINEST:
            break
    best = top.view(STARTS, -1).argmax(0) * len(z) + torch.arange(len(z))
    gain = (top - tops[max(len(tops) - 1 - LAST_STEPS, 0)])[best].nan_to_num(0.0)
    return top[best], gain, piece.chart(z, lower.lerp(upper, at[best]))[0]
