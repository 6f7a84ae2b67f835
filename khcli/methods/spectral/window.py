"""Solves the problem on the cells of one window of time, and judges the error there.

Let u′ be the best solution with every degree lower by two, and q the ratio of a cell's residual
under u to that under u′. Errors shrink about as residuals do, so the error of u is about
q / (1 − q) times the change u′ − u that the cell's highest coefficients cause, in it and
elsewhere. To that comes the error that the window inherits, carried by the linearised equation,
and the one that both u and u′ may have (see weak_mode.py).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.methods.spectral import newton
from khcli.methods.spectral.cells import direction
from khcli.methods.spectral.collocation import Collocation
from khcli.methods.spectral.frontal import Factor
from khcli.methods.spectral.newton import Guess, Minimum
from khcli.methods.spectral.residuals import Continuity
from khcli.methods.spectral.system import JUDGING, Jacobian, System, responses
from khcli.methods.spectral.weak_mode import Norm, find_weak_mode, hidden_error
from khcli.models.piecewise import Cell, Derivative, Piecewise
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem

SLOWEST = 0.7  # the largest q that is believed
# Of the domain's box. Norms leave out smaller cells: they gather at singular points, where a field
# such as the pressure in the corner of a moving lid has no finite norm.
SPECK = 1e-9


@dataclass(frozen=True)
class Window:
    """A steady problem is one window. Tensors of [K] have an entry for each cell."""

    solution: Piecewise
    error: Piecewise
    residuals: Tensor  # [K], as errors relative to the fields' scales
    ratios: Tensor  # [K], q
    ends: Tensor  # [K, d, 2], the share of its squared residuals near either end of each axis
    volumes: Tensor  # [K], of the domain's part
    means: Tensor  # [F], of the fields
    variances: Tensor  # [F]
    errors: Tensor  # [F], mean squares
    responses: Tensor  # [R, F]: how much a slow wave of size 1 in a field moves each equation
    inherited: float  # the size of the error that came in, as it is here, relative to the scales
    unfinished: float  # the relative size of the step that Newton's method still had to take
    hidden: float = 0.0  # the relative error along the weakest mode, if that is the largest part
    rounding: float = 0.0  # of `hidden`, what rounding causes, and no mesh can lessen
    losses: dict[str, float] = field(default_factory=dict)  # of each term, for the history

    @property
    def cells(self) -> Sequence[Cell]:
        return self.solution.cells


def evaluator(domain: Domain, fields: Piecewise) -> Guess:
    def at(x: Tensor, derivatives: Sequence[Derivative]) -> Tensor:
        return fields.at(x, fields.tree.locate(x, domain.region_of(x)), derivatives)

    return at


def solve_window(
    problem: Problem,
    cells: Sequence[Cell],
    earlier: Window | None,
    rest: Tensor,
    scales: Tensor,
    guess: Guess | None,
    cautious: bool,
    meter: Meter,
) -> Window:
    """`earlier` is the window that hands over to this one. For the rest see `newton.minimise`."""
    domain, collocation = problem.domain, Collocation(problem, cells)
    rows, incoming, time = collocation.rows(), None, problem.time or 0
    if earlier:
        entrance = collocation.entrance(int(direction(problem) < 0), earlier.cells)
        assert isinstance(law := entrance.law, Continuity)
        law.given = evaluator(domain, earlier.solution)(entrance.x, law.derivatives)
        incoming = evaluator(domain, earlier.error)(entrance.x, law.derivatives)
        rows.append(entrance)
    system = System(cells, rows, len(problem.fields), collocation.orders, meter)
    found = newton.minimise(system, rest, scales, guess, cautious)
    jacobian = Jacobian.of(system, found.slopes, found.weights)
    specks = system.cell_volumes < SPECK * (domain.upper - domain.lower).prod()
    shares = system.volumes * (specks.all() | ~specks[system.owners[0][0]])
    shares /= shares.sum()

    carried = torch.zeros_like(found.vector)
    if incoming is not None and found.factor:
        mismatch = [torch.zeros_like(r) for r in found.residuals]
        mismatch[-1] = -(jacobian.slopes[-1] * incoming).sum((1, 2, 3))
        carried, _ = jacobian.minimise(mismatch, found.factor)
    sampling = _sampling_error(jacobian, found)
    norm = Norm(shares / scales[:, None] ** 2, problem.floating)
    norm.weights[drifting := _drifting(problem)] = 0
    weak = found.factor and find_weak_mode(jacobian, found.factor, norm)
    found.factor = None  # so that two never take memory together
    judging = system.weights(found.slopes, scales, JUDGING)
    factors = [(a / b).nan_to_num(0.0) for a, b in zip(judging, found.weights, strict=True)]

    def judged(residuals: list[Tensor]) -> list[Tensor]:
        return [r * factor for r, factor in zip(residuals, factors, strict=True)]

    def losses(residuals: list[Tensor]) -> Tensor:
        return system.cell_losses(judged(residuals))

    lowered = jacobian.factor(lowered=True)
    own, ratios = _own_error(jacobian, lowered, found, losses)
    error, hidden, rounding = own + carried + sampling, 0.0, 0.0
    if weak:
        vector, hidden, rounding = hidden_error(
            jacobian, lowered, found, weak, norm, problem.time is not None, bool(earlier)
        )
        error, hidden = error + vector, hidden * (hidden > norm.of(system.values(own)))
    if drifting:
        found.vector, error = (
            system.without_drift(v, drifting, time) for v in (found.vector, error)
        )
    u, e = system.values(found.vector), system.values(error)
    means, drift = u @ shares, torch.zeros_like(rest)
    drift[problem.floating] = (e @ shares)[problem.floating]
    inherited = (system.values(carried).square() @ shares).sqrt() / scales if earlier else 0 * rest
    slow = (torch.pi / (domain.upper - domain.lower))[None]
    return Window(
        solution=system.piecewise(found.vector, len(domain.regions)),
        error=system.piecewise(error - system.constant(drift), len(domain.regions)),
        residuals=losses(found.residuals).sqrt(),
        ratios=ratios,
        ends=system.end_shares(judged(found.residuals)),
        volumes=system.cell_volumes,
        means=means,
        variances=(u - means[:, None]).square() @ shares,
        errors=(e - drift[:, None]).square() @ shares,
        responses=responses(found.slopes[0], rows[0].law.derivatives, slow) @ shares,
        inherited=float(inherited.max()),
        unfinished=found.unfinished,
        hidden=hidden,
        rounding=hidden * rounding,
        losses={
            term.name: float(r @ r)
            for each, residuals in zip(rows, judged(found.residuals), strict=True)
            for term, r in zip(each.law.terms, residuals, strict=False)
        },
    )


def _drifting(problem: Problem) -> list[int]:
    """The fields that are fixed only up to a function of time, as a flow's pressure may be."""
    if not direction(problem):
        return []
    return [f for f in problem.floating if not problem.orders[f][problem.time or 0]]


def _sampling_error(jacobian: Jacobian, found: Minimum) -> Tensor:
    """What other points might have changed, where the data jump between the points.

    A quadrature errs there as random samples do. So does the sum with random signs.
    """
    system = jacobian.system
    rough = [
        torch.tensor([site.rough and bool(rows.law.terms) for site in rows.sites])
        for rows in system.rows
    ]
    if not found.factor or not torch.cat(rough).any():
        return torch.zeros_like(found.vector)
    source = seeded()
    noise = [
        r * sites.repeat_interleave(torch.tensor(counts)) * (source(*r.shape) - 0.5).sign()
        for r, sites, counts in zip(found.residuals, rough, system.counts, strict=True)
    ]
    return jacobian.minimise(noise, found.factor)[0]


def _own_error(
    jacobian: Jacobian, factor: Factor, found: Minimum, losses: Callable[[list[Tensor]], Tensor]
) -> tuple[Tensor, Tensor]:
    """The vector of the error that arises in this window, and q for each cell. `factor` is that
    of the lower degrees."""
    system = jacobian.system
    highest = system.highest(found.vector)
    _, left = jacobian.minimise(jacobian.times(torch.cat(highest)), factor)
    fine, added = losses(found.residuals), losses(left)
    ratios = (fine / (fine + added)).nan_to_num(0.0).sqrt()
    q = ratios.clamp(max=SLOWEST)
    cause = torch.cat([part * share for part, share in zip(highest, q / (1 - q), strict=True)])
    return -cause - jacobian.minimise(jacobian.times(cause), factor)[0], ratios
