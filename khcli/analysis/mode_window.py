"""Where the lowest modes lie along an infinite range, by the WKB approximation on lines."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ZERO, divide, negative
from khcli.problems.symbolic.program import Field

DECAY = 15.0  # the range ends where a mode has fallen by e to this power
CORE_DECAY = 2.0
TICKS = 3000  # on either side of a point, over DECADES powers of ten up and down
DECADES = 15
SHALLOW = 0.1  # of a well's depth: how far under its rim a mode is assumed, if few are bound


class Well(NamedTuple):
    window: Tensor  # [2, d]: finite ends, beyond which the modes should be negligible
    core: Tensor  # [2, d]: where the lowest mode has most of its mass
    rim: float  # the potential far away: no mode above it is bound


def find_well(problem: Problem, pencil: Pencil) -> Well:
    """Along a finite range, the window and the core are that range."""
    domain, space = problem.domain, problem.space
    stiffness, mass = pencil.stiffness[0], pencil.mass[0]
    ends, core, rim = domain.ends.clone(), domain.ends.clone(), math.inf
    if not domain.unbounded:
        return Well(ends, core, rim)
    if len(problem.fields) > 1 or problem.equations[0].needs.order != 2 or len(mass) > 1:
        raise InputError("variables: on an infinite range, modes need one equation of second order")
    point, levels = (domain.lower + domain.upper) / 2, problem.modes ** (1 / ends.shape[1])
    for axis in ends.isinf().any(0).nonzero()[:, 0].tolist():
        parts = stiffness.get(space.jet(), ZERO), negative(stiffness[space.jet(axis, axis)])
        field = Field([divide(part, mass[space.jet()]) for part in parts], space)
        for _ in range(2):  # the second line is finest round what the first has found
            line = point.repeat(2 * TICKS, 1)
            steps = torch.logspace(-DECADES, DECADES, TICKS, dtype=torch.float64)
            line[:, axis] += torch.cat([-steps.flip(0), steps])
            first, last = domain.ends[:, axis]
            line = line[(line[:, axis] > first) & (line[:, axis] < last)]
            potential, stiff = field(Points(line)).nan_to_num(1e300, 1e300, -1e300)
            is_open = domain.ends[:, axis].isinf()
            found, middle = (
                _range(line[:, axis], potential, stiff, is_open, *each)
                for each in ((levels, DECAY), (0.5, CORE_DECAY))
            )
            if found is None or middle is None:
                raise InputError(
                    f"equation: nothing confines the modes along {problem.variables[axis]}; give "
                    "it a finite range, or a potential with a well"
                )
            point[axis], ends[:, axis], core[:, axis] = middle.mean(), found, middle
        rim = min(rim, float(potential[[0, -1]][is_open].min()))
    for hole in domain.holes.values():
        margin = hole.upper - hole.lower
        ends = torch.stack(
            [ends[0].minimum(hole.lower - margin), ends[1].maximum(hole.upper + margin)]
        )
    return Well(torch.where(domain.ends.isinf(), ends, domain.ends), core, rim)


def _range(
    x: Tensor, potential: Tensor, stiff: Tensor, is_open: Tensor, levels: float, decay: float
) -> Tensor | None:
    """The ends for −stiff · u″ + potential · u = E u and so many levels, if any is bound."""
    lengths = torch.gradient(x)[0] / stiff.clamp(min=1e-300).sqrt()
    rim, bottom = float(potential[[0, -1]][is_open].min()), float(potential.min())
    if not bottom < rim - 1e-12 * abs(rim):
        return None
    energies = potential[potential < rim - 1e-6 * min(abs(rim), rim - bottom)].sort().values
    low, high = 0, len(energies)
    while low < high:  # the phase across the well grows by π for each level
        middle = (low + high) // 2
        phase = (energies[middle] - potential).clamp(min=0).sqrt() @ lengths
        low, high = (middle + 1, high) if phase < torch.pi * levels else (low, middle)
    energy = float(energies[low]) if low < len(energies) else rim - SHALLOW * (rim - bottom)
    fading = ((potential - energy).clamp(min=0).sqrt() * lengths).clamp(max=decay).cumsum(0)
    inside = (potential <= energy).nonzero()[:, 0]
    at = torch.searchsorted(fading, fading[inside[[0, -1]]] + x.new_tensor([-decay, decay]))
    return x[at.clamp(max=len(x) - 1)]
