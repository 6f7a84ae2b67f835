"""solution.png: where it cuts, and what it draws. A formula stands in for the trained solution."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.text import Text
from runs import TINY

from khcli.cli.progress import Display
from khcli.problems.problem import build_problem
from khcli.reports.run import write_run_report
from khcli.reports.shown import quantities
from khcli.runs.picture import picture

CUBE = {"x": [0, 1], "y": [0, 1], "z": [0, 1]}
AXIS = np.linspace(0, 1, 9)
X, Y = np.meshgrid(AXIS, AXIS, indexing="ij")
PLANE = {"names": ["x", "y"], "axes0": AXIS, "axes1": AXIS}


def cut(u=lambda x: x.sum(1), chosen=None, error=None, **spec):
    spec = {"variables": CUBE, "equation": "laplace(u) = 1", "conditions": {"rest": "u = 0"}} | spec
    solution = SimpleNamespace(network=None, jet=lambda x, needs: u(x).reshape(len(x), -1).T)
    return picture(build_problem(spec), solution, chosen, error)


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Reports tmp_path as a run with the given arrays, and returns the last figure's texts."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def draw(arrays=None, **result):
        names = {"model": "m", "problem": "plate", "recipe": "fast"}
        result = {"format": 1, "status": "finished", **names, **result}
        (tmp_path / "result.json").write_text(json.dumps(result))
        if arrays:
            np.savez(tmp_path / "solution.npz", **arrays)
        write_run_report(tmp_path)
        texts = figures[-1].findobj(Text)
        return figures[-1], {text.get_text() for text in texts}

    return draw


def test_the_cut_goes_through_a_hole():
    arrays = cut(holes={"pore": {"center": [0.3, 0.6, 0.8], "radius": 0.1}})
    assert arrays["note"] == "z = 0.8"
    assert np.isnan(arrays["u"]).mean() == pytest.approx(np.pi * 0.1**2, rel=0.05)


def test_the_cut_goes_through_a_source_or_else_a_peak():
    source = "laplace(u) = exp(-200*((x - 0.3)^2 + (y - 0.6)^2 + (z - 0.85)^2))"
    assert cut(equation=source)["note"] == "z = 0.85"
    assert cut(lambda x: (-100 * (x - 0.2).square().sum(1)).exp())["note"] == "z = 0.2"
    assert cut()["note"] == "z = 0.43"


def test_the_cut_runs_along_what_varies():
    assert list(cut(lambda x: x[:, 1] * x[:, 2])["names"]) == ["y", "z"]


def test_time_gets_panels_wherever_it_is_listed(drawn):
    variables = {"age": [0, 5], "x": [0, 1], "y": [0, 1]}
    arrays = cut(
        lambda x: x[:, 0] + x[:, 2], variables=variables, time="age", equation="u_age = laplace(u)"
    )
    assert list(arrays["names"]) == ["x", "y"]
    assert arrays["u"][:, 0, -1].tolist() == pytest.approx([1, 2, 4, 6])
    assert {"plate", "u", "age = 0", "age = 1", "age = 3", "age = 5"} <= drawn(arrays)[1]


def test_the_user_chooses_the_cut(drawn):
    arrays = cut(lambda x: x @ x.new_tensor([1, 10, 100]), {"axes": "z", "x": 0.5, "y": [0, 1]})
    assert arrays["u"][:, [0, -1]].tolist() == [[0.5, 100.5], [10.5, 110.5]]
    assert {"plate, at x = 0.5", "y = 0", "y = 1", "z"} <= drawn(arrays)[1]


@pytest.mark.parametrize("chosen", [{"z": 0.5}, {"z": [0.1, 0.5, 0.9]}, {"y": 0.5, "z": 0.5}])
def test_the_estimate_is_asked_for_few_points_and_none_outside(drawn, chosen):
    asked = []
    error = SimpleNamespace(most_points=400, at=lambda x: asked.append(x) or x[:, 0] + x[:, 2])
    holes = {"pore": {"center": [0.5, 0.5, 0.5], "radius": 0.2}}
    arrays = cut(lambda x: x[:, 0] + x[:, 2], chosen, error, holes=holes)
    points = torch.cat(asked)
    assert 200 < len(points) <= 400 and (points - 0.5).norm(dim=1).min() > 0.199
    np.testing.assert_allclose(arrays["estimated_error"], arrays["u"], atol=0.1)
    assert "estimated error of u" in drawn(arrays)[1]


def test_a_complex_field_is_drawn_as_modulus_and_phase(drawn):
    z = 2 * np.exp(3j * X)
    u = np.stack([z.real, z.imag], -1)
    arrays = PLANE | {"fields": ["psi_re", "psi_im"], "complex": True, "u": u, "exact": u + [3, 4]}
    modulus, phase = quantities(arrays)
    assert np.allclose(modulus.computed, 2) and np.allclose(modulus.error, 5)
    assert np.allclose(phase.computed, 3 * X)
    assert {"|psi|", "phase of psi"} <= drawn(arrays)[1]


def test_each_field_gets_a_row_and_a_velocity_gets_arrows(drawn):
    u = np.stack([-Y, X, X * Y], -1)
    figure, texts = drawn(PLANE | {"fields": ["u", "v", "p"], "velocity": ["u", "v"], "u": u})
    assert {"u", "v", "p", "|(u, v)|"} <= texts and len(figure.axes) == 4
    (arrows,) = figure.axes[-1].collections
    assert np.allclose(arrows.U, -arrows.Y) and np.allclose(arrows.V, arrows.X)


def test_two_species_are_no_velocity():
    spec = {"variables": {"x": [0, 1], "y": [0, 1]}, "unknowns": ["u", "v"]}
    spec["conditions"] = {"rest": ["u = 0", "v = 0"]}
    species = ["laplace(u) = v", "v_xx + v_yy = u"]
    strain = ["laplace(u) + diff(u_x + v_y, x) = 1", "laplace(v) + diff(u_x + v_y, y) = 0"]
    assert "velocity" not in cut(lambda x: x, equation=species, **spec)
    turned = cut(lambda x: x, {"axes": ["y", "x"]}, equation=strain, **spec)
    assert list(turned["velocity"]) == ["v", "u"]


def test_a_constant_that_is_free_is_no_error_and_a_field_may_lack_its_exact():
    u = np.stack([X, Y, X * Y], -1)
    arrays = {"fields": ["a", "b", "p"], "floating": [2], "u": u, "exact": u + [1, np.nan, 7]}
    a, b, p = quantities(PLANE | arrays)
    assert np.allclose(a.error, 1) and b.error is None and np.allclose(p.error, 0)


def test_a_warning_is_in_the_picture(drawn):
    assert not any("Warning" in text for text in drawn(PLANE | {"u": X})[1])
    assert "Warning: it is $1 off" in {
        text.replace("\\", "") for text in drawn(warnings=["it is $1 off. Try more time."])[1]
    }


def test_a_stage_is_as_wide_as_its_time(drawn, tmp_path):
    history = {"step": [1, 5000, 5001, 5050], "seconds": [0.1, 50, 51, 100], "loss": 1.0}
    history |= {"stage": ["soap"] * 2 + ["gauss_newton"] * 2, "rel_l2": None}
    history["error_estimate"] = [None, 1e-2, None, 1e-6]
    pd.DataFrame(history).to_csv(tmp_path / "history.csv")
    figure, texts = drawn()
    assert {"soap, 5,000 steps", "gauss_newton, 50 steps", "estimated"} <= texts
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[50, 1e-2], [100, 1e-6]]


def test_progress_without_a_known_end_keeps_the_last_estimate(capsys, monkeypatch):
    monkeypatch.setattr("khcli.cli.progress.LINE_SECONDS", 0)
    with Display() as display:
        display.start({"summary": [], "steps": None, "step": 0})
        display.progress({"stage": "soap", "step": 7, "loss": 1, "error_estimate": 0.02}, 0.1)
        display.progress({"stage": "soap", "step": 8, "loss": 1, "error_estimate": None}, 0.2)
    assert "soap 8  loss 1.00e+00  estimate 2.00e-02  up to" in capsys.readouterr().out


def test_a_slice_is_checked_before_training_and_can_be_changed_after(khorder):
    for command, word, cause in [("train", "slice.q=0", "'q'"), ("sweep", "slice.x1=7", "range")]:
        answer = khorder(command, *TINY, word, "out=run")
        assert answer.status == 2 and cause in answer.err and not Path("run").exists()
    answer = khorder("train", *TINY, "steps=1", "slice.x1=0.3", "out=run")
    assert answer.status == 0 and max(map(len, answer.out.splitlines())) <= 80
    assert np.load("run/solution.npz")["note"] == "x1 = 0.3"
    assert khorder("report", "run", "slice.x1=0.3").status == 0  # a redrawing has no estimate
    first = Path("run/solution.png").read_bytes()
    assert khorder("report", "run", "slice.x1=0.7").status == 0
    assert Path("run/solution.png").read_bytes() != first
    assert khorder("report", "run", "slice.x1=0.3").status == 0
    assert Path("run/solution.png").read_bytes() == first
