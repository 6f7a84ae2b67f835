"""A problem with a limit at an infinite end. The range is cut off, and the limit is made to hold
at the cut. Each round moves the cut further out, until the solution in the window has settled.

Cells grow with their distance, so a cut that is a million windows away costs a dozen of them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from khcli.engine.estimate import LARGEST, Estimate
from khcli.engine.plan import SurveyedPlan, first_sizes
from khcli.engine.solver import Solver, State
from khcli.engine.stopping import Ending, Stop, Stopped
from khcli.engine.tail import SLOWEST
from khcli.engine.trail import Candidate, Patience
from khcli.jets import Needs
from khcli.methods.spectral import stored
from khcli.methods.spectral.cells import Mesh, cut, direction, in_domain, windows_of
from khcli.methods.spectral.comparison import as_guess
from khcli.methods.spectral.loop import Loop
from khcli.methods.spectral.mesh import first_mesh
from khcli.methods.spectral.model import as_model, unit
from khcli.methods.spectral.newton import Guess
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Derivative
from khcli.models.solution import Solution
from khcli.problems.domains.boundary import face_names
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem

REACHES = (0, 1, 7, 63, 1e3, 3e4, 1e6, 3e7, 1e9)  # of the cut beyond the window, in its widths
FEWEST = 4  # of those are tried, so that what lies some way off is not missed
GROWTH = 3.0  # of a cell over the one before it
SHARE = 0.3  # of the aim, that is left to the mesh
COMPARED = 2**12  # points in the window


class FarSolver(Solver[SurveyedPlan]):
    """State: the `last` solution and its `twin`, the number of `cuts` so far, and the `change`
    that it made; `judged` has its errors, and `kept` those of the best."""

    optimizer = "least_squares"

    @property
    def patience(self) -> Patience:
        return Patience(3, 0.7, words="the solution does not settle as the far end moves out")

    def blank(self) -> Solution:
        domain = self.problem.domain
        return as_model(domain, stored.zero(domain, len(self.problem.fields)))

    def describe_plan(self) -> str:
        return "least squares on a mesh that refines itself, out to a far end that recedes"

    def step(self) -> Candidate:
        state, domain = self.working_state, self.problem.domain
        cuts, earlier = state.get("cuts", 0), state and Solution.from_stored(state["last"])
        x = domain.sample(COMPARED, sobol(generator(SURVEY, 4))).x
        model, twin, errors = self._solve(cuts, earlier or None, x)
        u = model.jet(x, Needs())
        variations, norms = _sizes(self.problem, u)
        change = _rms(u - earlier.jet(x, Needs())) if earlier else LARGEST * variations
        # The changes to come are taken to fall as the last one did.
        ratio = (change / state.get("change", math.inf)).nan_to_num(0.0).clamp(max=SLOWEST)
        errors = errors + change * torch.where(change > errors, ratio / (1 - ratio), 1).clamp(min=1)
        error = float((errors / variations).max())
        judged: State = {
            "fields": (errors / norms).clamp(max=LARGEST).tolist(),
            "of_variation": error,
        }
        judged["twin"] = state.get("twin")
        done = {
            "twin": twin.stored(),
            "cuts": cuts + 1,
            "last": model.stored(),
            "change": change,
            "judged": judged,
        }
        self.working_state, self._model = {**state, **done}, model
        self.log(model, {"loss": error**2}, max(judged["fields"]))
        ends = self._ends(cuts)[domain.ends.isinf()].tolist()
        is_last = cuts + 1 == len(REACHES)
        return Candidate(
            error if cuts + 1 >= FEWEST else max(error, 2 * self.aim),
            max(judged["fields"]),
            model.network.blueprint.size,
            f"{model.network.describe()}, out to {', '.join(f'{end:.3g}' for end in ends)}",
            afresh=cuts < FEWEST,
            ending=Ending(Stop.STALLED, self.patience.words) if is_last else None,
        )

    def keep(self) -> Solution:
        self.working_state = {**self.working_state, "kept": self.working_state["judged"]}
        return self._model

    def estimate(self) -> Estimate | str:
        if not (kept := self.working_state.get("kept")):
            return "no mesh has been solved"
        method = "moving the far end, and solving again at lower degrees"
        fields, of_variation = kept["fields"], min(kept["of_variation"], LARGEST)
        return Estimate(max(fields), of_variation, fields, method)

    def twin(self) -> Solution | None:
        """That of the cut before, which holds as far as the solution counts as seen."""
        twin = self.working_state.get("kept", {}).get("twin")
        return Solution.from_stored(twin) if twin else None

    def _ends(self, cuts: int) -> Tensor:
        """[2, d]."""
        domain = self.problem.domain
        beyond = REACHES[max(cuts, 0)] * (domain.upper - domain.lower)
        ends = torch.stack([domain.lower - beyond, domain.upper + beyond])
        return domain.ends.where(domain.ends.isfinite(), ends)

    def _solve(
        self, cuts: int, earlier: Solution | None, x: Tensor
    ) -> tuple[Solution, Solution, Tensor]:
        """Also with the mesh's error added; and that error's root mean squares [F] at x."""
        finite = self.problem.truncated(self._ends(cuts))
        rest, scales = first_sizes(self.plan.survey, len(finite.fields))
        loop = Loop(finite, rest, scales, self.meter, first=self._mesh(finite, rest))
        if earlier and not direction(finite):
            loop.start = self._continued(earlier, self._ends(cuts - 1))
        aim, values = SHARE * max(self.aim, 1e-13), [(0,) * x.shape[1]]
        errors, accuracy = None, aim
        while True:
            try:
                found = loop.advance(accuracy)
            except Stopped as stopped:
                if errors is None or stopped.ending.stop is not Stop.STALLED:
                    raise
                break
            if (best := loop.best) and loop.errors is not None:
                pair = best.solution, stored.with_error(best, loop.errors)
                u, twin = (evaluator(finite.domain, each)(x, values)[:, 0] for each in pair)
                errors = _rms(twin - u)
                excess = float((errors / _sizes(finite, u)[0]).max()) / aim
                if excess <= 1 or not self.plan.accuracy:
                    break
                accuracy = loop.estimate / excess
            if loop.why_stop(found, 0.0):
                break
        if not loop.best or errors is None:
            raise FloatingPointError(
                "the problem has no finite solution on a range that is cut off"
            )
        seen = unit(finite.domain, self._ends(cuts - 1), slice(None)).tolist()
        return as_model(finite.domain, pair[0], seen=seen), as_model(finite.domain, pair[1]), errors

    def _mesh(self, finite: Problem, rest: Tensor) -> Mesh:
        domain, cells = self.problem.domain, [c for each in first_mesh(finite, rest) for c in each]
        for side, axis in domain.ends.isinf().nonzero().tolist():
            edge = float((domain.lower, domain.upper)[side][axis])
            step = (2 * side - 1) * float((domain.upper - domain.lower)[axis]) / 2
            reach = abs(float(finite.domain.ends[side, axis]) - edge) / abs(step)
            count = round(math.log(1 + reach, GROWTH))
            levels = sorted(edge + step * ((1 + reach) ** (k / count) - 1) for k in range(count))
            cells = [part for cell in cells for part in cut(cell, axis, *levels)]
        return windows_of(finite, in_domain(finite.domain, cells))

    def _continued(self, earlier: Solution, ends: Tensor) -> Guess:
        """Beyond its own ends a field stays level, or keeps its slope if a limit gives it one."""
        problem, inner = self.problem, as_guess(earlier)
        sloping = torch.zeros(len(problem.fields), 2, len(problem.variables), dtype=torch.bool)
        for face, residuals in problem.limits.items():
            axis, side = face_names(problem.variables)[face]
            sloping[:, side, axis] = torch.tensor(problem.space.orders(*residuals))[:, axis] > 0

        def guess(x: Tensor, derivatives: Sequence[Derivative]) -> Tensor:
            near = x.clamp(*ends)
            found, beyond = inner(near, derivatives), x - near
            for axis in beyond.any(0).nonzero()[:, 0].tolist():
                along = tuple(int(i == axis) for i in range(x.shape[1]))
                slope = inner(near, [along])[:, 0] * sloping[:, (beyond[:, axis] > 0).long(), axis]
                for k, each in enumerate(derivatives):
                    if not any(each):
                        found[:, k] += slope * beyond[:, axis]
                    elif each[axis]:
                        found[:, k] = found[:, k].where(
                            beyond[:, axis] == 0, slope * (each == along)
                        )
            return found

        return guess


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(1).sqrt()


def _sizes(problem: Problem, u: Tensor) -> tuple[Tensor, Tensor]:
    """[F] each, of values [F, N]: the variation, unless that is next to nothing, and the norm."""
    sizes = torch.stack([u.var(1), u.square().mean(1)])
    if problem.complex:
        sizes = sizes.view(2, -1, 2).sum(2).repeat_interleave(2, 1)
    variations, norms = sizes.sqrt().clamp(min=1e-8 * float(sizes.max()) ** 0.5 + 1e-300)
    return variations.maximum(1e-5 * norms), norms
