"""Tables and figures from made-up results, whose right answers are known."""

import json

import numpy as np
import pytest
from matplotlib.image import imread
from runs import rows

from khcli.config.schema import Config, Model
from khcli.errors import InputError
from khcli.reports.run import write_run_report
from khcli.reports.summary import summarise
from khcli.reports.sweep import write_sweep_report
from khcli.reports.tables import Table
from khcli.sweeps.manifest import Job, Layout, Sweep, read_sweeps

CONFIG = Config(Model("khorder"), {"name": "plate"}, recipe="fast")


def made_up(folder, cells, **layout):
    """A sweep from pairs of swept values and an error, a status, or fields of a result."""
    jobs = []
    for index, (values, outcome) in enumerate(cells):
        jobs.append(Job(str(index), values, CONFIG))
        result = {"format": 2, "status": outcome, "params": 100 + index}
        if not isinstance(outcome, str):
            result["status"] = "finished"
            result |= outcome if isinstance(outcome, dict) else {"rel_l2": outcome}
        (folder / str(index)).mkdir()
        (folder / str(index) / "result.json").write_text(json.dumps(result))
    return Sweep(folder, "title", list(cells[0][0]), jobs, layout=Layout(**layout))


def test_seeds_share_a_cell_and_a_lost_one_is_marked(tmp_path):
    outcomes = {(1, 4): [0.9, 0.1, 0.2], (1, 8): [0.1, "diverged", 0.3], (3, 4): ["intractable"]}
    cells = [
        ({"hw": hw, "p": p, "seed": seed}, outcome)
        for (p, hw), seeds in outcomes.items()
        for seed, outcome in enumerate(seeds)
    ]
    errors, sizes = write_sweep_report(made_up(tmp_path, cells), tmp_path, figures=False)
    assert errors.header == ["p", "hw=4", "hw=8"]
    assert errors.rows == [
        ["1", "2.00e-01 [1.00e-01, 9.00e-01]", "2.00e-01 [1.00e-01, 3.00e-01] (1 diverged)"],
        ["3", "intractable", ""],
    ]
    assert sizes.rows[1] == ["3", "106", ""]


def test_an_unknown_error_gives_way_to_its_estimate_and_a_warning_is_marked(tmp_path):
    doubtful = {"error_estimate": 0.5, "warnings": ["it has not converged"], "rounds": [{}]}
    cells = [({"p": 1}, doubtful), ({"p": 3}, {"error_estimate": 1e-4, "warnings": []})]
    (table,) = write_sweep_report(made_up(tmp_path, cells), tmp_path, figures=False)
    column = table.header.index("estimated error")
    assert [row[column] for row in table.rows] == ["5.00e-01 !", "1.00e-04"]
    assert "no bounds" in table.markdown() and "marked !" in table.markdown()
    found = rows(tmp_path / "results.csv")
    assert found[1]["error_estimate"] == "0.0001" and "rounds" not in found[1]


def test_the_closing_table_of_a_refining_run_is_short():
    result = {"status": "finished", "model": "spectral", "problem": "a", "recipe": "fast"}
    result |= {"p": None, "params": 900, "error_estimate": 2e-5, "accuracy": 1e-5}
    result["error_estimate_fields"] = {"u": 1e-6, "v": 2e-5}
    result["stages"] = [{"optimizer": "least_squares", "steps": 1, "seconds": 0.5}] * 30
    result["rounds"] = [
        {"step": k, "params": 30 * k, "error_estimate": None, "action": "raise p", "seconds": k}
        for k in range(1, 31)
    ]
    table = summarise(result)
    shown = dict(table.rows)
    assert shown["stage least_squares"] == "30 steps in 15.0 s, over 30 stages"
    assert [name for name in shown if name.startswith("round")] == [
        *("round 1", "rounds 2 to 26", "round 27", "round 28", "round 29", "round 30")
    ]
    assert shown["estimated error"] == "2.00e-05, which misses accuracy=1e-05"
    assert shown["estimated error: u"] == "1.00e-06" and "network" not in shown
    assert "no bound" in table.notes[0]


def test_the_fitted_slope_is_that_of_a_power_law(tmp_path):
    cells = [({"gw": gw}, 3 * gw**-1.5) for gw in (5, 15, 60)]
    sweep = made_up(tmp_path, cells, rates=[{"title": "a", "key": "gw", "slope": -1}])
    assert write_sweep_report(sweep, tmp_path)[-1].rows == [["a", "gw", "-1.50", "-1.00"]]


def test_text_stays_text():
    text = r"$x_{1}$ | 5% & <b> [a](b) \input"
    table = Table("t", ["name"], [[text]])
    assert r"| \$x\_{1}\$ \| 5% \& \<b\> \[a\](b) \\input |" in table.markdown()
    latex = r"\$x\_\{1\}\$ \textbar{} 5\% \& \textless{}b\textgreater{} {[}a{]}(b) "
    assert latex + r"\textbackslash{}input \\" in table.latex()


def test_labels_that_are_bad_mathtext_still_draw(tmp_path):
    cells = [({"problem": name, "p": p}, 0.1 / p) for name in ("$x_{$", "_b") for p in (1, 2)]
    write_sweep_report(made_up(tmp_path, cells), tmp_path)
    assert imread(tmp_path / "error_vs_p.png").std() > 0


@pytest.mark.parametrize("d", [1, 2])
def test_a_known_solution_adds_panels(tmp_path, d):
    axis, points = np.linspace(0, 1, 9), np.random.default_rng(0).random((20, d))
    u = np.sin(axis) if d == 1 else np.outer(axis, axis)
    u[3] = np.nan  # a hole
    alone = {"names": ["x", "y"][:d], "u": u, "note": "", **{f"axes{k}": axis for k in range(d)}}
    values = points[:, 0]
    reference = {"reference_x": points, "reference_u": values, "reference_computed": 2 * values}
    widths = []
    for known in ({}, {"exact": u + 0.1}, reference):
        np.savez(tmp_path / "solution.npz", **alone, **known)
        write_run_report(tmp_path)
        widths.append(imread(tmp_path / "solution.png").shape[1])
    assert widths[1] == widths[2] == (d + 1) * widths[0]


@pytest.mark.parametrize(("text", "cause"), [("{", "damaged"), ('{"format": 99}', "newer")])
def test_an_unreadable_sweep_is_named(tmp_path, text, cause):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_sweeps(tmp_path)
