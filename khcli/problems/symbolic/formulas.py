"""What the names in a formula mean: a syntax tree in, a sympy expression out."""

import math
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from sympy import Expr

from khcli import limits
from khcli.errors import InputError, suggest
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
from khcli.problems.symbolic.syntax import NAME, Node, normalize, parse
from khcli.text import located, quote

Locals = Mapping[str, Expr]  # the indices of sums and the parameters of a function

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
}
_ARITY = (  # the least and the most arguments
    dict.fromkeys((*SMOOTH, *_DERIVED, "abs", "sign", "floor", "laplace"), (1, 1))
    | dict.fromkeys(("atan2", "mod", "pow", "hypot"), (2, 2))
    | dict.fromkeys(("min", "max"), (2, limits.NESTING))
    | {"where": (3, 3), "sum": (4, 4), "prod": (4, 4), "diff": (2, 3)}
)
_ALIASES = {"ln": "log", "laplacian": "laplace"} | {
    f"arc{name[1:]}": name for name in SMOOTH if name.startswith("a")
}
_USAGE = {
    "where": "where(a < b, then, otherwise)",
    "sum": "sum(f, i, first, last)",
    "prod": "prod(f, i, first, last)",
    "diff": "diff(f, x), diff(f, x, y) or diff(f, x, 2)",
}


def check_name(name: str) -> str:
    """A name that a user may give to a variable or a definition."""
    name = normalize(name)
    if not NAME.fullmatch(name):
        raise InputError(f"{quote(name)} is not a name: use letters, digits and _")
    if name in ("u", "auto", "and", "or") or name.startswith("u_"):
        raise InputError(f"the name '{name}' is reserved; choose another")
    return name


class Scope:
    """The variables and definitions of one problem. They hide constants of the same name."""

    def __init__(self, space: Space, d: int | None, definitions: Mapping[str, Any]) -> None:
        self.space, self.d = space, d
        self.warnings: list[str] = []
        self._values = dict(zip(space.names, space.coordinates, strict=True))
        if d is not None:
            self._values["d"] = number(d)
        self._definitions: dict[str, tuple[tuple[str, ...], Node]] = {}
        self._expanded: dict[tuple[str, tuple[Expr, ...]], Expr] = {}
        self._open: list[str] = []  # the definitions being expanded
        self._operations, self._terms = 0, 1
        for key, text in definitions.items():
            with located(f"define.{key}"):
                self._define(key, parse(as_formula(text)))
        for name, (parameters, _) in self._definitions.items():
            if not parameters:
                self._expand(name, ())

    def formula(self, value: Any) -> Expr:
        return self.build(parse(as_formula(value)), {})

    def constant(self, value: Any) -> float:
        expression = self.formula(value)
        if not expression.is_Number:
            raise InputError(f"{quote(value)} must be a constant")
        return float(expression)

    def build(self, node: Node, local: Locals) -> Expr:
        self._operations += 1
        if self._operations > limits.OPERATIONS:
            raise InputError(f"expands to more than the limit of {limits.OPERATIONS:,} operations")
        if node.kind == "number":
            return number(float(node.text))
        if node.kind == "name":
            return local[node.text] if node.text in local else self._name(node.text, local)
        if node.kind == "index":
            return self._component(node, local)
        if node.kind == "call":
            expression = self._call(node, local)
        else:
            expression = _operate(node, [self.build(child, local) for child in node.children])
        if facts(expression).depth > limits.DEPTH:
            raise InputError(f"expands to a nesting deeper than the limit of {limits.DEPTH}")
        exponent = expression.exp if expression.is_Pow else ONE
        if exponent.is_Number and abs(float(exponent)) > limits.EXPONENT:
            raise InputError(f"has an exponent beyond the limit of {limits.EXPONENT:,}")
        return expression

    def _define(self, key: str, body: Node) -> None:
        match = re.fullmatch(r"([^()]*)\((.*)\)", key.strip())
        name = check_name(match[1] if match else key)
        parameters = tuple(normalize(word) for word in match[2].split(",")) if match else ()
        if len(set(parameters)) < len(parameters) or not all(map(NAME.fullmatch, parameters)):
            raise InputError("the parameters must be different names, as in f(a, b)")
        if name in self._values or name in self._definitions or (name == "x" and self.d):
            raise InputError(f"'{name}' is already a variable or a definition")
        self._definitions[name] = parameters, body

    def _expand(self, name: str, arguments: tuple[Expr, ...]) -> Expr:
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
                local = dict(zip(parameters, arguments, strict=True))
                self._expanded[name, arguments] = self.build(body, local)
            except InputError as error:
                named = str(error).startswith("define.")  # the innermost one is at fault
                raise InputError(str(error) if named else f"define.{name}: {error}") from None
            finally:
                self._open.pop()
        return self._expanded[name, arguments]

    def _name(self, name: str, local: Locals) -> Expr:
        space = self.space
        if name in self._values:
            return self._values[name]
        if name in self._definitions:
            return self._expand(name, ())
        if name == "e" or name.lower() == "pi":
            return number(math.e if name == "e" else math.pi)
        if name == "u":
            return space.jet()
        if name.startswith("u_") and (readings := self._subscripts(name[2:], 4)):
            if len(readings) > 1:
                raise InputError(f"'{name}' can be read in two ways; write it with diff(u, ...)")
            return space.jet(*readings[0])
        if name == "u_n":
            return add(*(multiply(n, space.jet(axis)) for axis, n in enumerate(space.normals)))
        if name.startswith("n_") and name[2:] in space.names:
            return space.normals[space.names.index(name[2:])]
        raise InputError(self._unknown(name, local))

    def _subscripts(self, text: str, most: int) -> list[tuple[int, ...]]:
        """Every way to read `text` as up to `most` variables in a row."""
        if not text or not most:
            return []
        readings: list[tuple[int, ...]] = []
        for axis, name in enumerate(self.space.names):
            if text == name:
                readings.append((axis,))
            elif text.startswith(name):
                readings += [
                    (axis, *rest) for rest in self._subscripts(text[len(name) :], most - 1)
                ]
        return readings

    def _unknown(self, name: str, local: Locals) -> str:
        if name == "auto":
            return "'auto' must be the whole right side of an equation or a condition"
        if self.d and name in ("x", "u_x", "u_xx"):
            return f"with d, x is a vector; write {name}[1] to {name}[{self.d}]"
        if name.lower() in _ARITY:
            return f"'{name}' is a function; write {name}(...)"
        if name in ("Δu", "Δ"):
            return f"unknown symbol '{name}'; write laplace(u)"
        names = self.space.names
        if name[0] not in "uU" and name[1:2] == "_" and self._subscripts(name[2:], 2):
            return f"unknown symbol {quote(name)}; the unknown is always u, as in 'u{name[1:]}'"
        plain = [*local, *self._values, *self._definitions, "pi", "e", "u"]
        derivatives = ["u_n", *(f"u_{a}" for a in names), *(f"u_{a}{a}" for a in names)]
        if (subscripted := f"u_{name[1:]}") in derivatives and name[0] == "u":
            return f"unknown symbol {quote(name)}; did you mean '{subscripted}'?"
        for first in plain:
            if name.startswith(first) and (second := name[len(first) :]) in plain:
                return f"unknown symbol {quote(name)}; did you mean '{first}*{second}'?"
        known = derivatives if name.lower().startswith("u_") else plain
        return f"unknown symbol {quote(name)}; {suggest(name, known)}"

    def _component(self, node: Node, local: Locals) -> Expr:
        if self.d is None or node.text not in ("x", "u_x", "u_xx", "n_x"):
            raise InputError(f"{quote(node.text)} takes no index: only x does, with the key 'd'")
        index = self._integer(node.children[0], local, "an index")
        if not 1 <= index <= self.d:
            raise InputError(
                f"{node.text}[{index}] is out of range: indices run from 1 to {self.d}"
            )
        return self._name(node.text.replace("x", f"x{index}"), {})

    def _integer(self, node: Node, local: Locals, what: str) -> int:
        value = self.build(node, local)
        if not value.is_Number or abs(float(value) - round(float(value))) > 1e-9:
            raise InputError(f"{what} must be a whole number")
        return round(float(value))

    def _call(self, node: Node, local: Locals) -> Expr:
        written, children = node.text, node.children
        if written in self._definitions and self._definitions[written][0]:
            return self._expand(written, tuple(self.build(child, local) for child in children))
        name = _ALIASES.get(written.lower(), written.lower())
        if name not in _ARITY:
            if written == "u" or written.startswith("u_"):
                raise InputError(f"'{written}' takes no arguments; write it alone")
            if written in (*local, *self._values, *self._definitions, "pi", "e"):
                raise InputError(f"'{written}' is not a function; write '{written}*(...)'")
            known = [*(key for key, value in self._definitions.items() if value[0]), *_ARITY]
            raise InputError(f"unknown function {quote(written)}; {suggest(written, known)}")
        least, most = _ARITY[name]
        if not least <= len(children) <= most:
            count = f"{least}{'' if least == most else ' or more'} argument{'s' * (least > 1)}"
            usage = f"write {_USAGE[name]}" if name in _USAGE else f"it takes {count}"
            raise InputError(f"{written} has {len(children)} in its brackets; {usage}")
        if name in ("sum", "prod"):
            return (add if name == "sum" else multiply)(*self._terms_of(name, children, local))
        first = self.build(children[0], local)
        if name == "where" and first.is_Number:  # the other branch may be out of range
            return self.build(children[2 if first == ZERO else 1], local)
        rest = [self.build(child, local) for child in children[1:]]
        if name == "laplace":
            return add(*(self._along(first, [axis, axis]) for axis in self.space.spatial))
        if name == "diff":
            return self._diff(first, rest)
        if name in ("min", "max"):
            return reduce(lambda a, b: call(name, a, b), rest, first)
        return _DERIVED[name](first, *rest) if name in _DERIVED else call(name, first, *rest)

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
        terms = [self.build(body, {**local, index.text: number(first + k)}) for k in range(count)]
        self._terms = outer
        return terms

    def _diff(self, function: Expr, variables: list[Expr]) -> Expr:
        if len(variables) == 2 and variables[1] in (1, 2, 3, 4):
            variables = variables[:1] * int(variables[1])
        if not all(variable in self.space.coordinates for variable in variables):
            raise InputError(f"diff needs a variable to differentiate by; write {_USAGE['diff']}")
        return self._along(function, [self.space.coordinates.index(v) for v in variables])

    def _along(self, function: Expr, axes: list[int]) -> Expr:
        space = self.space
        if space.unknowns(function) and jumps(function) & {space.coordinates[a] for a in axes}:
            self.warnings.append(
                "a coefficient that may jump is differentiated: the flux across a jump is not kept "
                "continuous; smooth it, for example with tanh"
            )
        return space.along(function, axes)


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
