"""What to say about a slip in a formula.

A wrong hint is worse than none: it turns an error into a wrong answer. So a correction is offered
only where the slip has one likely meaning, and otherwise the message says what there is.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from khcli import limits
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.names import readings, subscripts
from khcli.problems.symbolic.syntax import NAME, MissingOperator, Node, normalize
from khcli.text import listed, misspelt, quote

JUMP_IN_SPACE = (
    "a coefficient that may jump is differentiated, and the flux across a jump is kept continuous "
    "only at the edge of a region; name one, as in `regions: {core: {from: ..., to: ...}}`, and "
    "write the coefficient as where(core, inside, outside)"
)
JUMP_IN_TIME = (
    "a coefficient that may jump in time is differentiated, and the jump is ignored; smooth it, "
    "for example with tanh"
)
_NO_UNIT = "leave the unit out, and give all numbers in one system of units"
_UNITS = """mm cm km um μm nm ft inch ms us μs ns sec hr kg mg Pa kPa MPa GPa bar psi atm Hz kHz
MHz GHz kW mW MW kJ kN mV kV mA mol ohm Ω degC Kelvin kelvin meter meters metre metres seconds"""
_SHORT_UNITS = "m s g h K C W J N V A L in min rad"  # also common names, so only after a number
_GREEK = "mu nu xi eta phi psi chi rho tau"  # not products, whatever m and u are
_COORDINATES = ("x", "y", "z", "t")
_REWRITES = {  # functions that other languages have
    name: rewrite
    for names, rewrite in {
        "sgn signum": "sign(a)",
        "step unitstep": "heaviside(a)",
        "if ifelse iif piecewise": "where(test, then, otherwise)",
        "lap nabla2 Δ": "laplace(f)",
        "nabla gradient": "grad(f)",
        "divergence": "div(F)",
        "integrate quad": "integral(f), or integral(f, x, a, b)",
        "average avg": "mean(f)",
        "d derivative deriv partial": "diff(f, x)",
        "sinc": "sin(a)/a, or sin(pi*a)/(pi*a) for the normalised one",
        "sqr": "sqrt(a) for the root, or a^2 for the square",
        "square": "a^2",
        "cbrt": "sign(a)*abs(a)^(1/3)",
        "expm1": "exp(a) - 1",
        "exp2": "2^a",
        "log1p": "log(1 + a)",
        "lg log_10": "log10(a)",
        "log_2": "log2(a)",
        "csch cosech": "1/sinh(a)",
        "cosec": "csc(a)",
        "tg": "tan(a)",
        "sind": "sin(a*pi/180)",
        "cosd": "cos(a*pi/180)",
        "tand": "tan(a*pi/180)",
        "sinpi": "sin(pi*a)",
        "cospi": "cos(pi*a)",
        "fabs": "abs(a)",
        "norm": "sqrt(dot(a, a)) for a real vector",
        "round": "floor(a + 0.5)",
        "relu": "max(a, 0)",
        "clip clamp": "min(max(a, low), high)",
        "sigmoid": "(1 + tanh(a/2))/2",
        "real": "re(a)",
        "imag": "im(a)",
        "arg angle": "atan2(im(a), re(a))",
    }.items()
    for name in names.split()
}
_ABSENT = "erfi erfcx acot asec acsc acoth asech acsch sinhc expi expn logb modf fmod curl sum2"


class Context(NamedTuple):
    text: str  # the whole formula
    space: Space
    d: int | None
    values: Sequence[str]  # variables, regions, definitions, indices and parameters
    functions: Sequence[str]

    def is_value(self, name: str) -> bool:
        constant = name in ("pi", "e") or (name == "i" and self.space.complex)
        normal = name.startswith("n_") and name[2:] in self.space.names
        indexed = bool(self.d) and f"{name}1" in self.values
        known = name in self.values or bool(readings(name, self.space))
        return constant or normal or indexed or known

    def is_function(self, name: str) -> bool:
        return name in self.functions or name.lower() in (*self.functions, "ln")


_ORDER = r"(?:\^?\(?([2-4])\)?)?"
_LEIBNIZ = re.compile(
    rf"(?<!\w)[d∂]{_ORDER} ?(?:\((\w+)\)|([^\W\d]\w*))? ?/ ?\(?((?:[d∂]\w+(?:\^\(?\d\)?)? ?)+)"
)


def notation(context: Context) -> str | None:
    """The message for a derivative that is written as a fraction, if the formula has one."""
    space = context.space
    for match in _LEIBNIZ.finditer(normalize(context.text)):
        order, name, below = int(match[1] or 1), match[2] or match[3], match[4].strip()
        if context.is_value(re.split(r"[ ^]", below)[0]):
            continue  # a quotient of the user's own names
        by = _denominator(below, order, space)
        if by is None:
            if not (name and context.is_value(name)):
                continue
            wanted = f"diff({name}, ...) with its variable, among {listed(space.names)}"
        elif name in space.declared and len(readings(f"{name}_{''.join(by)}", space)) == 1:
            wanted = f"'{name}_{''.join(by)}'"
        else:
            wanted = f"diff({name or '...'}, {', '.join(by)})"
            if name and not context.is_value(name):
                wanted += f", and {_declare(name, context)}"
        return f"a derivative is not written as a fraction in {quote(context.text)}; write {wanted}"
    return None


def _denominator(text: str, order: int, space: Space) -> list[str] | None:
    """The variables of dx2, dx^2 or dxdy, each as often as it counts, if they fit the order."""
    names = "|".join(sorted(map(re.escape, {*space.names, "n"}), key=len, reverse=True))
    factor = rf"[d∂]({names}){_ORDER} ?"
    if not re.fullmatch(f"(?:{factor})+", text):
        return None
    by = [name for name, times in re.findall(factor, text) for _ in range(int(times or 1))]
    return by if len(by) == order else None


def missing_operator(error: MissingOperator, context: Context) -> str:
    """The end of the message: nothing, or a semicolon and a hint."""
    before, found, following = error.before[-1], error.after[0], error.after[1]
    if match := re.search(
        r"(?<!\w)(\w+) \^ (?:\( )?((?:- )?[\d.]+)(?: \))?$", " ".join(error.before[-6:])
    ):
        name, exponent = match[1], match[2].replace(" ", "")
        if context.is_function(name) and not context.is_value(name):
            argument = _argument(error.after)
            if exponent != "-1":
                return f"; write {name}({argument})^{exponent}"
            inverse = f"a{name}({argument}) for the inverse, or " * context.is_function(f"a{name}")
            return f"; write {inverse}1/{name}({argument}) for the reciprocal"
    if found in ("if", "else", "then") or before in ("if", "else", "then"):
        return "; write a choice as where(test, then, otherwise)"
    if before == "not":
        return "; write 1 - (test) for its opposite"
    if found == "mod":
        return "; write mod(a, b)"
    if before == "Δ":
        return f"; write laplace({_argument(error.after)})"
    if NAME.fullmatch(before) and not context.is_value(before):
        return f"; write {before}({_argument(error.after)})" if context.is_function(before) else ""
    if before[0] in "0123456789.":
        if found[0] in "0123456789.":
            return "; a number has no gaps, and one decimal point at most"
        exponent = re.fullmatch(r"[eEdD]\d*", found) and (found[1:] or following in ("-", "+"))
        if exponent and (found == "e" or not context.is_value(found)):
            return "; write a power of ten with an e and no gaps, as in 1.5e-3"
        if not context.is_value(found) and following != "(":
            if found in ("i", "j") and not re.search(r"(sum|prod|est)\(", context.text.lower()):
                key = "" if context.space.complex else ", with `complex: true`"
                return f"; an imaginary number is written {before}*i{key}"
            if found in ("deg", "degrees"):
                return f"; angles are in radians: write {before}*pi/180"
            if found in (*_UNITS.split(), *_SHORT_UNITS.split()):
                return f"; {_NO_UNIT}"
    if found == "x" and following[:1].isdigit() or re.fullmatch(r"x10", found):
        return "; the sign for times is *"
    if found == "(" or context.is_value(found) or (context.is_function(found) and following == "("):
        return f"; for a product, write '{before}*{found}'"
    return ""


def _argument(tokens: list[str]) -> str:
    """The argument that the tokens start with, if it is plain where it ends."""
    if tokens[0] == "(" and tokens[2:3] == [")"]:
        return tokens[1]
    return tokens[0] if tokens[0] != "(" and tokens[1] in ("", "=", ")", "+", "-") else "..."


def _declare(name: str, context: Context) -> str:
    used = [
        unknown
        for unknown in context.space.declared
        if context.space.declared != ("u",) or re.search(r"\bu(\b|_)", context.text)
    ]
    return f"to solve for {name}, add `unknowns: [{', '.join([*used, name])}]`"


def unknown_symbol(name: str, context: Context) -> str:
    space = context.space
    if name == "auto":
        return "'auto' must be the whole right side of an equation or a condition"
    stem, _, suffix = name.rpartition("_")
    if context.d and (name == "x" or (stem in space.declared and suffix in ("x", "xx"))):
        return f"with d, x is a vector; write {name}[1] to {name}[{context.d}]"
    if name in context.functions or (
        context.is_function(name) and name.lower() not in ("re", "im")
    ):
        return f"'{name}' is a function; write {name}(...)"
    return f"unknown symbol {quote(name)}; {_meaning(name, context)}"


def _meaning(name: str, context: Context) -> str:
    space, text, word = context.space, normalize(context.text), re.escape(name)
    stem, _, suffix = name.rpartition("_")
    if name[0] == "Δ" and (name == "Δ" or name[1:] in space.declared):
        return f"write laplace({name[1:] or 'f'})"
    if stem in space.declared:
        if space.complex and suffix in ("re", "im"):
            return f"write {suffix}({stem})"
        if subscripts(suffix, space, 2 * limits.ORDER):
            return "derivatives go up to fourth order"
        return (
            f"a derivative's subscript is made of the variables ({listed(space.names)}), and "
            "anything else needs a definition under `define`"
        )
    if stem and subscripts(suffix, space):
        if stem in context.values or readings(stem, space):
            by = [(*space.names, "n")[axis] for axis in subscripts(suffix, space)[0]]
            return f"only an unknown takes a subscript; write diff({stem}, {', '.join(by)})"
        return _declare(stem, context)
    if re.search(rf"(?:laplace|laplacian|grad|diff) ?\( ?{word} ?[,)]|\b{word}_\w", text):
        return f"{_declare(name, context)}; if it is given, put it under `define`"
    if name in ("i", "j", "I"):
        unit = "the imaginary unit is i" + ("" if space.complex else ", with `complex: true`")
        return f"{unit}; anything else needs a definition under `define`"
    if name in _UNITS.split():
        return f"if it is a unit, {_NO_UNIT}"
    if name in ("inf", "infinity", "Inf", "oo"):
        return "ranges and values must be finite"
    if name in _COORDINATES or re.fullmatch(r"x_?\d+", name):
        return f"the variables are {listed(space.names)}; a constant goes under `define`"
    if guess := _guess(name, context):
        return f"did you mean '{guess}'?"
    return f"give it a value under `define`, or, {_declare(name, context)}"


def _guess(name: str, context: Context) -> str | None:
    space = context.space
    plain = [*context.values, *space.declared, "pi"]
    if name in _GREEK.split():
        return None
    for unknown in space.declared:
        if name.startswith(unknown) and readings(f"{unknown}_{name[len(unknown) :]}", space):
            return f"{unknown}_{name[len(unknown) :]}"
    for function in context.functions:
        if name.startswith(function) and (argument := name[len(function) :]) in plain:
            return f"{function}({argument})" if len(function) > 2 else None
    # T is more often a temperature or a period than t, and K is seldom k.
    if (len(name) > 1 or name in "XYZ") and (near := misspelt(name, plain)):
        return near
    factors = (*space.names, "pi")
    for first in factors:
        if name.startswith(first) and (second := name[len(first) :]) in factors:
            return f"{first}*{second}"
    return None


def no_index(name: str, context: Context) -> str:
    if context.is_function(name) and not context.is_value(name):
        return f"'{name}' is a function; write {name}(...) with round brackets"
    return f"{quote(name)} takes no index here: a list under `define` does, and x with the key 'd'"


def unknown_function(node: Node, context: Context) -> str:
    name, space, arguments = node.text, context.space, node.children
    plain = all(argument.kind == "name" and argument.text in space.names for argument in arguments)
    if readings(name, space):
        if plain and len(arguments) == len(space.names):
            return f"'{name}' takes no arguments; write it alone"
        return f"'{name}' takes no arguments; {_on_a_face(node, context)}"
    if context.is_value(name):
        if name == "x" and context.d:
            return "with d, x is a vector; write its components with square brackets, as x[1]"
        product = f"write '{name}*(...)' for a product"
        if name in (*space.names, "pi", "i") and len(arguments) == 1:
            return f"'{name}' is not a function; {product}"
        if name == "e" and name not in context.values:
            return "'e' is not a function; write exp(...) for the exponential"
        options = f"write {name} alone for its value, or define it with parameters as {name}(s)"
        return f"'{name}' is not a function; {options}" + f"; {product}" * (len(arguments) == 1)
    if rewrite := _REWRITES.get(name) or _REWRITES.get(name.lower()):
        return f"unknown function {quote(name)}; write {rewrite}"
    if name.lower() not in _ABSENT.split() and (near := misspelt(name, context.functions)):
        return f"unknown function {quote(name)}; did you mean '{near}'?"
    return f"unknown function {quote(name)}; define it under `define`, as in '{name[:20]}(s): ...'"


def _on_a_face(node: Node, context: Context) -> str:
    """For u(0) = 1 or u(x, 1) = 0. Which end the number is, the ranges would have to say."""
    names, arguments = context.space.names, node.children
    fixed = [
        k for k, each in enumerate(arguments) if not (each.kind == "name" and each.text in names)
    ]
    if not context.text.lstrip().startswith(node.text) or "=" not in context.text or not fixed:
        return "write it alone for its value at the point, and a product with '*'"
    variable = names[fixed[0]] if len(arguments) == len(names) and len(fixed) == 1 else None
    if variable is None:
        return "under `conditions`, the key says where a condition holds; a point goes in `data`"
    equation = f"{node.text} = {context.text.partition('=')[2].strip()[:40]}"
    return (
        f"under `conditions`, write '{variable}_min: {equation}' for the lower end of {variable}, "
        f"or use {variable}_max for the upper"
    )
