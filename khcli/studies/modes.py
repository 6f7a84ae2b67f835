"""What all ways to find modes share: the window on an infinite range, and what they report."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil, read_pencil
from khcli.analysis.mode_window import Well, find_well
from khcli.engine.estimate import Estimate
from khcli.engine.plan import Plan
from khcli.engine.solver import Solver, State
from khcli.engine.stopping import Stop
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.studies.forward import COARSE
from khcli.text import counted

WIDER = 0.4  # of a window's width, that is added at an end which the modes reach
MOST_WIDENINGS, UNBOUND_WIDENINGS = 10, 3  # the latter while a mode lies above the well's rim
RIM = 0.05  # of its width: the band at an end in which they must be negligible


class ModesSolver(Solver[Plan]):
    """The state has `window` [2, d], and how often it was `widened`. Once a round has ended it also
    has `best`: the `values` λ, their `errors`, the relative error of the `shapes`, and whether they
    have `reached` an end of the window that stands for an infinite one.
    """

    optimizer = "eigenvalues"
    network: ClassVar[str]  # the class of its model
    last: tuple[Solution, dict[str, Any]]  # the last step's model, and what `best` would be

    @property
    def accuracy(self) -> float:
        return self.plan.accuracy or COARSE

    @property
    @abstractmethod
    def method(self) -> str:
        """How the errors are estimated."""

    @cached_property
    def pencil(self) -> Pencil:
        return read_pencil(self.problem)

    @cached_property
    def well(self) -> Well:
        return find_well(self.problem, self.pencil)

    @property
    def best(self) -> dict[str, Any] | None:
        return self.working_state.get("best")

    def keep(self) -> Solution:
        model, best = self.last
        self.working_state = {**self.working_state, "best": best}
        return model

    def widened(self, state: State, reached: Tensor, values: Tensor) -> Tensor | None:
        """If the modes reach any end [2, d] that stands for an infinite one: a wider window."""
        window, reached = state["window"], reached & self.problem.domain.ends.isinf()
        most = MOST_WIDENINGS if values[-1] < self.well.rim else UNBOUND_WIDENINGS
        if not reached.any() or state["widened"] >= most:
            return None
        return window + WIDER * reached * (window[1] - window[0]) * window.new_tensor([[-1], [1]])

    def blueprint(self, window: Tensor, values: Tensor | None = None, **options: Any) -> Blueprint:
        problem, (lower, upper) = self.problem, window.tolist()
        infinite = problem.domain.ends.isinf().any(0).nonzero()[:, 0].tolist()
        options |= {"modes": problem.modes, "open": infinite}
        options |= {} if values is None else {"values": self._stated(values).tolist()}
        fields = len(problem.fields)
        return Blueprint(self.network, tuple(lower), tuple(upper), options=options, fields=fields)

    def _stated(self, values: Tensor) -> Tensor:
        """The eigenvalues as the user named them. Rounding may put a square below zero."""
        return values if self.pencil.power == 1 else values.abs().sqrt() * values.sign()

    def estimate(self) -> Estimate | str:
        if not self.best:
            return "no round has ended"
        error = min(self.best["shapes"], 2.0)
        return Estimate(error, error, [error] * len(self.problem.fields), self.method)

    def meets_accuracy(self, estimate: Estimate) -> bool:
        """It is asked of the eigenvalues, and the estimate is of the shapes."""
        return bool(self.ending and self.ending.stop is Stop.MET)

    def residuals(self) -> dict[str, float]:
        """None: the estimate covers all the modes, and residuals would be those of one."""
        return {}

    def findings(self) -> dict[str, Any]:
        assert self.best
        values, errors = self.best["values"], self.best["errors"]
        errors = self._stated(values.abs() + errors) - self._stated(values.abs())
        return {"eigenvalues": self._stated(values).tolist(), "eigenvalue_errors": errors.tolist()}

    def warnings(self) -> list[str]:
        if not self.best:
            return []
        found, values, errors = [], self.best["values"], self.best["errors"]
        if (bound := int((values < self.well.rim).sum())) < len(values):
            found.append(
                f"the well binds only {counted(bound, 'mode')}, as far as can be seen. The higher "
                "eigenvalues are those of a large box, and mean nothing: lower `modes`"
            )
        elif self.best["reached"]:
            found.append(
                "the modes have not decayed where an infinite range was cut, so the eigenvalues "
                "may be too high by more than their estimates"
            )
        if self.pencil.power == 2 and (values < -errors - 1e-9 * values.abs().max()).any():
            name = self.problem.eigenvalue
            found.append(f"a negative {name} stands for an imaginary one: its square is negative")
        return found


def relative(errors: Tensor, values: Tensor, spacing: float) -> float:
    """The largest relative error. An eigenvalue near zero is judged by their spacing."""
    sizes = torch.where(values.abs() > 1e-3 * spacing, values.abs(), spacing)
    return float((errors / sizes).nan_to_num(math.inf).max())
