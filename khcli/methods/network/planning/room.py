"""Whether a network and its training fit in memory."""

from decimal import Decimal

import torch

from khcli.config.schema import NEWTON
from khcli.engine import machine
from khcli.errors import InputError, Intractable
from khcli.methods.network.planning.plan import NetworkPlan

MOST_PARAMETERS = 10**8  # the paper gives up at 2e8
COPIES = 8  # of the parameters: gradient, optimizer state, and a checkpoint being written
DOUBLE = 8  # bytes
NUMBERS_PER_COORDINATE, NUMBERS_PER_POINT = 6, 8  # that are held while a step's points are drawn
GRAM_COPIES = 3  # the matrix, its Cholesky factor, and the kernel's working copy of that
NEWTON_MEMORY_SHARE = 0.6


def require_room(plan: NetworkPlan, device: torch.device) -> None:
    """Refuses a run that cannot fit, before anything is allocated."""
    size, memory = plan.blueprint.size, machine.memory(device)
    count = f"{size:,}" if size < 10**12 else f"{Decimal(size):.3e}"
    if size > MOST_PARAMETERS or COPIES * size * getattr(torch, plan.dtype).itemsize > memory:
        advice = plan.blueprint.kind.when_too_large
        text = f"model={plan.model} is intractable with {count} parameters: {advice}"
        raise Intractable(text, size)
    for stage in plan.stages:
        rows = stage.points + stage.boundary_points
        if DOUBLE * rows * (NUMBERS_PER_COORDINATE * plan.blueprint.d + NUMBERS_PER_POINT) > memory:
            raise InputError(
                f"{rows:,} points a step do not fit in {memory / 1e9:.1f} GB of memory"
            )
        needed = DOUBLE * (GRAM_COPIES * min(rows, size) ** 2 + (rows * size if rows < size else 0))
        if stage.name == NEWTON and needed > NEWTON_MEMORY_SHARE * memory:
            raise InputError(
                f"{NEWTON} on {count} parameters and {rows:,} points needs {needed / 1e9:.0f} GB, "
                f"and there are {memory / 1e9:.0f}: lower points, or hw and gw"
            )
