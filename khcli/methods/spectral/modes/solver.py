"""Modes in up to three variables. A step finds them on one mesh, and judges that mesh.

It is judged on the source problem (A − σB) w = Σ c_k (λ_k − σ) B u_k, whose solution is a mixture
of all the modes. So the spectral method's own estimate and refinement serve for them together.
"""

from dataclasses import replace

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import as_formula
from khcli.engine.meter import Meter
from khcli.engine.solver import State
from khcli.engine.stopping import Ending, Stop
from khcli.engine.trail import MARGIN, Candidate, Patience
from khcli.methods.spectral.cells import cut, in_domain
from khcli.methods.spectral.loop import OVERSHOOT, PATIENCE
from khcli.methods.spectral.mesh import first_mesh
from khcli.methods.spectral.model import mesh_of_model
from khcli.methods.spectral.modes.arnoldi import Found, lowest_modes, shifted
from khcli.methods.spectral.modes.corners import graded_toward_corners
from khcli.methods.spectral.modes.lower_bound import lower_bound
from khcli.methods.spectral.refine import refined
from khcli.methods.spectral.repeated.series import as_formulas, packed, unpacked, values_at
from khcli.methods.spectral.rounds import Round, solve_round
from khcli.methods.spectral.stored import zero
from khcli.models.piecewise import Cell, Piecewise
from khcli.models.solution import Solution
from khcli.problems.domains.sampling import seeded
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.problems.restating import with_formula, with_terms
from khcli.problems.symbolic.algebra import subtract
from khcli.studies.modes import RIM, ModesSolver, relative
from khcli.text import counted

POINTS = 2**12
BREADTH = 0.05  # see `refined`
RESOLVED = 1e-2  # the estimate below which the modes' tails and spacing can be believed
OUTWARD = 3.0  # each cell beside a well ends so many times as far from its middle as it begins
SHIFTS = 8  # that are tried on one mesh
FAR = 10.0  # times the range of the modes: a shift so far under them blurs them
NOT_REAL = 30.0  # times the estimate: a larger imaginary part is no fault of the mesh


class MeshModesSolver(ModesSolver):
    """More state: the `shift`, the next round's `cells`, the `last` modes and the `trail` of
    errors, which begins again with a wider window or a lower shift."""

    method = "solving again at lower degrees"
    network = "khcli.models.modes.MeshModes"

    @property
    def patience(self) -> Patience:
        return PATIENCE

    def blank(self) -> Solution:
        domain = self._within(self.well.window).domain
        mesh = mesh_of_model(domain, zero(domain, 1).cells)
        return Solution(replace(self.blueprint(self.well.window), mesh=mesh)).double()

    def describe_plan(self) -> str:
        return "Arnoldi's method around least squares, on a mesh that refines itself"

    def step(self) -> Candidate:
        state = self.working_state or self._first_state(self.well.window, 0)
        problem, spent = self._within(state["window"]), self.meter.spent
        last = state["last"] and Found(
            **{**state["last"], "cells": unpacked(state["last"]["cells"])}
        )
        found, shift = self._modes(problem, state, last)
        judged = self._judged(problem, found, shift)
        count, error = problem.modes, float(judged.errors.norm() / judged.norms.norm())
        error = max(error, float(found.unsettled[:count].max()))
        values, spacing = found.values[:count], float(found.values[-1] - found.values[0])
        errors = MARGIN * count**0.5 * error * (values - shift)  # one mode may have all the error
        if last:  # the error falls about as the estimate does, and the change shows the last one
            errors = errors.maximum(
                (values - last.values[:count]).abs() * min(error / state["trail"][-1], 1)
            )
        worst = max(error, relative(errors, values, spacing / len(found.values)))

        window, reached = state["window"], self._reached(problem, found, state["window"], error)
        best = {"values": values, "errors": errors, "shapes": error, "reached": bool(reached.any())}
        best["imaginary"] = float(found.imaginary[:count].max())
        weights = {f"shapes.{k}.coefficients": found.coefficients[k].clone() for k in range(count)}
        mesh = mesh_of_model(problem.domain, found.cells)
        model = Solution.with_weights(replace(self.blueprint(window, values), mesh=mesh), weights)
        self.last, self._solved = (model, best), (problem, found, shift)

        new = {**state, "last": {**vars(found), "cells": packed(found.cells)}, "shift": shift}
        new["trail"], ending = [*state["trail"], error], None
        if error < RESOLVED:  # the closer under the lowest mode, the fewer blocks are needed
            new["shift"] = float(values[0]) - min(
                spacing / 3, max(abs(float(values[0])), spacing / 30)
            )
        wider = self.widened(state, reached, values)
        if wider is not None:
            new = {**self._first_state(wider, state["widened"] + 1), "best": self.best}
        elif worst > self.aim:
            (cells,) = refined(judged.problem, judged, OVERSHOOT * worst / self.aim, BREADTH)
            new["cells"] = packed(cells)
            ending = Ending(Stop.STALLED, PATIENCE.words) if [cells] == judged.mesh else None
        self.working_state = new
        self.log(model, {"loss": error**2}, error)
        words = f"{counted(len(found.cells), 'cell')}, lowest {self._stated(values)[0]:.9g}"
        return Candidate(
            error,
            error,
            model.network.blueprint.size,
            words + ", wider window" * (wider is not None),
            next_cost=self.meter.spent - spent if wider is None else 0.0,
            afresh=not state["trail"],
            lacking=worst > self.aim or wider is not None,
            ending=ending,
        )

    def goes_on_despite(self, ending: Ending) -> bool:
        """If a lower eigenvalue was overlooked, the search begins again under it."""
        problem, found, shift = self._solved
        if not self.best or (lower := self._overlooked(problem, found, shift)) is None:
            return False
        state = {**self.working_state, "best": {**self.best, "overlooked": lower}}
        again = {
            "shift": 2 * lower - shift,
            "last": None,
            "trail": [],
            "cells": packed(found.cells),
        }
        self.working_state = state if ending.stop is Stop.BUDGET else state | again
        return ending.stop is not Stop.BUDGET

    def _within(self, window: Tensor) -> Problem:
        return self.problem.truncated(window) if self.problem.domain.unbounded else self.problem

    def _first_state(self, window: Tensor, widened: int) -> State:
        problem, pencil = self._within(window), self.pencil
        shift = lower_bound(problem, pencil)
        (cells,) = first_mesh(
            shifted(problem, pencil, shift), window.new_zeros(len(problem.fields))
        )
        cells = graded_toward_corners(problem, self._graded(problem, cells), self.accuracy)
        state = {"window": window, "widened": widened, "shift": shift, "cells": packed(cells)}
        return {**state, "last": None, "trail": []}

    def _modes(self, problem: Problem, state: State, last: Found | None) -> tuple[Found, float]:
        """And the shift, which is moved until it lies under all modes, and not far under them."""
        shift, cells = state["shift"], unpacked(state["cells"])
        tolerance = max(min([1.0, *state["trail"]]) / 1000, self.accuracy / 1e4)
        for tries in range(SHIFTS, 0, -1):
            found = lowest_modes(problem, self.pencil, shift, cells, last, tolerance, self.meter)
            lowest, spacing = float(found.values[0]), float(found.values[-1] - found.values[0])
            if tries == 1 or 0 < lowest - shift < FAR * spacing:
                break
            shift = lowest - abs(lowest - shift) / (FAR if lowest > shift else 1)
        if len(found.values) <= problem.modes or not found.values.isfinite().all():
            raise FloatingPointError("the mesh holds too few modes")
        return found, shift

    def _overlooked(self, problem: Problem, found: Found, shift: float) -> float | None:
        """An eigenvalue far under the shift, as in a narrow well that the first meshes missed."""
        bound = lower_bound(problem, self.pencil)
        if shift - bound < FAR * (float(found.values[0]) - shift):
            return None  # Arnoldi's method would have found it
        meter = Meter(self.meter.limit / 4)  # of its own, as the run's may have run out
        try:
            lower = lowest_modes(problem, self.pencil, bound, found.cells, None, RESOLVED, meter)
        finally:
            self.meter.spent += meter.spent
        lowest = float(lower.values[0])
        return lowest if lowest < shift - RESOLVED * (shift - bound) else None

    def _judged(self, problem: Problem, found: Found, shift: float) -> Round:
        own, count = shifted(problem, self.pencil, shift), problem.modes
        amounts = (0.7 + 0.6 * seeded()(1, count)[0]) * (found.values[:count] - shift)
        regions = len(problem.domain.regions)
        mixture = Piecewise(found.cells, amounts @ found.coefficients[:count], regions)
        formulas = as_formulas(problem, mixture)
        sources = (problem.space.apply(as_formula(row), formulas) for row in self.pencil.mass)
        driven = [
            with_formula(t, subtract(t.formula, s))
            for t, s in zip(own.equations, sources, strict=True)
        ]
        own = with_terms(own, [*driven, *own.terms[len(driven) :]])
        own.floating = []
        x = problem.domain.sample(POINTS, sobol(generator(SURVEY, 4))).x
        size = values_at(problem, mixture, x).square().mean().sqrt() / amounts.abs().mean()
        scales = size.expand(len(problem.fields))
        return solve_round(own, [found.cells], None, 0 * scales, scales, None, self.meter)

    def _graded(self, problem: Problem, cells: list[Cell]) -> list[Cell]:
        """Cells that grow away from a well, which one cell on the whole window might overlook."""
        for axis in self.problem.domain.ends.isinf().any(0).nonzero()[:, 0].tolist():
            middle, distance = (
                float(self.well.core[:, axis].mean()),
                float(self.well.core[:, axis].diff()) / 2,
            )
            first, last = problem.domain.ends[:, axis].tolist()
            cells = [part for cell in cells for part in cut(cell, axis, middle)]  # it may be a pole
            while 0 < distance < last - first:
                for at in (middle - distance, middle + distance):
                    if first + distance / 2 < at < last - distance / 2:
                        cells = [part for cell in cells for part in cut(cell, axis, at)]
                distance *= OUTWARD
        return in_domain(problem.domain, cells) if self.problem.domain.unbounded else cells

    def _reached(self, problem: Problem, found: Found, window: Tensor, error: float) -> Tensor:
        """[2, d]: the ends that stand for infinite ones, where a mode is not yet negligible."""
        if not self.problem.domain.unbounded:
            return torch.zeros_like(window, dtype=torch.bool)
        x = problem.domain.sample(POINTS, sobol(generator(SURVEY, 4))).x
        squares = values_at(problem, found.fields(problem), x)[: problem.modes].square()
        near = (x[:, None] - window).abs() < RIM * (window[1] - window[0])  # [N, 2, d]
        tails = torch.tensordot(squares / squares.sum(1, keepdim=True), near.double(), 1)
        large = tails.amax(0).sqrt() > max(self.accuracy / 2, 10 * error)
        return large & self.problem.domain.ends.isinf()

    def warnings(self) -> list[str]:
        best, found = self.best, super().warnings()
        if best and "overlooked" in best:
            found.append(
                f"a lower eigenvalue, near {best['overlooked']:.3g}, is missing. {self.advice()}"
            )
        if best and best["imaginary"] > max(NOT_REAL * best["shapes"], 1e-6):
            found.append(
                "some eigenvalues are complex, and only their real parts are given: the conditions "
                "make the problem not self-adjoint"
            )
        return found
