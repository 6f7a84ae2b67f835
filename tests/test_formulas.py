"""The grammar, its limits, and evaluation and derivatives against torch."""

import math

import pytest
import sympy
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from khcli.analysis.describe import formula
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.symbolic.calculus import Axis, Space
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.imaginary import IMAGINARY, split
from khcli.problems.symbolic.program import Field

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)
XY = 0.1 + 0.8 * seeded()(40, 2)


def value(text, x=XY, names=("x", "y"), d=None, **define):
    scope = Scope(Space([*map(Axis, names)]), d, define)
    return Field([scope.formula(text)], scope.space)(Points(x))[0]


# Each entry is a formula's text and the same function written for torch.
UNARY = [
    ("sin({})", torch.sin),
    ("cos({})", torch.cos),
    ("tanh({})", torch.tanh),
    ("atan({})", torch.atan),
    ("erf({})", torch.erf),
    ("abs({} - 0.37)", lambda a: (a - 0.37).abs()),
    ("(-{})", torch.neg),
    ("{}^2", torch.square),
    ("exp(sin({}))", lambda a: a.sin().exp()),
    ("log(2 + cos({}))", lambda a: (2 + a.cos()).log()),
    ("sqrt(1 + {}**2)", lambda a: (1 + a * a).sqrt()),
]
BINARY = [
    ("{} + {}", torch.add),
    ("{} - {}", torch.sub),
    ("{}*{}", torch.mul),
    ("{}/(2 + sin({}))", lambda a, b: a / (2 + b.sin())),
    ("(2 + sin({}))^cos({})", lambda a, b: (2 + a.sin()) ** b.cos()),
    ("min({}, {} + 0.013)", lambda a, b: torch.minimum(a, b + 0.013)),
    ("max({}, {} + 0.013)", lambda a, b: torch.maximum(a, b + 0.013)),
    ("mod({} + 0.013, 2 + sin({}))", lambda a, b: torch.remainder(a + 0.013, 2 + b.sin())),
    ("atan2({}, 2 + sin({}))", lambda a, b: torch.atan2(a, 2 + b.sin())),
    ("where(x < y, {}, {})", None),
]


def _combine(operation, *operands):
    template, function = operation

    def reference(x):
        values = [operand(x) for _, operand in operands]
        return function(*values) if function else torch.where(x[:, 0] < x[:, 1], *values)

    return template.format(*(f"({text})" for text, _ in operands)), reference


FORMULAS = st.recursive(
    st.sampled_from([("x", lambda x: x[:, 0]), ("y", lambda x: x[:, 1])])
    | st.sampled_from([0, 1, 2, 0.3, -1.5]).map(lambda c: (str(c), lambda x: c + 0 * x[:, 0] ** 3)),
    lambda inner: (
        st.builds(_combine, st.sampled_from(UNARY), inner)
        | st.builds(_combine, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


def gradient(values, x):
    return torch.autograd.grad((values + 0 * x.sum(1) ** 3).sum(), x, create_graph=True)[0]


@SEEDED
@given(FORMULAS)
def test_random_formulas_and_their_derivatives_equal_torch(case):
    text, reference = case
    x = XY.clone().requires_grad_()
    expected = reference(x)
    slope = gradient(expected, x)[:, 0]
    curvature = gradient(slope, x)
    for template, wanted in (
        ("{}", expected),
        ("diff({}, x)", slope),
        ("diff({}, x, 2)", curvature[:, 0]),
        ("diff({}, x, y)", curvature[:, 1]),
    ):
        torch.testing.assert_close(value(template.format(text)), wanted, rtol=1e-9, atol=1e-9)


@SEEDED
@given(FORMULAS)
def test_pooled_points_and_the_printed_formula_give_the_same_values(case):
    scope = Scope(Space([Axis("x"), Axis("y")]), None, {})
    expression = scope.formula(case[0])
    index = (seeded(1)(60, 2) * len(XY)).long()
    x = XY.gather(0, index)
    pooled = Field([expression], scope.space)(Points(x, pool=XY, index=index))[0]
    torch.testing.assert_close(pooled, case[1](x), rtol=1e-10, atol=1e-10)
    printed = value(formula(expression, 10**6), x)
    torch.testing.assert_close(printed, case[1](x), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "sum(sin(2^j*pi*x), j, 0, 3)*sum(sin(2^j*pi*y), j, 0, 3)",
        "(x^2 + y^2)^(1/3)*sin(2*atan2(y, x)/3)",
        "x^y*erf(x*y)/(1 + tanh(x - y)) + asin(x*y)*log(x + y)",
    ],
)
def test_derivatives_to_fourth_order_and_their_values_equal_sympys(text):
    x, y = sympy.symbols("x y")
    names = {"sum": lambda f, j, first, last: sympy.Sum(f, (j, first, last)).doit()}
    theirs = sympy.sympify(text, names)
    derivatives = {(x,): theirs.diff(x)}
    for by in ((x, y), (x, y, y), (x, y, y, x)):
        derivatives[by] = derivatives[by[:-1]].diff(by[-1])
    expected = sympy.lambdify((x, y), list(derivatives.values()), "math", cse=True)(*XY[0].tolist())
    found = [value(f"diff({text}, {', '.join(map(str, by))})")[0].item() for by in derivatives]
    assert found == pytest.approx(expected, rel=1e-9)


TOKENS = [*"xyu0129.e+-*/^()[],<=π²' _", "sin", "sum", "diff", "where", "**", "u_x", "1e308", "or"]


@settings(SEEDED, max_examples=500)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_a_formula_or_a_one_line_error(text):
    try:
        expression = Scope(Space([Axis("x"), Axis("y")]), None, {}).formula(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assume(expression.is_Number)
        assert math.isfinite(float(expression))


WORDS = [
    *"xuibn12+-*/^(),[] ",
    "grad(",
    "div(",
    "dot(",
    "abs(",
    "re(",
    "u_n",
    "d",
    "sin",
    "if",
    "mm",
]


@settings(SEEDED, max_examples=500)
@given(st.lists(st.sampled_from(WORDS), max_size=9).map("".join))
def test_the_same_with_vectors_and_complex_values(text):
    scope = Scope(Space([Axis("x"), Axis("y")], is_complex=True), None, {"b": [1, "x*i"]})
    try:
        parts = split(scope.formula(text))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert not any(part.has(IMAGINARY) for part in parts)


FUNCTIONS = """sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log2 log10 sqrt
erf erfc abs sign floor ceil"""


@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_each_function_with_its_derivative_and_its_constant_value(name):
    shift = 1.0 if name == "acosh" else 0.0
    x = XY.clone().requires_grad_()
    expected = getattr(torch, name)(x[:, 0] + shift)
    torch.testing.assert_close(value(f"{name}(x + {shift})"), expected)
    torch.testing.assert_close(value(f"diff({name}(x + {shift}), x)"), gradient(expected, x)[:, 0])
    assert value(f"{name}({XY[0, 0] + shift})")[0] == pytest.approx(expected[0].item())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("2e5 + .5 + 1.E1", 200010.5),
        ("Sin(π/2) − 2×3", -5),
        ("3² + 2⁻¹", 9.5),
        ("LN(e) + arctan(0)", 1),
        ("mod(-1, 3) + max(1, 5, 2)", 7),
        ("where(1 < 2 <= 2 and 3 != 4, 1, 1/0)", 1),
        ("where(1 > 2 or 2 >= 3, 1, 7)", 7),
        ("sum(prod(j, j, 1, i), i, 0, 3)", 10),
        ("sum(i, i, 1, 49/49)", 1),
        ("sec(0) + sech(0) + hypot(3, 4) + pow(2, 3) + heaviside(0)", 16),
    ],
)
def test_constants(text, expected):
    assert value(text)[0] == pytest.approx(expected, rel=1e-15)


def test_definitions_come_in_any_order_and_their_parameters_are_their_own():
    define = {"a": "f(y, 2) + b", "f(x, n)": "sum(x^i, i, 1, n)", "b": 3}
    torch.testing.assert_close(value("sum(a*i, i, 1, 1)", **define), XY[:, 1] + XY[:, 1] ** 2 + 3)


def test_variables_may_be_named_like_constants_and_functions():
    x = seeded()(5, 4)
    expected = x[:, 0] * x[:, 1] + x[:, 2].sin() + x[:, 3]
    torch.testing.assert_close(value("e*pi + sin(sin) + d", x, ["e", "pi", "sin", "d"]), expected)


@pytest.mark.parametrize(
    ("text", "at", "expected"),
    [
        ("exp(100*(x - 10.0))", 10.01, math.e),
        ("exp(-(x/1e-9)^40)", 1e-9, 1 / math.e),
        ("(x - 1000000.5)^2*1e6", 1000000.5 + 2**-20, 1e6 * 2**-40),
        ("diff(max(1 - x^2, 0)^1.5, x, 2)", 2.0, 0.0),
        ("diff(where(x > 0, sqrt(x), 0), x)", -1.0, 0.0),
    ],
)
def test_no_rewriting_costs_precision(text, at, expected):
    x = torch.tensor([[at, 0]], dtype=torch.float64)
    assert value(text, x).item() == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"write '2\*x'"),
        ("2π", r"write '2\*pi'"),
        ("x(1 - x)", r"write 'x\*\(...\)'"),
        ("xy", r"did you mean 'x\*y'"),
        ("sine(x)", "did you mean 'sin'"),
        ("X", "did you mean 'x'"),
        ("uxx", "did you mean 'u_xx'"),
        ("u_xxxxx", "up to fourth order"),
        ("0,5*x", "decimals with a point"),
        ("sin(x", "is missing"),
        ("atan2(x)", "takes 2 arguments"),
        ("x[1]", "takes no index"),
        ("log(0)", "not a finite"),
        ("(-8)^(1/3)", "not a finite"),
        ("x/0", "division by zero"),
        ('__import__("os")', "not allowed"),
        ("x.real", "no attributes"),
        ("${oc.env:HOME}", "no interpolations"),
        ("9^9^9^9", "not a finite"),
        ("x^1e6", "limit"),
        ("diff(prod(x - i, i, 1, 1000), x)", "limit"),
        ("sum(x^i, i, 1, 1e9)", "limit"),
        ("sum(sum(x*i*j, i, 1, 5000), j, 1, 5000)", "limit"),
        pytest.param("(" * 500 + "x" + ")" * 500, "limit", id="brackets"),
        pytest.param("-" * 5000 + "x", "limit", id="signs"),
        pytest.param("x+" * 60000 + "x", "limit", id="length"),
    ],
)
def test_mistakes_say_what_to_write(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_definitions_cannot_loop_or_multiply():
    with pytest.raises(InputError, match="in terms of itself"):
        value("a", a="b + 1", b="2*a")
    doubling = {f"a{k + 1}": f"sin(a{k}) + cos(a{k})" for k in range(40)}
    with pytest.raises(InputError, match="limit"):
        value("a40", a0="x", **doubling)


def test_a_mistake_in_a_definition_names_it():
    with pytest.raises(InputError, match=r"^define.b: unknown symbol 'kapa'; did you mean 'kappa'"):
        value("x", a="b + 1", b="2*kapa", kappa=3)
