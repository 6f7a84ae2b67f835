"""`khorder check`, `predict` and `export`, on a small run."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import khcli
from khcli.cli.main import main

EXAMPLES = Path(__file__).parents[1] / "examples"
PROBLEM = """
variables: {x: [0, 2], y: [-1, 0], t: [0, 3]}
holes: {pin: {center: [1, -0.5], radius: 0.2}}
equation: u_t - u_yy + x*u^2 = auto
conditions: {t_min: u = auto, rest: u = auto}
exact: x*sin(y + t)
"""
SMALL = "p=3 hd=1 hw=4 gd=1 gw=6 steps=0 dtype=float64 points=50 boundary_points=50"
POINTS = "name;T;y (m);X;u\n=1+1;0,5;-0,25;1,5;7\nb;1;-0,5;1;8\nc;3;0;2;9\nd;1;-0,5;2,5;10\n"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict")
    (folder / "p.yaml").write_text(PROBLEM)
    words = SMALL.split()
    assert main(["train", f"problem={folder / 'p.yaml'}", f"out={folder / 'p=3'}", *words]) == 0
    (folder / "p.yaml").unlink()
    return folder / "p=3"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(POINTS)
    return tmp_path


def test_predict_keeps_the_columns_and_adds_derivatives(run, here, capsys):
    assert main(["predict", str(run), "points=in.csv", "out=new/u.csv", "derivatives=true"]) == 0
    assert "2 of 4 points lie outside" in capsys.readouterr().err
    table = pd.read_csv("new/u.csv")
    assert list(table) == ["name", "t", "y", "x", "u_input", "u", "u_x", "u_y", "u_t", "residual"]
    assert list(table["name"]) == ["'=1+1", "b", "c", "d"]
    assert table.loc[[1, 3], "u":].isna().all(axis=None)

    points = torch.tensor([[1.5, -0.25, 0.5], [2, 0, 3]], dtype=torch.float64, requires_grad=True)
    u = khcli.load(run)(points)
    (g,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    u_yy = torch.autograd.grad(g[:, 1].sum(), points)[0][:, 1]
    x, s = points[:, 0], points[:, 1] + points[:, 2]
    source = x * s.cos() + x * s.sin() + x**3 * s.sin() ** 2
    expected = torch.column_stack([u, g, g[:, 2] - u_yy + x * u**2 - source]).detach()
    np.testing.assert_allclose(table.loc[[0, 2], "u":], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("predict RUN points=in.csv out=./in.csv", "would overwrite in.csv"),
        ("predict RUN points=in.csv out=RUN/history.csv", "would overwrite"),
        ("predict RUN points=bad.csv out=old.csv", "row 6: the cell of 'y' is empty"),
        ("predict RUN points=in.csv out=.", "is not a file"),
        ("predict RUN points=in.csv", "out=FILE is missing"),
        ("predict RUN point=in.csv out=old.csv", "did you mean 'points'"),
        ("predict RUN points=in.csv out=old.csv derivatives=2", "true or false"),
        ("predict RUN/.. points=in.csv out=old.csv", "choose one run"),
        ("export RUN out=old.csv", "must end in one of"),
        ("export RUN out=RUN/solution.npz", "would overwrite"),
        ("export RUN out=u.npz t=9", "outside [0, 3]"),
        ("export RUN out=u.npz axes=x,z", "unknown variable 'z'"),
        ("export RUN out=u.npz grid=9999", "at most"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(run, here, capsys, words, message):
    Path("old.csv").write_text("kept")
    Path("bad.csv").write_text(POINTS + "e;1;;1;1\n")
    before = {path: path.read_bytes() for path in (*here.iterdir(), *run.iterdir())}
    assert main([word.replace("RUN", str(run)) for word in words.split()]) == 2
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in (*here.iterdir(), *run.iterdir())}


def test_the_exported_program_needs_torch_alone(run, here):
    assert main(["export", str(run), "out=u.pt2"]) == 0
    x = torch.rand(7, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    torch.save((x, khcli.load(run)(x).detach()), "expected.pt")
    script = (
        "import sys, torch\n"
        "sys.modules['khcli'] = None\n"
        "u, (x, expected) = torch.export.load('u.pt2').module(), torch.load('expected.pt')\n"
        "for n in (1, 2, 7): torch.testing.assert_close(u(x[:n]), expected[:n])\n"
        "torch.testing.assert_close(u(x.float()).float(), expected.float())\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_grids_hold_the_solution_in_the_right_order(run, here):
    for name in ("u.npz", "u.vtk"):
        assert main(["export", str(run), f"out={name}", "grid=5", "t=1"]) == 0
    with np.load("u.npz") as file:
        grid = dict(file)
    assert list(grid["u_axes"]) == ["x", "y"] and grid["t"] == 1
    assert np.argwhere(np.isnan(grid["u"])).tolist() == [[2, 2]]
    point = torch.tensor([[grid["x"][3], grid["y"][1], 1]], dtype=torch.float64)
    assert grid["u"][3, 1] == pytest.approx(khcli.load(run)(point).item())
    assert grid["u_exact"][3, 1] == pytest.approx(1.5 * np.sin(0.25))

    header, values, _ = Path("u.vtk").read_bytes().split(b"LOOKUP_TABLE default\n")
    assert b"DIMENSIONS 5 5 1\nORIGIN 0.0 -1.0 0.0\nSPACING 0.5 0.25 1.0\nPOINT_DATA 25\n" in header
    np.testing.assert_array_equal(np.frombuffer(values[:200], ">f8").reshape(5, 5), grid["u"].T)

    assert main(["export", str(run), "out=all.npz", "grid=3"]) == 0
    with np.load("all.npz") as file:
        assert file["u"].shape == (3, 3, 3)


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ([f"problem={EXAMPLES / 'hot_plate.yaml'}"], "y_max: 60*u_y = 200000*sin(224.39948*x)"),
        ([str(EXAMPLES / "duct.yaml")], "u_xx + 3969*u = 0"),
        (["problem=poisson10d_sum", "problem.d=20"], "x1, x2, ..., x20 in [0, 1]"),
    ],
)
def test_check_prints_and_draws_a_problem(here, capsys, words, shown):
    assert main(["check", *words, "out=domain.png"]) == 0
    assert shown in capsys.readouterr().out
    assert Path("domain.png").read_bytes().startswith(b"\x89PNG")


def test_check_draws_a_wrong_problem_too(here, capsys):
    assert main(["check", f"problem={EXAMPLES / 'wrong_source.yaml'}"]) == 2
    assert "wrong_source.yaml: exact: does not satisfy" in capsys.readouterr().err
    assert Path("outputs/wrong_source_domain.png").exists()
