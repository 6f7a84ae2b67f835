"""Infinite ranges, and the narrow form that solves them."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import khcli
from khcli.analysis.paths.cloud import region_of
from khcli.cli.main import main
from khcli.config.compose import build
from khcli.config.overrides import Setting
from khcli.config.problem_file import read_spec
from khcli.engine.meter import Meter
from khcli.engine.solver import Setup
from khcli.errors import InputError
from khcli.jets import Needs
from khcli.methods.narrow import estimate
from khcli.methods.narrow.fit import Fit
from khcli.methods.narrow.model import Model
from khcli.methods.narrow.solver import NETWORK
from khcli.methods.narrow.structure import alike, coupled_pairs
from khcli.models.autograd_jet import autograd_jet
from khcli.models.narrow import Form, Narrow
from khcli.models.network import Blueprint
from khcli.problems.domains.sources import generator
from khcli.problems.problem import build_problem
from khcli.runs import checkpoint
from khcli.solving.evaluation import known_values, relative_error
from khcli.solving.prepare import prepare
from khcli.solving.solve import begin, restore, solve

EXAMPLES = Path(__file__).parents[1] / "examples" / "whole_space"
LINE = ["-inf", "inf"]
FEW = {"points": 200, "gw": 8}
HEAT = {
    "variables": {"x": LINE, "t": [0, 1]},
    "focus": {"x": [-1, 1]},
    "equation": "u_t = u_xx",
    "conditions": {"t_min": "u = cos(x)"},
}
REGULATOR = {
    "d": 4,
    "variables": {"x": LINE, "t": [0, 1]},
    "focus": {"x": [-1, 1]},
    "equation": "u_t + laplace(u)/2 - dot(grad(u), grad(u))/4 + dot(x, x) = 0",
    "conditions": {"t_max": "u = 0"},
    "exact": "tanh(1 - t)*dot(x, x) + d*log(cosh(1 - t))",
}
CALL = {
    "variables": {"S": [0, "inf"], "t": [0, 1]},
    "focus": {"S": [80, 120]},
    "define": {"N(z)": "(1 + erf(z/sqrt(2)))/2", "w": "0.2*sqrt(1 - t)", "z": "log(S/100)/w"},
    "equation": "u_t + 0.02*S^2*u_SS = 0",
    "conditions": {"t_max": "u = max(S - 100, 0)"},
    "exact": "S*N(z + w/2) - 100*N(z - w/2)",
}
DENSITY = {
    "variables": {"x": LINE, "t": [0, 1]},
    "define": {"v": "0.5 - 0.4*exp(-2*t)"},
    "equation": "u_t = diff(x*u, x) + u_xx/2",
    "conditions": {"t_min": "u = auto"},
    "exact": "exp(-(x - 3*exp(-t))^2/(2*v))/sqrt(2*pi*v)",
}
HALF_LINE = {
    "variables": {"x": [0, "inf"], "t": [0, 1]},
    "focus": {"x": [0, 2]},
    "equation": "u_t = u_xx",
    "conditions": {"t_min": "u = auto", "x_min": "u_n + u = auto"},
    "exact": "exp(-x)*cos(2*t - x)",
}
SCREENED = {"variables": {"x": LINE}, "equation": "u - u_xx = auto", "exact": "1/(1 + x^2)"}


def prepared(spec, **keys):
    settings = [Setting(key, value) for key, value in {"problem": spec, **keys}.items()]
    return prepare(build(settings))[:2]


@pytest.mark.parametrize(
    "form",
    [
        Form(
            time=1,
            forward=False,
            root_time=True,
            bends=[0.3, 0, -0.2],
            bounded=[False, True, False],
        ),
        Form(time=3, density=True, bends=[0] * 3, pairs=[[0, 2]], groups=[0, 1, 0, 2], own=3),
        Form(far_field=True, groups=[0, 1, 2, 3], own=1),
    ],
)
def test_the_jet_agrees_with_autograd(form):
    torch.manual_seed(0)
    box = (-1.0,) * 4, (1.0,) * 4
    network = Narrow(Blueprint(NETWORK, *box, 4, 0, 0, 2, 5, 2, "tanh", options=asdict(form)))
    for parameter in network.double().parameters():
        parameter.data.normal_(std=0.3)
    a, b, c = network.spatial[:3].tolist()
    needs = Needs((0, 1, 2, 3), (((a, a, 1.0), (c, c, 2.0)), ((a, c, 1.0), (a, b, -1.0))))
    s = torch.rand(7, 4, dtype=torch.float64) - 0.5
    torch.testing.assert_close(network.jet(s, needs), autograd_jet(network, s, needs))


def test_the_jacobian_agrees_with_differences():
    problem, plan = prepared(read_spec(EXAMPLES / "basket.yaml"), steps=1, points=20, gw=3)
    solver, rng = solve(problem, plan), generator(0)
    model = Model(solver.region, solver.solution, Meter())
    parameters = list(model.network.parameters())
    weights = torch.nn.utils.parameters_to_vector(parameters).detach()
    direction = torch.from_numpy(rng.standard_normal(len(weights)))
    for rows in Fit(model, 9, 9).rows(solver.region.cloud(16, rng), rng):
        sides = []
        for step in (1e-6, -1e-6, 0):
            torch.nn.utils.vector_to_parameters(weights + step * direction, parameters)
            sides.append(rows.residual())
        rows.jacobian(jacobian := weights.new_empty(len(weights), 9))
        torch.testing.assert_close(
            direction @ jacobian, (sides[0] - sides[1]) / 2e-6, rtol=1e-4, atol=1e-6
        )


@pytest.mark.parametrize(
    "spec", [REGULATOR, CALL, DENSITY, HALF_LINE, SCREENED], ids=lambda spec: spec["equation"]
)
def test_it_solves_and_knows_its_error(spec):
    problem, plan = prepared(spec, steps=20, **FEW)
    solver = solve(problem, plan)
    error = relative_error(problem, solver.solution, known_values(problem))
    assert error < 5e-3
    assert error / 3 < solver.estimate().error < 10 * error
    if spec is DENSITY:
        x = torch.linspace(-4, 6, 1001, dtype=torch.float64)
        u = solver.solution(torch.column_stack([x, torch.ones_like(x)])).detach()
        assert (u >= 0).all()
        assert float(torch.trapezoid(u, x)) == pytest.approx(1, abs=5e-3)


def test_one_wild_path_does_not_set_the_error_at_a_point(monkeypatch):
    problem, plan = prepared(CALL, steps=1, points=20, gw=3)
    solver, rng = solve(problem, plan), generator(0)
    samples = torch.full((2 * estimate.REPEATS,), -0.5, dtype=torch.float64)
    samples[3] = 1e6
    monkeypatch.setattr(estimate, "along_paths", lambda *_: samples)
    model = Model(solver.region, solver.solution, Meter())
    assert estimate.error_at(model, solver.region.wanted(2, rng), rng).tolist() == [0.5, 0.5]


def test_a_stopped_run_resumes_bit_for_bit(tmp_path):
    problem, plan = prepared(REGULATOR, steps=20, accuracy=1e-12, points=40, gw=4)
    whole, part, polls = solve(problem, plan), begin(problem, plan, Setup()), iter(range(10**6))
    assert (
        part.advance(lambda: None, lambda: 15 * (part.solver.progress.step and next(polls) > 20))
        == 15
    )
    assert part.solver.progress.step == 10
    checkpoint.save(tmp_path, part.state())
    driver = restore(build_problem(REGULATOR), checkpoint.read(tmp_path), Setup())
    driver.advance(lambda: None, lambda: 0)
    resumed = driver.solver
    for name, weights in whole.working_state["weights"].items():
        assert torch.equal(weights, resumed.working_state["weights"][name])


def test_the_commands(tmp_path, capsys):
    result = khcli.train(problem=REGULATOR, out=str(run := tmp_path / "run"), steps=20, **FEW)
    assert result["rel_l2"] < 5e-3 and (run / "sums.png").exists()
    assert json.loads((run / "result.json").read_text())["estimate_method"] == "random paths"
    x = np.array([[0.5, 0, -0.5, 0.2, 0], [0, 0, 0, 0, 0], [40, 0, 0, 0, 0]])
    np.save(points := tmp_path / "x.npy", x)
    out = tmp_path / "u.csv"
    assert main(["predict", str(run), f"points={points}", f"out={out}", "derivatives=true"]) == 0
    assert "1 of 3 points are far from where the run has looked" in capsys.readouterr().err
    assert pd.read_csv(out)["u_x1"][0] == pytest.approx(math.tanh(1), rel=0.02)
    solution = khcli.load(run)
    assert solution.is_far(x).tolist() == [False, False, True] and solution.contains(x).all()
    assert main(["export", str(run), f"out={tmp_path / 'u.npz'}", "grid=5", "x3=7"]) == 0
    assert main(["export", str(run), f"out={tmp_path / 'u.pt2'}"]) == 0
    program = torch.export.load(tmp_path / "u.pt2").module()
    np.testing.assert_allclose(program(torch.from_numpy(x)).numpy(), solution(x))


@pytest.mark.parametrize(
    ("change", "groups"),
    [
        ({}, [0, 0, 0, 0]),
        ({"conditions": {"t_max": "u = x1^2 + x3^2"}}, [0, 1, 0, 1]),
        ({"focus": {"x": 0, "x2": 1}}, [0, 1, 0, 0]),
        ({"conditions": {"t_max": "u = x1*x2 + x3*x4"}}, [0, 1, 2, 3]),
        ({"equation": "u_t + sum(i*u_xx[i], i, 1, d) = 1"}, [0, 1, 2, 3]),
    ],
)
def test_only_variables_that_can_be_exchanged_share_weights(change, groups):
    assert alike(region_of(build_problem(REGULATOR | change)), generator(0)) == groups


def test_neighbours_are_found():
    problem = build_problem(read_spec(EXAMPLES / "two_body.yaml") | {"d": 5})
    assert coupled_pairs(problem) == [[0, 1], [1, 2], [2, 3], [3, 4]]


def test_on_finite_ranges_only_very_many_variables_take_the_narrow_form():
    spec = {
        "variables": {"x": [0, 1]},
        "holes": {"pin": {"center": 0.5, "radius": 0.1}},
        "equation": "laplace(u) = 1",
        "conditions": {"rest": "u = 0"},
    }
    methods = [prepared(spec | {"d": d})[1].method for d in (50, 51)]
    assert methods == ["network", "narrow"]


@pytest.mark.parametrize("end", ["inf", "+inf", ".inf", "Infinity", "∞", math.inf])
def test_spellings_of_infinity(end):
    domain = build_problem(HALF_LINE | {"variables": {"x": [0, end], "t": [0, 1]}}).domain
    assert domain.contains(torch.tensor([[1e30, 0.5], [-1, 0.5]])).tolist() == [True, False]


def test_a_definition_named_inf_keeps_its_meaning():
    spec = HALF_LINE | {"define": {"inf": 9}}
    assert build_problem(spec).domain.upper.tolist() == [9, 1]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (HEAT | {"focus": None}, "focus: missing"),
        (HEAT | {"focus": {"y": 0}}, "focus: unknown variable 'y'"),
        (HEAT | {"focus": {"x": 0, "t": 1}}, "leave time out"),
        (HEAT | {"focus": {"x": [1, 0]}}, "is empty"),
        (HEAT | {"focus": {"x": [0, "inf"]}}, "must be finite"),
        (CALL | {"focus": {"S": -1}}, "outside the variable's range"),
        (CALL | {"focus": {"S": 0}}, "end of a half line"),
        (HEAT | {"holes": {"pin": {"from": -2, "to": 2}}}, "a solid that is no ball"),
        (REGULATOR | {"focus": {"x1": 0}}, "finite range for x2"),
        (HEAT | {"variables": {"x": LINE, "t": [0, "inf"]}}, "time needs a finite range"),
        (HEAT | {"conditions": {"x_max": "u = 0"}}, "the initial value is missing"),
        (HEAT | {"periodic": "x"}, "x has an infinite range"),
        (HEAT | {"equation": "u_t = -u_xx"}, "diffusion runs backwards"),
        (HEAT | {"equation": "u_tt = u_xx"}, "not of first order in time"),
        (HEAT | {"conditions": None}, "just one condition"),
        (HALF_LINE | {"conditions": {"t_min": "u = auto"}}, "no condition on x_min"),
        (SCREENED | {"equation": "u_xx + u = exp(-x^2)", "exact": None}, "radiate as waves"),
        (SCREENED | {"equation": "u_xx - u = 1", "exact": None}, "its source does not"),
    ],
)
def test_mistakes(spec, message):
    with pytest.raises(InputError, match=message):
        prepared(spec)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "pinn"}, "model=pinn cannot run"),
        ({"model": "spectral"}, "model=spectral cannot run"),
        ({"recipe": "paper"}, "recipe=paper cannot run"),
        ({"hw": 9}, "no use for hw"),
        ({"optimizer": "adam"}, "no use for optimizer"),
        ({"activate_inner": True}, "no use for activate_inner"),
        ({"gw": 500}, "gw up to 64"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        prepared(HEAT, **keys)
