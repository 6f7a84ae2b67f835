"""What a script or a notebook does with a run: calls, tables in memory, progress and pictures."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import khcli
from khcli.errors import InputError
from khcli.reports.maps import colours, error_colours

LINE = {"variables": {"x": [0, 2]}, "equation": "u = x^2", "name": "<b>square"}
ROD = {
    "variables": {"x": [0, "pi"], "t": [0, 1]},
    "equation": "u_t = u_xx",
    "conditions": {"t_min": "u = sin(x)", "rest": "u = 0"},
}
X = np.linspace(0, 2, 9)


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    return khcli.load(khcli.train(problem=ROD, out=tmp_path_factory.mktemp("rod")))


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr("khcli.reports.run.write_run_report", lambda folder: None)
    return lambda problem, **keys: khcli.train(problem=problem, out=tmp_path, **keys)


def test_one_variable_is_called_as_a_ufunc_is(train):
    u = khcli.load(train(LINE))
    assert u(0.5) == pytest.approx(0.25) and isinstance(u(0.5), float)
    assert u(X) == pytest.approx(X**2) and u(x=X.reshape(3, 3)).shape == (3, 3)
    assert u(X[:, None]).shape == (9,) and u.contains([1, 3]).tolist() == [True, False]


def test_coordinates_broadcast_and_go_by_name(rod):
    t = np.array([[0], [0.5]])
    true = np.exp(-t) * np.sin(X)
    assert rod(t=t, x=X) == pytest.approx(true, abs=1e-8) and (rod(X, t) == rod(x=X, t=t)).all()
    assert rod(pd.DataFrame({"t": 0.5, "label": "a", "x": X})) == pytest.approx(true[1], abs=1e-8)
    x = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(rod(x=x, t=0), x)[0] == pytest.approx(np.cos(1))
    for named, cause in (
        ({}, "no value is given for t"),
        ({"y": 1}, "'y'"),
        ({"t": [0, 1]}, "broad"),
    ):
        with pytest.raises(InputError, match=cause):
            rod(x=X, **named)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"u": X**2 + 1, "x": X}),
        pd.Series(X**2 + 1, pd.Index(X, name="x"), name="u"),
        {"file": pd.DataFrame({"a": X, "b": X**2 + 1}), "columns": {"x": "a"}},
        {"u": X**2 + 1, "x": X},
        np.column_stack([X, X**2 + 1]),
    ],
)
def test_a_table_in_memory_stands_for_a_point_file(table, train):
    result = train(LINE | {"reference": table})
    assert result["rel_l2"] == pytest.approx(3 / np.linalg.norm(X**2 + 1))
    assert len(khcli.load(result).problem.reference) == len(X)


def test_a_coefficient_in_memory_and_a_bad_table(train):
    spec = LINE | {"define": {"k": pd.DataFrame({"x": X, "k": 3 * X})}, "equation": "u = k"}
    assert khcli.load(train(spec))(0.7) == pytest.approx(2.1)
    with pytest.raises(InputError, match=r"reference: reference\.npy: "):
        train(LINE | {"reference": np.ones((4, 5))})


def test_progress_is_shown_in_a_notebook_alone(train, monkeypatch, capsys):
    train(LINE)
    assert capsys.readouterr() == ("", "")
    lines = []
    handle = SimpleNamespace(update=lambda data, **_: lines.append(data["text/plain"]))
    shell, display = SimpleNamespace(kernel=None), SimpleNamespace(display=lambda *_, **__: handle)
    fake = SimpleNamespace(get_ipython=lambda: shell, display=display)
    monkeypatch.setitem(sys.modules, "IPython", fake)
    table = train(LINE, overwrite=True)._repr_html_()
    assert "solving by spectral" in lines[0] and "finished" in lines[-1]
    assert "&lt;b&gt;square" in table and "estimated error" in table and table.count("<tr>") < 10


def test_it_draws_itself_and_its_evolution(rod, khorder):
    curves = rod.plot(t=[0, 1]).axes[0].lines
    assert [max(line.get_ydata()) for line in curves] == pytest.approx([1, np.exp(-1)])
    assert rod.plot()._repr_png_().startswith(b"\x89PNG")
    assert khorder("export", rod.folder, "out=u.gif", "frames=3").status == 0
    with Image.open("u.gif") as film:
        assert film.n_frames == 3
    assert "runs through t" in khorder("export", rod.folder, "out=u.gif", "t=0").err


def test_a_singular_point_does_not_blank_the_rest():
    values = np.linspace(1, 2, 1000)
    values[0] = 1e6
    assert colours(values)["vmax"] <= 2 and colours(values[1:])["vmax"] == 2
    assert "norm" in error_colours(values) and "norm" not in error_colours(values[1:])
