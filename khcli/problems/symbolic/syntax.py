"""The grammar of formulas: text in, a tree out. Nothing here knows what a name means.

equation    = formula "=" formula
formula     = conjunction {"or" conjunction}
conjunction = comparison {"and" comparison}
comparison  = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum         = product {("+" | "-") product}
product     = signed {("*" | "/") signed}
signed      = ("+" | "-") signed | atom ["^" signed]
atom        = number | "(" formula ")" | name ["[" formulas "]" | "(" formulas ")"]
formulas    = formula {"," formula}

In at(...), a formula after the first is followed by "=" and its value.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from khcli import limits
from khcli.errors import InputError
from khcli.text import quote

NAME = re.compile(r"[^\W\d]\w*")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|[<>=!]=|\S")
_SIGNS = {*"+-*/^()[],=", *COMPARISONS}
_SPELLINGS = str.maketrans(
    {"π": " pi ", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("−–—‐", "-")
    | dict.fromkeys("×·⋅∗", "*")
)
_SETS = ":="  # what the "=" of at(f, x=1) is read as
_HINTED = 500  # characters of a formula that are searched for a hint
_HINTS = {  # for a sign that is not allowed: a pattern in the text, and what to say if it is there
    ".": [
        (r"\.[*/^]", "write * / and ^ without the dot"),
        (r"\.\.", "write a series with sum(f, i, first, last)"),
        (r"[^\W\d]\.[^\W\d]", "a formula has no attributes; write sin(x), not np.sin(x)"),
    ],
    "%": [(r"%\s*[\w(]", "write mod(a, b)"), ("", "write a percentage as a fraction: 5/100")],
    "|": [(r"\|\|", "write 'or' between comparisons"), ("", "write abs(a) for |a|")],
    "&": [("", "write 'and' between comparisons")],
    "°": [
        (r"°\s*[CFK]|[℃℉]", "leave the unit out"),
        ("", "angles are in radians: 30° is 30*pi/180"),
    ],
    "!": [(r"[\w)]!", "write n! as prod(k, k, 1, n)")],
    "√": [("", "write sqrt(a)")],
    "\ufffd": [("", "save the file as UTF-8")],
    "$": [(r"\$\{", "a formula has no interpolations; name values under 'define'")],
    "\\": [("", "a formula is not LaTeX; write it as in sin(pi*x)/2")],
    ";": [("=.*;.*=", "give several equations as a list")],
    "∇": [("", "write grad(f) for ∇f, div(F) for ∇·F and laplace(f) for ∇²f")],
    "∆": [("", "write laplace(f) for ∆f")],
    **dict.fromkeys("'′∂", [("", "write a derivative with its variable, as in u_x and u_xx")]),
    **dict.fromkeys(
        "{}", [(r"_\{", "write a subscript without braces"), ("", "group with round brackets")]
    ),
}


class MissingOperator(InputError):
    """Two values side by side. What was meant depends on what their names stand for."""

    def __init__(self, text: str, tokens: list[str], position: int) -> None:
        self.before, self.after = tokens[:position], tokens[position:]
        between = f"between {quote(self.before[-1])} and {quote(self.after[0])}"
        super().__init__(f"an operator is missing {between} in {quote(text)}")


class Node(NamedTuple):
    """`kind` is number, name, index, call, negative, power, setting (x=1), or a chain: sum,
    product, comparison, and, or. A chain has `signs` between its children; the first four have
    a `text`."""

    kind: str
    text: str = ""
    children: tuple["Node", ...] = ()
    signs: tuple[str, ...] = ()


def normalize(text: str) -> str:
    """Typeset mathematics in the grammar's own signs."""
    # Superscripts first, since NFKC would make x² the name x2.
    text = re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^(\g<0>)", text)
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS).replace("**", "^").strip()


def parse(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.formula()
    parser.expect("")
    return tree


def parse_equation(text: str) -> tuple[Node, Node]:
    parser = _Parser(text)
    if parser.tokens.count("=") != 1:
        several = re.search(r"=.*(,|\band\b).*[^<>=!]=[^=]", text[:_HINTED]) and "where" not in text
        hint = "; give several as a list" if several else ""
        raise InputError(f"{quote(text)} must have the form 'left = right', with one '='{hint}")
    left = parser.formula()
    parser.expect("=")
    right = parser.formula()
    parser.expect("")
    return left, right


def _is_word(token: str) -> bool:
    return bool(NAME.fullmatch(token) or _NUMBER.fullmatch(token))


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(f"is longer than the limit of {limits.FORMULA_LENGTH:,} characters")
        self.text = text
        self.tokens = [*_TOKEN.findall(normalize(text)), ""]
        self.position = self.depth = 0
        for token in self.tokens[:-1]:
            if token not in _SIGNS and not _is_word(token):
                hints = (
                    say
                    for pattern, say in _HINTS.get(token, ())
                    if re.search(pattern, text[:_HINTED])
                )
                hint = next((f"; {say}" for say in hints), "")
                raise InputError(f"{quote(token)} is not allowed in {quote(text)}{hint}")
        opened: list[str] = []  # the word before each bracket that is open
        for k, token in enumerate(self.tokens):
            if token == "(":
                opened.append(self.tokens[k - 1].lower())
            elif token == ")":
                del opened[-1:]
            elif token == "=" and opened[-1:] == ["at"]:
                self.tokens[k] = _SETS

    @property
    def token(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, wanted: str) -> None:
        if self.token == wanted:
            self.position += 1
            return
        before, found = self.tokens[self.position - 1], self.token
        if found == "(" or _is_word(found):
            raise MissingOperator(self.text, self.tokens, self.position)
        if found == "," and before.isdigit() and re.search(r"\d,\d", self.text):
            raise InputError(
                f"unexpected ',' in {quote(self.text)}; write decimals with a point, and "
                "thousands with no separator"
            )
        if found == ",":
            raise InputError(f"unexpected ',' in {quote(self.text)}")
        if found == _SETS:
            raise InputError(f"unexpected '=' in {quote(self.text)}; write at(f, x=0.1, y=0)")
        if wanted in (")", "]"):
            hint = "; compare with '=='" if found == "=" and "where" in self.tokens else ""
            raise InputError(f"a '{wanted}' is missing in {quote(self.text)}{hint}")
        raise InputError(f"unexpected '{found}' in {quote(self.text)}")

    def chain(self, kind: str, signs: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        children, found = [operand()], []
        while self.token in signs:
            found.append(self.take())
            children.append(operand())
        return Node(kind, "", tuple(children), tuple(found)) if found else children[0]

    def formula(self) -> Node:
        return self.chain("or", ("or",), self.conjunction)

    def conjunction(self) -> Node:
        return self.chain("and", ("and",), self.comparison)

    def comparison(self) -> Node:
        return self.chain("comparison", COMPARISONS, self.sum)

    def sum(self) -> Node:
        return self.chain("sum", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain("product", ("*", "/"), self.signed)

    def signed(self) -> Node:
        if self.depth > limits.NESTING:
            raise InputError(f"is nested deeper than the limit of {limits.NESTING}")
        self.depth += 1
        if self.token in ("+", "-"):
            tree = self.signed() if self.take() == "+" else Node("negative", "", (self.signed(),))
        else:
            tree = self.atom()
            if self.token == "^":
                self.take()
                tree = Node("power", "", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Node:
        token = self.take()
        if _NUMBER.fullmatch(token):
            return Node("number", token)
        if token == "(":
            tree = self.formula()
            self.expect(")")
            return tree
        if token == "[":
            raise InputError(
                f"unexpected '[' in {quote(self.text)}; group with round brackets, and give a "
                "list a name under `define`"
            )
        if not NAME.fullmatch(token):
            where = f"before '{token}' in" if token else "at the end of"
            raise InputError(f"a value is missing {where} {quote(self.text)}")
        if self.token not in ("(", "["):
            return Node("name", token)
        call = self.take() == "("
        children = [self.formula()]
        while self.token == ",":
            self.take()
            children.append(self.formula())
            if self.token == _SETS:
                self.take()
                children[-1] = Node("setting", "", (children[-1], self.formula()))
        self.expect(")" if call else "]")
        return Node("call" if call else "index", token, tuple(children))
