"""The model at trial values of the unknowns, solved in one of two ways.

Exactly: the conditions determine the solution, and the data play no part in it.
Anchored: the data pull on the solution with some weight, beside the equations. A strong pull keeps
it near them however wrong the unknowns are, which leads out of false minima (Ramsay et al. 2007).
A weak one only stands in for conditions that the problem does not state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from khcli.problems.terms import Term
from khcli.studies.forward import Anchors, Fields, Forward, Sizes, Solved
from khcli.studies.inverse.measured import Measured
from khcli.studies.inverse.unknowns import Unknowns

NEAR = 0.1  # of a long step: within it, the last trial's solve is a good start
TILE = 2**12  # rows of the data that are evaluated at once


@dataclass(frozen=True, kw_only=True)
class Trial(Solved):
    vector: Tensor  # of the unknowns
    computed: Tensor  # for each measured value
    pull: float = 0.0  # of the data, if it is anchored

    @property
    def error(self) -> float:
        """The solver's, relative to the fields' variation."""
        return float((self.errors / self.scales).max())

    def pack(self) -> dict[str, Any]:
        return {**vars(self), "fields": self.fields.stored()}

    @staticmethod
    def unpack(state: dict[str, Any], forward: Forward) -> "Trial":
        return Trial(**{**state, "fields": forward.restore(state["fields"])})


@dataclass(frozen=True)
class Trials:
    unknowns: Unknowns
    data: Measured
    sizes: Sizes
    forward: Forward

    def exact(
        self, vector: Tensor, accuracy: float, last: Trial | None, seconds: float
    ) -> Trial | None:
        """None if the problem cannot be solved at these values, with so much work."""
        problem = self.unknowns.at(vector)
        if not last:
            return self._trial(vector, self.forward.solve(problem, self.sizes, accuracy, seconds))
        close = self.unknowns.reach(last.vector, vector - last.vector) < NEAR and not last.pull
        like, sizes = last.fields if close else None, (last.offsets, last.scales)
        solved = self.forward.solve(problem, sizes, accuracy, seconds, like, last.fields, close)
        return self._trial(vector, solved)

    def anchored(
        self, vector: Tensor, pull: float, last: Trial | None, tolerance: float | None = None
    ) -> Trial | None:
        """See `Forward.solve_anchored`."""
        problem, anchors = self.unknowns.at(vector), self._anchors(pull)
        solved = self.forward.solve_anchored(problem, self.sizes, anchors, last, tolerance)
        return self._trial(vector, solved, pull)

    def sensitivities(self, trial: Trial, entries: Sequence[int]) -> Fields:
        """∂u/∂θ, for these entries of the vector."""
        unknowns, vector = self.unknowns, trial.vector
        problem, known = unknowns.at(vector), unknowns.known(vector)
        derivatives = {term.name: unknowns.derivatives(term, known) for term in problem.terms}

        def slopes(term: Term, x: Tensor, at_solution: Callable[[Term], Tensor]) -> Tensor:
            found = vector.new_zeros(len(vector), len(x))
            for by, derivative in derivatives[term.name].items():
                unknowns.add_slope(found, vector, by, at_solution(derivative), x)
            return found[list(entries)]

        anchors = self._anchors(trial.pull) if trial.pull else None
        return self.forward.sensitivities(problem, trial, slopes, anchors)

    def jacobian(self, vector: Tensor, changes: Fields, entries: Sequence[int]) -> Tensor:
        """[n, size], of the computed values. `changes` are the sensitivities for these entries."""
        data, problem = self.data, self.unknowns.problem
        jacobian = vector.new_zeros(len(data), len(vector))
        jacobian[:, list(entries)] = self._at_data(changes).T
        for series in self.unknowns.series:
            mine = data.field == problem.fields.index(series.coefficient.name)
            x = data.x[data.row[mine]]
            factor = series.values(vector, x) if series.sign else 1.0
            jacobian[mine, series.entries] = (factor * series.functions(x)).T
        return jacobian

    def echoes(self, trial: Trial, noise: Tensor, numbers: Tensor) -> tuple[Fields, float]:
        """What an anchored solution makes of noise, by K draws of it from uniform numbers [K, n].

        Gives fields whose squares add up to its variance, and the number of values that it uses
        up, which is the trace of its hat matrix (Hutchinson 1990).
        """
        signs, problem = (numbers - 0.5).sign(), self.unknowns.at(trial.vector)
        echoes = self.forward.echoes(problem, trial, self._anchors(trial.pull), signs * noise)
        used = float((self._at_data(echoes) * signs / noise).sum()) / len(signs)
        return echoes.mixed(torch.eye(len(signs)).double() / len(signs) ** 0.5), used

    @cached_property
    def _solved_field(self) -> Tensor:
        """[n]: the solved field that each value is of; -1 for one of a coefficient field."""
        solved = self.unknowns.forward.fields
        index = [
            solved.index(name) if name in solved else -1 for name in self.unknowns.problem.fields
        ]
        return torch.tensor(index)[self.data.field]

    def _at_data(self, fields: Fields) -> Tensor:
        """[K, n], and zero for the values of a coefficient field."""
        values = torch.cat([fields.at(x) for x in self.data.x.split(TILE)], 2)
        return values[:, self._solved_field, self.data.row] * (self._solved_field >= 0)

    def _anchors(self, pull: float) -> Anchors:
        data = self.data
        weights = torch.ones_like(data.values) if data.deviations is None else data.deviations**-2
        where = data.x[data.row], self._solved_field
        return Anchors(*where, data.values, weights, pull, self.unknowns.floating)

    def _trial(self, vector: Tensor, solved: Solved | None, pull: float = 0.0) -> Trial | None:
        if not solved:
            return None
        computed = self.data.computed(self.unknowns, vector, solved.fields)
        return Trial(**vars(solved), vector=vector, computed=computed, pull=pull)
