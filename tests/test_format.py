"""Run folders that a release wrote. They never change, and every later release must open them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import khcli
from khcli.runs.folder import read_result

STORED = Path(__file__).parent / "format1"
EXPECTED = pd.read_csv(STORED / "expected.csv")
LATER = {  # of each later format: a finished run, and an interrupted one of each method
    f"{folder}/{name}": expected
    for folder in ("format2", "format3")
    for name, expected in json.loads((STORED.parent / folder / "expected.json").read_text()).items()
}


def test_a_finished_run_predicts_what_it_did(khorder, tmp_path):
    folder = shutil.copytree(STORED / "finished", tmp_path / "moved")
    EXPECTED[["x", "y"]].to_csv("points.csv", index=False)
    assert (
        khorder("predict", folder, "points=points.csv", "out=u.csv", "derivatives=true").status == 0
    )
    table = pd.read_csv("u.csv")
    assert list(table) == [*EXPECTED, "relative_residual"]
    pd.testing.assert_frame_equal(table[list(EXPECTED)], EXPECTED, rtol=1e-9, atol=1e-9)
    scale = torch.load(folder / "checkpoint.pt")["plan"]["survey"]["term_scales"][0]
    assert list(table.relative_residual) == pytest.approx(list(EXPECTED.residual / scale))
    assert khorder("report", folder).status == 0
    assert (folder / "solution.png").exists()


def test_an_interrupted_run_resumes_to_the_same_answer(khorder, tmp_path):
    folder = shutil.copytree(STORED / "interrupted", tmp_path / "moved")
    assert read_result(folder)["status"] == "interrupted"
    assert khorder("resume", folder).status == 0
    assert read_result(folder)["steps"] == read_result(STORED / "finished")["steps"]
    u = khcli.load(folder)(torch.tensor(EXPECTED[["x", "y"]].to_numpy()))
    assert u.tolist() == pytest.approx(EXPECTED.u.tolist(), rel=1e-3)  # rounding differs by CPU


def test_a_key_that_a_stored_run_lacks_is_no_difference(khorder, tmp_path):
    old, new = (shutil.copytree(STORED / "finished", tmp_path / name) for name in ("old", "new"))
    text = (old / "config.yaml").read_text()
    (new / "config.yaml").write_text(
        text.replace("seed: 0", "seed: 1\ntanh_gain: 1.0\ninput_std: 0.0")
    )
    assert khorder("report", old, new, "out=both").status == 0
    assert not {"tanh_gain", "input_std"} & set(pd.read_csv("both/results.csv"))


@pytest.mark.parametrize(
    "command",
    [
        "resume moved",
        "reproduce tables=spectrum recipe=paper cells=2 steps=20 points=32 activation=tanh"
        " out=moved",
    ],
)
def test_a_reproduction_goes_on_as_it_began(khorder, tmp_path, command):
    """Its second cell has not started. The errors are those of the release that began it."""
    folder = shutil.copytree(STORED / "reproduction", tmp_path / "moved")
    for _ in range(2):
        answer = khorder(*command.split())
        assert answer.status == 0, answer.err
    errors = pd.read_csv(folder / "spectrum" / "results.csv").rel_l2
    assert errors.tolist() == pytest.approx([0.99420976, 1.00509754], rel=1e-5)


def test_format_1_is_upgraded_in_memory_only(tmp_path):
    folder = shutil.copytree(STORED / "finished", tmp_path / "moved")
    assert (read_result(folder)["error_estimate"], read_result(folder)["rounds"]) == (None, [])
    assert json.loads((folder / "result.json").read_text())["format"] == 1


@pytest.mark.parametrize("name", LATER)
def test_a_run_of_a_later_format_loads_and_resumes(khorder, tmp_path, name):
    folder, expected = shutil.copytree(STORED.parent / name, tmp_path / "moved"), LATER[name]
    points = expected["points"]
    assert khcli.load(folder)(points) == pytest.approx(np.array(expected["stored"]), rel=1e-8)
    assert khorder("resume", folder).status == 0
    assert read_result(folder)["status"] == "finished" and (folder / "solution.png").exists()
    assert khcli.load(folder)(points) == pytest.approx(np.array(expected["final"]), rel=1e-3)
