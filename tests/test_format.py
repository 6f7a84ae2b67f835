"""Run folders that a release wrote. They never change, and every later release must open them."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import khcli
from khcli.folder import read_result

STORED = Path(__file__).parent / "format1"
EXPECTED = pd.read_csv(STORED / "expected.csv")


def test_a_finished_run_predicts_what_it_did(khorder, tmp_path):
    folder = shutil.copytree(STORED / "finished", tmp_path / "moved")
    EXPECTED[["x", "y"]].to_csv("points.csv", index=False)
    assert (
        khorder("predict", folder, "points=points.csv", "out=u.csv", "derivatives=true").status == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv("u.csv"), EXPECTED, rtol=1e-9, atol=1e-9)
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
    (new / "config.yaml").write_text(text.replace("seed: 0", "seed: 1\ntanh_gain: 1.0"))
    assert khorder("report", old, new, "out=both").status == 0
    assert "tanh_gain" not in pd.read_csv("both/results.csv")
