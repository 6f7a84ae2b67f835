"""What the names in a formula mean: a syntax tree in, a sympy expression out."""

import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from sympy import Expr, Symbol, oo

from khcli import limits
from khcli.errors import InputError
from khcli.problems.symbolic import hints, vectors
from khcli.problems.symbolic.algebra import (
    ONE,
    SMOOTH,
    ZERO,
    add,
    call,
    divide,
    facts,
    multiply,
    negative,
    number,
    power,
    subtract,
)
from khcli.problems.symbolic.calculus import Space, jumps
from khcli.problems.symbolic.functionals import USAGE, Functional, Functionals
from khcli.problems.symbolic.imaginary import IMAGINARY, combine, modulus, split
from khcli.problems.symbolic.names import NORMAL, check_free, check_name, readings
from khcli.problems.symbolic.syntax import (
    NAME,
    MissingOperator,
    Node,
    normalize,
    parse,
    parse_equation,
)
from khcli.problems.symbolic.vectors import Value
from khcli.text import located, quote

Locals = Mapping[str, Value]  # the indices of sums and the parameters of a function

_COMPARE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda a, b: call("less", a, b),
    ">": lambda a, b: call("less", b, a),
    "<=": lambda a, b: call("less_equal", a, b),
    ">=": lambda a, b: call("less_equal", b, a),
    "==": lambda a, b: call("equal", a, b),
    "!=": lambda a, b: subtract(ONE, call("equal", a, b)),
}
_DERIVED: dict[str, Callable[..., Expr]] = {
    "sqrt": lambda a: power(a, number(0.5)),
    "log2": lambda a: divide(call("log", a), number(math.log(2))),
    "log10": lambda a: divide(call("log", a), number(math.log(10))),
    "sec": lambda a: divide(ONE, call("cos", a)),
    "csc": lambda a: divide(ONE, call("sin", a)),
    "cot": lambda a: divide(ONE, call("tan", a)),
    "sech": lambda a: divide(ONE, call("cosh", a)),
    "coth": lambda a: divide(ONE, call("tanh", a)),
    "ceil": lambda a: negative(call("floor", negative(a))),
    "heaviside": lambda a: call("less_equal", ZERO, a),
    "pow": power,
    "hypot": lambda a, b: power(add(multiply(a, a), multiply(b, b)), number(0.5)),
    "abs": modulus,
}
_COMPLEX: dict[str, Callable[[Expr, Expr], Expr]] = {  # from the real and the imaginary part
    "re": lambda a, b: a,
    "im": lambda a, b: b,
    "conj": lambda a, b: combine(a, negative(b)),
}
_OVER_AN_INDEX: dict[str, Callable[..., Expr]] = {
    "sum": add,
    "prod": multiply,
    "smallest": lambda *terms: _tournament("min", terms),
    "largest": lambda *terms: _tournament("max", terms),
}
_ARITY = (  # the least and the most arguments
    dict.fromkeys((*SMOOTH, *_DERIVED, *_COMPLEX, "sign", "floor"), (1, 1))
    | dict.fromkeys(("laplace", "grad", "div"), (1, 1))
    | dict.fromkeys(("atan2", "mod", "pow", "hypot", "dot"), (2, 2))
    | dict.fromkeys(("min", "max"), (2, limits.NESTING))
    | dict.fromkeys(_OVER_AN_INDEX, (4, 4))
    | {"where": (3, 3), "diff": (2, 1 + limits.ORDER)}
)
_ALIASES = {"ln": "log", "laplacian": "laplace"} | {
    f"arc{name[1:]}": name for name in SMOOTH if name.startswith("a")
}
_USAGE = {
    "where": "where(a < b, then, otherwise)",
    "diff": "diff(f, x), diff(f, x, y) or diff(f, x, 2)",
    "max": "max(a, b) for 2 or more values, or maximum(f) for the largest over space",
    "min": "min(a, b) for 2 or more values, or minimum(f) for the smallest over space",
} | {name: f"{name}(f, i, first, last)" for name in _OVER_AN_INDEX}


class Scope:
    """The variables, unknowns and definitions of one problem. They hide constants of the same name.

    given:     names that have no formula, such as regions, with their expressions
    operators: those of laplace, grad and div that some formula has used
    functionals: the integrals and the like that the formulas hold
    """

    def __init__(
        self,
        space: Space,
        d: int | None,
        definitions: Mapping[str, Any],
        given: Mapping[str, Expr] | None = None,
    ) -> None:
        self.space, self.d = space, d
        self.warnings: list[str] = []
        self.operators: set[str] = set()
        self.functionals = Functionals(space)
        self._differentiate = space.differentiate
        self._values = dict(zip(space.names, space.coordinates, strict=True)) | dict(given or {})
        if d is not None:
            self._values["d"] = number(d)
        self._definitions: dict[str, tuple[tuple[str, ...], Any]] = {}  # parameters, and body
        self._trees: dict[str, Node] = {}
        self._expanded: dict[tuple[str, tuple[Value, ...]], Value] = {}
        self._open: list[str] = []  # the definitions being expanded
        self._text = ""  # the formula being read
        self._operations, self._terms = 0, 1
        for key, body in definitions.items():
            with located(f"define.{key}"):
                self._define(key, body)
        for name, (parameters, body) in self._definitions.items():
            with located(f"define.{name}"):
                self._parse_all(body, dict.fromkeys(parameters, ZERO))
        for name, (parameters, _) in self._definitions.items():
            if not parameters:
                self._expand(name, ())

    def differentiating_by(self, differentiate: Callable[[Expr, int], Expr]) -> "Scope":
        """A copy in which `differentiate(f, axis)` stands for each derivative that is taken."""
        other = copy.copy(self)
        other._expanded, other.warnings, other._operations = {}, [], 0
        other._differentiate = differentiate  # type: ignore[method-assign,assignment]
        return other

    def formula(self, value: Any, names: Locals | None = None) -> Expr:
        """In a complex problem the result may hold `IMAGINARY`, and `split` gives its parts."""
        with self._reading(as_formula(value), names or {}) as text:
            return self._scalar(parse(text), names or {})

    def knows(self, name: str) -> bool:
        return self._is_taken(name, {}) or bool(readings(name, self.space))

    def equation(self, text: str) -> tuple[Expr, Expr | None]:
        """Its left and its right side, which is None for `auto`."""
        with self._reading(text, {}):
            left, right = parse_equation(text)
            is_auto = right == Node("name", "auto")
            return self._scalar(left, {}), None if is_auto else self._scalar(right, {})

    def constant(self, value: Any) -> float:
        expression = self.formula(value)
        if not expression.is_Number:
            raise InputError(f"{quote(value)} must be a {'real ' * self.space.complex}constant")
        return float(expression)

    @contextmanager
    def _reading(self, text: str, local: Locals) -> Iterator[str]:
        """Add the hints that need the whole text of a formula to the errors raised inside."""
        outer, self._text = self._text, text
        try:
            yield text
        except InputError as error:
            context = self._context(local)
            if hint := hints.notation(context):
                raise InputError(hint) from None
            if isinstance(error, MissingOperator):
                raise InputError(f"{error}{hints.missing_operator(error, context)}") from None
            raise
        finally:
            self._text = outer

    def _context(self, local: Locals) -> hints.Context:
        functions = [name for name, (parameters, _) in self._definitions.items() if parameters]
        values = [name for name in (*local, *self._values, *self._definitions)]
        values = [name for name in values if name not in functions]
        return hints.Context(self._text, self.space, self.d, values, [*functions, *_ARITY, *USAGE])

    def _define(self, key: str, body: Any) -> None:
        match = re.fullmatch(r"([^()]*)\((.*)\)", key.strip())
        name = check_free(check_name(match[1] if match else key), self.space)
        parameters = tuple(normalize(word) for word in match[2].split(",")) if match else ()
        if len(set(parameters)) < len(parameters) or not all(map(NAME.fullmatch, parameters)):
            raise InputError("the parameters must be different names, as in f(a, b)")
        if name in self._values or name in self._definitions or (name == "x" and self.d):
            raise InputError(f"'{name}' is already a variable, a region or a definition")
        self._definitions[name] = parameters, body

    def _parse_all(self, body: Any, local: Locals) -> None:
        if isinstance(body, list) and body:
            for entry in body:
                self._parse_all(entry, local)
            return
        with self._reading(as_formula(body), local) as text:
            self._trees[text] = parse(text)

    def _body(self, body: Any, local: Locals) -> Value:
        if isinstance(body, list):
            return tuple(self._body(entry, local) for entry in body)
        with self._reading(str(body), local) as text:
            return self._build(self._trees[text], local)

    def _expand(self, name: str, arguments: tuple[Value, ...]) -> Value:
        parameters, body = self._definitions[name]
        if len(arguments) != len(parameters):
            raise InputError(f"'{name}' is a function; write {name}({', '.join(parameters)})")
        if (name, arguments) not in self._expanded:
            if name in self._open:
                raise InputError(f"'{name}' is defined in terms of itself")
            if len(self._open) > limits.NESTING:
                raise InputError(f"definitions nest deeper than the limit of {limits.NESTING}")
            self._open.append(name)
            try:
                value = self._body(body, dict(zip(parameters, arguments, strict=True)))
                self._expanded[name, arguments] = vectors.checked(value)
            except InputError as error:
                named = str(error).startswith("define.")  # the innermost one is at fault
                raise InputError(str(error) if named else f"define.{name}: {error}") from None
            finally:
                self._open.pop()
        return self._expanded[name, arguments]

    def _scalar(self, node: Node, local: Locals) -> Expr:
        return vectors.scalar(self._build(node, local))

    def _build(self, node: Node, local: Locals) -> Value:
        self._spend(1)
        if node.kind == "number":
            return number(float(node.text))
        if node.kind == "name":
            return local[node.text] if node.text in local else self._name(node.text, local)
        if node.kind == "index":
            return self._component(node, local)
        if node.kind == "setting":
            raise InputError("this `at` is the one under `define`, which takes no '='")
        if node.kind == "call":
            value = self._call(node, local)
        else:
            operands = [self._build(child, local) for child in node.children]
            value = vectors.operate(node, operands, _operate)
        if isinstance(value, tuple):
            self._spend(vectors.size(value))
            return vectors.each(_bounded, value)
        return _bounded(value)

    def _spend(self, operations: int) -> None:
        self._operations += operations
        most = max(limits.OPERATIONS, limits.OPERATIONS_PER_VARIABLE * len(self.space.names))
        if self._operations > most:
            raise InputError(f"expands to more than the limit of {most:,} operations")

    def _is_taken(self, name: str, local: Locals) -> bool:
        return any(name in each for each in (local, self._values, self._definitions))

    def _name(self, name: str, local: Locals) -> Value:
        space = self.space
        if name in self._values:
            return self._values[name]
        if name in self._definitions:
            return self._expand(name, ())
        if found := readings(name, space):
            if len(found) > 1:
                raise InputError(f"'{name}' can be read in two ways; write it with diff(...)")
            return self._unknown(*found[0])
        if name == "e" or name.lower() == "pi":
            return number(math.e if name == "e" else math.pi)
        if name == "i" and space.complex:
            return IMAGINARY
        if name.startswith("n_") and name[2:] in space.names:
            return space.normals[space.names.index(name[2:])]
        raise InputError(hints.unknown_symbol(name, self._context(local)))

    def _unknown(self, index: int, axes: tuple[int, ...]) -> Expr:
        """A derivative of one of the user's unknowns."""
        space, plain = self.space, [axis for axis in axes if axis != NORMAL]
        if space.complex:
            value = combine(*(space.jet(*plain, field=2 * index + part) for part in (0, 1)))
        else:
            value = space.jet(*plain, field=index)
        return self._along(value, [NORMAL] * axes.count(NORMAL))

    def _component(self, node: Node, local: Locals) -> Value:
        name = node.text
        value: Value | None = None
        if name in local or name in self._definitions:
            value = self._build(Node("name", name), local)
        if isinstance(value, tuple):
            for child in node.children:
                if not isinstance(value, tuple):
                    raise InputError(f"{quote(name)} has too many indices")
                value = value[self._index(name, child, len(value), local) - 1]
            return value
        match = re.fullmatch(r"(?:(.+)_)?(x{1,4})", name)
        stems = (*self.space.declared, "n")
        if not (self.d and match and (match[1] in stems or name == "x")) or node.children[1:]:
            raise InputError(hints.no_index(name, self._context(local)))
        index = self._index(name, node.children[0], self.d, local)
        return self._name(name[: match.start(2)] + f"x{index}" * len(match[2]), {})

    def _index(self, name: str, node: Node, length: int, local: Locals) -> int:
        index = self._integer(node, local, "an index")
        if not 1 <= index <= length:
            raise InputError(f"{name}[{index}] is out of range: indices run from 1 to {length}")
        return index

    def _integer(self, node: Node, local: Locals, what: str) -> int:
        value = self._scalar(node, local)
        if not value.is_Number or abs(float(value) - round(float(value))) > 1e-9:
            raise InputError(f"{what} must be a whole number")
        return round(float(value))

    def _call(self, node: Node, local: Locals) -> Value:
        written, children = node.text, node.children
        if written in self._definitions and self._definitions[written][0]:
            return self._expand(written, tuple(self._build(child, local) for child in children))
        name = _ALIASES.get(written.lower(), written.lower())
        if name in USAGE and not self._is_product(node, local):
            return self._functional(name, children, local)
        # Re(...) with a Reynolds number Re lacks a '*', and is no real part.
        if name not in _ARITY or (name in _COMPLEX and self._is_taken(written, local)):
            raise InputError(hints.unknown_function(node, self._context(local)))
        least, most = _ARITY[name]
        if not least <= len(children) <= most:
            count = f"{least}{'' if least == most else ' or more'} argument{'s' * (least > 1)}"
            usage = f"write {_USAGE[name]}" if name in _USAGE else f"it takes {count}"
            raise InputError(f"{written} has {len(children)} in its brackets; {usage}")
        if name in _OVER_AN_INDEX:
            return _OVER_AN_INDEX[name](*self._terms_of(name, children, local))
        if name in ("laplace", "grad", "div", "diff"):
            return self._derivative(name, children, local)
        if name == "dot":
            a, b = (self._vector(child, local) for child in children)
            self._spend(vectors.size(a) * math.prod(vectors.shape(b)[1:]))
            return vectors.dot(a, b)
        first = self._scalar(children[0], local)
        if name == "where":
            if first.is_Number:  # the other branch may be out of range
                return self._build(children[2 if first == ZERO else 1], local)
            branches = [self._build(child, local) for child in children[1:]]
            return vectors.each(lambda yes, no: call("where", first, yes, no), *branches)
        if name in _COMPLEX:
            if not self.space.complex:
                raise InputError(f"{written}(...) is for complex values; add `complex: true`")
            return _COMPLEX[name](*split(first))
        rest = [self._scalar(child, local) for child in children[1:]]
        if name in ("min", "max"):
            return reduce(lambda a, b: call(name, a, b), rest, first)
        return _DERIVED[name](first, *rest) if name in _DERIVED else call(name, first, *rest)

    def _is_product(self, node: Node, local: Locals) -> bool:
        """Whether it is such as mean(1 + x), where `mean` is a value and a '*' may be missing."""
        return (
            len(node.children) == 1
            and self._is_taken(node.text, local)
            and (not self.space.unknowns(self._scalar(node.children[0], local)))
        )

    def _functional(self, kind: str, children: tuple[Node, ...], local: Locals) -> Value:
        body, *rest = children
        settings = [each.children for each in rest if each.kind == "setting"]
        more: dict[str, Any] = {}
        if kind == "at" and rest and len(settings) == len(rest):
            point: dict[Symbol, Expr] = {}
            for variable, value in settings:
                point |= self._setting(variable, value, local)
            more = {"point": tuple(point.items())}
        elif kind != "at" and len(rest) == 3 and rest[0].kind in ("name", "index"):
            more = {"ends": tuple(self._end(end, local) for end in rest[1:])}
            name = rest[0].text
            if rest[0].kind == "name" and not self.knows(name) and name not in local:
                local = {**local, name: self.functionals.dummy(name)}
                more["variable"] = local[name]
            else:
                more["variable"] = self._variable(rest[0], local)
        elif kind != "at" and len(rest) == 1 and rest[0].kind == "name":
            more = {"place": rest[0].text}
        elif rest or kind == "at":
            other = f"; for the {kind} of values, write {kind[:3]}(a, b)" * kind.endswith("mum")
            raise InputError(f"write {USAGE[kind]}{other}")
        return vectors.each(
            lambda f: self.functionals.add(Functional(kind, f, **more)), self._build(body, local)
        )

    def _setting(self, name: Node, value: Node, local: Locals) -> dict[Symbol, Expr]:
        """With the key d, x stands for all its components, and takes one value or a vector."""
        if not (self.d and name == Node("name", "x")):
            return {
                self._variable(name, {} if name.kind == "name" else local): self._scalar(
                    value, local
                )
            }
        values = self._build(value, local)
        values = values if isinstance(values, tuple) else (values,) * self.d
        if len(values) != self.d:
            raise InputError(f"x has {self.d} components, and is given {len(values)}")
        return {self._values[f"x{k}"]: vectors.scalar(each) for k, each in enumerate(values, 1)}

    def _variable(self, node: Node, local: Locals) -> Symbol:
        value = self._scalar(node, local)
        if not value.is_Symbol or value in self.space.axes or value in self.functionals.meaning:
            raise InputError(f"{quote(node.text or self._text)} is no variable")
        return value

    def _end(self, node: Node, local: Locals) -> Expr:
        inner = node.children[0] if node.kind == "negative" else node
        if inner == Node("name", "inf") and not self._is_taken("inf", local):
            return oo if inner is node else -oo
        return self._scalar(node, local)

    def _is_normal(self, node: Node, local: Locals) -> bool:
        free = not self._is_taken("n", local) and "n" not in self.space.declared
        return free and node == Node("name", "n")

    def _vector(self, node: Node, local: Locals) -> Value:
        """An argument of `dot`. There n is the normal, and with the key d, x is the position."""
        if self._is_normal(node, local):
            return tuple(self.space.normals[axis] for axis in self.space.spatial)
        if self.d and node == Node("name", "x") and "x" not in local:
            return tuple(self._values[f"x{k + 1}"] for k in range(self.d))
        return self._build(node, local)

    def _terms_of(self, name: str, children: tuple[Node, ...], local: Locals) -> list[Expr]:
        body, index, *ends = children
        if index.kind != "name":
            raise InputError(f"the second argument must name the index; write {_USAGE[name]}")
        first, last = (self._integer(end, local, f"each end of a {name}") for end in ends)
        count, outer = max(last - first + 1, 0), self._terms
        if count > limits.SUM_LENGTH:
            raise InputError(f"a {name} is longer than the limit of {limits.SUM_LENGTH:,} terms")
        if outer * count > limits.NESTED_TERMS:
            raise InputError(f"nested sums exceed the limit of {limits.NESTED_TERMS:,} terms")
        self._terms *= count
        terms = [self._scalar(body, {**local, index.text: number(first + k)}) for k in range(count)]
        self._terms = outer
        return terms

    def _derivative(self, name: str, children: tuple[Node, ...], local: Locals) -> Value:
        value, spatial = self._build(children[0], local), self.space.spatial
        if name == "diff":
            axes = self._axes(children[1:], local)
            return vectors.each(lambda f: self._along(f, axes), value)
        self.operators.add(name)
        if name == "laplace":
            return vectors.each(lambda f: add(*(self._along(f, [a, a]) for a in spatial)), value)
        if name == "grad":
            if not spatial:
                raise InputError("grad needs a space variable, and the only variable is time")
            return tuple(self._along(vectors.scalar(value), [axis]) for axis in spatial)
        if not isinstance(value, tuple) or len(value) != len(spatial):
            raise InputError(
                f"div takes a vector with a component for each space variable ({len(spatial)}), "
                "such as k*grad(u) or a list under `define`"
            )
        pairs = zip(value, spatial, strict=True)
        return add(*(self._along(vectors.scalar(entry), [axis]) for entry, axis in pairs))

    def _axes(self, nodes: tuple[Node, ...], local: Locals) -> list[int]:
        """The arguments of `diff` after the first: variables, each with its order if not 1."""
        axes: list[int] = []
        repeatable = False
        for node in nodes:
            value = None if self._is_normal(node, local) else self._scalar(node, local)
            if value is None or (value.is_Symbol and value.name in self.space.axis_named):
                axes.append(NORMAL if value is None else self.space.axis_named[value.name])
                repeatable = True
            elif repeatable and value in range(1, limits.ORDER + 1):
                axes += axes[-1:] * (int(value) - 1)
                repeatable = False
            elif repeatable and value.is_Number:
                raise InputError(f"the order in diff must be 1, 2, 3 or 4, not {float(value):g}")
            else:
                usage = _USAGE["diff"]
                raise InputError(f"diff needs a variable to differentiate by; write {usage}")
        return axes

    def _along(self, function: Expr, axes: Sequence[int]) -> Expr:
        space = self.space
        crossed = {space.coordinates[axis] for axis in axes if axis != NORMAL}
        if crossed and space.unknowns(function) and (jumping := jumps(function) & crossed):
            in_space = any(space.coordinates[axis] in jumping for axis in space.spatial)
            self.warnings.append(hints.JUMP_IN_SPACE if in_space else hints.JUMP_IN_TIME)
        for axis in axes:
            if axis == NORMAL:
                slopes = (self._slope(function, k) for k in range(len(space.normals)))
                function = add(*map(multiply, space.normals, slopes))
            else:
                function = self._slope(function, axis)
        return function

    def _slope(self, function: Expr, axis: int) -> Expr:
        slope = self._differentiate(function, axis)
        if not self.functionals.meaning:
            return slope
        return add(slope, self.functionals.differentiate(function, axis))


def _bounded(expression: Expr) -> Expr:
    if facts(expression).depth > limits.DEPTH:
        raise InputError(f"expands to a nesting deeper than the limit of {limits.DEPTH}")
    exponent = expression.exp if expression.is_Pow else ONE
    if exponent.is_Number and abs(float(exponent)) > limits.EXPONENT:
        raise InputError(f"has an exponent beyond the limit of {limits.EXPONENT:,}")
    return expression


def _tournament(name: str, terms: Sequence[Expr]) -> Expr:
    """The min or max of many terms, as a tree that is no deeper than it has to be."""
    if not terms:
        raise InputError("smallest and largest need at least one term: last is below first")
    half = len(terms) // 2
    if not half:
        return terms[0]
    return call(name, _tournament(name, terms[:half]), _tournament(name, terms[half:]))


def as_formula(value: Any) -> str:
    """The text of a YAML value that should be a formula."""
    if value is None or isinstance(value, bool | list | dict):
        found = "nothing" if value is None else quote(value)
        raise InputError(f"expected a number or a formula, and found {found}")
    return str(value)


def _operate(node: Node, values: list[Expr]) -> Expr:
    first, rest = values[0], list(zip(node.signs, values[1:], strict=False))
    if node.kind == "negative":
        return negative(first)
    if node.kind == "power":
        return power(*values)
    if node.kind == "sum":
        return add(first, *(value if sign == "+" else negative(value) for sign, value in rest))
    if node.kind == "product":
        pending = [first]
        for sign, value in rest:
            pending = [*pending, value] if sign == "*" else [divide(multiply(*pending), value)]
        return multiply(*pending)
    if node.kind == "comparison":
        return multiply(*(_COMPARE[sign](a, b) for a, (sign, b) in zip(values, rest, strict=False)))
    return multiply(*values) if node.kind == "and" else call("sign", add(*values))
