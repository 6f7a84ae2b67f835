"""The oracles against facts known by other means, and the bookkeeping of benchmarks/refine.py."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "benchmarks"))

import oracles  # noqa: E402
import refine  # noqa: E402
import refine_report  # noqa: E402


def at(name, *points):
    return oracles.ORACLES[name].solve(np.array(points, float), 1)


def test_every_oracle_has_its_file():
    assert all(oracles.problem_file(name).exists() for name in oracles.ORACLES)
    assert {path.stem for path in ROOT.glob("benchmarks/further/*")} == set(oracles.FURTHER)


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("hot_side", [0.5, 0.5], 0.25),  # four such squares add up to 1
        ("clamped_plate", [0.5, 0.5], 0.00126532),
        ("exit_time", [0.6], 1 - 0.6**2),  # in one dimension
        ("four_holes", [0.3, 0.4], 0),
        ("cooled_plate", [0.3, 0.5, 1e-3], 0),  # the heat has not yet arrived
    ],
)
def test_known_values(name, point, value):
    assert at(name, point)[0] == pytest.approx(value, rel=1e-5, abs=1e-7)


def test_all_the_heat_crosses_the_line_through_the_rod():
    x, h = np.linspace(-1, 1, 4001)[1::2], 1e-5
    above, below = (at("inclusion", *np.c_[x, np.full_like(x, y)]) for y in (h, -h))
    flux = np.where(abs(x - 0.2) < 0.5, 400, 1.38) * (below - above) / (2 * h)
    assert flux.mean() == pytest.approx(50, rel=1e-5)


def test_a_pressure_is_compared_less_its_mean():
    oracle = oracles.ORACLES["kovasznay"]
    truth = oracle.solve(oracle.points(), 1)
    errors, _ = oracle.errors(truth * [1, 1.01, 1] + [0, 0, 7], truth)
    assert errors == pytest.approx([0, 0.01, 0], abs=1e-12)


def test_a_complex_field_is_one_field_in_either_form():
    oracle = oracles.ORACLES["soliton"]
    truth = oracle.solve(oracle.points(), 1)
    assert oracle.errors(1.01 * truth, truth)[0] == pytest.approx([0.01])
    assert oracle.errors(truth @ [1, 1j] * (1 + 0.02j), truth)[0] == pytest.approx([0.02])


def row(group, problem, error, estimate=None, **more):
    figures = {"rel_l2": error, "rel_l2_variation": error, "error_estimate": estimate}
    return {"group": group, "problem": problem, "seconds": 1.0, **figures, **more}


def test_a_first_try_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(refine, "RUNS", tmp_path / "refine.csv")
    name = oracles.FURTHER[0]
    for error in (0.5, 1e-4):
        refine.record(row("further", name, error, params=12345))
    rows = pd.read_csv(refine.RUNS).set_index("group")
    assert rows.rel_l2.to_dict() == {"first_try": 0.5, "further": 1e-4}
    assert list(rows.params) == [12345, 12345]
    assert refine.choose(["first_try", name], {"again": "true"}) == []
    assert refine.choose(["further", name], {}) == []
    assert len(refine.choose(["further", name], {"again": "true"})) == 1


def test_each_methods_count_takes_a_missing_estimate_as_a_miss(tmp_path, monkeypatch):
    monkeypatch.setattr(refine_report, "PICTURE", tmp_path / "picture.png")
    rows = [
        row("hard", "close", 1e-4, 2e-4),
        row("hard", "low", 1e-4, 2e-5),
        row("hard", "silent", 0.5, 1e-3),
        row("hard", "missing", 0.5, None, warnings="no estimate"),
        row("hard", "below_the_oracle", 1e-8, 1e-12),
        row("release", "close", 0.5),
    ]
    runs = pd.DataFrame(rows, columns=refine.COLUMNS).assign(oracle_error=1e-8)
    text = refine_report.estimates(runs.assign(model=["spectral", *["khorder"] * 5]))
    assert "| all | khorder | 3 | 1 | 0 | 1 |\n| all | spectral | 1 | 0 | 1 | 1 |" in text
    assert text.endswith("without a warning: silent (hard).")
    assert refine_report.PICTURE.exists()
