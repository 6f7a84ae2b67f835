"""The spectral method as inverse problems and families use it."""

import math
from typing import Any

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.engine.stopping import Stop, Stopped
from khcli.methods.spectral import newton
from khcli.methods.spectral.cells import Mesh, direction
from khcli.methods.spectral.loop import Loop
from khcli.methods.spectral.repeated import anchored
from khcli.methods.spectral.repeated.fields import MeshFields, on_mesh
from khcli.methods.spectral.repeated.fixed_mesh import FixedWindow, fixed_windows, solve_on
from khcli.methods.spectral.repeated.responses import Responses
from khcli.methods.spectral.repeated.series import joined, unpacked, unstacked
from khcli.methods.spectral.stored import centred, zero
from khcli.models.piecewise import Piecewise
from khcli.problems.problem import Problem
from khcli.problems.terms import Term
from khcli.studies.forward import Anchors, Fields, Forward, Sizes, Slopes, Solved

UNSETTLED = 1e-4  # a step of Newton's method that is still to take
RESCUE_SHARE, RESCUE_SECONDS = 1 / 30, 4.0  # of the budget, or at least, for a better guess


class SpectralForward(Forward):
    _kept: tuple[Mesh, list[FixedWindow]] | None = None  # of the last `solve_like`

    def zero(self, fields: int) -> MeshFields:
        series = zero(self.problem.domain, fields)
        return self._fields([list(series.cells)], series)

    def restore(self, stored: Any) -> MeshFields:
        return MeshFields(self.problem.domain, list(map(unpacked, stored["mesh"])), stored["rows"])

    def solve(
        self,
        problem: Problem,
        sizes: Sizes,
        accuracy: float,
        seconds: float = math.inf,
        like: Fields | None = None,
        guess: Fields | None = None,
        close: bool = False,
    ) -> Solved | None:
        meter = self.meter
        share = Meter(min(seconds, meter.limit + meter.overdraft - meter.spent), poll=meter.poll)
        start = on_mesh(guess).as_guess if guess and (close or not direction(problem)) else None
        loop = Loop(problem, *sizes, share, start=start, first=on_mesh(like).mesh if like else None)
        try:
            while not loop.why_stop(loop.advance(accuracy), accuracy):
                pass
        except FloatingPointError:
            pass
        except Stopped as stopped:
            meter.poll()  # the time may be up
            if not loop.last and stopped.ending.stop is Stop.BUDGET:
                share.spent = share.limit  # a round that is broken off gives its work back
                if share.limit < seconds:
                    raise
        finally:
            meter.spent += share.spent
        if not (best := loop.best) or loop.errors is None or not math.isfinite(loop.estimate):
            return None
        fields = self._fields(best.mesh, centred(best.solution, problem.floating, best.means))
        return Solved(fields, best.means, best.scales, loop.errors, share.spent)

    def solve_like(self, problem: Problem, sizes: Sizes, similar: Fields) -> MeshFields | None:
        mesh = on_mesh(similar).mesh
        windows = self._windows_of(mesh)
        try:
            series, unfinished = solve_on(windows, problem, *sizes, on_mesh(similar).as_guess)
        except FloatingPointError:
            unfinished = math.inf
        if not unfinished < UNSETTLED:  # a solve that may shorten its windows gives a better guess
            seconds = max(RESCUE_SHARE * self.meter.limit, RESCUE_SECONDS)
            if not (better := self.solve(problem, sizes, UNSETTLED, seconds)):
                return None
            series, unfinished = solve_on(windows, problem, *sizes, on_mesh(better.fields).as_guess)
        return self._fields(mesh, series) if unfinished < 100 * UNSETTLED else None

    def sensitivities(
        self, problem: Problem, solved: Solved, slopes: Slopes, anchors: Anchors | None
    ) -> MeshFields:
        """All K share each window's factor, and a window hands them over as it does the fields."""
        fields, parts = on_mesh(solved.fields), list[Piecewise]()
        windows = fixed_windows(problem, fields.mesh, self.meter)
        if anchors:
            windows = iter([anchored.anchored_window(problem, fields.mesh[0], anchors, self.meter)])
        for window, solution in zip(windows, fields.windows, strict=True):
            jets = window.jets(solution)
            own = [rows.law(jet)[1] for rows, jet in zip(window.system.rows, jets, strict=True)]
            sources = _sources(window, jets, own, slopes)
            count = len(sources[0])
            if window.has_entrance:
                given = window.handed_over(problem, parts[-1]).unflatten(0, (count, -1))
                sources[-1] = -(own[-1][:, 0] * given[:, None]).sum((2, 3))
            floating = anchors.floating if anchors else problem.floating
            parts.append(self._response(window, own, sources, solved.scales, floating))
        return MeshFields(fields.domain, fields.mesh, unstacked(joined(parts), count))

    def solve_anchored(
        self,
        problem: Problem,
        sizes: Sizes,
        anchors: Anchors,
        last: Solved | None,
        tolerance: float | None = None,
    ) -> Solved | None:
        (offsets, scales), earlier = sizes, on_mesh(last.fields) if last else None
        cells = earlier.mesh[0] if earlier else anchored.first_cells(problem, offsets)
        if tolerance is not None:
            assert earlier and last and last.doubts is not None
            cells = anchored.finer_cells(problem, earlier.series, scales, last.doubts, tolerance)
        if not cells:
            return None
        system = anchored.anchored_window(problem, cells, anchors, self.meter).system
        guess = earlier.as_guess if earlier else None
        try:
            found = newton.minimise(system, offsets, scales, guess, cautious=False)
        except FloatingPointError:
            return None
        means = system.values(found.vector) @ (system.volumes / system.volumes.sum())
        series = system.piecewise(found.vector, len(problem.domain.regions))
        series = centred(series, anchors.floating, means)
        unmet = [
            r * (not isinstance(rows.law, anchored.Anchored))
            for r, rows in zip(found.residuals, system.rows, strict=True)
        ]
        doubts = system.cell_losses(unmet).sqrt().minimum(anchored.tails(series, scales).amax(1))
        errors = scales * (doubts.square() @ system.cell_volumes / system.cell_volumes.sum()).sqrt()
        return Solved(self._fields([cells], series), offsets, scales, errors, doubts=doubts)

    def echoes(
        self, problem: Problem, solved: Solved, anchors: Anchors, noise: Tensor
    ) -> MeshFields:
        fields = on_mesh(solved.fields)
        window = anchored.anchored_window(problem, fields.mesh[0], anchors, self.meter)
        pairs = list(zip(window.system.rows, window.jets(fields.series), strict=True))
        own = [rows.law(jet)[1] for rows, jet in pairs]
        sources = [
            -noise[:, None, rows.law.entries]
            if isinstance(rows.law, anchored.Anchored)
            else jet.new_zeros(len(noise), len(slope), jet.shape[-1])
            for (rows, jet), slope in zip(pairs, own, strict=True)
        ]
        series = self._response(window, own, sources, solved.scales, anchors.floating)
        return MeshFields(fields.domain, fields.mesh, unstacked(series, len(noise)))

    def _response(
        self,
        window: FixedWindow,
        slopes: list[Tensor],
        sources: list[Tensor],
        scales: Tensor,
        floating: list[int],
    ) -> Piecewise:
        """The K·F fields that cancel the sources best, where the rows have these slopes."""
        responses = Responses(window.system, slopes, window.system.weights(slopes, scales))
        block = responses.centred(responses.solve(sources), floating)
        return responses.piecewise(block, len(self.problem.domain.regions))

    def _fields(self, mesh: Mesh, series: Piecewise) -> MeshFields:
        return MeshFields(self.problem.domain, mesh, series.coefficients[None])

    def _windows_of(self, mesh: Mesh) -> list[FixedWindow]:
        if not self._kept or self._kept[0] != mesh:
            spent = self.meter.spent  # a resumed run builds them again, and must not pay twice
            self._kept = mesh, list(fixed_windows(self.problem, mesh, self.meter))
            self.meter.spent = spent
        return self._kept[1]


def _sources(
    window: FixedWindow, jets: list[Tensor], own: list[Tensor], slopes: Slopes
) -> list[Tensor]:
    """For each set of rows: r_θ, [K, R, N]. The first set is that of the equations."""
    sources: list[Tensor] = []
    for k, (rows, jet) in enumerate(zip(window.system.rows, jets, strict=True)):

        def at_solution(term: Term, k: int = k, jet: Tensor = jet) -> Tensor:
            return window.law(k, [term])(jet)[0][0].nan_to_num(0.0, 0.0, 0.0)

        found = [slopes(term, window.sides[k][0].x, at_solution) for term in rows.law.terms]
        count = len(found[0] if found else sources[0])
        found += [jet.new_zeros(count, jet.shape[-1])] * (len(own[k]) - len(found))
        sources.append(torch.stack(found, 1))
    return sources
