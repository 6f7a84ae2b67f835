"""Files that state a problem, but probably not the one that was meant."""

import math
import re

from khcli.analysis.posedness.linearised import SAMPLES, slopes_at
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.text import listed

_TIMES = ("time", "times", "tau", "τ", "zeit", "temps", "tiempo", "tempo")
_RADII = ("r", "rho", "ρ", "radius")
_ANGLES = ("theta", "θ", "phi", "φ", "varphi", "angle", "th")
_SPACE = re.compile(rf"[xyz]_?\d*|xi|eta|zeta|{'|'.join(_RADII + _ANGLES)}", re.IGNORECASE)


def time_by_another_name(problem: Problem) -> dict[int, str]:
    """A warning for each axis that looks like time, by its name or by its part in the problem."""
    if problem.time is not None or problem.spec.get("time") is not None or problem.fitting:
        return {}
    warnings = {}
    for axis, name in enumerate(problem.variables):
        if name.lower() in _TIMES or _acts_as_time(problem, axis):
            effects = [
                f"'rest' takes in {face}" for face in problem.faces(axis) if _in_rest(problem, face)
            ]
            effects += [f"{op} differentiates by it" for op in sorted(problem.scope.operators)]
            so = f", so {' and '.join(effects)}" if effects else ""
            warnings[axis] = (
                f"variables.{name}: looks like time, but counts as space{so}; add `time: {name}`, "
                "or `time: none` if it is space"
            )
    return warnings


def _in_rest(problem: Problem, face: str) -> bool:
    return any(term.key == "conditions.rest" for term in problem.conditions.get(face, ()))


def _acts_as_time(problem: Problem, axis: int) -> bool:
    """Whether the equations evolve along it from one end, and taking it for space does harm."""
    faces = problem.faces(axis)
    named = [f for f in faces if problem.conditions.get(f) and not _in_rest(problem, f)]
    in_rest = any(_in_rest(problem, face) for face in faces)
    in_operator = bool(problem.scope.operators)
    if len(named) != 1 or len(problem.variables) == 1 or not (in_rest or in_operator):
        return False
    orders = [max(column) for column in zip(*problem.orders, strict=True)]
    spatial_name = bool(_SPACE.fullmatch(problem.variables[axis]))
    if orders[axis] == 1:  # as in u_s = u_xx, or in u_s + u_x = 0
        return max(orders) > 1 or not spatial_name
    if orders[axis] != 2:
        return False
    if len(problem.conditions[named[0]]) == 2 * len(problem.fields):  # a value and a velocity
        return all(term.needs.order <= 2 for term in problem.equations)
    if spatial_name:
        return False
    equation, space = problem.equations[0], problem.space
    if in_operator and len(problem.fields) > 1:
        return any((axis,) in space.unknowns(term.formula).values() for term in problem.equations)
    slopes = slopes_at(equation, problem.domain.sample(SAMPLES, seeded()))
    _, b, a = equation.needs.coefficients(slopes[: equation.needs.channels], len(orders))
    signs = a.diagonal().mean(0).sign()
    is_wave = signs.abs().sum() > 1 and (signs == signs[axis]).sum() == 1
    return bool(is_wave or (in_operator and b[axis].any()))  # the latter as in u_s = laplace(u)


def polar_variables(problem: Problem) -> list[str]:
    """A warning if laplace, grad or div is used with a radius or angles for variables."""
    names, domain = problem.variables, problem.domain
    radii = [k for k in domain.spatial if names[k].lower() in _RADII and domain.lower[k] >= 0]
    angles = [k for k in domain.spatial if names[k].lower() in _ANGLES]
    if not problem.scope.operators or not (radii or angles[1:]):
        return []
    if not angles:  # laplace(u) + u_r/r and div(r*grad(u)) are right for a cylinder
        formulas = (term.formula for term in problem.equations)
        if any((radii[0],) in problem.space.unknowns(formula).values() for formula in formulas):
            return []
    operators = listed(sorted(problem.scope.operators))
    variables = listed([names[k] for k in radii + angles])
    return [
        f"equation: {operators} is Cartesian, whatever the variables ({variables}) are called"
        + _laplacian(problem, radii, angles)
    ]


def _laplacian(problem: Problem, radii: list[int], angles: list[int]) -> str:
    """The Laplacian that was probably meant, if the variables leave no doubt."""
    names, domain, u = problem.variables, problem.domain, problem.unknowns[0]
    others = [names[k] for k in domain.spatial if k not in radii + angles]
    if len(radii) != 1 or len(angles) + len(others) > 2 or len(others) > 1:
        return ""
    r, axial = names[radii[0]], "".join(f" + {u}_{z}{z}" for z in others)
    if len(angles) < 2:
        turn = "".join(f" + diff({u}, {names[k]}, 2)/{r}^2" for k in angles)
        system = "cylindrical" if others else "polar"
        sphere = f", and in spherical ones {u}_{r}{r} + 2*{u}_{r}/{r}" * (not angles and not others)
        form = f"{u}_{r}{r} + {u}_{r}/{r}{turn}{axial}"
        return f"; in {system} coordinates the Laplacian is {form}{sphere}"
    half_turns = [
        k
        for k in angles
        if k not in problem.periodic and domain.lower[k] >= 0 and domain.upper[k] < 1.01 * math.pi
    ]
    if len(half_turns) != 1:
        return ""
    a, b = (names[k] for k in sorted(angles, key=lambda k: k not in half_turns))
    return (
        f"; with {a} measured from the pole, the spherical Laplacian is {u}_{r}{r} + 2*{u}_{r}/{r}"
        f" + (diff({u}, {a}, 2) + cot({a})*{u}_{a} + diff({u}, {b}, 2)/sin({a})^2)/{r}^2"
    )
