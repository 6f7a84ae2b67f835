import itertools
import subprocess
import sys

import pytest
import yaml
from runs import PLATE

import khcli
from khcli.config import catalog
from khcli.config.compose import build, compose
from khcli.config.overrides import expand


def test_every_option_of_every_group_composes():
    for group in catalog.GROUPS:
        for name in catalog.names(group):
            chosen = compose([f"{group}={name}"]).stored()[group]
            assert (chosen if group == "recipe" else chosen["name"]) == name


def test_the_command_line_beats_the_recipe_in_any_order():
    for words in itertools.permutations(["recipe=paper", "optimizer=lbfgs", "steps=1e3"]):
        config = compose([*words, "optimizer.history=7"])
        assert (config.steps, config.weights) == (1000, "annealing")
        assert (config.optimizer.name, config.optimizer.history) == ("lbfgs", 7)
    assert compose(["recipe=paper"]).optimizer.name == "adam"


def test_stages_take_their_optimizers_types():
    assert compose(["then=lbfgs"]).then == ["lbfgs"]
    stages = compose(["then=[{name:adam,lr:1,steps:4},lbfgs]"]).then
    assert stages == [{"name": "adam", "lr": 1.0, "steps": 4}, "lbfgs"]
    assert type(stages[0]["lr"]) is float


@pytest.mark.parametrize("word", ["gw=2hw", "gw=2*hw", "gw=${times:2,${hw}}"])
def test_a_width_can_follow_another(word):
    keys, jobs = expand([word, "hw=5,45", "p=range(1,4,2)"])
    assert keys == ["hw", "p"]
    sizes = [(config.hw, config.gw, config.p) for config in map(build, jobs)]
    assert sizes == [(5, 10, 1), (5, 10, 3), (45, 90, 1), (45, 90, 3)]


@pytest.mark.parametrize("name", ["my plate", "k=2", "Wärme 板", "a,b", "it's (1)", "${x}"])
def test_any_file_name_works(tmp_path, name):
    path = tmp_path / f"{name}.yaml"
    path.write_text(PLATE)
    config = compose([f"problem={path}", "problem.define.k=3", f"out={tmp_path / name}"])
    assert (config.problem["name"], config.problem["define"]["k"]) == (name, 3)
    assert config.out == str(tmp_path / name)


def test_a_problem_is_never_interpolated(tmp_path):
    path = tmp_path / "plate.yaml"
    path.write_text(PLATE + "exact: ${oc.env:HOME}\n")
    problem = compose([f"problem={path}", "problem.define.k=${oc.env:HOME}"]).problem
    assert problem["exact"] == problem["define"]["k"] == "${oc.env:HOME}"


def test_a_packaged_problem_can_be_changed_for_one_config_only():
    words = ["problem=fit10d", "problem.d=20", "+problem.define.c=atan2(1, 2)"]
    problem = compose(words).problem
    assert (problem["d"], problem["define"]["c"]) == (20, "atan2(1, 2)")
    assert compose(words[:1]).problem["d"] == 10


MISTAKES = {
    "trian": "did you mean 'train'?",
    "p=3": "did you mean 'train p=3'?",
    "train hww=3": "did you mean 'hw'?",
    "train +hww=3": "did you mean 'hw'?",
    "train lr=1": "did you mean 'optimizer.lr'?",
    "train model=khoder": "did you mean 'khorder'?",
    "train problem=helmholz2d": "did you mean 'helmholtz2d'?",
    "train problem=absent.yaml": "absent.yaml",
    "train problem.equaton=1": "did you mean 'problem.equation'?",
    "train activation=tan": "did you mean 'tanh'?",
    "train device=gpu": "device 'gpu'",
    "train p=0": "p must be a positive integer",
    "train p=abc": "p must be a positive integer",
    "train p=1.5": "p must be a positive integer",
    "train hw=-3": "hw must be a positive integer",
    "train steps=-1": "steps must be zero or more",
    "train steps=many": "steps=many",
    "train steps=???": "steps",
    "train minutes=nan": "minutes must be finite",
    "train optimizer.lr=0": "optimizer.lr must be positive",
    "train optimizer.name=adam": "write optimizer=adam",
    "train then=[lbgfs]": "did you mean 'lbfgs'?",
    "train then=[{name:adam,lrr:1}]": "did you mean 'lr'?",
    "train then=[{name:adam,lr:-1}]": "adam.lr must be positive",
    "train gw=2hw": "needs that key set",
    "train p=1,3": "khorder sweep",
    "train p": "expected key=value",
    "train p=": "no value",
    "train p=[1": "cannot read",
    "train --steps=3": "as in steps=3",
    "train jobs=2": "jobs is for sweeps",
    "sweep p=1,0": "p must be a positive integer",
    "sweep p=interval(1,2)": "takes a list",
    "sweep seed=range(0,1000000000)": "more than 10,000 jobs",
    "sweep p=1,3 jobs=0": "jobs must be positive",
    "sweep p=1,3 hydra/launcher=joblb": "did you mean 'joblib'?",
    "sweep p=1,3 jobs=2 hydra.launcher.n_job=2": "did you mean 'hydra.launcher.n_jobs'?",
    "reproduce tables=poison2d": "did you mean 'poisson2d'?",
    "reproduce tables=poisson2d p=3": "table poisson2d sets that key",
    "reproduce cells=0": "cells must be a positive integer",
    "resume absent": "holds no run",
    "report absent": "not a folder",
    "list problms": "did you mean 'problems'?",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_one_line_and_leaves_nothing(khorder, tmp_path, line):
    answer = khorder(*line.split())
    assert (answer.status, answer.out, answer.err.count("\n")) == (2, "", 1)
    assert MISTAKES[line] in answer.err
    assert not list(tmp_path.iterdir())


def test_help_and_mistakes_import_no_torch(tmp_path):
    lines = ["--help", "--version", "list", "train --help", "resume -h", "train --cfg job"]
    script = f"""
import sys
from khcli.cli.main import main
for line in {[*lines, *MISTAKES]!r}:
    main(line.split())
    assert not {{"torch", "sympy", "matplotlib"}} & set(sys.modules), line
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-500:]


def test_help_version_and_list(khorder):
    assert khorder("--version").out == f"khorder {khcli.__version__}\n"
    assert "resume DIR" in khorder("--help").out
    text = khorder("train", "optimizer=lbfgs", "--help").out
    assert "recipe: fast, paper, precise" in text and "history: 50" in text and "base_" not in text
    listed = [line.split() for line in khorder("list").out.splitlines() if line.startswith(" ")]
    assert {"helmholtz2d", "khorder", "precise", "fit2d_inner"} <= {words[0] for words in listed}
    assert all(len(words) > 1 for words in listed)


def test_cfg_job_prints_the_config(khorder, tmp_path):
    (tmp_path / "plate.yaml").write_text(PLATE)
    printed = khorder("train", "p=3", "--cfg", "job", "problem=plate.yaml").out
    assert yaml.safe_load(printed) == compose(["p=3", "problem=plate.yaml"]).stored()
    assert khorder("train", "--cfg", "job", "--package", "model.name").out == "khorder\n"


@pytest.mark.parametrize(
    ("line", "matches"),
    [
        ("khorder re", ["reproduce", "resume", "report"]),
        ("khorder train recipe=p", ["recipe=paper", "recipe=precise"]),
        ("khorder sweep -m p=1,3 optimizer=lbfgs optimizer.h", ["optimizer.history="]),
        ("khorder train optimizer=b", []),
        ("khorder reproduce tables=rates,sp", ["tables=rates,spectrum"]),
    ],
)
def test_tab_completion(khorder, monkeypatch, line, matches):
    monkeypatch.setenv("COMP_LINE", line)
    assert khorder("-sc", "query=bash").out.split() == matches
