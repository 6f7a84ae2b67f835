"""Time under any name, files that state another problem than was meant, and counting conditions."""

from pathlib import Path

import pytest

from khcli.analysis.checks import check_problem
from khcli.analysis.describe import describe
from khcli.config.problem_file import read_spec
from khcli.errors import InputError
from khcli.problems.problem import build_problem
from khcli.problems.symbolic.calculus import Axis, Role

EXAMPLES = Path(__file__).parents[1] / "examples"
START, FIXED = "u = sin(pi*x)", {"rest": "u = 0"}
STOKES = ["p_x = laplace(u)", "p_y = laplace(v)", "u_x + v_y = 0"]
DISC = {"center": 0.5, "radius": 0.5}


def spec(names, equation, conditions=None, **more):
    variables = {name: [0.5, 1] if name == "r" else [0, 1] for name in names.split()}
    return {"variables": variables, "equation": equation, "conditions": conditions} | more


def warnings(stated):
    return check_problem(build_problem(stated))


def test_time_under_another_name_is_the_same_problem():
    usual = build_problem(spec("x t", "u_t = laplace(u)", {"t_min": START} | FIXED))
    other = build_problem(spec("x s", "u_s = laplace(u)", {"s_min": START} | FIXED, time="s"))
    assert other.axes == (Axis("x"), Axis("s", Role.TIME)) and check_problem(other) == []
    assert ("time", "s") in describe(other) and other.domain.spatial == [0]
    for a, b in zip(usual.terms, other.terms, strict=True):
        assert (a.kind, a.needs, a.share) == (b.kind, b.needs, b.share)


@pytest.mark.parametrize("time", ["none", "s"])
def test_t_can_be_space(time):
    problem = build_problem(spec("t s", "laplace(u) = 1", FIXED, time=time))
    assert problem.orders[0][0] == 2 and problem.conditions["t_min"]


DOUBTS = [
    (spec("x tau", "u_tau = u_xx", {"tau_min": START} | FIXED), "add `time: tau`"),
    (spec("x tau", "u_tau = laplace(u)", {"tau_min": START} | FIXED), "laplace differentiates"),
    (spec("x s", "u_s = u_xx", {"s_min": START} | FIXED), "'rest' takes in s_max"),
    (spec("x T", "u_T = laplace(u)", {"T_min": START} | FIXED), "add `time: T`"),
    (spec("x s", "u_ss = u_xx", {"s_min": [START, "u_s = 0"]} | FIXED), "add `time: s`"),
    (spec("x s", "u_ss = 4*laplace(u)", {"s_min": [START, "u_s = 0"]} | FIXED), "add `time: s`"),
    (spec("x s", "u_ss = u_xx", {"s_min": START} | FIXED), "add `time: s`"),
    (spec("r theta", "laplace(u) = 1", FIXED), "u_rr + u_r/r + diff(u, theta, 2)/r^2"),
    (spec("r z", "div(grad(u)) = 1", FIXED), "u_rr + u_r/r + u_zz"),
    (spec("x t", "u_t + u_xx = 0", {"t_min": START} | FIXED), "diffusion runs backwards"),
    (spec("x t", "u_t = u_xx", {"t_max": START} | FIXED), "give the values at t_min instead"),
    (spec("x y t", "u_t = u_xx - u_yy + u^3", {"t_min": START} | FIXED), "ill posed"),
    (spec("x t", "u_t = u_xxxx", {"t_min": START}, periodic="x"), "ill posed"),
    (spec("x t", "u_tt + u_xx = 0", {"t_min": [START, "u_t = 0"]} | FIXED), "short waves grow"),
    (spec("x t", "u_t + u_x = 0", {"t_min": START} | FIXED), "no condition on x_max,"),
    (
        spec("x y", "u_x + u_y = 1", {"x_min": "u = 0", "y_min": "u = 0", "y_max": "u = 0"}),
        "y_max,",
    ),
    (spec("x y", "u_y = u_xx + 1", FIXED), "no condition on y_max,"),
    (spec("x k", "u_xx = k", FIXED), "no derivative in k"),
    (spec("x", "u_xx = 1", {"rest": ["u = 0", "u_n = 0"]}), "4 conditions, and along x"),
    (spec("x t", "u_t + u_xxx = 0", {"t_min": START} | FIXED), "of order 3 in x"),
]


@pytest.mark.parametrize(("stated", "message"), DOUBTS, ids=[message for _, message in DOUBTS])
def test_a_doubt_gets_one_warning(stated, message):
    (warning,) = warnings(stated)
    assert message in warning


def test_the_spherical_laplacian_of_the_warning_is_right():
    stated = spec("r theta phi", "laplace(u) = 1", FIXED)
    stated["variables"] |= {"theta": [0.5, 2], "phi": [0, 5]}
    laplacian = warnings(stated)[0].partition("Laplacian is ")[2]
    exact = "r^2*sin(theta)*cos(theta)*cos(phi) + r^2"  # x*z + r^2
    right = {"equation": f"{laplacian} = 6", "conditions": {"rest": "u = auto"}, "exact": exact}
    assert warnings(stated | right) == []


SOUND = {
    "tau is space": spec("x tau", "laplace(u) = 1", FIXED, time="none"),
    "a channel": spec("x y", "9*u_x = laplace(u)", {"x_min": "u = y - y^2"} | FIXED),
    "a plane with other names": spec("a b", "laplace(u) = 0", {"a_min": "u = b - b^2"} | FIXED),
    "a cylinder": spec("r z", "laplace(u) + u_r/r = 1", FIXED),
    "a final value": spec("x t", "u_t + u_xx = 0", {"t_max": START} | FIXED),
    "Kuramoto-Sivashinsky": spec(
        "x t", "u_t + u*u_x + u_xx + u_xxxx = 0", {"t_min": "u = sin(2*pi*x)"}, periodic="x"
    ),
    "a beam": spec(
        "x t", "u_tt + u_xxxx = 0", {"t_min": [START, "u_t = 0"], "rest": ["u = 0", "u_nn = 0"]}
    ),
    "a porous medium": spec("x t", "u_t = laplace(u^2)", {"t_min": START} | FIXED),
    "outflow by auto": spec(
        "x t", "u_t + u_x = 0", {"t_min": "u = auto", "rest": "u = auto"}, exact="sin(x - t)"
    ),
    "inflow at both ends": spec("x t", "u_t + (0.5 - x)*u_x = 0", {"t_min": START} | FIXED),
    "Stokes": spec("x y", STOKES, {"rest": ["u = y", "v = 0"]}, unknowns="u, v, p"),
    "unsteady Stokes": spec(
        "x y t",
        ["u_t + p_x = laplace(u)", "v_t + p_y = laplace(v)", STOKES[2]],
        {"rest": ["u = y*t", "v = 0"], "t_min": ["u = 0", "v = 0"]},
        unknowns="u, v, p",
    ),
    "one species stays put": spec(
        "x t",
        ["u_t = u_xx - v", "v_t = u"],
        {"t_min": [START, "v = 0"]} | FIXED,
        unknowns="u, v",
    ),
    "shooting": spec("x", ["u_x = v", "v_x = -u"], {"x_min": ["u = 0", "v = 1"]}, unknowns="u, v"),
    "balanced on a rectangle": spec("x y", "div((1 + x)*grad(u)) = 1")
    | {
        "variables": {"x": [0, 6], "y": [0, 0.1]},
        "conditions": {"x_max": "7*u_n = 6", "rest": "u_n = 0"},
    },
    "balanced on a disc": spec("x y", "laplace(u) = 4", {"shape": "u_n = 1"}, shape=DISC)
    | {"variables": {"x": [0, 5], "y": [0, 1]}},
    "a flow carries the surplus": spec("x", "u_xx + 3*u_x = 3", {"rest": "u_x = 1"}),
    "a narrow source": spec(
        "x y", "laplace(u) = 4e8/pi*exp(-1e8*((x - 0.5)^2 + (y - 0.5)^2))", {"rest": "u_n = 1"}
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name):
    assert warnings(SOUND[name]) == []


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*/*.yaml")), ids=lambda path: path.stem)
def test_no_false_alarm_on_the_examples(path):
    assert warnings(read_spec(path)) == []


MISTAKES = [
    (spec("x s", "u_s = u_xx", FIXED, time="s"), "conditions.s_min: the initial value"),
    (spec("x", "u = 1", time="t"), "time: expected the name"),
    (
        spec("x s", "u_s = laplace(u)", dict.fromkeys(["s_min", "x_min", "x_max"], START)),
        "s_max has no condition.*add `time: s`",
    ),
    (spec("x y", STOKES[:2], unknowns="u, v, p"), "2 equations for 3 unknowns"),
    (spec("x", ["u_x = 1", "u = x"]), "2 equations for 1 unknown"),
    (spec("x", "abs(u) = 1", complex=True), "1 real equation for 2 real unknowns"),
    (spec("x", ["u_x = 1", "u = x"], unknowns="u, v"), "no equation has v"),
    (spec("x y", STOKES, FIXED, unknowns="u, v, p"), "have 1 condition, and the equations need 2"),
    (spec("x y", "laplace(laplace(u)) = 1", FIXED), "have 1 condition, and the equations need 2"),
    (spec("x", "u_xx = i", {"rest": "re(u) = 0"}, complex=True), "1 real condition, and .* need 2"),
    (
        spec("t", ["u_t = v", "v_t = u"], {"t_min": "u = 1"}, unknowns="u, v"),
        "nothing is given for v",
    ),
    (spec("x y", "laplace(u) = 4", {"shape": "u_n = 2.5"}, shape=DISC), "must balance the source"),
    (spec("x", "u_xx = 1", {"x_min": "u_x = 0", "x_max": "u_x = 1.1"}), "must balance the source"),
]


@pytest.mark.parametrize(("stated", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(stated, message):
    with pytest.raises(InputError, match=message):
        warnings(stated)


def test_a_field_that_is_fixed_up_to_a_constant_is_noted():
    assert build_problem(SOUND["Stokes"]).floating == [2]
    outlet = {"x_max": ["u_n - p = 0", "v_n = 0"], "rest": ["u = y", "v = 0"]}
    assert build_problem(SOUND["Stokes"] | {"conditions": outlet}).floating == []
    problem = build_problem(spec("x", "u_xx = sin(2*pi*x)", periodic="x"))
    assert problem.floating == [0] and check_problem(problem) == []
    assert "u is fixed only up to a constant" in dict(describe(problem))["note"]
