"""The keys of a problem file, and reading those that state neither the domain nor a term."""

from collections.abc import Sequence
from typing import Any

from sympy import Expr

from khcli import limits
from khcli.config.schema import AUTO, CHOICES, COUNTS
from khcli.errors import InputError
from khcli.problems.domains.geometry import choices, mapping
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.calculus import Axis, Role, Space
from khcli.problems.symbolic.formulas import Scope, as_formula
from khcli.problems.symbolic.imaginary import IMAGINARY, split
from khcli.problems.symbolic.names import check_free, check_name, readings
from khcli.problems.symbolic.syntax import normalize
from khcli.text import located, quote

KEYS = (
    *("variables", "time", "d", "unknowns", "complex", "define", "shape", "holes", "regions"),
    *("equation", "conditions", "periodic", "focus", "exact", "reference", "data", "settings"),
    *("infer", "parameters", "eigenvalue", "modes", "quantities", "guess"),
    *("name", "description", "file"),
)
SYNONYMS = {
    word: key
    for key, words in {
        "variables": "vars coordinates ranges",
        "unknowns": "fields",
        "infer": "fit estimate identify inverse",
        "parameters": "params uncertain",
        "eigenvalue": "eigenvalues eigen",
        "define": "constants definitions defines coefficients",
        "equation": "pde ode",
        "quantities": "quantity outputs functionals qoi observables",
        "guess": "initial_guess start seed",
        "conditions": "bc bcs ic ics boundary boundary_conditions initial initial_conditions",
        "exact": "solution exact_solution analytic",
    }.items()
    for word in words.split()
}


def read_axes(names: Sequence[str], time: Any) -> tuple[Axis, ...]:
    """The variables with their roles. Time is t, unless the key `time` names another or none."""
    chosen = "t" if time is None else normalize(str(time))
    if time is not None and chosen not in names and chosen.lower() not in ("none", "false", "no"):
        raise InputError(
            f"expected the name of the variable that is time, and found {quote(time)}; "
            f"{choices(chosen, [*names, 'none'])}"
        )
    return tuple(Axis(name, Role.TIME if name == chosen else Role.SPACE) for name in names)


def read_space(spec: dict[str, Any], axes: Sequence[Axis], d: int | None) -> Space:
    """The symbols for the variables and for the keys `unknowns` and `complex`."""
    flag = "false" if spec.get("complex") is None else str(spec["complex"]).lower()
    if flag not in ("true", "yes", "false", "no"):
        raise InputError(f"complex: must be true or false, not {quote(spec['complex'])}")
    is_complex = flag in ("true", "yes")
    with located("unknowns"):
        entry = "u" if spec.get("unknowns") is None else spec["unknowns"]
        words = entry.split(",") if isinstance(entry, str) else entry
        if not (isinstance(words, list) and words and all(isinstance(w, str) for w in words)):
            raise InputError(f"expected names, such as [u, v, p], and found {quote(entry)}")
        if len(words) > limits.UNKNOWNS:
            raise InputError(f"there are more than the limit of {limits.UNKNOWNS}")
        names = [check_name(word) for word in words]
        for k, name in enumerate(names):
            if names.count(name) > 1:
                raise InputError(f"'{name}' is given twice")
            if d and name in ("x", "d"):
                raise InputError(f"with the key 'd', the name '{name}' is taken")
            check_free(name, Space(axes, names[:k] + names[k + 1 :], is_complex))
        space = Space(axes, names, is_complex)
        for field in space.fields if is_complex else ():
            if readings(field, space):
                raise InputError(f"'{field}' would be both a part and a derivative; rename one")
    with located("variables"):
        for axis in axes:
            check_free(axis.name, space)
    return space


def read_fields(
    key: str, value: Any, scope: Scope, parameters: Sequence[Expr]
) -> list[Expr | None]:
    """Of `exact` or `guess`: a formula for each real field, or None."""
    space, names = scope.space, scope.space.declared
    with located(key):
        is_map = value is None or isinstance(value, dict) or len(names) > 1
        example = f"a formula for each unknown, as in {{{names[0]}: ...}}"
        entries = mapping(value, example, names) if is_map else {names[0]: value}
    solutions: list[Expr | None] = []
    for name in names:
        parts: Sequence[Expr | None] = None, None
        if name in entries:
            with located(f"{key}.{name}" if is_map else key):
                left, equals, right = as_formula(entries[name]).partition("=")
                formula = scope.formula(right if equals and left.strip() == name else entries[name])
                if scope.functionals.outermost(formula):
                    raise InputError("must be a formula in closed form, with no integral")
                if not symbols(formula) <= {*space.coordinates, *parameters, IMAGINARY}:
                    raise InputError("must be a formula in the variables alone, with no unknown")
                parts = split(formula)
        solutions += parts[: 1 + space.complex]
    return solutions


def read_periodic(value: Any, columns: dict[str, tuple[str, Any]]) -> list[int]:
    axes: set[int] = set()
    for entry in [] if value is None else value if isinstance(value, list) else [value]:
        for word in str(entry).split(","):
            word = normalize(word).replace("[", "").replace("]", "")
            found = {k for k, (name, (key, _)) in enumerate(columns.items()) if word in (name, key)}
            if not found:
                raise InputError(f"unknown variable {quote(word)}; {choices(word, columns)}")
            axes |= found
    return sorted(axes)


def read_settings(value: Any) -> dict[str, Any]:
    entries = mapping(value, "keys such as {p: 9, hw: 32}", (*COUNTS, "activation"))
    settings = {}
    for key, entry in entries.items():
        if key == "activation":
            if entry not in CHOICES[key]:
                raise InputError(
                    f"{key}: unknown {quote(entry)}; {choices(str(entry), CHOICES[key])}"
                )
        elif entry != AUTO:
            if type(entry) not in (int, float) or not entry >= 1 or entry % 1:
                raise InputError(f"{key}: must be a positive integer or auto, not {quote(entry)}")
            entry = int(entry)
        settings[key] = entry
    return settings
