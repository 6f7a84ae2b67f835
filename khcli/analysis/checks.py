"""Mistakes that can be named before training. Every tolerance is relative: units do not matter."""

import math
from collections import Counter
from functools import lru_cache

import torch
from sympy import Expr
from torch import Tensor

from khcli import limits
from khcli.analysis.describe import formula as written
from khcli.analysis.posedness.conditions import check_conditions
from khcli.analysis.posedness.family import check_family, telling_members
from khcli.analysis.posedness.inverse import check_inverse
from khcli.analysis.posedness.modes import check_modes
from khcli.analysis.posedness.whole_space import check_diffusion, is_wide
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import (
    CACHE,
    call,
    may_blow_up,
    rebuild,
    subexpressions,
    symbols,
)
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.program import Field, Program
from khcli.problems.terms import Term
from khcli.text import listed, located

SAMPLES, FEWEST_SAMPLES = 2048, 32
COORDINATES = 2**17  # of all samples of one term, at most
WRONG, DOUBTFUL = 1e-3, 1e-6  # how far `exact` may miss a term: an error, and a warning
SERIES = 0.02  # how far a truncated series may miss a term at most points
FULLY_CHECKED = 128  # space variables
ROUNDING = 1e-11  # of the terms of a sum: a smaller sum is noise
POLE = 0.75  # growth like distance^-POLE or faster counts as a pole


def check_problem(problem: Problem) -> list[str]:
    """Raise InputError for a mistake, with its file and key, and give the warnings."""
    if problem.parameters:
        return _check_family(problem)
    source = seeded()
    count = max(FEWEST_SAMPLES, min(SAMPLES, COORDINATES // len(problem.variables)))
    inside = problem.domain.sample(count, source)
    samples = [(term, term.sample(count, source)) for term in problem.terms]
    warnings = list(problem.warnings)
    with located(problem.file):
        if problem.has_exact:
            warnings += _finite_solution(problem, inside, [points for _, points in samples])
        if problem.guess:
            values = Field(list(problem.guess.values()), problem.space)(inside)
            _require_finite(problem, "guess", ~values.isfinite().all(0), inside)
        for term, points in samples:
            if term.kind not in ("data", "interface"):
                warnings += _finite_term(problem, term, points)
        warnings += _check_posedness(problem)
        for term, points in samples:
            known = (
                problem.solutions[f] is not None for f in problem.space.fields_in(term.formula)
            )
            is_open = term not in problem.stated and (
                problem.inferred or problem.eigenvalue or problem.integrals
            )
            if all(known) and term.kind != "data" and not is_open and not problem.is_auto(term):
                warnings += _satisfied(problem, term, points, inside)
    return [f"{problem.file}: {warning}" for warning in dict.fromkeys(warnings)]


def _check_family(problem: Problem) -> list[str]:
    """Mistakes at any of a few members, and the warnings of one that is nowhere special."""
    with located(problem.file):
        warnings = [f"{problem.file}: {text}" for text in check_family(problem)]
    for k, values in enumerate(telling_members(problem)):
        try:
            found = check_problem(problem.member.at(values))
        except InputError as error:
            where = listed([f"{name}={value:.4g}" for name, value in values.items()])
            raise InputError(f"{error} (with {where})") from None
        warnings += found * (k == 0)
    return warnings


def _check_posedness(problem: Problem) -> list[str]:
    """The checks of the conditions work with d × d matrices, and on a box."""
    if problem.is_inverse:
        return check_inverse(problem)
    if problem.eigenvalue:
        return check_modes(problem)
    if problem.limits:
        window = torch.stack([problem.domain.lower, problem.domain.upper])
        return check_conditions(problem.truncated(window))
    count = len(problem.domain.spatial)
    if problem.domain.unbounded or (count > FULLY_CHECKED and is_wide(problem)):
        return check_diffusion(problem)
    return check_conditions(problem)


def _at(problem: Problem, x: Tensor) -> str:
    """A point [d] in words. What is zero but for a search's last steps is shown as zero."""
    x = x * (x.abs() > 1e-8 * (problem.domain.upper - problem.domain.lower))
    pairs = [f"{name}={value + 0:.5g}" for name, value in zip(problem.variables, x, strict=True)]
    return ", ".join(pairs if len(pairs) <= 6 else [*pairs[:5], "..."])


def _require_finite(problem: Problem, key: str, bad: Tensor, points: Points) -> None:
    if bad.any():
        raise InputError(
            f"{key}: is not finite at {_at(problem, points.x[bad][0])}; look for a division by "
            "zero, a root or logarithm of a negative number, or an overflow"
        )


def _finite_solution(problem: Problem, inside: Points, samples: list[Points]) -> list[str]:
    solutions = [solution for solution in problem.solutions if solution is not None]
    exact = Field(solutions, problem.space)
    _require_finite(problem, "exact", ~exact(inside).isfinite().all(0), inside)
    for points in samples:  # NaN may stand for a limit here, as with x*log(x) at 0
        _require_finite(problem, "exact", exact(points).isinf().any(0), points)
    if peak := _singularity(problem, solutions, inside):
        return _unbounded(problem, "exact", *peak)
    return []


def _finite_term(problem: Problem, term: Term, points: Points) -> list[str]:
    _require_finite(problem, term.key, ~term.known(points).isfinite().all(0), points)
    known = term.known.expressions
    source, coefficients = (known[:1], known[1:]) if term.linear else ([], known)
    if peak := _singularity(problem, coefficients, points):
        # On the boundary this is usual, as with u_r/r in polar coordinates.
        x, order = peak
        steps = 1e-4 * torch.diag(problem.domain.upper - problem.domain.lower)
        interior = problem.domain.contains(torch.cat([x + steps, x - steps])).all()
        return _unbounded(problem, term.key, x, order) if interior else []
    if peak := _singularity(problem, source, points):
        # `exact` is known to be finite by now, so its source is no slip of the pen.
        return _unbounded(problem, term.key, peak[0], 0 if problem.is_auto(term) else peak[1])
    return []


def _unbounded(problem: Problem, key: str, x: Tensor, order: float) -> list[str]:
    if order >= POLE:
        raise InputError(f"{key}: is not finite at {_at(problem, x)}, where it has a pole")
    return [f"{key}: grows without bound near {_at(problem, x)}; expect less accuracy"]


@lru_cache(CACHE)
def _magnitude(expression: Expr) -> Expr:
    """The expression if nothing in it cancelled: the scale of its rounding error."""
    if expression.is_Add or expression.is_Mul:
        return rebuild(expression, map(_magnitude, expression.args))
    if expression.is_Pow and expression.exp.is_Number and expression.exp > 0:
        return rebuild(expression, [_magnitude(expression.base), expression.exp])
    return call("abs", expression)


def _singularity(
    problem: Problem, expressions: list[Expr], points: Points
) -> tuple[Tensor, float] | None:
    """Where the expressions grow without bound, and like which power of 1/distance.

    No random point ever hits a pole, so this climbs from the largest value in shrinking steps.
    """
    if not any(map(may_blow_up, subexpressions(*expressions))):
        return None
    if problem.domain.unbounded or len(problem.variables) > limits.NETWORK_DIMENSION:
        return None  # the search stays in a box, and finds nothing in so many directions
    domain, source, n = problem.domain, seeded(), 128
    field = Field([*expressions, *map(_magnitude, expressions)], problem.space)

    def height(candidates: Points) -> Tensor:
        values, magnitudes = field(candidates).abs().chunk(2)
        return torch.where(values > ROUNDING * magnitudes, values, 0).amax(0)

    heights = height(points)
    best, top = points[heights.argmax().expand(n)], float(heights.max())
    reach = (domain.upper - domain.lower) * (1 if best.normal is None else best.normal == 0)
    record = []
    for level in range(3, 37):
        x = best.x + 2.0**-level * reach * (2 * source(n, len(domain.lower)) - 1)
        allowed = ((x >= domain.lower) & (x <= domain.upper)).all(1)
        allowed &= (
            domain.allows(x[:, domain.spatial]) if best.normal is None else domain.contains(x)
        )
        candidates = Points(x, best.normal)
        heights = torch.where(allowed, height(candidates), 0)
        if heights.max() > top:
            best, top = candidates[heights.argmax().expand(n)], float(heights.max())
        record.append(top)
    if record[-1] <= 1.1 * record[-12]:
        return None
    return best.x[0], math.log2(record[-1] / max(record[-28], 1e-300)) / 27


def _is_series(solution: Expr) -> bool:
    """Whether it has a long sum of terms in the same variables, as a Fourier series does."""
    sums = (part.args for part in subexpressions(solution) if part.is_Add)
    return any(max(Counter(map(symbols, terms)).values()) >= 8 for terms in sums)


def _satisfied(problem: Problem, term: Term, points: Points, inside: Points) -> list[str]:
    """Compare the residual of `exact` with the sizes of the derivatives that make it up."""
    space, formula = problem.space, term.formula
    unknowns = space.unknowns(formula)
    derivatives = [space.apply(symbol, problem.solutions) for symbol in unknowns]
    field = Field([*derivatives, *map(_magnitude, derivatives)], space)
    (jet, magnitudes), usual = field(points).chunk(2), field(inside).chunk(2)[0]
    slopes = [derivative(formula, symbol) for symbol in unknowns]
    inputs = (*unknowns, *space.coordinates, *space.normals, space.measured)
    program = Program([formula, _magnitude(formula), *slopes], inputs)
    normal = torch.zeros_like(points.x) if points.normal is None else points.normal
    sign = points.x.new_ones(len(points)) if points.values is None else points.values
    result = program(torch.cat([jet, points.x.T, normal.T, sign[None]]))
    residual, weights = result[0], result[2:].abs()

    # u counts by its variation: 293 K with a rise of 1 K is not right to 1e-3 if it is 0.2 K off.
    is_value = torch.tensor([[not axes] for axes in unknowns.values()])
    offset = usual.nanmean(1, keepdim=True) * is_value
    sizes = (jet - offset).abs() + (usual - offset).abs().nanmean(1, keepdim=True)
    size = (weights * sizes).sum(0)
    noise = ROUNDING * (result[1] + (weights * magnitudes).sum(0))
    if term.paired:
        residual, size, noise = (each.view(-1, 2).sum(1) for each in (residual, size, noise))
    misfit = ((residual.abs() - noise).clamp(min=0) / size).nan_to_num(0)
    if term.kind == "equation" and not residual.isfinite().any():
        raise InputError(f"{term.key}: is not finite when `exact` is put into it")
    worst = int(misfit.argmax())
    if misfit[worst] <= DOUBTFUL:
        return []
    where = _at(problem, points.x[worst * (1 + term.paired)])
    text = f"exact: {_miss(problem, term, float(residual[worst]), where)}"
    is_series = any(_is_series(problem.solutions[f]) for f in space.fields_in(formula))
    if misfit[worst] > WRONG and misfit.median() < SERIES and is_series:
        return [f"{text}; a series cut short may do so near a jump, but it limits the error"]
    if misfit[worst] > WRONG:
        raise InputError(f"{text}; correct one of them, or remove `exact`")
    return [f"{text}; that is only {misfit[worst]:.0e} of its size, but it limits the error"]


def _miss(problem: Problem, term: Term, residual: float, where: str) -> str:
    if term.kind == "periodic":
        (symbol,) = problem.space.unknowns(term.formula)
        differs = f"{written(symbol)} differs by {abs(residual):.3g}"
        return f"is not periodic: {differs} between {where} and the opposite face"
    if term.kind == "interface":
        return f"is not continuous: the {term.name} jumps by {abs(residual):.3g} at {where}"
    what = "the equation" if term.key == "equation" else term.key
    words = term.name.removeprefix(term.key.removeprefix("conditions.")).split()
    parts = {"re": "real part", "im": "imaginary part"}
    if words:
        what += f" ({', '.join(parts.get(word, f'number {word}') for word in words)})"
    return f"does not satisfy {what}: left - right is {residual:.3g} at {where}"
