"""Plausible slips. A hint says what is right, and never what would state another problem."""

import pytest

from khcli.errors import InputError
from khcli.problems.problem import build_problem

SPEC = {
    "variables": {"x": [0, 1], "t": [0, 1]},
    "define": {"k": 2, "k1": 3, "m": 1, "kappa": 4, "rho_a": 5, "Re": 100, "f": "sin(x)"},
    "equation": "u_t = u_xx",
}


def complaint(**changes):
    with pytest.raises(InputError) as caught:
        build_problem(SPEC | changes)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("typed", "right"),
    [
        ("du/dt", "write 'u_t'"),
        ("du/dn", "write 'u_n'"),
        ("k*du / dx + 1", "write 'u_x'"),
        ("d2u/dx2", "write 'u_xx'"),
        ("d^2u/dx^2", "write 'u_xx'"),
        ("d²u/dx²", "write 'u_xx'"),
        ("∂u/∂t", "write 'u_t'"),
        ("∂²u/∂x∂t", "write 'u_xt'"),
        ("d4u/dx4", "write 'u_xxxx'"),
        ("d(u)/dt", "write 'u_t'"),
        ("d/dx(k*u_x)", "write diff(..., x)"),
        ("df/dx", "write diff(f, x)"),
        ("dT/dt", "`unknowns: [T]`"),
        ("du/dy", "among x, t"),
        ("f_x", "write diff(f, x)"),
        ("sin x", "write sin(x)"),
        ("sin 2*x", "write sin(...)"),
        ("sinx", "'sin(x)'"),
        ("sin[x]", "round brackets"),
        ("sin^2(x)", "write sin(x)^2"),
        ("cos²(x)", "write cos(x)^2"),
        ("sin^2 x", "write sin(x)^2"),
        ("sin^-1(x)", "asin(x) for the inverse"),
        ("14 mm", "leave the unit out"),
        ("14*mm", "leave the unit out"),
        ("293 K", "leave the unit out"),
        ("60 W/(m*K)", "leave the unit out"),
        ("20 ℃", "leave the unit out"),
        ("20 °C", "leave the unit out"),
        ("sin(30°)", "radians"),
        ("sin(30 deg)", "30*pi/180"),
        ("5%", "percentage"),
        ("2 m", "'2*m'"),
        ("2 sin(x)", "'2*sin'"),
        ("1.5D-3", "1.5e-3"),
        ("2 e5", "1.5e-3"),
        ("1 000", "no gaps"),
        ("3x10^8", "times is *"),
        ("2i", "2*i, with `complex: true`"),
        ("i*u_t", "`complex: true`"),
        ("conj(u)", "`complex: true`"),
        ("laplace(p)", "`unknowns: [p]`"),
        ("u*v_x", "`unknowns: [u, v]`"),
        ("Re(x + 1)", "'Re*(...)'"),
        ("f(x)", "write f alone"),
        ("e(x)", "exp(...)"),
        ("u(x, t)", "write it alone"),
        ("u(0, t)", "'x_min: u = 1'"),
        ("u(x, 0)", "'t_min: u = 1'"),
        ("u_{xx}", "without braces"),
        ("u_y", "(x, t)"),
        ("y", "the variables are x, t"),
        ("x.^2", "without the dot"),
        ("\\sin(x)", "not LaTeX"),
        ("1 if x < 1 else 0", "where("),
        ("sgn(x)", "sign(a)"),
        ("sinc(x)", "sin(a)/a"),
        ("cbrt(x)", "^(1/3)"),
        ("csch(x)", "1/sinh(a)"),
        ("Δu", "laplace(u)"),
        ("∇²u", "laplace(f) for ∇²f"),
        ("grad(u)", "dot or div"),
        ("div(u)", "div takes a vector"),
        ("div([u])", "under `define`"),
        ("lapalce(u)", "'laplace'"),
        ("kapppa", "'kappa'"),
    ],
)
def test_a_slip_gets_its_correction(typed, right):
    assert right in complaint(equation=f"{typed} = 1")


UNCLEAR = """p E T K k2 mu nu ex dx rho_b rho u_z u_0 x1 alpha erfi(x) acot(x) gamma(x)
besselj(0,x) curl(u) 2q k@x exp^x x,t"""


@pytest.mark.parametrize("typed", UNCLEAR.split())
def test_an_unclear_slip_gets_no_guess(typed):
    message = complaint(equation=f"u = {typed}")
    assert not any(word in message for word in ("did you mean", "write '", "decimals"))


@pytest.mark.parametrize(
    ("changes", "right"),
    [
        ({"variables": {"x": [0, 1]}, "equation": "u(0) = 1"}, "'x_min: u = 1'"),
        ({"variables": {"x": [0, "14 mm"], "t": [0, 1]}}, "leave the unit out"),
        ({"define": {"L": "14 mm"}}, "leave the unit out"),
        ({"define": {"a": "2 L", "L": 1}}, "'2*L'"),
        ({"conditions": {"y_min": "u = 0"}}, "the variables are x, t"),
        ({"conditions": {"left": "u = 0"}}, "choose from x_min"),
        ({"conditions": {"initial": "u = 0"}}, "did you mean 't_min'"),
        ({"conditions": {"t_min": "u = 0, u_t = 0"}}, "as a list"),
        ({"constants": {}}, "did you mean 'define'"),
        ({"solution": "x"}, "did you mean 'exact'"),
        ({"unknown": "T"}, "did you mean 'unknowns'"),
        ({"direction": 1}, "choose from"),
    ],
)
def test_slips_under_other_keys(changes, right):
    assert right in complaint(**changes)


def test_a_quotient_of_defined_names_is_no_derivative():
    define = {"du": 1, "dx": 2}
    assert "unknown symbol 'q'" in complaint(define=define, equation="u = du/dx + q")
