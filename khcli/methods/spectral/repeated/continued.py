"""An adaptive solve that begins on the mesh of a problem like it."""

import math
from dataclasses import dataclass

from torch import Tensor

from khcli.engine.meter import BUDGET_SPENT, Exhausted, Meter
from khcli.methods.spectral.loop import Loop
from khcli.methods.spectral.mesh import Mesh
from khcli.methods.spectral.newton import Guess
from khcli.problems.problem import Problem


@dataclass
class _Continued(Loop):
    mesh: Mesh | None = None

    def _next_mesh(self, accuracy: float, scales: Tensor) -> Mesh:
        return self.mesh if self.mesh and not self.last else super()._next_mesh(accuracy, scales)


def solve_adaptively(
    problem: Problem,
    sizes: tuple[Tensor, Tensor],
    accuracy: float,
    meter: Meter,
    seconds: float = math.inf,
    mesh: Mesh | None = None,
    guess: Guess | None = None,
) -> Loop | None:
    """To `accuracy`, or as far as `seconds` of work allow; None if not even one mesh is solved.

    The fields are about sizes[0] ± sizes[1]. Raises Exhausted if the meter's own limit is reached.
    """
    share = Meter(min(seconds, meter.limit + meter.overdraft - meter.spent), poll=meter.poll)
    loop = _Continued(problem, *sizes, share, guess, mesh=mesh)
    try:
        while not loop.done(accuracy):
            loop.step(accuracy)
    except FloatingPointError:
        pass
    except Exhausted as error:
        meter.poll()  # the time may be up
        if not loop.best and str(error) == BUDGET_SPENT:
            share.spent = share.limit  # a round that is broken off gives its work back
            if share.limit < seconds:
                raise
    finally:
        meter.spent += share.spent
    return loop if loop.best and math.isfinite(loop.estimate) else None
