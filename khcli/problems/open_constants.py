"""The keys that leave something open in the formulas: `infer`, `parameters` and `eigenvalue`."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from khcli import limits
from khcli.errors import InputError
from khcli.problems.domains.focus import infinity
from khcli.problems.domains.geometry import choices, mapping, read_range
from khcli.problems.restating import symbol
from khcli.problems.statement import Coefficient, Constant, Statement
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.calculus import jumps
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.names import check_name
from khcli.text import listed, located, quote

KINDS = ("infer", "parameters", "eigenvalue")


@dataclass(frozen=True)
class Open:
    """The entries of `infer` and `parameters`, not yet evaluated; and each open name's key."""

    guesses: dict[str, Any]
    ranges: dict[str, Any]
    eigenvalue: str | None
    modes: int
    keys: dict[str, str]


def read_open(spec: dict[str, Any], unknowns: Sequence[str]) -> Open:
    _check_keys(spec)
    guesses, ranges = (_read_names(spec, key) for key in ("infer", "parameters"))
    eigenvalue, modes = _read_eigenvalue(spec)
    keys = {name: f"infer.{name}" for name in guesses if name not in unknowns}
    keys |= {name: f"parameters.{name}" for name in ranges}
    return Open(
        guesses, ranges, eigenvalue, modes, {eigenvalue: "eigenvalue"} if eigenvalue else keys
    )


def read_ranges(left_open: Open, scope: Scope) -> Tensor:
    """[2, P], of the parameters."""
    ranges = []
    for name, entry in left_open.ranges.items():
        with located(f"parameters.{name}"):
            ranges.append(read_range(entry, scope))
            if not all(map(math.isfinite, ranges[-1])):
                raise InputError("needs a finite range")
    return torch.tensor(ranges, dtype=torch.float64).T


def read_sought(
    problem: Statement, left_open: Open, along: dict[str, tuple[int, ...]]
) -> tuple[list[Constant], list[Coefficient]]:
    """What is to be found from the data. `along` has the axes of fields that state them."""
    formulas = [term.formula for term in problem.stated]
    used = frozenset().union(*map(symbols, formulas)) if left_open.keys else frozenset()
    for name, key in left_open.keys.items():
        if symbol(name) not in used:
            raise InputError(f"{key}: no equation or condition has {name} in it")
        if name in left_open.guesses and any(symbol(name) in jumps(each) for each in formulas):
            raise InputError(
                f"{key}: decides where a formula jumps, which gives the fit no slope to follow; "
                "write the jump as a steep tanh"
            )
    guesses = {
        name: _read_constant(name, entry, problem.scope)
        for name, entry in left_open.guesses.items()
    }
    coefficients = []
    for name in _coefficient_names(problem, [n for n in problem.fields if n in {*guesses, *along}]):
        guess = guesses.pop(name, Constant(name, 1.0))
        if math.isfinite(guess.low) or math.isfinite(guess.high):
            raise InputError(f"infer.{name}: a field takes a first guess, and no range")
        coefficients.append(
            Coefficient(name, guess.start, along.get(name) or _default_axes(problem, name))
        )
    return list(guesses.values()), coefficients


def _coefficient_names(problem: Statement, marked: list[str]) -> list[str]:
    """The fields without an equation: those so marked, or else the least differentiated."""
    space, fields = problem.space, problem.fields
    count = len(fields) - len(problem.equations) if problem.equations else 0
    if len(marked) > count:
        raise InputError(
            f"unknowns: {listed(marked)} would be found from `data` with no equation, which leaves "
            f"more equations than other unknowns"
        )

    def rank(f: int) -> tuple[bool, int, int, int]:
        kinds = {term.kind for term in problem.stated if f in space.fields_in(term.formula)}
        return fields[f] not in marked, sum(problem.orders[f]), len(kinds), -f

    return [fields[f] for f in sorted(sorted(range(len(fields)), key=rank)[:count])]


def _default_axes(problem: Statement, name: str) -> tuple[int, ...]:
    """Space, for a coefficient of an equation; for one of a condition, the variables along it."""
    space, field = problem.space, problem.fields.index(name)
    terms = [term for term in problem.stated if term.name in problem.sides]
    terms = [term for term in terms if field in space.fields_in(term.formula)]
    if not terms:
        raise InputError(f"unknowns: no equation or condition has {name} in it")
    if any(term.kind == "equation" for term in terms):
        return tuple(space.spatial or range(len(space.names)))
    parts = problem.boundary.parts
    across = {parts[part].axis for part, own in problem.conditions.items() if set(own) & set(terms)}
    if axes := tuple(axis for axis in range(len(space.names)) if {axis} != across):
        return axes
    raise InputError(f"unknowns: {name} occurs at one point only; put it under `infer` instead")


def _check_keys(spec: dict[str, Any]) -> None:
    used = [key for key in KINDS if spec.get(key) not in (None, {})]
    if len(used) > 1:
        raise InputError(
            f"{used[1]}: cannot be combined with `{used[0]}`; put the names of one under `define`, "
            "and sweep over them"
        )
    if spec.get("modes") is not None and used != ["eigenvalue"]:
        raise InputError("modes: needs `eigenvalue`, the name of the eigenvalue in the equation")
    if used == ["infer"] and spec.get("data") is None:
        raise InputError("infer: needs `data`, a point file with the measurements")
    if used and used != ["infer"] and spec.get("data") is not None:
        raise InputError(f"data: cannot be combined with `{used[0]}`; did you mean `reference`?")
    if used and spec.get("equation") is None:
        raise InputError(f"{used[0]}: needs an `equation`")


def _read_names(spec: dict[str, Any], key: str) -> dict[str, Any]:
    """The entries of `infer` or `parameters`, not yet evaluated."""
    example, most = {
        "infer": ("names with first guesses, such as {D: 0.1}", limits.CONSTANTS),
        "parameters": ("names with ranges, such as {a: [0, 1]}", limits.PARAMETERS),
    }[key]
    with located(key):
        entries = mapping(spec.get(key), example)
        if len(entries) > most:
            raise InputError(f"there are more than the limit of {most}")
        named = {check_name(name): entry for name, entry in entries.items()}
        if len(named) < len(entries):
            raise InputError("a name is given twice")
        return named


def _read_constant(name: str, entry: Any, scope: Scope) -> Constant:
    with located(f"infer.{name}"):
        if isinstance(entry, list):
            raise InputError(
                f"expected a first guess, and found {quote(entry)}; for bounds write "
                "{start: GUESS, range: [LOW, HIGH]}"
            )
        if not isinstance(entry, dict):
            return Constant(name, scope.constant(entry))
        stated = mapping(entry, "{start, range}", ("start", "range"), {"guess": "start"})
        ends = stated.get("range", ["-inf", "inf"])
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"range: expected [low, high], and found {quote(ends)}")
        low, high = (infinity(end) or scope.constant(end) for end in ends)
        if low >= high:
            raise InputError(f"the range [{low:g}, {high:g}] is empty; put the smaller end first")
        if "start" not in stated and math.isinf(high - low):
            raise InputError("start: missing; give a first guess")
        start = scope.constant(stated["start"]) if "start" in stated else (low + high) / 2
        if not low <= start <= high:
            raise InputError(f"start: {start:g} is outside the range [{low:g}, {high:g}]")
        return Constant(name, start, low, high)


def _read_eigenvalue(spec: dict[str, Any]) -> tuple[str | None, int]:
    """Its name, and the number of modes."""
    name, modes = spec.get("eigenvalue"), spec.get("modes")
    if name is None:
        return None, 0
    if not isinstance(name, str):
        raise InputError(f"eigenvalue: expected its name in the equation, and found {quote(name)}")
    modes = 1 if modes is None else modes
    if type(modes) not in (int, float) or not modes >= 1 or modes % 1:
        raise InputError(f"modes: must be a positive whole number, not {quote(modes)}")
    if modes > limits.MODES:
        raise InputError(f"modes: {modes:g} is beyond the limit of {limits.MODES}")
    with located("eigenvalue"):
        return check_name(name), int(modes)


def split_unknowns(entry: Any, variables: Sequence[str]) -> tuple[Any, dict[str, tuple[int, ...]]]:
    """`unknowns` with plain names, and the axes of those that are written as k(x, y)."""
    words = [entry] if isinstance(entry, str) else entry
    if not isinstance(words, list) or not any(isinstance(w, str) and "(" in w for w in words):
        return entry, {}
    names, axes = [], {}
    with located("unknowns"):  # YAML has cut k(x, y) at its comma
        for word in re.split(r",(?![^(]*\))", ",".join(map(str, words))):
            match = re.fullmatch(r"([^()]*)\(([^()]*)\)\s*", word)
            names.append(check_name(match[1] if match else word))
            if match:
                along = [each.strip() for each in match[2].split(",")]
                for each in along:
                    if each not in variables:
                        raise InputError(
                            f"unknown variable {quote(each)}; {choices(each, variables)}"
                        )
                axes[names[-1]] = tuple(sorted({variables.index(each) for each in along}))
    return names, axes
