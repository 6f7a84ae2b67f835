"""Reading a problem from the plain data of a problem file. statement.py says what one holds."""

import copy
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from sympy import Expr
from torch import Tensor

from khcli import limits
from khcli.config.problem_file import file_name
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems import integrals, keys, open_constants
from khcli.problems.domains.boundary import Boundary, Region, face_names
from khcli.problems.domains.geometry import (
    choices,
    mapping,
    read_domain,
    read_variables,
    region_entries,
)
from khcli.problems.keys import KEYS
from khcli.problems.matching import interface_terms, periodic_terms
from khcli.problems.points.given import read_given
from khcli.problems.quantities import read_quantities
from khcli.problems.restating import add_parameters, numbers, restated, symbol
from khcli.problems.statement import Statement
from khcli.problems.symbolic.algebra import ZERO, number, numeric, substitute, subtract, symbols
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.imaginary import split
from khcli.problems.symbolic.names import check_free, check_name
from khcli.problems.tables import Table, read_table
from khcli.problems.terms import Term, data_terms
from khcli.text import counted, listed, located, quote


def build_problem(spec: dict[str, Any], base: Path = Path(".")) -> "Problem":
    """The problem that `spec` states. Relative paths of point files start at `base`."""
    with located(file_name(spec)):
        return Problem(mapping(spec, "the keys of a problem", KEYS, keys.SYNONYMS), Path(base))


class Problem(Statement):
    """A statement that reads itself from `spec`. `cut` has finite ends for infinite ranges."""

    def __init__(self, spec: dict[str, Any], base: Path, cut: Tensor | None = None) -> None:
        self.spec, self.file = copy.deepcopy(spec), file_name(spec)
        self.name = str(spec.get("name") or "problem")
        self.warnings = []
        self.readings = []
        with located("settings"):
            self.settings = keys.read_settings(spec.get("settings"))
        columns, d = read_variables(spec)
        with located("time"):
            self.axes = keys.read_axes(list(columns), spec.get("time"))
        self.base = base
        self._member: Problem | None = None
        plain, along = open_constants.split_unknowns(spec.get("unknowns"), list(columns))
        self.space = space = keys.read_space({**spec, "unknowns": plain}, self.axes, d)
        self.variables, self.time = space.names, space.time
        self.unknowns, self.complex, self.fields = space.declared, space.complex, space.fields
        self.ends_of_time = () if self.time is None else self.faces(self.time)
        left_open = open_constants.read_open(spec, self.unknowns)
        self.eigenvalue, self.modes = left_open.eigenvalue, left_open.modes
        self.parameters = tuple(left_open.ranges)
        self._read_domain_and_names(columns, d, left_open.keys, cut)

        parameters = list(map(symbol, self.parameters))
        self.set_solutions(keys.read_fields("exact", spec.get("exact"), self.scope, parameters))
        with located("periodic"):
            self.periodic = keys.read_periodic(spec.get("periodic"), columns)
        with located("conditions"):
            stated = mapping(spec.get("conditions"), "parts with equations, such as {rest: u = 0}")
        self.stated_parts = tuple(stated)
        wrapped = [face for axis in self.periodic for face in self.faces(axis)]
        self.boundary = Boundary(self.domain, self.variables, {*stated, *wrapped})

        self.terms = []
        self.sides, self.limits, self.quantities = {}, {}, {}
        self.conditions = {name: [] for name in self.boundary.parts}
        equations = self._add_equations(spec.get("equation"))
        self.orders = space.orders(*(term.formula for term in self.equations))
        for name, entry in stated.items():
            with located(f"conditions.{name}"):
                self._add_conditions(name, entry, stated, wrapped)
        for axis in self.periodic:
            with located("periodic"):
                if self.domain.ends[:, axis].isinf().any():
                    raise InputError(f"{self.variables[axis]} has an infinite range")
                self._add_periodic(axis)
        self._add_interfaces(equations)

        is_inverse = bool(left_open.guesses) or len(self.equations) < len(self.fields) * bool(
            equations
        )
        self.data, self.deviations = self._read_points("data", is_inverse)
        self.held_out = None
        if self.data is not None:
            terms, self.held_out = data_terms(self.data, space, hold_out=not is_inverse)
            self.terms += terms
        self.stated = self.terms
        self._note_integrals(left_open)
        self.inferred, self.coefficients = open_constants.read_sought(self, left_open, along)
        self.fitting = not stated and all(term.needs.order == 0 for term in self.terms)
        self.floating = [] if self.domain.unbounded else self._note_floating()
        if self.domain.focus is not None and not self.domain.unbounded:
            self.warnings.append("focus: is not used, since every range is finite")
        self.warnings += [f"equation: {text}" for text in dict.fromkeys(self.scope.warnings)]
        self.reference = None
        self.guess = self._read_guess([*map(symbol, left_open.keys)])
        self._fill_in(left_open)
        self.quantities = read_quantities(self, spec.get("quantities"))
        self.reference = self._read_points("reference")[0]

    @property
    def member(self) -> "Problem":
        return self._member or self

    def at(self, values: Mapping[str, float]) -> "Problem":
        """With these values for its constants, its eigenvalue, or a member's parameters."""
        known = numbers(values)
        other = restated(self, lambda term: substitute(term.formula, known))
        other.guess = {name: substitute(each, known) for name, each in self.guess.items()}
        if any(known.keys() & symbols(each) for each in self.solutions if each is not None):
            other.set_solutions(
                [None if u is None else substitute(u, known) for u in self.solutions]
            )
        return other

    def truncated(self, ends: Tensor) -> "Problem":
        """On the finite ranges [2, d], with the limits, or else zero, where one was infinite."""
        faces = face_names(self.variables).items()
        zero = [f"{name} = 0" for name in self.unknowns]
        added = {name: zero for name, face in faces if self.domain.ends[face[::-1]].isinf()}
        conditions = {**added, **(self.spec.get("conditions") or {})}
        spec = {**self.spec, "conditions": conditions, "reference": None, "focus": None}
        spec["quantities"] = None
        return Problem(spec, self.base, ends)

    def _note_integrals(self, left_open: open_constants.Open) -> None:
        functionals = self.scope.functionals
        self.integrals = [*{s: None for t in self.terms for s in functionals.outermost(t.formula)}]
        self.times_read = integrals.times_read(self)
        is_study = bool(left_open.keys) or len(self.equations) < len(self.fields)
        if self.limits and (is_study or self.integrals):
            raise InputError(
                f"conditions.{next(iter(self.limits))}: a limit at an infinite end cannot go with "
                "`infer`, `parameters`, `eigenvalue` or an integral in the equation; leave it out, "
                "or cut the range off"
            )
        if self.integrals and is_study:
            raise InputError(
                "equation: an integral in it cannot go with `infer`, `parameters` or `eigenvalue`"
            )
        within = set().union(*map(functionals.fields_in, self.integrals))
        if loose := [self.fields[f] for f in self.find_floating() if f in within]:
            raise InputError(
                f"equation: apart from the integrals, nothing fixes the level of {listed(loose)}; "
                "give its value on a part of the boundary, or add time and let it settle"
            )

    def _read_guess(self, constants: list[Expr]) -> dict[str, Expr]:
        """Nothing, if there is only one solution to find."""
        formulas = keys.read_fields("guess", self.spec.get("guess"), self.scope, constants)
        guess = {name: u for name, u in zip(self.fields, formulas, strict=True) if u is not None}
        if guess and (self.eigenvalue or integrals.is_linear(self)):
            self.warnings.append("guess: is not used, since the problem is linear")
        elif guess and sum(bool(self.conditions[end]) for end in self.ends_of_time) == 1:
            self.warnings.append("guess: is not used, since the solution evolves from given values")
        else:
            return guess
        return {}

    def _fill_in(self, left_open: open_constants.Open) -> None:
        """Makes terms that can be evaluated: constants get values, and parameters columns."""
        if self.parameters:
            ranges = open_constants.read_ranges(left_open, self.scope)
            self._member = self.at(dict(zip(self.parameters, ranges.mean(0).tolist(), strict=True)))
            self._member.parameters = ()
            self._member.solutions = self.solutions
            add_parameters(self, ranges)
        elif self.integrals:
            vars(self).update(vars(restated(self, partial(integrals.with_constants, self))))
        elif left_open.keys:
            values = {each.name: each.start for each in self.inferred}
            vars(self).update(vars(self.at({self.eigenvalue: 1.0} if self.eigenvalue else values)))

    def _read_domain_and_names(
        self,
        columns: dict[str, tuple[str, Any]],
        d: int | None,
        open_keys: dict[str, str],
        cut: Tensor | None,
    ) -> None:
        """These go together: a solid may use a definition, and a definition may use a region."""
        space = self.space
        with located("define"):
            entries = mapping(self.spec.get("define"), "names with formulas, such as {k: 5}")
        given: dict[str, Expr] = {}

        def free(name: str) -> str:
            if name in (*space.names, *given) or (d and name in ("x", "d")):
                raise InputError(f"'{name}' is already a variable, a region or a definition")
            return check_free(name, space)

        for name, key in open_keys.items():
            with located(key):
                if name in entries:
                    raise InputError(f"'{name}' also has a value under `define`; remove that")
                given[free(name)] = symbol(name)
        for k, name in enumerate(region_entries(self.spec), 1):
            with located(f"regions.{name}"):
                given[free(name)] = self._region_test(name, k)
        tables: dict[str, Table] = {}
        for key in [key for key, entry in entries.items() if isinstance(entry, dict)]:
            with located(f"define.{key}"):
                name = free(check_name(key))
                tables[key] = table = read_table(name, entries.pop(key), self.base, space)
                arguments = tuple(space.coordinates[axis] for axis in table.axes)
                given[name] = numeric(name, table.values, arguments)
        self.scope = Scope(space, d, entries, given)
        self.domain = read_domain(self.spec, columns, self.scope, cut)
        self.tables = {key: table.points for key, table in tables.items()}
        for key, table in tables.items():
            with located(f"define.{key}"):
                self.warnings += [f"define.{key}: {text}" for text in table.check(self.domain)]
            self.readings.append(("define", f"{key}: {table.reading}"))

    def _region_test(self, name: str, k: int) -> Expr:
        def inside(y: Tensor, by: tuple[int, ...]) -> Tensor:
            return (self.domain.region_at(y) == k).double()

        if not self.space.spatial:
            raise InputError("needs a space variable, and the only variable is time")
        position = tuple(self.space.coordinates[axis] for axis in self.space.spatial)
        return numeric(name, inside, position, is_region=True)

    def _residuals(self, name: str, text: Any, normal: dict[int, float]) -> dict[str, Expr]:
        """left - right by the name of its term, with the known components of the normal put in.

        A complex equation has two, unless one of its parts is 0 = 0.
        """
        space = self.space
        if not isinstance(text, str):
            u, hint = self.unknowns[0], ""
            if isinstance(text, int | float) and len(self.unknowns) == 1:
                hint = f"; for a given value write '{u} = {text}'"
            found = "nothing" if text is None else quote(text)
            raise InputError(f"expected one equation 'left = right', and found {found}{hint}")
        known = {space.normals[axis]: number(value) for axis, value in normal.items()}
        left, right = self.scope.equation(text)
        for side in (left,) if right is None else (left, right):
            integrals.check_integrals(self, side)
        lefts = split(substitute(left, known))
        rights = (None, None) if right is None else split(substitute(right, known))
        labels = [f"{name} re", f"{name} im"] if self.complex else [name]
        residuals = {}
        for label, left, right in zip(labels, lefts, rights, strict=False):
            if label in self.sides:
                raise InputError(f"two terms would be named {quote(label)}; rename the hole")
            residual = subtract(left, self._auto(left) if right is None else right)
            if residual is not ZERO:
                self.sides[label], residuals[label] = (left, right), residual
        free = [label for label, residual in residuals.items() if not space.unknowns(residual)]
        if free or not residuals:
            part = "real" if free[:1] == labels[:1] else "imaginary"
            what = (
                quote(text) if len(free) == len(residuals) else f"the {part} part of {quote(text)}"
            )
            within = any(map(self.scope.functionals.fields_in, residuals.values()))
            raise InputError(
                f"{what} does not depend on {' or '.join(self.unknowns)}"
                + " outside its integrals, as it must" * within
            )
        return residuals

    def _auto(self, left: Expr) -> Expr:
        lacking = [
            self.fields[f]
            for f in self.scope.functionals.fields_in(left)
            if self.solutions[f] is None
        ]
        if lacking:
            which = f" for {listed(lacking)}" if self.has_exact else ""
            raise InputError(
                f"'auto' is the left side applied to `exact`, and there is no `exact`{which}"
            )
        return self.scope.functionals.apply(left, self.solutions)

    def _add_equations(self, entry: Any) -> dict[str, str]:
        """Gives the text of each equation, by where the file states it."""
        if entry is None:
            if self.spec.get("data") is None:
                raise InputError("equation: missing; give an equation, or `data` to fit")
            return {}
        space, texts = self.space, entry if isinstance(entry, list) and entry else [entry]
        if len(texts) > 2 * limits.UNKNOWNS:
            raise InputError(f"equation: there are more than the limit of {2 * limits.UNKNOWNS}")
        named = {f"equation {k}" if texts[1:] else "equation": t for k, t in enumerate(texts, 1)}
        for name, text in named.items():
            with located(name):
                for label, residual in self._residuals(name, text, {}).items():
                    if not symbols(residual).isdisjoint(space.normals):
                        raise InputError(
                            f"{self.unknowns[0]}_n and the normal exist only on the boundary, "
                            "under `conditions`"
                        )
                    term = Term(label, "equation", name, residual, space, self.domain.sample)
                    self.terms.append(term)
        if len(self.terms) < len(self.fields) and self.spec.get("data") and not self.complex:
            return named  # the other fields are coefficients
        if len(self.terms) != len(self.fields):
            real = "real " * self.complex
            raise InputError(
                f"equation: {counted(len(self.terms), f'{real}equation')} for "
                f"{counted(len(self.fields), f'{real}unknown')} ({listed(self.fields)}); give "
                "a list with one equation for each name under `unknowns`"
            )
        used = set().union(*(space.fields_in(term.formula) for term in self.terms))
        if unused := [name for f, name in enumerate(self.fields) if f not in used]:
            raise InputError(f"unknowns: no equation has {listed(unused)} in it")
        return named

    def _add_conditions(
        self, name: str, entry: Any, stated: dict[str, Any], wrapped: list[str]
    ) -> None:
        texts = entry if isinstance(entry, list) and entry else [entry]
        if len(texts) > (most := limits.CONDITIONS * len(self.unknowns)):
            raise InputError(f"has more than the limit of {most} conditions")
        face = face_names(self.variables).get(name)
        if face and self.domain.ends[face[::-1]].isinf():
            return self._add_limits(name, texts, *face)
        region = self._region(name, stated, wrapped)
        if region is None:
            self.warnings.append("conditions.rest: is not used, since no spatial part is left")
            return
        kind, key = "initial" if name in self.ends_of_time else "boundary", f"conditions.{name}"
        for k, text in enumerate(texts):
            numbered = f"{name} {k + 1}" if k else name
            for label, residual in self._residuals(numbered, text, region.fixed_normal()).items():
                term = Term(label, kind, key, residual, self.space, region.sample, region.share)
                self.terms.append(term)
                for part in region.parts:
                    self.conditions[part.name].append(term)

    def _add_limits(self, name: str, texts: list[Any], axis: int, side: int) -> None:
        normal = {k: (2.0 * side - 1) * (k == axis) for k in range(len(self.variables))}
        for k, text in enumerate(texts):
            residuals = self._residuals(f"{name} {k + 1}" if k else name, text, normal).values()
            if any(map(self.scope.functionals.outermost, residuals)):
                raise InputError("a limit cannot hold an integral")
            self.limits.setdefault(name, []).extend(residuals)

    def _region(self, name: str, stated: dict[str, Any], wrapped: list[str]) -> Region | None:
        parts, domain = self.boundary.parts, self.domain
        if name == "rest":
            taken = {*stated, *wrapped, *self.ends_of_time}
            names = [part for part in parts if part not in taken]
            return self.boundary.region(names) if names else None
        if name in wrapped:
            raise InputError(f"{name[:-4]} is periodic, so this face takes no condition")
        if name in parts:
            return self.boundary.region([name])
        if name in domain.regions:
            raise InputError(
                "a region's edge takes no condition, since fields and fluxes are continuous "
                "across it; a solid with a condition on it goes under `holes`"
            )
        known = [*face_names(self.variables), *domain.solids, "rest"]
        if name in known:
            others = choices("", [*parts, "rest"])
            raise InputError(f"this part is empty: none of it borders the domain; {others}")
        synonyms = dict(zip(("initial", "final"), self.ends_of_time, strict=False))
        if re.fullmatch(r".+_(min|max)", name) and name.lower() not in map(str.lower, known):
            variables = listed(self.variables)
            raise InputError(f"unknown part {quote(name)}; the variables are {variables}")
        raise InputError(f"unknown part {quote(name)}; {choices(name, known, synonyms)}")

    def _add_periodic(self, axis: int) -> None:
        orders = [row[axis] for row in self.orders]
        terms, warnings = periodic_terms(self.boundary, self.space, axis, orders)
        self.terms += terms
        self.warnings += warnings
        for face in self.faces(axis):
            self.conditions[face] += terms

    def _add_interfaces(self, equations: dict[str, str]) -> None:
        found = interface_terms(self.boundary, self.scope, equations, self.equations)
        self.interfaces = found.terms
        self.terms += [term for terms in found.terms.values() for term in terms]
        self.warnings += found.warnings
        self.readings += [("note", text) for text in found.notes]

    def _note_floating(self) -> list[int]:
        floating = self.find_floating()
        for f in floating:
            text = f"{self.fields[f]} is fixed only up to a constant, and is given a mean of zero"
            self.readings.append(("note", text))
        return floating

    def _read_points(self, key: str, weighted: bool = False) -> tuple[Points | None, Tensor | None]:
        """And their standard deviations, if they may be `weighted` and the file has any."""
        if self.spec.get(key) is None:
            return None, None
        with located(key):
            given = read_given(
                self.spec[key], self.base, self.variables, self.domain, self.fields, weighted
            )
        self.warnings += [f"{key}: {text}" for text in given.warnings]
        self.readings += [(key, text) for text in given.readings]
        return given.points, given.deviations
