"""A network's run must not be misled by a wrong scale, nor settle for a constant."""

import math

import pytest

from khcli.analysis.survey import survey
from khcli.problems.problem import build_problem

SQUARE = {"x": [-1, 1], "y": [-1, 1], "t": [0, 1]}


@pytest.mark.parametrize(
    "equation",
    [
        "u_t + y^2*u_x + x^2*u_y = 0",
        "u_t + (cos(pi*y) - 1)*u_x + sin(pi*x)*u_y = 0",
        "min(u_t + (cos(pi*y) - 1)*u_x + abs(u_y), 1 + x*y - u) = 0",
    ],
)
def test_a_speed_that_vanishes_somewhere_does_not_inflate_the_scale(equation):
    """Speeds, wavenumbers and u are all of order one, so the equation's parts are too."""
    spec = {"variables": SQUARE, "equation": equation, "conditions": {"t_min": "u = sin(2*x + y)"}}
    found = survey(build_problem(spec))
    assert 0.5 < found.term_scales[0] < 20
    assert found.phase < 30


def test_the_phase_of_a_varying_medium_is_that_of_its_mean_coefficients():
    spec = {"variables": {"x": [0, 1]}, "equation": "(1 + x)*u_xx + 900*u = 1"}
    found = survey(build_problem(spec | {"conditions": {"rest": "u = 0"}}))
    assert found.phase == pytest.approx(math.sqrt(900 / 1.5), rel=1e-3)
