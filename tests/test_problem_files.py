"""Problem files as people save them, and the mistakes that are named before training."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from khcli.analysis.checks import check_problem
from khcli.analysis.describe import describe
from khcli.config.problem_file import read_spec
from khcli.errors import InputError
from khcli.problems.keys import KEYS
from khcli.problems.problem import build_problem

EXAMPLES = Path(__file__).parents[1] / "examples"
LINE = "variables: {x: [0, 1]}\n"
SQUARE = "variables: {x: [0, 1], y: [0, 1]}\n"
STRIP = "variables: {x: [0, 1], t: [0, 1]}\n"
TIME = "variables: {t: [0, 1]}\n"
FIXED = "conditions: {rest: u = 0}\n"
SERIES = "exact: 4/pi*sum(sin((2*k + 1)*pi*x)/(2*k + 1), k, 0, 50) + x\n"
POISSON = SQUARE + "equation: laplace(u) = 1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="mine.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return build_problem(read_spec(tmp_path / name))

    return read


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_examples(path):
    problem = build_problem(read_spec(path))
    if path.stem == "wrong_source":
        with pytest.raises(InputError, match="wrong_source.yaml: exact: does not satisfy the eq"):
            check_problem(problem)
    else:
        assert check_problem(problem) == []


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: ("# 20 °C\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace(" ", "\xa0"),
        lambda text: f"```yaml\n{text}```\n",
        lambda text: "---\n" + text.replace("pi", "π").replace("sin", "Sin") + "---\n",
        lambda text: text.replace("2e5", "200000.0").replace("293.15 + q", "293.15 − −q"),
    ],
)
def test_saved_another_way_a_file_is_the_same_problem(read, save):
    text = (EXAMPLES / "hot_plate.yaml").read_text()
    assert describe(read(save(text))) == describe(read(text))


def test_yaml_does_not_reinterpret_names_numbers_or_commas(read):
    problem = read(
        "variables: {on: [atan2(0, 1), 010], no: [-L, max(L, 2)]}\n"
        "define: {L: min(1, 2), f(a, b): a*b}\nequation: u = f(on, no)\nname: ${oc.env:HOME}\n"
    )
    assert (problem.name, problem.variables) == ("${oc.env:HOME}", ("on", "no"))
    assert (problem.domain.lower.tolist(), problem.domain.upper.tolist()) == ([0, -1], [10, 2])


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(9))
MISTAKES = [
    ("", "holds no problem"),
    (POISSON + "equation: u = 1", "equation: duplicate key, on lines 2 and 3"),
    (POISSON + "conditions:\n  rest: u = 0\n  rest: u = 1", "conditions.rest: duplicate key"),
    (POISSON + "conditions:\n\trest: u = 0", "line 4: .* no tabs"),
    (POISSON + "condition: {rest: u = 0}", "did you mean 'conditions'"),
    (POISSON + "exact: !!python/name:os.system", "tags are not allowed"),
    (POISSON + "exact: ${oc.env:HOME}", "exact: .* no interpolations"),
    (POISSON + "settings: {p: 0}", "settings: p: must be a positive"),
    (POISSON + "data: gone.csv", "data: .*gone.csv: no such file"),
    (BOMB, "limit"),
    ("a: &a [*a]", "limit"),
    ("a: " + "[" * 5000, "limit"),
    ("#" * 2_000_000, "limit"),
    (LINE + "d: 1e9\nequation: u = 1", "d: .* limit"),
    (LINE + "d: 3\nequation: u = sum(x[i+1], i, 1, d)", r"equation: x\[4\] is out of range"),
    (LINE + "d: 3\nequation: u = x", "x is a vector"),
    (SQUARE, "equation: missing"),
    (SQUARE + "equation: laplace(u)", "left = right"),
    (SQUARE + "equation: T_xx = 1", r"add `unknowns: \[T\]`"),
    (SQUARE + "equation: x = 1", "does not depend on u"),
    (SQUARE + "equation: u_n = 1", "only on the boundary"),
    (SQUARE + "equation: laplace(u) = auto", "there is no `exact`"),
    (SQUARE + "define: {kappa: 2}\nequation: u = kapa", "equation: .* did you mean 'kappa'"),
    (POISSON + "conditions: {xmin: u = 0}", "conditions.xmin: .* did you mean 'x_min'"),
    (POISSON + "conditions: {rest: 0}", "write 'u = 0'"),
    (POISSON + "periodic: [x]\nconditions: {x_min: u = 0}", "x is periodic"),
    # Conditions that are missing.
    (POISSON + "conditions: {x_min: u = 0, x_max: u = 0, y_min: u = 0}", "y_max has no condition"),
    (
        LINE + "holes: {gap: {center: 0.5, radius: 0.1}}\nequation: u_xx = 1\n"
        "conditions: {x_min: u = 0, x_max: u = 0}",
        "gap has no condition",
    ),
    (POISSON + "conditions: {rest: u_n = 0.5}", "only Neumann"),
    (POISSON + "periodic: [x, y]", "only Neumann or periodic"),
    (STRIP + "equation: u_t = u_xx\n" + FIXED, "conditions.t_min: the initial value is missing"),
    (TIME + "equation: u_t = -u", "initial value is missing"),
    (TIME + "equation: u_tt = -u\nconditions: {t_min: u = 1}", "initial velocity is missing"),
    (TIME + "equation: u_tt = -u\nconditions: {t_min: u_t = 1}", "initial value is missing"),
    (STRIP + "equation: u_t + u_x = 0\nconditions: {t_min: u = x, x_max: u = 1}", "x_min has no"),
    (SQUARE + "equation: u_x + u_y = 0\nconditions: {x_min: u = y}", "y_min has no"),
    (SQUARE + "equation: u_x^2 + u_y^2 = 1", "no condition"),
    # Formulas that are not finite.
    (SQUARE + "equation: laplace(u) = log(x - 0.5)\n" + FIXED, "equation: is not finite at x=0"),
    (SQUARE + "equation: laplace(u) = 1/(x - 0.3)^2\n" + FIXED, "not finite at x=0.3,"),
    (SQUARE + "equation: laplace(u) = 1/x\n" + FIXED, "not finite at x=0,"),
    (SQUARE + "equation: laplace(u)/(y - 0.5) = 1\n" + FIXED, "not finite at .* y=0.5,"),
    (LINE + "equation: u = tan(2*x)", "not finite at x=0.7854"),
    (LINE + "equation: u = exp(1000*x)", "equation: is not finite"),
    (POISSON + "conditions: {rest: u = log(x)}", "conditions.rest: is not finite"),
    (LINE + "equation: u_xx = auto\nexact: log(x)\n" + FIXED, "exact: is not finite at x=0"),
    # An exact solution that is none.
    (LINE + "equation: u_xx = 2\nexact: x^2\n" + FIXED, "satisfy conditions.rest: .* x=1"),
    (LINE + "equation: u = 1.1 + x\n" + SERIES, "does not satisfy the equation"),
    (LINE + "equation: u_xx = 2e-30\nexact: 1e-30*1.1*x*(x - 1)\n" + FIXED, "satisfy the equation"),
    (
        LINE + "equation: u_xx = 0\nexact: 1e4 + x\nconditions: {rest: u = 1e4 + 1.1*x}",
        "conditions.rest",
    ),
    (
        TIME + "equation: u_tt = -u\nexact: cos(t)\nconditions: {t_min: [u = 1, u_t = 1]}",
        r"conditions.t_min \(number 2\)",
    ),
    (LINE + "equation: u_xx - u = auto\nexact: x\nperiodic: x", "not periodic: u differs by 1"),
    (LINE + "equation: u_xx - u = auto\nexact: x - x^2\nperiodic: x", "u_x differs by 2"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named_with_its_file(read, text, message):
    with pytest.raises(InputError, match=rf"mine\.yml: .*{message}") as caught:
        check_problem(read(text, "mine.yml"))
    assert "\n" not in str(caught.value)


SOUND = {
    "inflow only": STRIP + "equation: u_t = 2*u_x\nconditions: {t_min: u = x, x_max: u = 1 + 2*t}",
    "outflow all round": STRIP + "equation: u_t + (x - 0.5)*u_x = 0\nconditions: {t_min: u = x}",
    "steady, from the far end": LINE + "equation: u_x = u\nconditions: {x_max: u = 1}",
    "Cauchy data in x": LINE + "equation: u_xx = -u\nconditions: {x_min: [u = 0, u_x = 1]}",
    "two ends of time": TIME + "equation: u_tt = -u\nconditions: {t_min: u = 0, t_max: u = 1}",
    "time by another name": SQUARE
    + "equation: u_y = u_xx\nconditions: {x_min: u = 0, x_max: u = 0, y_min: u = x - x^2}",
    "a parameter": "variables: {t: [0, 1], k: [1, 2]}\n"
    "equation: u_t = -k*u\nconditions: {t_min: u = 1}\nexact: exp(-k*t)",
    "a polar axis": "variables: {r: [0, 1]}\n"
    "equation: u_rr + u_r/r = 4\nconditions: {r_max: u = 1}\nexact: r^2",
    "degenerate, backwards": STRIP
    + "equation: u_t + x^2*u_xx + x*u_x = u\nconditions: {t_max: u = x^2, x_max: u = 1}",
    "Neumann with reaction": SQUARE + "equation: laplace(u) - u = x\nconditions: {rest: u_n = 0}",
    "Robin": POISSON + "conditions: {rest: u_n + u^4 = 1}",
    "a removable singularity": "variables: {x: [-1, 1]}\n"
    "equation: u_xx = auto\nconditions: {rest: u = auto}\nexact: sin(x)/x",
    "a narrow peak": LINE + "equation: u = 1/((x - 0.5)^2 + 1e-8)",
    "a harmonic corner": SQUARE + "equation: laplace(u) = auto\nconditions: {rest: u = auto}\n"
    "exact: (x^2 + y^2)^(1/3)*sin(2*atan2(y, x)/3)",
    "a root that ends with the disc": SQUARE
    + "shape: {center: 0, radius: 1}\nequation: u = sqrt(1 - x^2 - y^2)",
    "nanometres": "variables: {x: [0, 1e-9]}\n"
    "equation: u_xx = -(pi*1e9)^2*1e20*sin(pi*1e9*x)\nexact: 1e20*sin(pi*1e9*x)\n" + FIXED,
    "a constant solution": SQUARE
    + "equation: laplace(u) = 0\nconditions: {rest: u = 0.3}\nexact: u = 0.1*3",
    "kinks": LINE
    + "equation: u_x = sign(x - 0.5)\nconditions: {x_min: u = 0.5}\nexact: abs(x - 0.5)",
    "data for conditions": POISSON + "data: m.csv",
    "a pinned Neumann problem": POISSON + "conditions: {rest: u_n = 0.25}\ndata: m.csv",
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_problems_pass_in_silence(read, tmp_path, name):
    (tmp_path / "m.csv").write_text("x,y,u\n0.5,0.5,1\n")
    assert check_problem(read(SOUND[name])) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            LINE + "equation: u_xx = -9.8697*sin(pi*x)\nexact: sin(pi*x)\n" + FIXED,
            "limits the error",
        ),
        (LINE + "equation: u = 1 + x\n" + SERIES, "a series cut short"),
        (LINE + "equation: u_xx = log(x)\n" + FIXED, "grows without bound near x=0"),
        (LINE + "equation: u_xx + u = 0\n" + FIXED, "u = 0 is a solution"),
        (LINE + "equation: diff(where(x < 0.5, 1, 9)*u_x, x) = 1\n" + FIXED, "flux across a jump"),
        (POISSON + "holes: {far: {center: 9, radius: 1}}\n" + FIXED, "holes.far: has no boundary"),
        (STRIP + "equation: u_t + u*u_x = 0\nconditions: {t_min: u = x}", "any inflow needs one"),
        (TIME + "equation: u_t = u\nconditions: {t_min: [u = 1, u_t = 0]}", "the equation takes 1"),
        (TIME + "equation: u_t = u\nconditions: {t_min: u = 1, rest: u = 0}", "rest: is not used"),
    ],
)
def test_doubts_are_warnings(read, text, message):
    (warning,) = check_problem(read(text))
    assert warning.startswith("mine.yaml: ") and message in warning


WORDS = "x y t u x_min rest shape center radius from to polygon p f(a) u=0 u_n=auto u_xx=1 1/x"
WORD = st.sampled_from(WORDS.split())
JUNK = st.recursive(
    WORD | st.sampled_from([None, True, 0, 1, -2, 0.5, 1e308, float("nan"), ""]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORD, inner, max_size=2),
    max_leaves=5,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from(KEYS), JUNK)
def test_any_value_under_any_key_is_understood_or_named(key, value):
    spec = read_spec(EXAMPLES / "channel.yaml") | {key: value}
    try:
        check_problem(build_problem(spec))
    except InputError as error:
        assert "\n" not in str(error)
