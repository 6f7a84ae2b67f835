"""A command loads only what it uses, since loading is most of a short run's time."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import fft, optimize

from khcli.analysis.assignment import best_assignment
from khcli.analysis.cosines import cosine_transform

PROGRAM = """
import json, sys
from khcli.cli.main import main
assert main(sys.argv[1:]) == 0
print(json.dumps(list(sys.modules)))
"""
SLOW = {"pandas", "torch._dynamo", *(f"scipy.{n}" for n in ("fft", "optimize", "spatial", "stats"))}


def test_a_small_run_and_a_prediction_load_nothing_needless(tmp_path):
    def loaded(*words):
        command = [sys.executable, "-c", PROGRAM, *words]
        done = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True)
        return set(json.loads(done.stdout.splitlines()[-1]))

    modules = loaded("train", "problem=hot_plate", "out=run")
    solvers = {name for name in modules if name.startswith("khcli.methods") and "solver" in name}
    assert solvers == {"khcli.methods.spectral.solver"} and not SLOW & modules
    (tmp_path / "points.csv").write_text("x,y\n0.001,0.001\n")
    modules = loaded("predict", "run", "points=points.csv", "out=u.csv")
    assert not {*SLOW, "matplotlib", "hydra", "khcli.methods"} & modules


def test_what_stands_in_for_scipy_agrees_with_it():
    values = np.random.default_rng(0).normal(size=(3, 7))
    assert cosine_transform(values) == pytest.approx(fft.dct(values))
    for weights in values[:1], values[:, :1], values:
        expected = optimize.linear_sum_assignment(weights, maximize=True)
        np.testing.assert_array_equal(best_assignment(weights), expected)
