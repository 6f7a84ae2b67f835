"""Constants and coefficient fields from data, against closed forms and scipy's least squares."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from runs import result, rows, wait_for_step
from scipy import optimize, stats
from solves import solved, through_checkpoints

from khcli.analysis.checks import check_problem
from khcli.errors import InputError
from khcli.problems.problem import build_problem
from khcli.runs.run import load_problem

T = np.linspace(0.1, 3, 40)
DECAY = {
    "variables": {"t": [0, 3]},
    "infer": {"k": 5, "A": 1},
    "equation": "u_t = -k*u",
    "conditions": {"t_min": "u = A"},
}
ROD = {"variables": {"x": [0, 1]}, "conditions": {"rest": "u = 0"}}


def noise(size, n=len(T)):  # noqa: B008
    return size * np.random.default_rng(0).normal(size=n)


def decay(t, k=0.8, a=2.0):
    return a * np.exp(-k * t)


@pytest.fixture
def data(tmp_path):
    def write(**columns):
        table, path = np.column_stack(list(columns.values())), tmp_path / "data.csv"
        np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")
        return str(path)

    return write


@pytest.mark.parametrize("weighted", [False, True])
def test_values_intervals_and_correlation_are_scipys(data, weighted):
    sigma = 0.002 + 0.02 * T if weighted else None
    u = decay(T) + noise(sigma if weighted else 0.02)
    solver = solved({**DECAY, "data": data(t=T, u=u, **({"sigma": sigma} if weighted else {}))})
    values, covariance = optimize.curve_fit(decay, T, u, sigma=sigma)
    deviations, found = np.sqrt(covariance.diagonal()), solver.findings()
    for each, value, deviation in zip(found["inferred"].values(), values, deviations, strict=True):
        assert each["value"] == pytest.approx(value, abs=0.05 * deviation)
        assert each["high"] - each["value"] == pytest.approx(
            stats.t.ppf(0.975, 38) * deviation, 0.01
        )
    assert found["correlations"]["k"]["A"] == pytest.approx(
        covariance[0, 1] / deviations.prod(), 0.01
    )
    assert not solver.warnings()


def test_sensitivities_cross_windows_of_time(data):
    def logistic(t, r, c):
        return c / (1 + (c / 0.01 - 1) * np.exp(-r * t))

    u = logistic(T, 6, 2) + noise(0.02)
    equation = {"equation": "u_t = r*u*(1 - u/c)", "conditions": {"t_min": "u = 0.01"}}
    solver = solved({**DECAY, **equation, "infer": {"r": 5, "c": 1.5}, "data": data(t=T, u=u)})
    assert len(solver.shown.trial.fields.windows) > 1
    covariance, r = (
        optimize.curve_fit(logistic, T, u, (6, 2))[1],
        solver.findings()["inferred"]["r"],
    )
    assert r["high"] - r["value"] == pytest.approx(2.024 * covariance[0, 0] ** 0.5, 0.02)


def test_an_oscillator_is_found_from_far_off_and_without_its_initial_values(data):
    u = np.exp(-0.2 * T) * np.cos(np.sqrt(63.96) * T) + noise(0.02)
    spring = {**DECAY, "infer": {"c": 1, "k": 4}, "equation": "u_tt + c*u_t + k*u = 0"}
    for conditions in ({"t_min": ["u = 1", "u_t = -0.2"]}, None):
        solver = solved({**spring, "conditions": conditions, "data": data(t=T, u=u)})
        c, k = solver.findings()["inferred"].values()
        assert c["low"] < 0.4 < c["high"] < 0.45
        assert k["low"] < 64 < k["high"] < 65


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"infer": {"k": 1, "c": 2, "A": 1}, "equation": "c*u_t = -k*u"}, "fix only k/c = 0.8"),
        ({"infer": {"k": 1, "c": 2, "A": 1}, "equation": "u_t = -c*k*u"}, "fix only k*c = 0.8"),
        ({"equation": "u_t = -k"}, "does not fit its data"),
        ({"infer": {"k": {"start": 0.5, "range": [0, 0.79]}, "A": 1}}, "k ends on a bound"),
        (
            {"infer": {"k": 1, "A": 1, "q": 1}, "equation": "u_t = -k*u + q*(t > 2.5)"},
            "nothing of q",
        ),
    ],
)
def test_doubts_are_named(data, changes, warning):
    t = T[T < 2.4]
    solver = solved(
        {**DECAY, **changes, "data": data(t=t, u=decay(t) + noise(1e-3, len(t)) + 1e-3 * (t < 0.2))}
    )
    assert warning in " ".join(solver.warnings())


def test_stated_deviations_that_are_too_small_are_named(data):
    solver = solved({**DECAY, "data": data(t=T, u=decay(T) + noise(0.02), u_std=0 * T + 0.002)})
    assert "to their stated deviations" in solver.warnings()[0]
    assert 7 < solver.findings()["noise_over_stated"] < 12


def test_a_conductivity_with_a_condition_of_its_own(data):
    x = np.linspace(0, 1, 80)  # k = 2 + x makes u = log(1 + x/2) / log(1.5), whatever its level
    u = np.log(1 + x / 2) / np.log(1.5) + noise(1e-4, 80)
    conditions = {"x_min": ["u = 0", "k = 2"], "x_max": "u = 1"}
    spec = {
        **ROD,
        "unknowns": ["k", "u"],
        "equation": "diff(k*u_x, x) = 0",
        "conditions": conditions,
    }
    solver = solved({**spec, "data": data(x=x, u=u)})
    k = solver.solution(torch.tensor(x)[:, None]).detach().numpy()[:, 0]
    assert k == pytest.approx(2 + x, rel=0.01)
    assert solver.findings()["noise"]["u"] == pytest.approx(1e-4, rel=0.25)


def test_the_variables_of_a_coefficient_field(data):
    heat = {"variables": {"x": [0, 1], "t": [0, 1]}, "data": data(x=T / 3, t=T / 3, u=T)}

    def axes(unknowns, equation, wall="u = 0"):
        conditions = {"t_min": "u = 0", "x_min": wall, "x_max": "u = 0"}
        spec = {**heat, "unknowns": unknowns, "equation": equation, "conditions": conditions}
        return [(each.name, each.axes) for each in build_problem(spec).coefficients]

    assert axes(["q", "u"], "u_t = u_xx + q") == [("q", (0,))]
    assert axes(["u", "q(x", "t)"], "u_t = u_xx + q") == [("q", (0, 1))]
    assert axes(["u", "q"], "u_t = u_xx", "u_n = q") == [("q", (1,))]


def test_a_resumed_fit_is_the_same(data):
    spec = {**DECAY, "data": data(t=T, u=decay(T) + noise(0.02))}
    assert through_checkpoints(spec).findings() == solved(spec).findings()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": None}, "infer: needs `data`"),
        ({"infer": {"k": 1, "A": 1, "B": 1}}, "infer.B: no equation or condition has B"),
        ({"infer": {"k": [0, 1], "A": 1}}, "for bounds write"),
        ({"infer": {"k": {"start": 2, "range": [0, 1]}, "A": 1}}, "outside the range"),
        ({"define": {"k": 1}}, "also has a value under `define`"),
        ({"equation": "u_t = -where(t < k, 1, 2)*u"}, "decides where a formula jumps"),
        ({"equation": "k*u_t = -u", "infer": {"k": 0, "A": 1}}, "a first guess of zero"),
        ({"parameters": {"a": [0, 1]}}, "cannot be combined"),
    ],
)
def test_mistakes(data, changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(build_problem({**DECAY, "data": data(t=T, u=decay(T)), **changes}))


def test_a_deviation_must_be_positive(data):
    with pytest.raises(InputError, match="positive standard deviation, and 1 have none"):
        build_problem({**DECAY, "data": data(t=T, u=decay(T), sigma=T - T[0])})


def test_a_sweep_and_its_run_folders(khorder, data, tmp_path):
    file = data(t=T, u=decay(T) + noise(0.01), sigma=0 * T + 0.01)
    (tmp_path / "decay.yaml").write_text(yaml.safe_dump({**DECAY, "data": file}))
    done = khorder("sweep", "problem=decay.yaml", "problem.infer.k=1,2", "out=s")
    assert done.status == 0
    assert "inferred k" in (tmp_path / "s" / "table.md").read_text()
    first = rows("s/results.csv")[0]
    assert float(first["inferred/k/low"]) < 0.8 < float(first["inferred/k/high"])
    folder = tmp_path / "s" / first["folder"]
    assert "95% in" in (folder / "table.md").read_text()
    assert (folder / "fit.png").exists()
    assert result(folder)["noise_over_stated"] == pytest.approx(1, abs=0.3)

    assert khorder("predict", folder, f"points={file}", "out=u.csv", "derivatives=true").status == 0
    assert max(abs(float(row["residual"])) for row in rows("u.csv")) < 1e-6
    assert load_problem(folder).deviations.tolist() == [0.01] * len(T)


def test_a_killed_run_resumes_from_its_folder_alone(start, khorder, data, tmp_path):
    file = data(t=T, u=decay(T) + noise(0.02))
    spec = {**DECAY, "data": file}
    whole = solved(spec).findings()["inferred"]
    (tmp_path / "decay.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    process = start("train", "problem=decay.yaml", "out=run", "threads=1")
    wait_for_step(tmp_path / "run", 1, process)
    process.send_signal(signal.SIGKILL)
    process.wait()
    Path(file).unlink()
    assert result("run")["status"] == "interrupted"
    assert khorder("resume", "run").status == 0
    assert result("run")["inferred"] == whole


def test_a_field_that_floats_has_a_mean_of_zero_and_no_doubt_of_its_level(data):
    x = T / 3
    equations = ["u_xx = -a", "p_x = u"]
    spec = {**ROD, "unknowns": ["u", "p"], "infer": {"a": 1}, "equation": equations}
    solver = solved({**spec, "data": data(x=x, u=3 * x * (1 - x) + noise(0.01))})
    p = solver.solution(torch.tensor([[0.0], [1.0]]).double())[:, 1]
    assert p.tolist() == pytest.approx([-0.25, 0.25], abs=0.005)
    assert solver.estimate().error < 0.01
