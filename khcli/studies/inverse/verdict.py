"""What a fit says: intervals, correlations and the noise; and where the data leave it in doubt."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.spatial import KDTree
from torch import Tensor

from khcli.studies.inverse.linearised import Linearised
from khcli.studies.inverse.noise import Noise
from khcli.text import listed

CONFIDENCE = 0.95
INVOLVED = 0.02  # an entry's part in a unit direction that the data do not see
HARDLY = 0.995  # a correlation above it is named, if it leaves the constants wide open
WIDE = 0.5  # of its value: an interval's half width that is wide open
NEIGHBOURS = 3
PATTERN = 3.7  # standard deviations of the neighbours' correlation: once in 10,000 by chance
ALIKE = 0.1  # the least correlation that counts, however many rows there are
UNLIKELY = 1e-4  # the chance of so large a χ²
SOLVER_MARGIN = 10.0  # a misfit within so many of the solver's errors may be of its making
NEGLIGIBLE = 1e-5  # of the data's variation


@dataclass(frozen=True)
class Verdict:
    """solver_errors: [n], of the computed values; used: the values that the fit uses up."""

    fit: Linearised
    solver_errors: Tensor
    used: float

    @cached_property
    def intervals(self) -> dict[str, dict[str, float]]:
        """Student's, widened by the most that the solver's own error can move a constant."""
        fit, unknowns, level = self.fit, self.fit.unknowns, (1 + CONFIDENCE) / 2
        by_solver = float((self.solver_errors / fit.noise).norm())
        found, values, slopes = {}, unknowns.values(fit.vector), unknowns.slopes(fit.vector)
        for k, each in enumerate(unknowns.constants):
            free = self._judged.freedom_of(fit.variances(k))
            factor = special.stdtrit(max(free, 1), level) if free > 0.5 else special.ndtri(level)
            half = math.hypot(factor, by_solver) * abs(slopes[k]) * float(fit.spread[k].norm())
            half, value = math.inf if each.name in self.undetermined else half, values[each.name]
            low, high = max(value - half, each.low), min(value + half, each.high)
            found[each.name] = {"value": value, "low": low, "high": high}
        return found

    @cached_property
    def _judged(self) -> Noise:
        return self.fit.judge_noise(self.used - self.fit.used)

    @cached_property
    def undetermined(self) -> list[str]:
        parts = self.fit.blind.norm(dim=0)
        return [c.name for k, c in enumerate(self.fit.unknowns.constants) if parts[k] > INVOLVED]

    @cached_property
    def correlations(self) -> dict[str, dict[str, float]]:
        fit, names = self.fit, list(self.intervals)
        signs = fit.vector.new_tensor(fit.unknowns.slopes(fit.vector)).sign()
        spread = torch.cat(
            [fit.spread, 1e12 * (fit.blind * (fit.blind.abs() > INVOLVED) / fit.effects).T], 1
        )
        rows = torch.nn.functional.normalize(spread[: len(names)], eps=1e-300) * signs[:, None]
        matrix = (rows @ rows.T).clamp(-1, 1).tolist()
        return {a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix, strict=True)}

    @cached_property
    def noise(self) -> dict[str, float]:
        """The standard deviation that the misfit shows, for each field that was measured."""
        data, names = self.fit.data, self.fit.unknowns.problem.fields
        squares = (self.fit.computed - data.values).square()
        return {
            names[int(data.field[group][0])]: math.sqrt(
                float(squares[group].sum()) / max(self._judged.freedom(group), 1)
            )
            for group in data.groups
        }

    def findings(self) -> dict[str, Any]:
        found = {"inferred": self.intervals, "correlations": self.correlations, "noise": self.noise}
        if self.fit.data.deviations is not None:
            return {
                **found,
                "noise_over_stated": math.sqrt(self._chi_square[0] / self._chi_square[1]),
            }
        return found

    def warnings(self) -> list[str]:
        return [*self._tangles(), *self._bounds(), *self._borrowed(), *self.misfits()]

    def misfits(self) -> list[str]:
        """Noise is independent from row to row. What the model lacks is alike nearby."""
        data, problem, found = self.fit.data, self.fit.unknowns.problem, []
        misfit = self.fit.computed - data.values
        floor = (SOLVER_MARGIN * self.solver_errors).maximum(NEGLIGIBLE * data.spreads)
        advice = (
            "so the intervals mean little. Look for a missing term or a wrong condition, or "
            "try other first guesses"
        )
        for group, (name, noise) in zip(data.groups, self.noise.items(), strict=True):
            x = data.x[data.row[group]] / (problem.domain.upper - problem.domain.lower)
            alike, pairs = _neighbourly(x, (misfit / self.fit.noise)[group])
            if noise > floor[group].max() and alike > max(PATTERN / math.sqrt(pairs), ALIKE):
                found.append(
                    f"the model does not fit its data: it misses {name} by {noise:.2g}, and in the "
                    f"same way at nearby points (correlation {alike:.2f}), {advice}"
                )
        if data.deviations is not None and not found and (misfit.abs() > floor).any():
            total, free = self._chi_square
            if special.chdtrc(free, total) < UNLIKELY:
                found.append(
                    f"the model does not fit its data to their stated deviations: it misses "
                    f"by {math.sqrt(total / free):.2g} times as much, which the intervals allow for"
                )
        return found

    @cached_property
    def _chi_square(self) -> tuple[float, float]:
        """By the stated deviations, and its degrees of freedom."""
        data = self.fit.data
        assert data.deviations is not None
        total = float(((self.fit.computed - data.values) / data.deviations).square().sum())
        return total, max(len(data) - self.used, 1)

    def _tangles(self) -> list[str]:
        names, found = list(self.intervals), []
        idle = [n for n in self.undetermined if not self.fit.matrix[:, names.index(n)].any()]
        if idle:
            found.append(
                f"the data say nothing of {listed(idle)}: no measured value depends on "
                f"{'them' if idle[1:] else 'it'} near these values"
            )
        if tangled := [name for name in self.undetermined if name not in idle]:
            fields = [each.coefficient.name for each in self.fit.unknowns.series if not tangled[1:]]
            found.append(
                f"the data cannot tell {_and([*tangled, *fields])} apart"
                f"{self._combination(tangled)}. Give one of them its value under `define`, or "
                "measure something else"
            )
        for k, a in enumerate(names):
            for b in names[k + 1 :]:
                alike = self.correlations[a][b]
                if abs(alike) > HARDLY and all(map(self._is_wide, (a, b))):
                    found.append(
                        f"the data can hardly tell {a} and {b} apart: their correlation is "
                        f"{alike:.4f}, and their intervals are only rough"
                    )
        return found

    def _is_wide(self, name: str) -> bool:
        value, low, high = self.intervals[name].values()
        return name not in self.undetermined and high - low > 2 * WIDE * abs(value)

    def _combination(self, names: list[str]) -> str:
        """The ratio or the product that the data do fix, if it is as simple as that."""
        fit, order = self.fit, list(self.intervals)
        directions = [d for d in fit.blind if all(abs(d[order.index(n)]) > INVOLVED for n in names)]
        values = [self.intervals[name]["value"] for name in names]
        if len(names) != 2 or len(directions) != 1 or 0 in values:
            return ""
        slopes = fit.unknowns.slopes(fit.vector)
        first, second = (
            float(directions[0][k] / fit.effects[k]) * slopes[k] / value
            for k, value in zip(map(order.index, names), values, strict=True)
        )
        for sign, text, value in ((1, "/", values[0] / values[1]), (-1, "*", math.prod(values))):
            if abs(first / second - sign) < 0.01:
                return f": they fix only {text.join(names)} = {value:.4g}"
        return ""

    def _borrowed(self) -> list[str]:
        """Names the intervals that rest on a field whose noise is taken from the other fields."""
        if self.fit.data.deviations is not None or len(self.noise) == 1:
            return []
        few = ~torch.tensor(self._judged.alone)
        parts = {name: self.fit.variances(k) for k, name in enumerate(self.intervals)}
        resting = [name for name, part in parts.items() if part[few].sum() > part[~few].sum()]
        if not resting:
            return []
        fields = [name for name, is_few in zip(self.noise, few, strict=True) if is_few]
        return [
            f"there are too few values of {_and(fields)} to show their noise, so all fields are "
            f"taken to have the same, relative to their variation. The intervals of "
            f"{_and(resting)} rest on that: give the data a column of standard deviations"
        ]

    def _bounds(self) -> list[str]:
        vector, (low, high) = self.fit.vector, self.fit.unknowns.bounds
        return [
            f"{name} ends on a bound of its range, {each['value']:g}: the best fit is beyond"
            for k, (name, each) in enumerate(self.intervals.items())
            if not low[k] < vector[k] < high[k]
        ]


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _neighbourly(x: Tensor, residuals: Tensor) -> tuple[float, int]:
    """The correlation of the residuals over pairs of neighbours, and the number of those."""
    n = len(x)
    if n <= NEIGHBOURS or not residuals.any():
        return 0.0, 1
    nearest = KDTree(x.numpy()).query(x.numpy(), k=1 + NEIGHBOURS)[1]
    pairs = np.sort(np.stack([np.arange(n).repeat(1 + NEIGHBOURS), nearest.ravel()]), 0)
    a, b = np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)
    return float((residuals[a] * residuals[b]).mean() / residuals.square().mean()), len(a)
