"""The Deep BSDE method of Han, Jentzen and E (2018), with the settings of its authors' code.

It learns u at one point, and √2·∇u at each of 20 times by a network of its own, so that the
backward equation meets the final values along random paths. The 19 networks are evaluated as one
batch here, which is faster than a loop over them and gives the same numbers.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

D, TIMES, BATCH, HIDDEN = 100, 20, 64, 110
CLIP = 50.0  # beyond which a mismatch counts linearly
EVERY = 100  # steps between records


@dataclass(frozen=True)
class Equation:
    """u_t + Δu + driver(u, √2·∇u) = 0, with u = final(|x|²) at the end."""

    duration: float
    driver: Callable[[Tensor, Tensor], Tensor]
    final: Callable[[Tensor], Tensor]
    first_guess: tuple[float, float]
    rate: float
    steps: int


EQUATIONS = {
    "control": Equation(
        1.0, lambda u, z: -z.square().sum(1) / 2, lambda r: ((1 + r) / 2).log(), (0, 1), 1e-2, 2000
    ),
    "allen_cahn100d": Equation(
        0.3, lambda u, z: u - u**3, lambda r: 1 / (2 + 0.4 * r), (0.3, 0.5), 5e-4, 4000
    ),
}


class Gradients(nn.Module):
    """[times, batch, D] -> the same: batch normalisation first, and after each layer."""

    def __init__(self, count: int) -> None:
        super().__init__()
        widths = [D, HIDDEN, HIDDEN, D]
        self.weights = nn.ParameterList(
            (2 * torch.rand(count, a, b) - 1) * (6 / (a + b)) ** 0.5
            for a, b in zip(widths, widths[1:], strict=False)
        )
        self.scales = nn.ParameterList(0.1 + 0.4 * torch.rand(count, 1, w) for w in widths)
        self.shifts = nn.ParameterList(0.1 * torch.randn(count, 1, w) for w in widths)

    def forward(self, h: Tensor) -> Tensor:
        for k, (scale, shift) in enumerate(zip(self.scales, self.shifts, strict=True)):
            if k:
                h = (h.relu() if k > 1 else h) @ self.weights[k - 1]
            h = h - h.mean(1, keepdim=True)
            h = torch.addcmul(shift, h, scale * (h.square().mean(1, keepdim=True) + 1e-6).rsqrt())
        return h / D


def solve(name: str, seed: int = 0) -> list[tuple[float, float]]:
    """(CPU seconds, u at x = 0) as training goes on. In float32, which is its faster choice."""
    torch.manual_seed(seed)
    equation, gradients = EQUATIONS[name], Gradients(TIMES - 1)
    value = nn.Parameter(torch.empty(1).uniform_(*equation.first_guess))
    slope = nn.Parameter(torch.empty(1, 1, D).uniform_(-0.1, 0.1))
    optimizer = torch.optim.Adam([value, slope, *gradients.parameters()], equation.rate, fused=True)
    dt, start, curve = equation.duration / TIMES, time.process_time(), []
    for step in range(1, equation.steps + 1):
        noise = dt**0.5 * torch.randn(TIMES, BATCH, D)
        x = 2**0.5 * noise.cumsum(0)
        z = torch.cat([slope.expand(1, BATCH, D), gradients(x[:-1])])
        u = value.expand(BATCH)
        for z_now, gain in zip(z.unbind(), (z * noise).sum(2).unbind(), strict=True):
            u = u - dt * equation.driver(u, z_now) + gain
        loss = 2 * nn.functional.huber_loss(u, equation.final(x[-1].square().sum(1)), delta=CLIP)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % EVERY == 0:
            curve.append((time.process_time() - start, value.item()))
    return curve
