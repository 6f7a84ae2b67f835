"""A problem: a domain and named residual terms, built from the plain data of a problem file."""

import copy
from pathlib import Path
from typing import Any

from sympy import Expr
from torch import Tensor

from khcli import limits
from khcli.config.problem_file import file_name
from khcli.config.schema import AUTO, CHOICES, COUNTS
from khcli.errors import InputError, suggest
from khcli.jets import Points
from khcli.problems.domains.boundary import Boundary, Region, face_names
from khcli.problems.domains.geometry import mapping, read_domain, read_variables
from khcli.problems.domains.sampling import Source, seeded
from khcli.problems.points.given import read_given
from khcli.problems.symbolic.algebra import multiply, number, substitute, subtract, symbols
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.formulas import Scope, as_formula
from khcli.problems.symbolic.program import Field
from khcli.problems.symbolic.syntax import Node, normalize, parse_equation
from khcli.problems.terms import Term, data_term
from khcli.text import located, quote

KEYS = (
    *("variables", "d", "define", "shape", "holes", "equation", "conditions", "periodic"),
    *("exact", "reference", "data", "settings", "name", "description", "file"),
)


def build_problem(spec: dict[str, Any], base: Path = Path(".")) -> "Problem":
    """The problem that `spec` states. Relative paths of point files start at `base`."""
    with located(file_name(spec)):
        return Problem(mapping(spec, "the keys of a problem", KEYS), Path(base))


class Problem:
    """variables:  the columns of a point; `time` is that of t
    terms:      the equation first, then conditions, periodicity and data
    solution:   `exact` as an expression, or None
    conditions: the terms that hold on each part of the boundary; both faces if periodic
    sides:      left and right of each term that the file states; right is None for auto
    held_out:   a tenth of `data`, which the data term never sees
    warnings:   what was odd in the file, but no mistake
    readings:   (key, text): how each point file was understood
    """

    def __init__(self, spec: dict[str, Any], base: Path) -> None:
        self.spec, self.file = copy.deepcopy(spec), file_name(spec)
        self.name = str(spec.get("name") or "problem")
        self.warnings: list[str] = []
        self.readings: list[tuple[str, str]] = []
        with located("settings"):
            self.settings = _settings(spec.get("settings"))
        columns, d = read_variables(spec)
        self.space = Space(list(columns))
        self.variables, self.time = self.space.names, self.space.time
        with located("define"):
            definitions = mapping(spec.get("define"), "names with formulas, such as {k: 5}")
        self._scope = Scope(self.space, d, definitions)
        self.domain = read_domain(spec, columns, self._scope)

        with located("exact"):
            self.solution = self._read_solution(spec.get("exact"))
        self.has_exact = self.solution is not None
        self._exact = Field([self.solution] if self.has_exact else [], self.space)
        with located("periodic"):
            self.periodic = self._read_periodic(spec.get("periodic"), columns)
        with located("conditions"):
            stated = mapping(spec.get("conditions"), "parts with equations, such as {rest: u = 0}")
        wrapped = [
            f"{self.variables[axis]}_{end}" for axis in self.periodic for end in ("min", "max")
        ]
        self.boundary = Boundary(self.domain, self.variables, {*stated, *wrapped})

        self.terms: list[Term] = []
        self.sides: dict[str, tuple[Expr, Expr | None]] = {}
        self.conditions: dict[str, list[Term]] = {name: [] for name in self.boundary.parts}
        if spec.get("equation") is not None:
            with located("equation"):
                self._add_equation(spec["equation"])
        elif spec.get("data") is None:
            raise InputError("equation: missing; give an equation, or `data` to fit")
        for name, entry in stated.items():
            with located(f"conditions.{name}"):
                self._add_conditions(name, entry, stated, wrapped)
        for axis in self.periodic:
            with located("periodic"):
                self._add_periodic(axis)

        self.reference, self.data = (self._read_points(key, base) for key in ("reference", "data"))
        self.held_out = None
        if self.data is not None:
            term, self.held_out = data_term(self.data, self.space)
            self.terms.append(term)
        self.fitting = not stated and all(term.needs.order == 0 for term in self.terms)
        self.warnings += [f"equation: {text}" for text in dict.fromkeys(self._scope.warnings)]

    def exact(self, x: Tensor) -> Tensor:
        """[N, d] -> [N], in float64. Only if `has_exact`."""
        return self._exact(Points(x.double()))[0]

    @property
    def equations(self) -> list[Term]:
        """The terms that hold inside the domain. A fit to measured data alone has none."""
        return [term for term in self.terms if term.kind == "equation"]

    def sample(self, n: int, source: Source) -> Points:
        """n points where the solution is wanted: in the domain, or else where it was measured."""
        if self.equations:
            return self.domain.sample(n, source)
        (data,) = (term for term in self.terms if term.kind == "data")
        return data.sample(n, source)

    def _read_solution(self, value: Any) -> Expr | None:
        if value is None:
            return None
        left, equals, right = as_formula(value).partition("=")
        solution = self._scope.formula(right if equals and left.strip() == "u" else value)
        if not symbols(solution) <= set(self.space.coordinates):
            raise InputError("must be a formula in the variables alone, without u")
        return solution

    def _read_periodic(self, value: Any, columns: dict[str, tuple[str, Any]]) -> list[int]:
        axes: set[int] = set()
        for entry in [] if value is None else value if isinstance(value, list) else [value]:
            for word in str(entry).split(","):
                word = normalize(word).replace("[", "").replace("]", "")
                found = {
                    k for k, (name, (key, _)) in enumerate(columns.items()) if word in (name, key)
                }
                if not found:
                    raise InputError(f"unknown variable {quote(word)}; {suggest(word, columns)}")
                axes |= found
        return sorted(axes)

    def _residual(self, name: str, text: Any, normal: dict[int, float]) -> Expr:
        """left - right, with the components of the normal that are known put in."""
        space, scope = self.space, self._scope
        if not isinstance(text, str):
            hint = f"; write 'u = {text}'" if isinstance(text, int | float) else ""
            found = "nothing" if text is None else quote(text)
            raise InputError(f"expected one equation 'left = right', and found {found}{hint}")
        known = {space.normals[axis]: number(value) for axis, value in normal.items()}
        left_tree, right_tree = parse_equation(text)
        left = substitute(scope.build(left_tree, {}), known)
        if right_tree != Node("name", AUTO):
            right = substitute(scope.build(right_tree, {}), known)
            self.sides[name] = left, right
        elif self.solution is None:
            raise InputError("'auto' is the left side applied to `exact`, and there is no `exact`")
        else:
            right = space.apply(left, self.solution)
            self.sides[name] = left, None
        residual = subtract(left, right)
        if not space.unknowns(residual):
            raise InputError(f"{quote(text)} does not depend on u, the unknown")
        return residual

    def _add_equation(self, text: Any) -> None:
        residual = self._residual("equation", text, {})
        if not symbols(residual).isdisjoint(self.space.normals):
            raise InputError("u_n and the normal exist only on the boundary, under `conditions`")
        self.terms.append(
            Term("equation", "equation", "equation", residual, self.space, self.domain.sample)
        )

    def _add_conditions(
        self, name: str, entry: Any, stated: dict[str, Any], wrapped: list[str]
    ) -> None:
        texts = entry if isinstance(entry, list) and entry else [entry]
        if len(texts) > limits.CONDITIONS:
            raise InputError(f"has more than the limit of {limits.CONDITIONS} conditions")
        region = self._region(name, stated, wrapped)
        if region is None:
            self.warnings.append("conditions.rest: is not used, since no spatial part is left")
            return
        kind = "initial" if self.time is not None and name in ("t_min", "t_max") else "boundary"
        for k, text in enumerate(texts):
            label = f"{name} {k + 1}" if k else name
            if label in self.sides:
                raise InputError(f"two terms would be named {quote(label)}; rename the hole")
            residual = self._residual(label, text, region.fixed_normal())
            key = f"conditions.{name}"
            term = Term(label, kind, key, residual, self.space, region.sample, region.share)
            self.terms.append(term)
            for part in region.parts:
                self.conditions[part.name].append(term)

    def _region(self, name: str, stated: dict[str, Any], wrapped: list[str]) -> Region | None:
        parts, domain = self.boundary.parts, self.domain
        if name == "rest":
            taken = {*stated, *wrapped, *(() if self.time is None else ("t_min", "t_max"))}
            names = [part for part in parts if part not in taken]
            return self.boundary.region(names) if names else None
        if name in wrapped:
            raise InputError(f"{name[:-4]} is periodic, so this face takes no condition")
        if name in parts:
            return self.boundary.region([name])
        known = [
            *face_names(self.variables),
            *domain.holes,
            *["shape"] * (domain.shape is not None),
        ]
        if name in known:
            others = suggest("", [*parts, "rest"])
            raise InputError(f"this part is empty: none of it borders the domain; {others}")
        raise InputError(f"unknown part {quote(name)}; {suggest(name, [*known, 'rest'])}")

    def _add_periodic(self, axis: int) -> None:
        space, name = self.space, self.variables[axis]
        faces = [f"{name}_min", f"{name}_max"]
        regions = [self.boundary.region([face]) for face in faces if face in self.boundary.parts]
        if len(regions) < 2 or not all(
            self.domain.contains(region.pairs(1024, seeded()).x).all() for region in regions
        ):
            raise InputError(f"the domain must meet {faces[0]} and {faces[1]} in the same set")
        matched = {f"periodic {name}": space.jet()}
        equations = (term.formula for term in self.terms if term.kind == "equation")
        if any((axis, axis) in space.unknowns(formula).values() for formula in equations):
            matched[f"periodic u_{name}"] = space.jet(axis)
        share = regions[0].share + regions[1].share
        for label, quantity in matched.items():
            signed = multiply(space.normals[axis], quantity)
            term = Term(label, "periodic", "periodic", signed, space, regions[0].pairs, share)
            self.terms.append(term)
            for face in faces:
                self.conditions[face].append(term)

    def _read_points(self, key: str, base: Path) -> Points | None:
        if self.spec.get(key) is None:
            return None
        with located(key):
            given = read_given(self.spec[key], base, self.variables, self.domain)
        self.warnings += [f"{key}: {text}" for text in given.warnings]
        self.readings += [(key, text) for text in given.readings]
        return given.points


def _settings(value: Any) -> dict[str, Any]:
    entries = mapping(value, "keys such as {p: 9, hw: 32}", (*COUNTS, "activation"))
    settings = {}
    for key, entry in entries.items():
        if key == "activation":
            if entry not in CHOICES[key]:
                raise InputError(
                    f"{key}: unknown {quote(entry)}; {suggest(str(entry), CHOICES[key])}"
                )
        elif entry != AUTO:
            if type(entry) not in (int, float) or not entry >= 1 or entry % 1:
                raise InputError(f"{key}: must be a positive integer or auto, not {quote(entry)}")
            entry = int(entry)
        settings[key] = entry
    return settings
