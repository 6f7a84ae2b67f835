"""Modes in many variables. A step finds them anew, with higher degrees, more functions and ranks.

Rayleigh and Ritz give upper bounds, so a round's gain is about the error of the round before.
"""

from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.engine.stopping import Ending, Stop
from khcli.engine.trail import Candidate
from khcli.methods.tensor_train.core.algebra import ROUNDING, on_one_thread
from khcli.methods.tensor_train.modes.mean_field import Basis, mean_field_basis
from khcli.methods.tensor_train.modes.sweeps import Modes, lowest_modes
from khcli.models.piecewise import gauss
from khcli.models.solution import Solution
from khcli.studies.modes import RIM, ModesSolver, relative

FIRST_DEGREE = {False: 24, True: 48}  # by whether a range is infinite
FIRST_SPARE, FIRST_RANK = 4, 4
DEGREE_GROWTH, SPARE_GROWTH, RANK_GROWTH = 1.25, 1.35, 1.5
MOST_ROUNDS = 9
COST_GROWTH = 3.0
GOOD_SHAPES = 1e-3  # their error is the root of the eigenvalues', and more digits are dear
CHEAP = 0.02  # of the budget: so small a round is taken for the shapes' sake alone
NEAR_MIDDLE = 0.03


class TrainModesSolver(ModesSolver):
    """More state: the `level` of the next round, and the `last` round's values."""

    method = "the change from a smaller tensor train"
    network = "khcli.models.modes.TrainModes"

    def blank(self) -> Solution:
        cores = [[1, 1, 1, 1]] * len(self.problem.variables)
        return Solution(self.blueprint(self.well.window, cores=cores, degree=1)).double()

    def describe_plan(self) -> str:
        return "Rayleigh-Ritz on a tensor train that grows"

    def facts(self) -> dict[str, Any]:
        return {**super().facts(), "rank": self.solution.network.rank}

    @on_one_thread
    def step(self) -> Candidate:
        state = self.working_state or {
            "window": self.well.window,
            "widened": 0,
            "level": 0,
            "last": None,
        }
        problem, window, level, spent = (
            self.problem,
            state["window"],
            state["level"],
            self.meter.spent,
        )
        degree = round(
            (FIRST_DEGREE[problem.domain.unbounded] + problem.modes) * DEGREE_GROWTH**level
        )
        spare, rank = (
            round(FIRST_SPARE * SPARE_GROWTH**level),
            round(FIRST_RANK * RANK_GROWTH**level),
        )
        rank = round(rank * problem.modes**0.5) + problem.modes
        basis = mean_field_basis(problem, self.pencil, window, degree, spare, self.meter)
        known = self.best["errors"].max() / 300 if self.best else torch.inf
        tolerance = float(min(known, 1e-3 * basis.gap))
        train = lowest_modes(basis.operator, problem.modes, rank, tolerance, self.meter)
        values = torch.from_numpy(train.values.copy())
        if len(values) < problem.modes:
            raise FloatingPointError("the tensor train holds too few modes")

        errors = (
            (values - state["last"]).abs() if state["last"] is not None else 0 * values + basis.gap
        )
        errors = (
            errors
            + torch.from_numpy(train.unsettled).nan_to_num(posinf=0.0)
            + ROUNDING * values.abs().clamp(min=basis.gap) * degree
        )
        shapes, worst = float(errors.max() / basis.gap) ** 0.5, relative(errors, values, basis.gap)
        cost = COST_GROWTH * (self.meter.spent - spent)
        reached = _tails(basis, train, window) > max(self.accuracy / 2, shapes / 10)
        best = {"values": values, "errors": errors, "shapes": shapes}
        best["reached"] = bool((reached & problem.domain.ends.isinf()).any())
        model = self._model(basis, train, window)
        self.last, new = (model, best), {**state, "level": level + 1, "last": values}
        wider = self.widened(state, reached, values)
        if wider is not None:
            new |= {"window": wider, "widened": state["widened"] + 1, "level": level, "last": None}
        self.working_state = new
        self.log(model, {"loss": shapes**2}, min(shapes, 2.0))

        is_dear = cost > CHEAP * self.meter.limit
        shapes_will_do = shapes <= self.accuracy or (shapes <= GOOD_SHAPES and is_dear)
        largest = Ending(Stop.STALLED, "the tensor train is as large as it gets")
        words = f"{model.network.describe()}, lowest {self._stated(values)[0]:.9g}"
        return Candidate(
            worst,
            min(shapes, 2.0),
            model.network.blueprint.size,
            words + ", wider window" * (wider is not None),
            next_cost=cost if wider is None else 0.0,
            afresh=True,  # a larger train is always the better one
            lacking=wider is not None or not shapes_will_do,
            ending=largest if new["level"] == MOST_ROUNDS else None,
        )

    def _model(self, basis: Basis, train: Modes, window: Tensor) -> Solution:
        weights = {f"cores.{i}": core.contiguous() for i, core in enumerate(_upright(basis, train))}
        weights |= {f"bases.{i}": series for i, series in enumerate(basis.series)}
        cores, degree = [list(core.shape) for core in train.cores], len(basis.series[0]) - 1
        blueprint = self.blueprint(window, torch.tensor(train.values), cores=cores, degree=degree)
        return Solution.with_weights(blueprint, weights)


def _upright(basis: Basis, train: Modes) -> list[Tensor]:
    """The cores, with signs that make each mode positive near the middle of the window."""
    rows, at = (
        torch.ones(len(train.values), 1, 1).double(),
        chebyshev.chebvander(NEAR_MIDDLE, len(basis.series[0]) - 1),
    )
    cores, middle = [torch.tensor(core) for core in train.cores], len(train.cores) // 2
    for core, series in zip(cores, basis.series, strict=True):
        rows = rows @ torch.einsum("kanb,n->kab", core, torch.from_numpy(at)[0] @ series)
    cores[middle] = cores[middle] * torch.where(rows < 0, -1, 1)[..., None]
    return cores


def _tails(basis: Basis, train: Modes, window: Tensor) -> Tensor:
    """[2, d]: the share of the modes' norm that lies near each end."""
    nodes, weights = gauss(16)
    s = 1 - RIM * (nodes + 1)
    waves = torch.from_numpy(chebyshev.chebvander(np.stack([-s, s]), len(basis.series[0]) - 1))
    squares = [
        ((waves @ series) @ density * (waves @ series)).sum(2) @ torch.from_numpy(weights)
        for series, density in zip(
            basis.series, map(torch.from_numpy, train.densities), strict=True
        )
    ]
    return (torch.stack(squares, 1).abs() * RIM * (window[1] - window[0])).sqrt()
