"""Parameter families, against closed forms."""

import numpy as np
import pytest
import torch
import yaml
from runs import result, rows
from solves import planned, solved, through_checkpoints

import khcli
from khcli.errors import InputError
from khcli.studies.family import polynomial

ROD = {
    "variables": {"x": [0, 1]},
    "parameters": {"k": [1, 2], "q": [-1, 1]},
    "equation": "-k*u_xx = 2*q",
    "conditions": {"x_min": "u = 1", "x_max": "u = 0"},
    "exact": "1 - x + q*x*(1 - x)/k",
}
SHARE_OF_Q = 2 * np.log(2) ** 2  # mean(1/k)² / mean(1/k²)


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    return khcli.train(problem=ROD, out=str(tmp_path_factory.mktemp("rod")))["folder"]


def test_the_error_its_estimate_and_the_statistics(rod):
    found = result(rod)
    assert found["rel_l2"] < 1e-5
    assert 1 / 3 < found["error_estimate"] / found["rel_l2"] < 3
    u = found["statistics"]["u"]
    assert (u["mean"], u["spread"]) == pytest.approx((0.5, (1 / 30 / 6) ** 0.5), 1e-3)
    assert u["shares"]["q"] == pytest.approx({"alone": SHARE_OF_Q, "in_all": 1}, abs=1e-3)
    assert u["shares"]["k"] == pytest.approx({"alone": 0, "in_all": 1 - SHARE_OF_Q}, abs=1e-3)


def test_predict_export_and_load_take_the_parameters(khorder, rod, tmp_path):
    (tmp_path / "p.csv").write_text("q,x,k\n0.5,0.5,1.25\n0.5,0.5,3\n")
    done = khorder("predict", rod, "points=p.csv", "out=u.csv", "derivatives=true")
    inside, outside = rows("u.csv")
    values = [float(inside[name]) for name in ("u", "u_x", "u_k", "u_q", "residual")]
    assert values == pytest.approx([0.6, -1, -0.08, 0.2, 0], abs=1e-3)
    assert outside["u"] == "NaN"
    assert "parameters' ranges" in done.err

    assert khorder("export", rod, "out=u.npz", "k=1.25", "q=0.5", "grid=3").status == 0
    assert np.load("u.npz")["u"] == pytest.approx([1, 0.6, 0], abs=1e-4)
    assert khorder("export", rod, "out=u.pt2").status == 0
    points = torch.tensor([[0.5, 1.25, 0.5]], dtype=torch.float64).repeat(5000, 1)
    for u in (torch.export.load("u.pt2").module(), khcli.load(rod)):
        assert u(points).tolist() == pytest.approx([0.6] * 5000, abs=1e-4)
    assert khcli.load(rod)([[[0.5, 1.25, 0.5], [0.5, 1, 1]]]) == pytest.approx(
        np.array([[0.6, 0.75]]), abs=1e-4
    )


def test_the_spread_command(khorder, rod, tmp_path):
    (tmp_path / "p.csv").write_text("well,x\nA,0.5\n")
    done = khorder("spread", rod, "points=p.csv", "out=s.csv")
    assert f"{SHARE_OF_Q:.2%}" in done.out
    (row,) = rows("s.csv")
    values = [float(row[f"u_{name}"]) for name in ("mean", "spread", "share_k", "share_q")]
    assert values == pytest.approx([0.5, 0.25 / 6**0.5, 1 - SHARE_OF_Q, 1], abs=1e-4)
    assert khorder("spread", rod, "points=p.csv").status == 2


def test_check_shows_the_parameters(khorder, tmp_path):
    (tmp_path / "rod.yaml").write_text(yaml.safe_dump(ROD))
    done = khorder("check", "problem=rod.yaml")
    assert done.status == 0
    assert "k in [1, 2]; q in [-1, 1]" in done.out


def test_a_nonlinear_evolution_whose_term_vanishes_at_mid_range():
    spec = {
        "variables": {"t": [0, 1]},
        "parameters": {"a": [-0.5, 0.5]},
        "equation": "u_t = a*u^2",
        "conditions": {"t_min": "u = 1"},
    }
    t, a = (points := torch.tensor([[1, 0.45], [0.5, -0.3], [1, 0]]).double()).T
    u = solved(spec).solution(points)
    assert u.tolist() == pytest.approx((1 / (1 - a * t)).tolist(), abs=1e-4)


def test_the_polynomial_finds_terms_whose_lower_ones_are_absent():
    a = 2 * torch.rand(400, 5, generator=torch.Generator().manual_seed(0)).double() - 1
    values = (a[:, 0] * a[:, 3] + a[:, 1] ** 4)[:, None]
    found, _ = polynomial.fit(a[:300], torch.ones(300), values[:300], polynomial.linear_terms(5))
    assert (found(a[300:]) - values[300:]).abs().max() < 1e-9


def test_a_resumed_family_is_the_same():
    a, b = (run(ROD, accuracy=1e-3).solution for run in (solved, through_checkpoints))
    assert torch.equal(a.network.weights, b.network.weights)


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"parameters": {"k": [-1, 2], "q": [0, 1]}}, {}, "changes its sign"),
        ({"parameters": {"k": 1, "q": [0, 1]}}, {}, "parameters.k: expected a range"),
        ({"parameters": {"k": [1, "inf"], "q": [0, 1]}}, {}, "needs a finite range"),
        ({"variables": {"x": [0, "k"]}}, {}, "must be a constant"),
        ({"exact": "1 - x + q*x*(1 - x)"}, {}, r"does not satisfy .* \(with k="),
        ({"variables": {name: [0, 1] for name in "xyzw"}}, {}, "family: .* more than 3"),
        ({}, {"p": 5}, "leave p=5 out"),
    ],
)
def test_mistakes(changes, keys, message):
    with pytest.raises(InputError, match=message):
        planned({**ROD, **changes}, **keys)
