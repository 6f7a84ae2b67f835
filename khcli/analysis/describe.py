"""A problem in words, as it was understood: definitions expanded and constants worked out."""

import math
from collections.abc import Iterator, Sequence

from sympy import Expr
from torch import Tensor

from khcli.analysis.posedness.inverse import is_determined
from khcli.problems.domains.shapes import Ball, Box, Solid
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ONE, Numeric, factors, head, scaled, substitute
from khcli.text import counted

LENGTH = 160  # characters of a formula
_RELATIONS = {"less": "<", "less_equal": "<=", "equal": "=="}


def describe(problem: Problem) -> list[tuple[str, str]]:
    """Rows of (label, text)."""
    whole, problem = problem, problem.member
    domain = problem.domain
    rows = [("problem", problem.name), ("variables", _spans(problem.variables, domain.ends))]
    if domain.focus is not None:
        names = [problem.variables[axis] for axis in domain.spatial]
        rows.append(("focus", _spans(names, domain.focus[:, domain.spatial])))
    if problem.time is not None and problem.variables[problem.time] != "t":
        rows.append(("time", problem.variables[problem.time]))
    if problem.fields != ("u",):
        real = f", complex, as {_few(problem.fields)}" * problem.complex
        rows.append(("unknowns", _few(problem.unknowns) + real))
    rows += sought_rows(whole)
    if domain.shape is not None:
        rows.append(("shape", _solid(domain.shape)))
    rows += [("hole", f"{name}: {_solid(hole)}") for name, hole in domain.holes.items()]
    rows += [("region", f"{name}: {_solid(solid)}") for name, solid in domain.regions.items()]
    for term in problem.terms:
        if term.name in problem.sides:
            left, right = problem.sides[term.name]
            derived = right is None
            right = problem.scope.functionals.apply(left, problem.solutions) if derived else right
            text = f"{formula(left)} = {formula(right)}{'  (auto)' * derived}"
            parts = [part for part, terms in problem.conditions.items() if term in terms]
            kind = "equation" if term.kind == "equation" else "condition"
            text = f"{_few(parts)}: {text}" if parts else text
            rows.append((kind, text + ("" if term.linear else "  (nonlinear)")))
    for face, residuals in problem.limits.items():
        rows += [("limit", f"{face}: {formula(each)} tends to 0") for each in residuals]
    rows += [("guess", f"{name} = {formula(each)}") for name, each in problem.guess.items()]
    space = problem.space
    for name, each in problem.scope.functionals.meaning.items():
        if any(each in problem.scope.functionals.within(used) for used in problem.integrals):
            where = [f"{x}={formula(to)}" for x, to in each.point] or [
                *map(formula, (each.variable, *each.ends))
            ]
            rows.append(
                ("where", f"{name} = {each.kind}({', '.join([formula(each.body), *where])})")
            )
    if periodic := [term for term in problem.terms if term.kind == "periodic"]:
        matched = {formula(s): None for term in periodic for s in space.unknowns(term.formula)}
        variables = [problem.variables[axis] for axis in problem.periodic]
        rows.append(("periodic", f"in {_few(variables)}, matching {_few(list(matched))}"))
    for name, terms in problem.interfaces.items():
        for term in terms:
            continuous = formula(substitute(term.formula, {space.measured: ONE}))
            rows.append(("interface", f"{name}: {continuous} is continuous"))
    if problem.data is not None:
        held = len(problem.held_out or ())
        rows.append(
            (
                "data",
                f"{counted(len(problem.data) - held, 'point')} to fit"
                + f", {held:,} held out" * (not problem.is_inverse),
            )
        )
    for name, solution in zip(problem.fields, problem.solutions, strict=True):
        if solution is not None:
            rows.append(("exact", f"{name} = " * (len(problem.fields) > 1) + formula(solution)))
    if whole.reference is not None:
        rows.append(("reference", counted(len(whole.reference), "point")))
    rows += [("quantity", f"{k} = {whole.spec['quantities'][k]}") for k in whole.quantities]
    rows += problem.readings
    if problem.settings:
        rows.append(("settings", ", ".join(f"{k}={v}" for k, v in problem.settings.items())))
    return rows


def sought_rows(problem: Problem) -> list[tuple[str, str]]:
    rows = []
    if count := len(problem.parameters):
        rows.append(("parameters", _spans(problem.parameters, problem.domain.ends[:, -count:])))
    for each in problem.inferred:
        bounds = f", within [{each.low:g}, {each.high:g}]" * (
            each.low > -math.inf or each.high < math.inf
        )
        rows.append(("infer", f"{each.name}, starting from {each.start:g}{bounds}"))
    for field in problem.coefficients:
        along = ", ".join(problem.variables[axis] for axis in field.axes)
        rows.append(
            ("infer", f"the smooth field {field.name}({along}), starting from {field.start:g}")
        )
    if problem.is_inverse and not is_determined(problem):
        rows.append(
            ("note", "the conditions leave the solution open, so the data stand in for them")
        )
    if problem.eigenvalue:
        rows.append(
            (
                "eigenvalue",
                f"{problem.eigenvalue}; {counted(problem.modes, 'mode')} from the lowest",
            )
        )
    return rows


def _spans(variables: Sequence[str], ends: Tensor) -> str:
    ranges: dict[tuple[float, float], list[str]] = {}
    for name, (first, last) in zip(variables, ends.T.tolist(), strict=True):
        ranges.setdefault((first, last), []).append(name)
    return "; ".join(
        _few(names) + (f" = {a:.10g}" if a == b else f" in [{a:.10g}, {b:.10g}]")
        for (a, b), names in ranges.items()
    )


def formula(expression: Expr, length: int = LENGTH) -> str:
    """In the grammar of problem files, cut short after about `length` characters."""
    text = ""
    for piece in _pieces(expression):
        if len(text) > length:
            return text + " ..."
        text += piece
    return text


def _pieces(expression: Expr) -> Iterator[str]:
    """Lazily, since an expanded formula can have millions of characters."""
    name, arguments = head(expression), expression.args
    if not arguments:
        yield f"{float(expression):.8g}" if expression.is_Number else _symbol(expression.name)
    elif isinstance(expression, Numeric):
        by = "".join(f", {arguments[k]}" for k in expression.by)
        yield f"diff({expression.label}{by})" if by else expression.label
    elif name == "Add":
        yield from _pieces(arguments[0])
        for constant, rest in map(factors, arguments[1:]):
            yield " - " if constant < 0 else " + "
            term = scaled(abs(constant), rest)
            yield from _bracketed(term) if term.is_Add else _pieces(term)
    elif name == "Mul":
        constant, rest = factors(expression)
        yield {1.0: "", -1.0: "-"}.get(constant, f"{constant:.8g}*")
        for k, factor in enumerate(rest):
            yield "*" * (k > 0)
            yield from _bracketed(factor) if factor.is_Add else _pieces(factor)
    elif name == "Pow":
        for k, side in enumerate(arguments):
            yield "^" * k
            plain = side.is_Symbol or side.is_Function or (side.is_Number and (k or side > 0))
            yield from _pieces(side) if plain else _bracketed(side)
    else:
        yield "(" if name in _RELATIONS else f"{name}("
        for k, argument in enumerate(arguments):
            yield (f" {_RELATIONS[name]} " if name in _RELATIONS else ", ") * (k > 0)
            yield from _pieces(argument)
        yield ")"


def _bracketed(expression: Expr) -> Iterator[str]:
    yield "("
    yield from _pieces(expression)
    yield ")"


def _symbol(name: str) -> str:
    return name.replace(",", "").replace("[", "_").replace("]", "")


def _few(words: Sequence[str]) -> str:
    return ", ".join(words if len(words) <= 6 else [*words[:2], "...", words[-1]])


def _vector(values: Tensor) -> str:
    return f"[{_few([f'{value:.10g}' for value in values.tolist()])}]"


def _solid(solid: Solid) -> str:
    if isinstance(solid, Ball):
        return f"a ball of radius {solid.radius:.10g} about {_vector(solid.center)}"
    if isinstance(solid, Box):
        return f"a box from {_vector(solid.lower)} to {_vector(solid.upper)}"
    return f"a polygon of {len(solid.vertices)} vertices and area {solid.area:.6g}"
