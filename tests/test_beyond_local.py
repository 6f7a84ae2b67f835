"""A guess, a limit at an infinite end, and integrals in an equation."""

import numpy as np
import pytest
import torch
from solves import planned, solved, through_checkpoints

import khcli
from khcli.errors import InputError
from khcli.solving.assessment import assess

X, T = {"x": [0, 1]}, {"t": [0, 1]}
STAR = {
    "variables": {"r": [0, 1]},
    "equation": "u_rr + 2*u_r/r + u^3 = 0",
    "conditions": {"r_min": "u_r = 0", "r_max": "u = 0"},
}
SPHERE = {
    "variables": {"r": [1, "inf"]},
    "equation": "u_rr + 2*u_r/r = 0",
    "conditions": {"r_min": "u = 0", "r_max": "u = 1"},
    "exact": "1 - 1/r",
}
KNOWN = {
    "feedback": {
        "variables": {"x": [0, "pi/2"]} | T,
        "equation": "u_t = u_xx + integral(u, x, 0, pi/2) - exp(-t)",
        "conditions": {"t_min": "u = sin(x)", "x_min": "u = 0", "x_max": "u = exp(-t)"},
        "exact": "exp(-t)*sin(x)",
    },
    "kernel that no plain iteration could take": {
        "variables": X,
        "equation": "u - 9*integral(exp(-abs(x - s))*at(u, x=s), s, 0, 1)"
        " = 1 - 9*(2 - exp(-x) - exp(x - 1)) + exp(x) - 9*exp(x)*(1.5 - x) + 4.5*exp(-x)",
        "exact": "1 + exp(x)",
    },
    "memory": {
        "variables": {"t": [0, 20]},
        "equation": "u_t = -integral(u, t, 0, t)",
        "conditions": {"t_min": "u = 1"},
        "exact": "cos(t)",
    },
    "the future": {
        "variables": {"t": [0, 20]},
        "equation": "u_t = integral(u, t, t, 20) - sin(20)",
        "conditions": {"t_min": "u = 1"},
        "exact": "cos(t)",
    },
    "singular kernel": {
        "variables": T,
        "equation": "u + integral(at(u, t=s)/sqrt(t - s), s, 0, t) = t + 4/3*t^1.5",
        "exact": "t",
    },
    "nonlinear": {
        "variables": X,
        "equation": "-integral(u_x^2, x, 0, 1)*u_xx = auto",
        "conditions": {"rest": "u = 0"},
        "exact": "sin(pi*x)",
    },
    "slow limit": SPHERE,
    "two limits": {
        "variables": {"x": ["-inf", "inf"]},
        "focus": {"x": [-3, 3]},
        "equation": "u_xx + 2*x*u_x = 0",
        "conditions": {"x_min": "u = -1", "x_max": "u = 1"},
        "exact": "erf(x)",
    },
}


def assessed(spec, **keys):
    solver = solved(spec, **keys)
    return assess(solver, solver.estimate())


@pytest.mark.parametrize("name", KNOWN)
def test_each_is_solved_and_knows_its_error(name):
    found = assessed(KNOWN[name], accuracy=1e-6)
    assert found.meets_accuracy and found.rel_l2 < min(1e-6, 10 * found.error_estimate + 1e-11)


def test_a_guess_picks_the_solution():
    origin = torch.zeros(1, 1, dtype=torch.float64)
    for sign in (1, -1):  # the first zero of the Lane-Emden function of index 3
        solution = solved(STAR | {"guess": f"{5 * sign}*(1 - r^2)^2"}).solution
        assert solution(origin).item() == pytest.approx(6.896848619 * sign, rel=1e-6)
    assert not assessed(STAR | {"guess": "5*(1 - r^2)^2"}).warnings


def test_a_run_that_finds_only_zero_names_the_key():
    (warning,) = assessed(STAR).warnings
    assert "only the zero solution" in warning and "`guess`" in warning


def test_blasius(tmp_path):
    found = khcli.train(problem="flat_plate", out=tmp_path)
    for name, true in {"shear": 0.332057336215196, "displacement": 1.720787657520503}.items():
        entry = found["quantities"][name]
        assert abs(entry["value"] - true) <= min(entry["error"], 1e-6)
    assert khcli.load(tmp_path).is_far(np.array([5, 50, 1e12])).tolist() == [False, False, True]


@pytest.mark.parametrize("name", ["slow limit", "memory"])
def test_a_resumed_run_takes_the_same_steps(name):
    whole, resumed = (run(KNOWN[name], accuracy=1e-4) for run in (solved, through_checkpoints))
    assert resumed.estimate().error == whole.estimate().error


@pytest.mark.parametrize(
    ("spec", "keys", "cause"),
    [
        (STAR | {"guess": 1}, {"model": "khorder"}, "cannot start from a `guess`"),
        (STAR | {"guess": "u + r"}, {}, "guess: must be a formula in the variables"),
        (STAR | {"guess": "sqrt(r - 0.5)"}, {}, "guess: is not finite"),
        (KNOWN["feedback"], {"model": "khorder"}, "an equation holds an integral"),
        (KNOWN["feedback"], {"model": "tensor_train"}, "an equation holds an integral"),
        (SPHERE, {"model": "khorder"}, "a limit at an infinite end"),
        (SPHERE | {"parameters": {"k": [1, 2]}}, {}, "cannot go with"),
        ({"variables": X, "equation": "u = 1 + mean(u)"}, {}, "belongs under `quantities`"),
        ({"variables": X, "equation": "u = integral(s*u, s, 0, 1)"}, {}, r"write at\(u, x=s\)"),
        ({"variables": X, "equation": "u = integral(at(u, x=x+s), s, 0, 1)"}, {}, "outside the"),
        ({"variables": X, "equation": "x = integral(u, x, 0, x)"}, {}, "outside its integrals"),
    ],
)
def test_what_cannot_be_honoured_is_refused(spec, keys, cause):
    with pytest.raises(InputError, match=cause):
        planned(spec, **keys)
