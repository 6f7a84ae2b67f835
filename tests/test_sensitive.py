"""Problems on which coarse meshes agree and are wrong, against closed forms."""

import pytest
from solves import solved

from khcli.engine.stopping import Stop
from khcli.engine.tail import tail
from khcli.methods.spectral import weak_mode
from khcli.solving.assessment import assess

SOLVABLE = {
    "a faint source near a resonance": {
        "variables": {"x": [0, 1]},
        "equation": "-u_xx - (400*pi^2 - 1e-5)*u = sin(pi*x) + 1e-9*sin(20*pi*x)",
        "conditions": {"rest": "u = 0"},
        "exact": "sin(pi*x)/(1e-5 - 399*pi^2) + 1e-4*sin(20*pi*x)",
    },
    "a growth after a long decay": {
        "variables": {"t": [0, 16]},
        "equation": "u_t = (t - 8)*u",
        "conditions": {"t_min": "u = 1"},
        "exact": "exp(t^2/2 - 8*t)",
    },
    "a shock that its walls hardly hold": {
        "variables": {"x": [-1, 1]},
        "equation": "0.05*u_xx = u*u_x",
        "conditions": {"x_min": "u = tanh(13)", "x_max": "u = -tanh(7)"},
        "exact": "-tanh(10*(x - 0.3))",
    },
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_a_weak_mode_is_resolved(name):
    solver = solved(SOLVABLE[name], accuracy=1e-4)
    found = assess(solver, solver.estimate())
    assert found.rel_l2 < 1e-4 and found.meets_accuracy


@pytest.mark.parametrize(
    "equation, ends",
    [("0.01*u_xx = x*u_x", [-1, 1.1]), ("-u_xx - 4*pi^2*u = 1", [0, 1])],
    ids=["a deep well", "a resonance"],
)
def test_a_solution_that_rounding_decides_gets_a_warning_and_no_other_method(equation, ends):
    conditions = {"x_min": "u = 1", "x_max": "u = 1 + (x > 1)"}
    solver = solved({"variables": {"x": ends}, "equation": equation, "conditions": conditions})
    found = assess(solver, solver.estimate())
    assert solver.ending.stop is Stop.SENSITIVE and not solver.progress.tried
    assert found.error_estimate > 0.1 and "hardly determines" in found.warnings[0]


def test_a_jump_that_is_ignored_is_repeated_at_the_end():
    solver = solved(
        {
            "variables": {"x": [-1, 1]},
            "equation": "diff(where(x > 0, 100, 1)*u_x, x) = 0",
            "conditions": {"x_min": "u = 0", "x_max": "u = 1"},
        }
    )
    found = assess(solver, solver.estimate())
    assert not found.meets_accuracy and "regions" in found.warnings[0]


def test_the_tail_of_a_slow_sequence_is_its_sum():
    changes = [0.9**k for k in range(400)]
    assert tail(changes[:5]) == pytest.approx(sum(changes[5:]))
    assert tail([1, 0.1, 0.01]) == tail([1, 0.9, 5]) == tail([1, 0.9]) == 0


def test_a_jump_at_the_start_is_no_weak_mode(monkeypatch):
    """Its residual never falls, however short the first window is."""
    spec = {
        "variables": {"x": [0, 1], "t": [0, 1]},
        "equation": "u_t = u_xx",
        "conditions": {"t_min": "u = 0", "x_min": "u = 1", "x_max": "u_x = 0"},
    }
    monkeypatch.setattr(weak_mode, "SETTLED", 0.9)  # as if σ still fell with the degrees
    assert solved(spec, accuracy=1e-4, budget=5).estimate().of_variation < 1e-4
