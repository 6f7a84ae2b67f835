"""The spectral method on narrow features and junctions of materials, against closed forms."""

import math

import numpy as np
import pytest
import torch
from solves import planned, solved

from khcli.analysis.junctions import find_junctions
from khcli.jets import Needs
from khcli.methods.spectral.mesh import first_mesh
from khcli.solving.assessment import assess

LINE = {"x": [0, 1]}
NARROW = {
    "kicks": {
        "variables": {"t": [0, 100]},
        "equation": "u_t = 0.01 + 1000*(mod(t + 7, 20) < 0.001)",
        "conditions": {"t_min": "u = 0"},
        "exact": "0.01*t + floor((t + 7)/20) - 1 + min(1000*mod(t + 7, 20), 1)",
    },
    "a film in a coefficient": {
        "variables": LINE,
        "define": {"w": 1e-5, "k": "1/(1 + exp(-((x - 0.37)/w)^2)/(w*sqrt(pi)))"},
        "equation": "diff(k*u_x, x) = 0",
        "conditions": {"x_min": "u = 0", "x_max": "u = 1"},
        "exact": "(x + (1 + erf((x - 0.37)/w))/2)/2",
    },
    "a spot in the initial values": {
        "variables": {"x": [-1, 1], "t": [0, 0.005]},
        "define": {"w": 1e-4},
        "equation": "u_t = u_xx",
        "conditions": {"t_min": "u = x + exp(-((x - 0.13)/w)^2)/w/10", "rest": "u = x"},
        "exact": "x + exp(-(x - 0.13)^2/(w^2 + 4*t))/sqrt(w^2 + 4*t)/10",
    },
    "a spot on a wall": {
        "variables": {"x": [0, 1], "y": [0, 1]},
        "define": {"w": 1e-4},
        "equation": "laplace(u) = 0",
        "conditions": {
            "y_min": "u = x + w/(w^2 + (x - 0.41)^2)",
            "rest": "u = x + (y + w)/((y + w)^2 + (x - 0.41)^2)",
        },
        "exact": "x + (y + w)/((y + w)^2 + (x - 0.41)^2)",
    },
}


def checkerboard(ratio, variables=None, conditions=None):
    return {
        "variables": variables or {"x": [-1, 1], "y": [-1, 1]},
        "regions": {"ne": {"from": [0, 0], "to": [2, 1]}, "sw": {"from": [-1, -2], "to": [0, 0]}},
        "equation": f"div(where(ne or sw, {ratio}, 1)*grad(u)) = 0",
        "conditions": conditions or {"x_min": "u = 0", "x_max": "u = 1", "rest": "u_n = 0"},
    }


def assessed(spec, **keys):
    solver = solved(spec, **keys)
    return assess(solver, solver.estimate())


@pytest.mark.parametrize("name", NARROW)
def test_a_narrow_feature_is_resolved(name):
    found = assessed(NARROW[name], accuracy=1e-3)
    assert found.rel_l2 < 1e-3 and found.meets_accuracy


def test_a_spike_in_a_table_is_resolved(tmp_path):
    t = np.linspace(0, 1, 2001)
    rows = np.c_[t, 2000.0 * (t == t[777])]
    np.savetxt(tmp_path / "q.csv", rows, delimiter=",", header="t,q", comments="")
    spec = {
        "variables": {"t": [0, 1]},
        "define": {"q": {"file": str(tmp_path / "q.csv")}},
        "equation": "u_t = 1 + q",
        "conditions": {"t_min": "u = 0"},
    }
    end = solved(spec).solution.jet(torch.ones(1, 1).double(), Needs())
    assert float(end) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("ratio", [10, 161.4476387975881])
def test_the_exponent_of_a_checkerboard(ratio):
    (junction,) = find_junctions(planned(checkerboard(ratio))[0])
    assert junction.exponent == pytest.approx(4 / math.pi * math.atan(ratio**-0.5), rel=1e-4)


def test_a_checkerboard_conducts_the_geometric_mean():
    solution = solved(checkerboard(100), accuracy=1e-3).solution
    y = (torch.arange(400).double() + 0.5) / 200 - 1
    slope = solution.jet(torch.stack([torch.ones_like(y), y], 1), Needs((0,)))[1]
    assert float(2 * (torch.where(y > 0, 100, 1) * slope).mean()) == pytest.approx(10, rel=1e-3)


def test_a_break_that_rounding_moves_off_a_corner_leaves_no_gap():
    wall = {"rest": "u = mod(atan2(y, x), pi) < pi/2"}
    problem, _ = planned(checkerboard(40, {"x": [-1, 2], "y": [-1.5, 1]}, wall))
    (cells,) = first_mesh(problem, torch.zeros(1).double())
    assert all(at == 0 or abs(at) > 1e-9 for cell in cells for at in (*cell.lower, *cell.upper))


def test_a_polygon_has_its_edge_on_a_wall():
    spec = {
        "variables": {"x": [0, 1], "y": [0, 1]},
        "regions": {"half": {"polygon": [[1, 0], [1, 1], [0, 1]]}},
        "equation": "div(where(half, 4, 1)*grad(u)) = 0",
        "conditions": {"rest": "u = (x + y - 1)/where(x + y > 1, 4, 1)"},
    }
    wall = torch.tensor([[1, 0.5], [0.5, 1]]).double()
    values = solved(spec, accuracy=1e-3).solution.jet(wall, Needs())[0]
    assert values.tolist() == pytest.approx([0.125, 0.125], abs=1e-4)
