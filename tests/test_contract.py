"""What every method promises, tried on a small problem for each entry in the list of methods."""

import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from runs import history, rows, weights
from solves import configured, through_checkpoints

import khcli
from khcli.engine.observer import Observer
from khcli.runs.run import resume, run
from khcli.solving.choice import METHODS

ROD = {"variables": {"x": [0, 1]}, "conditions": {"x_min": "u = 0", "x_max": "u = 1"}}
SPRING = {"variables": {"x": ["-inf", "inf"]}, "eigenvalue": "E"}
CASES = {
    "spectral": ({**ROD, "equation": "u_xx = 90*u_x", "exact": "exp(90*(x - 1))"}, {}),
    "tensor_train": (
        {
            "d": 4,
            "variables": {"x": [0, 1]},
            "equation": "-laplace(u) = 397*sin(20*x1)*exp(x2 + x3 + x4)",
            "conditions": {"rest": "u = sin(20*x1)*exp(x2 + x3 + x4)"},
            "exact": "sin(20*x1)*exp(x2 + x3 + x4)",
        },
        {"accuracy": 1e-11},
    ),
    "narrow": (
        {
            "variables": {"x": ["-inf", "inf"], "t": [0, 1]},
            "focus": {"x": [-1, 1]},
            "equation": "u_t = u_xx",
            "conditions": {"t_min": "u = cos(x)"},
            "exact": "exp(-t)*cos(x)",
        },
        {"points": 100, "gw": 8, "steps": 12},
    ),
    "network": (
        {**ROD, "equation": "u_xx = 2*u_x", "exact": "(exp(2*x) - 1)/(exp(2) - 1)"},
        {"p": 3, "hw": 4, "gw": 5, "points": 32, "optimizer": "gauss_newton", "steps": 8},
    ),
    "inverse/spectral": (
        {
            "variables": {"x": [0, 1]},
            "infer": {"k": 1},
            "equation": "u_x = -k*u",
            "conditions": {"x_min": "u = 1"},
            "data": "decay.csv",
            "exact": "exp(-2*x)",
        },
        {},
    ),
    "family/spectral": (
        {
            "variables": {"x": [0, 1]},
            "parameters": {"k": [1, 2]},
            "equation": "-k*u_xx = 2",
            "conditions": {"rest": "u = 0"},
            "exact": "x*(1 - x)/k",
        },
        {"accuracy": 1e-3},
    ),
    "train_modes": (
        {**SPRING, "d": 4, "equation": "-laplace(u) + dot(x, x)*u = E*u"}
        | {"exact": "exp(-dot(x, x)/2)"},
        {},
    ),
    "mesh_modes": ({**SPRING, "equation": "-u_xx + x^2*u = E*u", "exact": "exp(-x^2/2)"}, {}),
}
"""For each method a problem with its answer, and the keys of a short run that it takes."""


def no_report(folder):
    pass


@pytest.fixture(scope="module", params=[method.name for method in METHODS])
def case(request, tmp_path_factory):
    """The problem, its keys, and the folder and the result of an unbroken run."""
    spec, keys = CASES[request.param]
    folder = tmp_path_factory.mktemp("contract")
    if "data" in spec:
        x, spec = np.linspace(0.05, 1, 30), {**spec, "data": str(folder / spec["data"])}
        u = np.exp(-2 * x) + 1e-3 * np.random.default_rng(0).normal(size=len(x))
        np.savetxt(spec["data"], np.c_[x, u], delimiter=",", header="x,u", comments="")
    result = run(configured(spec, **keys), folder / "run", no_report)
    assert (result["status"], result["method"]) == ("finished", request.param)
    return spec, keys, folder / "run", result


def test_the_estimate_is_honest_and_the_closing_words_agree(case):
    *_, result = case
    error, estimate = result["rel_l2"], result["error_estimate"]
    assert error < 0.1
    assert error / 10 < estimate < max(30 * error, 1e-5)
    assert result["meets_accuracy"] or result["stop"] != "met"
    assert not (result["meets_accuracy"] and result["warnings"])
    assert all(isinstance(result[key], int) for key in ("p", "hd", "hw", "gd", "gw", "params"))


def test_without_the_answer_and_resumed_at_every_step_it_finds_the_same(case):
    spec, keys, folder, _ = case
    blind = {key: value for key, value in spec.items() if key != "exact"}
    found = through_checkpoints(blind, **keys).solution.stored()["model"].values()
    assert torch.cat([each.flatten().double() for each in found]).tolist() == weights(folder)


def test_a_signal_stops_it_and_it_resumes_to_the_same_end(case, tmp_path):
    class Impatient(Observer):
        def start(self, plan):
            signal.raise_signal(signal.SIGTERM)

    spec, keys, folder, result = case
    stopped = run(configured(spec, **keys), tmp_path, no_report, Impatient())
    assert (stopped["status"], stopped["signal"]) == ("interrupted", signal.SIGTERM)
    assert stopped["steps"] < result["steps"]
    assert resume(tmp_path, no_report)["error_estimate"] == result["error_estimate"]
    assert (weights(tmp_path), history(tmp_path)) == (weights(folder), history(folder))


def test_the_result_loads_predicts_and_exports(case, khorder):
    spec, _, folder, _ = case
    names = [f"x{i + 1}" for i in range(spec["d"])] if "d" in spec else [*spec["variables"]]
    names += spec.get("parameters", {})
    points = np.array([[1 + x if name == "k" else x for name in names] for x in (0.3, 0.6)])
    values = khcli.load(folder)(points).tolist()
    np.savetxt("p.csv", points, delimiter=",", header=",".join(names), comments="")
    assert khorder("predict", folder, "points=p.csv", "out=u.csv").status == 0
    assert [float(row["u"]) for row in rows("u.csv")] == pytest.approx(values, rel=1e-6)
    assert khorder("export", folder, "out=u.npz", "grid=3").status == 0
    assert np.isfinite(np.load("u.npz")["u"]).all()
    assert khorder("export", folder, "out=u.pt2").status == 0
    program = torch.export.load("u.pt2").module()
    assert program(torch.tensor(points)).tolist() == pytest.approx(values, rel=1e-5)


def test_the_page_on_choosing_a_method_is_current():
    script = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "which_method.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run make which-method"
