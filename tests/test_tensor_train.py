"""The tensor train on each kind of problem that it takes, against closed forms and series."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from solves import planned, solved

import khcli
from khcli.analysis.weak_form import weak_form
from khcli.engine import meter
from khcli.engine.stopping import Stop
from khcli.errors import InputError
from khcli.jets import Needs
from khcli.methods.tensor_train.core import linear
from khcli.methods.tensor_train.order import axis_order
from khcli.models.autograd_jet import autograd_jet
from khcli.problems.domains.sampling import seeded
from khcli.solving.assessment import assess

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import oracles  # noqa: E402

CUBE = {"d": 4, "variables": {"x": [0, 1]}}
IN_TIME = {"d": 3, "variables": {"x": [0, 1], "t": [0, 1]}}
POISSON = {**CUBE, "equation": "-laplace(u) = auto", "conditions": {"rest": "u = auto"}}
KINDS = {
    "a source that is no product": {**POISSON, "exact": "1/(1 + dot(x, x))"},
    "a fit": {**CUBE, "equation": "u = auto", "exact": "sin(9*x1*x4) + sqrt(1 + x2 + x3)"},
    "fluxes alone, so that it floats": {
        **POISSON,
        "conditions": {"rest": "u_n = auto"},
        "exact": "cos(3*x1*x2) + x3*x4^2",
    },
    "coefficients, drift and mixed derivatives": {
        **CUBE,
        "equation": "-div((1 + x1*x2)*grad(u)) - diff(u, x2, x3)/2 + x4*u_x1 + exp(x3)*u = auto",
        "conditions": {"x1_min": "u = auto", "x2_max": "u_n = auto", "rest": "u_n + 2*u = auto"},
        "exact": "sin(2*x1 + x2*x3)*exp(x4)",
    },
    "complex, with absorbing walls": {
        **CUBE,
        "complex": True,
        "equation": "laplace(u) + 400*u = 0",
        "conditions": {"rest": "u_n - 20*i*u = auto"},
        "exact": "exp(10*i*(x1 + x2 - x3 + x4))",
    },
    "periodic transport": {
        **IN_TIME,
        "periodic": "x",
        "equation": "u_t + u_x1 + u_x2/2 = 0",
        "conditions": {"t_min": "u = auto"},
        "exact": "exp(sin(2*pi*(x1 - t)))*cos(2*pi*(x2 + x3 - t/2))",
    },
    "backward in time": {
        **IN_TIME,
        "equation": "u_t + laplace(u)/10 = 0",
        "conditions": {"t_max": "u = auto", "rest": "u = auto"},
        "exact": "exp(0.9*t)*cos(x1 + 2*x2 - 2*x3)",
    },
    "a wave": {
        **IN_TIME,
        "equation": "u_tt = laplace(u)",
        "conditions": {"t_min": ["u = auto", "u_t = auto"], "rest": "u = auto"},
        "exact": "sin(3*(x1 + 2*x2 - 2*x3 - 3*t))",
    },
    "Schrödinger's equation": {
        "d": 3,
        "variables": {"x": [-6, 6], "t": [0, 1]},
        "complex": True,
        "equation": "i*u_t = -laplace(u)/2 + dot(x, x)*u/2",
        "conditions": {"t_min": "u = auto", "rest": "u = 0"},
        "exact": "exp(-dot(x, x)/2 - 1.5*i*t)*(1 + x1*x2*exp(-2*i*t))",
    },
    "two fields": {
        **IN_TIME,
        "unknowns": ["u", "v"],
        "equation": ["v_t - laplace(v)/10 - 3*u = auto", "u_t - laplace(u) + v_x1 = auto"],
        "conditions": {"t_min": ["u = auto", "v = auto"], "rest": ["u = auto", "v_n = auto"]},
        "exact": {"u": "cos(x1*t + x2)*x3", "v": "20*exp(x1 - x2*x3 - t)"},
    },
    "nonlinear": {**POISSON, "equation": "-laplace(u) + u^2 = auto", "exact": "x1*sin(3*x2) + x4"},
}


def train(spec, **keys):
    return solved(spec, model="tensor_train", **keys)


def errors(solver, x, truth):
    """The true one, and its estimate."""
    found = solver.solution.jet(torch.as_tensor(x), Needs()).T.numpy().reshape(np.shape(truth))
    return np.linalg.norm(found - truth) / np.linalg.norm(truth), solver.estimate().error


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_meets_the_accuracy_and_knows_its_error(kind):
    solver = train(KINDS[kind], accuracy=1e-4)
    found = assess(solver, solver.estimate())
    assert found.meets_accuracy and not found.warnings
    assert found.rel_l2 < 1e-4
    assert found.rel_l2 / 3 < found.error_estimate < max(3 * found.rel_l2, 1e-7)


@pytest.mark.parametrize("name", ["room5d", "exit_time", "weld", "absorber"])
def test_examples_against_their_oracles(name):
    """A resonance, layers at the walls, a moving source and a reflecting box."""
    solver, oracle = (
        train(yaml.safe_load(oracles.problem_file(name).read_text())),
        oracles.ORACLES[name],
    )
    x = oracle.points()[:1024]
    error, estimate = errors(solver, x, oracle.solve(x, 1))
    assert error < 1e-5 and error / 3 < estimate < 3 * error


def test_the_flux_is_continuous_through_a_region():
    wall = {"regions": {"wall": {"from": [0.4, 0, 0, 0], "to": [0.5, 1, 1, 1]}}}
    spec = {**CUBE, **wall, "equation": "div(where(wall, 0.01, 1)*grad(u)) = 0"}
    solver = train(
        {**spec, "conditions": {"x1_min": "u = 0", "x1_max": "u = 1", "rest": "u_n = 0"}}
    )
    x = solver.problem.sample(200, seeded()).x.numpy()
    resistance = np.interp(x[:, 0], [0, 0.4, 0.5, 1], [0, 0.4, 10.4, 10.9])
    assert errors(solver, x, resistance / 10.9)[0] < 1e-8


@pytest.mark.parametrize(
    ("peak", "mass"),
    [("exp(-1e4*r2)", np.pi**2 * 1e-8), ("(1 + 1e4*r2)^(-6)", np.pi**2 * 1e-8 / 20)],
)
def test_a_narrow_peak_is_not_missed(peak, mass):
    """Behind reflecting walls, the mean of u is that of the source."""
    spec = {**CUBE, "define": {"r2": "sum((x[j] - 0.37)^2, j, 1, d)"}}
    spec |= {"equation": f"u - laplace(u) = 1 + {peak}/{mass}", "conditions": {"rest": "u_n = 0"}}
    solver = train(spec, accuracy=1e-2)
    x = solver.problem.sample(4000, seeded()).x
    assert float(solver.solution.jet(x, Needs()).mean()) == pytest.approx(2, rel=3e-3)


def test_a_peak_that_underflows_at_nearly_every_point():
    spec = {**POISSON, "d": 10, "exact": "exp(-1000*sum((x[j] - 0.4)^2, j, 1, d))"}
    solver = train(spec, accuracy=1e-2)
    assert errors(solver, np.full((1, 10), 0.4), np.ones(1))[0] < 1e-2
    assert not assess(solver, solver.estimate()).warnings


def test_variables_that_are_tied_stand_side_by_side():
    problem, _ = planned({**POISSON, "d": 6, "exact": "sum(sin(9*x[j]*x[j+3]), j, 1, 3)"})
    places = np.argsort(axis_order(weak_form(problem), problem.space))
    assert np.abs(places[:3] - places[3:]).tolist() == [1, 1, 1]


def test_the_model_has_the_derivatives_that_autograd_finds():
    network = train(KINDS["complex, with absorbing walls"], accuracy=1e-2).solution.network
    needs = Needs((0, 3), (((0, 0, 1.0), (1, 2, 0.5)),), ((1, 1, 3),))
    scattered = 2 * seeded()(9, 4) - 1
    grid = torch.cartesian_prod(*(scattered[:n, k] for k, n in enumerate([4, 1, 5, 1])))
    for s in scattered, grid:
        assert torch.allclose(network.jet(s, needs), autograd_jet(network, s, needs))


ROUGH = {**CUBE, "equation": "-laplace(u) = 1", "conditions": {"rest": "u = 0"}}


def test_where_ranks_grow_it_stops_and_says_why(monkeypatch):
    monkeypatch.setattr(linear, "MOST_RANK", 10)
    solver = train(ROUGH, accuracy=1e-9)
    assert solver.ending.stop is Stop.STALLED and "ranks do not stay low" in str(solver.ending)
    assert 1e-9 < solver.estimate().error < 1e-2


def test_it_keeps_to_the_memory_limit(monkeypatch):
    monkeypatch.setattr(meter, "MOST_NUMBERS", 1e5)
    solver = train(ROUGH, accuracy=1e-9)
    assert solver.ending.stop is Stop.MEMORY and solver.estimate().error < 1e-2


@pytest.mark.parametrize("limit", ["rank", "budget"])
def test_auto_leaves_to_the_network_what_has_no_low_rank(limit, monkeypatch):
    if limit == "rank":
        monkeypatch.setattr(linear, "MOST_RANK", 4)
    else:
        monkeypatch.setattr("khcli.methods.tensor_train.solver.SHORTEST_TRIAL", 0.0)
    solver = solved({**POISSON, "exact": "sin(30*x1*x2*x3*x4)"}, budget=0.5 + (limit == "rank"))
    tried = {each["method"]: each["stopped"] for each in solver.progress.tried}
    tried[solver.plan.method] = str(solver.ending)
    assert tried.keys() == {"tensor_train", "network"}
    assert "ranks do not stay low" in tried["tensor_train"]


@pytest.mark.parametrize(
    ("problem", "keys", "model"),
    [
        ("chain10d", {}, "tensor_train"),
        ("chain10d", {"model": "khorder"}, "khorder"),
        ("helmholtz10d_chain", {}, "khorder"),
        ("helmholtz10d_chain", {"model": "tensor_train"}, "tensor_train"),
    ],
)
def test_the_papers_problems_stay_the_networks(problem, keys, model):
    assert planned(problem, **keys)[1].model == model


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"shape": {"center": 0.5, "radius": 0.5}}, "the domain is no box"),
        (
            {"equation": "laplace(laplace(u)) = 1", "conditions": {"rest": ["u = 0", "u_n = 0"]}},
            "above second order",
        ),
    ],
)
def test_what_it_cannot_take_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        planned({**ROUGH, **changes}, model="tensor_train")


def test_a_run_names_its_method_and_its_rank(tmp_path):
    spec = {**POISSON, "exact": "sum(sin(3*x[j]), j, 1, d)"}
    result = khcli.train(problem=spec, out=tmp_path / "run", threads=1)
    assert (result["model"], result["rank"], result["hw"]) == ("tensor_train", 2, 0)
    table = (tmp_path / "run" / "table.md").read_text(encoding="utf-8")
    assert "tensor" in table and "HOrder" not in table
    assert (tmp_path / "run" / "solution.png").exists()


def test_a_sweep_under_auto_names_its_method(khorder):
    done = khorder("sweep", "-m", "problem=room5d", "accuracy=1e-2,1e-3", "out=s", "jobs=1")
    assert done.status == 0 and "All were solved by tensor_train." in done.out
