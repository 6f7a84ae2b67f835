"""`khorder check`, `predict` and `export`, on a small run."""

import copy
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import torch

import khcli
from khcli.cli.main import main
from khcli.config.compose import build
from khcli.config.overrides import parse
from khcli.config.problem_file import read_spec
from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.problems.problem import build_problem
from khcli.runs.folder import read_result
from khcli.runs.loaded import LoadedSolution
from khcli.runs.run import run as run_folder

EXAMPLES = Path(__file__).parents[1] / "examples"
PROBLEM = """
variables: {x: [0, 2], y: [-1, 0], t: [0, 3]}
holes: {pin: {center: [1, -0.5], radius: 0.2}}
equation: u_t - u_yy + x*u^2 = auto
conditions: {t_min: u = auto, rest: u = auto}
exact: x*sin(y + t)
"""
SYSTEM = """
variables: {tau: [0, 2], a: [0, 1], b: [0, 1], c: [0, 1]}
time: tau
unknowns: [u, v]
equation: [u_tau = v, v_tau = u_aa]
conditions: {tau_min: [u = auto, v = auto], a_min: u = auto, a_max: u = auto}
exact: {u: sin(a + tau), v: cos(a + tau)}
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
    out, err = capsys.readouterr()
    assert "x from 'X', y from 'y (m)', t from 'T'" in out
    assert "2 of 4 points lie outside" in err and "may be a temperature" in err
    table = pd.read_csv("new/u.csv")
    added = ["u", "u_x", "u_y", "u_t", "residual", "relative_residual"]
    assert list(table) == ["name", "t", "y", "x", "u_input", *added]
    assert list(table["name"]) == ["'=1+1", "b", "c", "d"]
    assert table.loc[[1, 3], "u":].isna().all(axis=None)

    points = torch.tensor([[1.5, -0.25, 0.5], [2, 0, 3]], dtype=torch.float64, requires_grad=True)
    u = khcli.load(run)(points)
    (g,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    u_yy = torch.autograd.grad(g[:, 1].sum(), points)[0][:, 1]
    x, s = points[:, 0], points[:, 1] + points[:, 2]
    source = x * s.cos() + x * s.sin() + x**3 * s.sin() ** 2
    expected = torch.column_stack([u, g, g[:, 2] - u_yy + x * u**2 - source]).detach()
    np.testing.assert_allclose(table.loc[[0, 2], "u":"residual"], expected, rtol=1e-9, atol=1e-11)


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
        ("predict RUN points=in.csv out=old.csv columns.x=east", "has no column 'east'"),
        ("predict RUN points=in.csv out=old.csv columns.z=X", "'z' is not one of x, y, t"),
        ("predict RUN points=in.csv out=old.csv columns=x", "columns.x=NAME"),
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


@pytest.mark.parametrize("model", ["pinn", "horder", "kan", "kst", "tnn"])
def test_every_network_can_be_exported(model, tmp_path):
    keys = "problem=poisson2d p=3 steps=0 points=20 boundary_points=20"
    run_folder(build(parse([f"model={model}", *keys.split()])), tmp_path, report=lambda _: None)
    assert main(["export", str(tmp_path), f"out={tmp_path / 'u.pt2'}"]) == 0
    x = torch.linspace(0, 1, 10, dtype=torch.float64).view(5, 2)
    program = torch.export.load(tmp_path / "u.pt2").module()
    torch.testing.assert_close(program(x), khcli.load(tmp_path)(x))


def test_several_fields_and_time_under_another_name(here, monkeypatch):
    """An untrained network stands in for the content of the run folder."""
    Path("p.yaml").write_text(SYSTEM)
    problem = build_problem(read_spec("p.yaml"))
    shape = (0.0,) * 4, (2.0, 1.0, 1.0, 1.0), 3, 1, 4, 1, 6, 3, "tanh"
    blueprint = Blueprint("khcli.models.khorder.KHOrder", *shape, fields=2)
    scales = [2.0 + k for k in range(len(problem.terms))]
    solution = LoadedSolution(Solution(blueprint, [1, 2], [3, 4]).double(), here, scales)
    Path("run").mkdir()
    Path("run/checkpoint.pt").touch()
    monkeypatch.setattr("khcli.runs.loaded.load", lambda _, mode: solution)
    monkeypatch.setattr("khcli.runs.stored.load_problem", lambda _: problem)
    x = torch.tensor([[0.5, 0.2, 0.3, 0.4], [1.5, 0.9, 0.1, 0.6]]).double().requires_grad_()
    values = solution(x)
    assert values.shape == (2, 2) and solution(x.tolist()[0]).shape == (2,)

    def gradient(f):
        return torch.autograd.grad(f.sum(), x, create_graph=True)[0]

    v, (du, dv) = values[:, 1], map(gradient, values.T)
    residuals = du[:, 0] - v, dv[:, 0] - gradient(du[:, 1])[:, 1]
    np.save("in.npy", x.detach())
    assert main(["predict", "run", "points=in.npy", "out=u.csv", "derivatives=true"]) == 0
    table = pd.read_csv("u.csv")
    names = "u v u_tau u_a u_b u_c v_tau v_a v_b v_c residual_1 residual_2"
    assert " ".join(table) == f"tau a b c {names} relative_residual_1 relative_residual_2"
    expected = torch.column_stack([values, du, dv, *residuals]).detach()
    np.testing.assert_allclose(table[names.split()], expected, rtol=1e-9, atol=1e-11)
    for k, scale in enumerate(scales[:2], 1):
        np.testing.assert_allclose(table[f"relative_residual_{k}"] * scale, table[f"residual_{k}"])

    for name in ("u.npz", "u.vtk"):
        assert main(["export", "run", f"out={name}", "grid=3"]) == 0
    with np.load("u.npz") as grid:
        assert list(grid["u_axes"]) == ["a", "b"] and grid["tau"] == 2
        assert [grid["u"][2, 1], grid["v"][2, 1]] == pytest.approx(solution([2, 1, 0.5, 0.5]))
        assert [grid["u_exact"][2, 1], grid["v_exact"][2, 1]] == pytest.approx(
            [np.sin(3), np.cos(3)]
        )
        np.testing.assert_array_equal(
            meshio.read("u.vtk").point_data["v"].ravel(), grid["v"].T.flat
        )
    assert main(["predict", "run", "points=u.npz", "out=grid.csv"]) == 0
    table = pd.read_csv("grid.csv")
    np.testing.assert_allclose(table[["u", "v"]], table[["u_input", "v_input"]])
    assert main(["export", "run", "out=u.pt2"]) == 0
    torch.testing.assert_close(torch.export.load("u.pt2").module()(x.detach()), values)


def test_the_relative_residual_is_on_the_scale_of_the_closing_table(run, here):
    np.save("in.npy", np.random.default_rng(0).uniform([0, -1, 0], [2, 0, 3], (4000, 3)))
    assert main(["predict", str(run), "points=in.npy", "out=u.csv", "derivatives=true"]) == 0
    size = (pd.read_csv("u.csv")[["residual", "relative_residual"]] ** 2).mean() ** 0.5
    reported = pytest.approx(read_result(run)["residuals"]["equation"], rel=0.1)
    assert size.relative_residual == reported and size.residual != reported


def test_predict_is_told_the_columns(run, here, capsys):
    Path("in.csv").write_text("T,y,east (m)\n0.5,-0.25,1.5\n")
    words = ["predict", str(run), "points=in.csv", "out=u.csv"]
    assert main(words) == 2
    assert "columns.x=NAME" in capsys.readouterr().err
    assert main([*words, "columns.x=east (m)", "columns.t=1"]) == 0
    assert not capsys.readouterr().err
    assert pd.read_csv("u.csv").u[0] == pytest.approx(khcli.load(run)([1.5, -0.25, 0.5]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "shift_jis"])
def test_labels_come_through_whole(run, here, capsys, encoding):
    label = "測定点" if encoding == "shift_jis" else "Düse Ø 5"
    text = f'{label},x,y,t\n{label},1,0,1\n"two\n\nlines, 5"" apart",1,0,2\n'
    Path("in.csv").write_bytes(text.encode(encoding))
    assert main(["predict", str(run), "points=in.csv", "out=u.csv"]) == 0
    legacy = not encoding.startswith("utf")
    assert ("encoding is not UTF-8" in capsys.readouterr().err) == legacy
    table = pd.read_csv("u.csv", encoding=encoding if legacy else "utf-8")
    assert list(table[label]) == [label, 'two\n\nlines, 5" apart']


def test_a_loaded_solution_takes_arrays_and_lists_and_knows_its_domain(run):
    u, points = khcli.load(run), [[1.5, -0.25, 0.5], [1, -0.5, 1], [2, 0, 3], [0, 0, 4]]
    x = torch.tensor(points, dtype=torch.float64)
    expected = u.jet(x, Needs())[0].numpy()
    for given in (points, np.array(points), pd.DataFrame(points)):
        assert isinstance(u(given), np.ndarray)
        np.testing.assert_allclose(u(given), expected)
        assert u.contains(given).tolist() == [True, False, True, False]
    np.testing.assert_allclose(u(np.array(points)[::-1]), expected[::-1])
    np.testing.assert_allclose(u(x.view(2, 2, 3)).detach(), expected.reshape(2, 2))
    assert u(points[0]).shape == () and u(x[:0]).shape == (0,)
    assert u(x.float()).dtype == torch.float32 and u.contains(x).dtype == torch.bool
    np.testing.assert_allclose(copy.deepcopy(u)(points), expected)
    assert u.state_dict().keys() == torch.load(run / "checkpoint.pt")["model"].keys()


@pytest.mark.parametrize(
    "points",
    [torch.ones(1, 1), torch.ones(3, 5), np.ones(4), 0.5, [[1, 2, 3], [1]], [["1", "2", "3"]]],
)
def test_a_loaded_solution_refuses_other_shapes(run, points):
    u = khcli.load(run)
    for call in (u, u.contains, lambda x: u.jet(x, Needs())):
        with pytest.raises(InputError, match="points"):
            call(points)


@pytest.mark.parametrize(("words", "held"), [([], None), (["t=1"], 1)])
def test_another_library_reads_the_vtk_file(run, here, words, held):
    assert main(["export", str(run), "out=u.vtk", "grid=5", *words]) == 0
    mesh, u = meshio.read("u.vtk"), khcli.load(run)
    x, y, t = mesh.points.T
    t = t if held is None else t + held
    points = np.column_stack([x, y, t])
    assert (x.min(), x.max(), y.min(), y.max(), t.max()) == (0, 2, -1, 0, held or 3)
    in_pin = np.hypot(x - 1, y + 0.5) < 0.2
    for name, values in {"u": u(points), "u_exact": x * np.sin(y + t)}.items():
        expected = np.where(in_pin, np.nan, values)
        np.testing.assert_allclose(mesh.point_data[name].ravel(), expected, atol=1e-12)


def test_grids_hold_the_solution_in_the_right_order(run, here):
    assert main(["export", str(run), "out=u.npz", "grid=5", "t=1"]) == 0
    with np.load("u.npz") as file:
        grid = dict(file)
    assert list(grid["u_axes"]) == ["x", "y"] and grid["t"] == 1
    assert np.argwhere(np.isnan(grid["u"])).tolist() == [[2, 2]]
    point = torch.tensor([[grid["x"][3], grid["y"][1], 1]], dtype=torch.float64)
    assert grid["u"][3, 1] == pytest.approx(khcli.load(run)(point).item())
    assert grid["u_exact"][3, 1] == pytest.approx(1.5 * np.sin(0.25))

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
