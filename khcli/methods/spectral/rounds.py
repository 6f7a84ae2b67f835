"""One round: the whole problem on one mesh, window after window, and its estimated error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from khcli.analysis.features import find_features
from khcli.engine.meter import Meter
from khcli.jets import Points
from khcli.methods.spectral.cells import Mesh, cut, direction, windows_of
from khcli.methods.spectral.cores import Core, core_error, find_cores
from khcli.methods.spectral.guesses import stated_guess
from khcli.methods.spectral.integrals import solve_with_integrals
from khcli.methods.spectral.narrow_cells import unseen
from khcli.methods.spectral.newton import Guess, TooNonlinear
from khcli.methods.spectral.residuals import Terms, derivatives_in
from khcli.methods.spectral.system import SOLVING, WEAKEST, responses, wavenumbers
from khcli.methods.spectral.window import Window, evaluator, solve_window
from khcli.models.piecewise import Cell, Derivative, Piecewise
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem

TRUSTED = 0.05  # the error below which a round's solution is the next one's guess in every window
SHORTEST = 1e-7  # of all the time: no window is halved below it
HALVING_SHARE = 0.3  # of the work that is left, after which a round halves no more windows
FAR_OFF = 10.0  # times, for a field's scale
ON_FEATURE = 256  # points, on a narrow feature that the cells' own may miss
MISSED_WEIGHT = 2.0  # such a residual is a source, and moves u by more than its own size
RESIDUAL_WEIGHT = 0.1  # of the residual, that the error is taken to be at the least
STUBBORN = 0.98  # the ratio of a cell's residuals at two degrees, above which they do not help
SIGNIFICANT = 1e-3  # of the size at which a field would matter in its equations: its least scale


@dataclass(frozen=True)
class Round:
    """scales_used: [F], that weighted its rows; missed: for each window [K], see `_missed`."""

    problem: Problem
    windows: list[Window]
    scales_used: Tensor
    missed: list[Tensor]

    @property
    def mesh(self) -> Mesh:
        return [list(window.cells) for window in self.windows]

    @cached_property
    def solution(self) -> Piecewise:
        return _joined([window.solution for window in self.windows])

    @cached_property
    def error(self) -> Piecewise:
        return _joined([window.error for window in self.windows])

    @cached_property
    def means(self) -> Tensor:
        return self._mean([window.means for window in self.windows])

    @cached_property
    def scales(self) -> Tensor:
        """[F]: each field's variation; more if that is rounding, or nothing to its equations."""
        spreads = [w.variances + (w.means - self.means).square() for w in self.windows]
        sizes = self.by_unknown(self._mean(spreads)).sqrt().maximum(1e-5 * self.means.abs())
        gains = self._mean([window.responses for window in self.windows])
        others = gains @ sizes
        matters = ((others[:, None] - gains * sizes) / gains).nan_to_num(torch.inf, torch.inf)
        least = torch.where(matters > 0, matters, torch.inf).amin(0).nan_to_num(0.0, 0.0)
        sizes = sizes.maximum(SIGNIFICANT * least if len(sizes) > 1 else 0 * sizes)
        return torch.where(sizes > 0, sizes, self.scales_used)

    @cached_property
    def norms(self) -> Tensor:
        """[F]: the root mean square of each field. One that floats gets a mean of zero."""
        squares = self.means.square()
        squares[self.problem.floating] = 0
        return (self.scales.square() + self.by_unknown(squares)).sqrt()

    @cached_property
    def errors(self) -> Tensor:
        """[F]: the root mean square error of each field, by its windows and by its residuals."""
        doubts = [
            ((RESIDUAL_WEIGHT * w.residuals) ** 2 + (MISSED_WEIGHT * missed) ** 2)
            @ (w.volumes / w.volumes.sum())
            + w.unfinished**2
            for w, missed in zip(self.windows, self.missed, strict=True)
        ]
        squares = self.by_unknown(self._mean([window.errors for window in self.windows]))
        doubt = self._mean(doubts) + self._stubborn**2
        squares = squares + self.by_unknown(sum((e**2 for _, e in self.cores), 0 * squares))
        return (squares + doubt * self.scales_used.maximum(self.scales) ** 2).sqrt()

    @property
    def residual(self) -> float:
        """Its root mean square, as an error in the units of the largest field."""
        squares = [w.residuals.square() @ w.volumes / w.volumes.sum() for w in self.windows]
        return float(self._mean(squares).sqrt() * self.scales_used.max())

    @cached_property
    def hidden(self) -> tuple[float, float]:
        """The shares of the error that lie in weak modes, and that rounding causes there."""
        parts = self.scales.new_tensor([(w.hidden, w.rounding) for w in self.windows])
        whole = (self.errors / self.scales_used).norm() + 1e-300
        in_modes, by_rounding = (self._mean([*parts.square()]).sqrt() / whole).tolist()
        return in_modes, by_rounding

    @cached_property
    def cores(self) -> list[tuple[Core, Tensor]]:
        """For each junction of materials: its largest core, and the error [F] of its cores."""
        problem, found = self.problem, []
        for own in zip(*(find_cores(problem, w.cells) for w in self.windows), strict=True):
            pairs = zip(own, self.windows, strict=True)
            squares = [core_error(problem, core, w.solution) ** 2 for core, w in pairs]
            found.append((max(own, key=lambda core: core.size), self._mean(squares).sqrt()))
        return found

    @property
    def _stubborn(self) -> Tensor:
        """The residual that higher degrees do not lessen, added up along a line across the domain.

        It marks a mesh that cannot carry the solution somewhere else, so that least squares lets
        it fade, as a wave does before cells that are too coarse for it.
        """
        residuals, ratios, volumes = (
            torch.cat([getattr(window, name) for window in self.windows])
            for name in ("residuals", "ratios", "volumes")
        )
        d = len(self.problem.variables)
        shares = ((ratios - STUBBORN) / (1 - STUBBORN)).clamp(min=0)
        return (shares * residuals) @ (volumes / volumes.sum()) ** (1 - 1 / d)

    def _mean(self, values: list[Tensor]) -> Tensor:
        volumes = torch.stack([window.volumes.sum() for window in self.windows])
        return torch.tensordot(volumes / volumes.sum(), torch.stack(values), 1)

    def by_unknown(self, squares: Tensor) -> Tensor:
        """[F] -> [F], in which the two parts of a complex field each have their sum."""
        return squares.view(-1, 2).sum(1).repeat_interleave(2) if self.problem.complex else squares


def solve_round(
    problem: Problem,
    mesh: Mesh,
    last: Round | None,
    rest: Tensor,
    scales: Tensor,
    start: Guess | None,
    meter: Meter,
) -> Round:
    """The fields are about rest ± scales. `start` is a guess for all of them, if there is one."""
    time, done, waiting = problem.time or 0, list[Window](), mesh[::-1]
    marching = bool(direction(problem))
    if last and (not marching or (last.errors / last.scales).max() < TRUSTED):
        start = evaluator(problem.domain, last.solution)
    start = start or stated_guess(problem, rest)
    if not (last or start or marching) and _is_degenerate(problem, rest):
        start = _bowl(problem, rest, scales)
    if last and torch.equal(scales, last.scales_used):  # the first windows may stand as they are
        for window in last.windows:
            if not waiting or waiting[-1] != list(window.cells):
                break
            done.append(window)
            waiting.pop()
    halving_ends = meter.spent + HALVING_SHARE * (meter.limit - meter.spent)
    span = float(problem.domain.upper[time] - problem.domain.lower[time])
    while waiting:
        cells, earlier = waiting.pop(), done[-1] if done else None
        guess = start or (_held_still(problem, earlier) if earlier else None)
        half = cells[0].half[time]
        cautious = marching and half > SHORTEST * span and meter.spent < halving_ends
        solve = solve_window
        if problem.integrals:
            solve = partial(solve_with_integrals, [window.solution for window in done])
        try:
            done.append(solve(problem, cells, earlier, rest, scales, guess, cautious, meter))
        except TooNonlinear:
            middle = cells[0].lower[time] + half
            halves = [part for cell in cells for part in cut(cell, time, middle)]
            waiting += windows_of(problem, halves)[::-1]
    return _rescaled(Round(problem, done, scales, _missed(problem, done, scales, meter)))


def _rescaled(solved: Round) -> Round:
    """If all scales were far off, as when the survey missed a pulse: as if they had been better.

    A factor that all fields share changes no solution, only the units of its residuals.
    """
    least, most = map(float, (solved.scales / solved.scales_used).aminmax())
    factor = least if least > FAR_OFF else most if most < 1 / FAR_OFF else 1
    if factor == 1:
        return solved
    windows = [
        replace(w, residuals=w.residuals / factor, inherited=w.inherited / factor)
        for w in solved.windows
    ]
    missed = [each / factor for each in solved.missed]
    return Round(solved.problem, windows, solved.scales_used * factor, missed)


def _joined(parts: list[Piecewise]) -> Piecewise:
    cells = [cell for part in parts for cell in part.cells]
    return Piecewise(cells, torch.cat([part.coefficients for part in parts]), parts[0].regions)


def _is_degenerate(problem: Problem, rest: Tensor) -> bool:
    """Whether, at these constants, an equation does not respond to any derivative that it has."""
    x = problem.domain.sample(64, sobol(generator(SURVEY, 3))).x
    for term in problem.equations:
        slopes = term.at_constant(Points(x), rest.tolist())[1].unflatten(0, (len(rest), -1))
        if term.needs.order and not slopes[:, 1:].nan_to_num(0.0, 0.0, 0.0).any():
            return True
    return False


def _bowl(problem: Problem, rest: Tensor, scales: Tensor) -> Guess:
    """A paraboloid of the fields' size, whose slopes and curvatures are not zero."""
    domain, d = problem.domain, len(problem.variables)
    series = torch.zeros(len(rest), 3**d, dtype=torch.float64)
    series[:, 0] = rest
    series[:, [2 * 3**axis for axis in range(d)]] = scales[:, None] / d  # T_2 along each axis
    cell = Cell(tuple(domain.lower.tolist()), tuple(domain.upper.tolist()), (2,) * d)
    return evaluator(domain, Piecewise([cell], series.flatten(), len(domain.regions)))


def _held_still(problem: Problem, earlier: Window) -> Guess:
    """The fields as the earlier window leaves them, for all later times."""
    time, cell = problem.time or 0, earlier.cells[0]

    def guess(x: Tensor, derivatives: Sequence[Derivative]) -> Tensor:
        x = x.clone()
        x[:, time].clamp_(cell.lower[time], cell.upper[time])
        steady = torch.tensor([[not derivative[time]] for derivative in derivatives])
        return steady * evaluator(problem.domain, earlier.solution)(x, derivatives)

    return guess


def _missed(problem: Problem, windows: list[Window], scales: Tensor, meter: Meter) -> list[Tensor]:
    """For each cell: the residual on narrow features that it is too long for, if above its own.

    There are none, unless cells that are small enough would not fit in the memory.
    """
    fields, d = _joined([window.solution for window in windows]), len(problem.variables)
    k, volumes = wavenumbers(fields.cells, SOLVING), torch.cat([w.volumes for w in windows])
    squares = torch.zeros_like(volumes)
    for feature, blind in unseen(fields.cells, find_features(problem).narrow):
        points = feature.sample(ON_FEATURE, sobol(generator(SURVEY, 3)))
        owner = fields.tree.locate(points.x, problem.domain.region_of(points.x))
        derivatives = derivatives_in([feature.term], d)
        r, slopes = Terms([feature.term], derivatives, [points])(
            fields.at(points.x, owner, derivatives)[None]
        )
        gains = (scales @ responses(slopes, derivatives, k[owner]))[0]
        r = (r[0] / gains.maximum(WEAKEST * gains.mean())).nan_to_num(0.0, 1.0, -1.0)
        shares = (feature.share * volumes.sum() / volumes[owner] / len(r)).clamp(max=1)
        squares.index_add_(0, owner, blind[owner] * shares * r * r)
        meter.spend(moved=30 * len(r), calls=100 + 20 * d * len(owner.unique()))
    fresh = squares.sqrt().split([len(window.cells) for window in windows])
    return [r * (r > window.residuals) for r, window in zip(fresh, windows, strict=True)]
