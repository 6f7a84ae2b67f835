import itertools
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from runs import PLATE

import khcli
from khcli.cli.main import COMMANDS
from khcli.config import catalog, schema
from khcli.config.compose import build, compose
from khcli.config.meanings import SECTIONS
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
    "train accuracy=0": "accuracy must be positive",
    "train problem=hot_plat": "did you mean 'hot_plate'?",
    "train slice=z": "write slice.axes=x,z",
    "train slice=z=0.5": "write slice.axes=x,z",
    "train slice.z=top": "slice.z must be a number",
    "train slice.axes=x,y,z": "one or two different variables",
    "train slice.axes=x,y slice.x=1": "cannot be held",
    "train slice.z=0,1 slice.t=0,1": "only one of z and t",
    "example hot_plat": "did you mean 'hot_plate'?",
    "example duct ot=a": "did you mean 'out'?",
    "report . ot=a": "did you mean 'out'?",
    "report . slice.z=1": "one run",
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
    listed = [
        line.split() for line in re.findall(r"^  \S.*\n?(?:   .*)?", khorder("list").out, re.M)
    ]
    assert {"helmholtz2d", "khorder", "precise", "fit2d_inner"} <= {words[0] for words in listed}
    assert all(len(words) > 1 for words in listed)


def test_every_key_has_a_meaning(khorder):
    kinds = {"optimizer": schema.OPTIMIZERS.values(), "sampler": [schema.Sampler]}
    keys = set(schema.Config().values()) - set(catalog.GROUPS)
    keys |= {f"{group}.{f.name}" for group in kinds for kind in kinds[group] for f in fields(kind)}
    keys = keys - {"optimizer.name", "sampler.name"} | {"model.options"}
    assert keys == {key for meanings in SECTIONS.values() for key in meanings}
    text = " ".join(khorder("train", "model=kan", "--help").out.split())
    assert "seed: 0 Of the initial weights" in text and "model.options.grid: 60" in text


@pytest.mark.parametrize("line", ["--help", "list", *(f"{name} --help" for name in COMMANDS)])
def test_help_fits_80_columns(khorder, line):
    answer = khorder(*line.split())
    assert answer.status == 0 and max(map(len, answer.out.splitlines())) <= 80


def test_an_error_on_another_rank_is_printed(khorder, monkeypatch):
    for name, value in {"LOCAL_RANK": "1", "RANK": "1", "WORLD_SIZE": "2"}.items():
        monkeypatch.setenv(name, value)
    answer = khorder("train", "problem=absent.yaml")
    assert (answer.status, answer.err) == (2, "khorder (rank 1): absent.yaml: no such file\n")


def test_another_packages_network_is_a_model_and_is_not_imported(khorder, tmp_path, monkeypatch):
    (info := tmp_path / "nets-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: nets\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[khorder.networks]\nwavy = absent:A\npinn = absent:B\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert compose(["model=wavy"]).model == schema.Model("wavy", "plugin:wavy", {})
    assert compose(["model=wavy", "+model.options.k=3"]).model.options == {"k": 3}
    assert compose(["model=pinn"]).model.network == "khcli.models.pinn.Pinn"
    assert "absent:A" in khorder("list", "models").out and "absent:B" not in khorder("list").out
    assert "model=wavy" in khorder("train", "model=wavy", "--help").out
    assert "did you mean 'wavy'?" in khorder("train", "model=wavey").err
    monkeypatch.setenv("COMP_LINE", "khorder train model=w")
    assert khorder("-sc", "query=bash").out.split() == ["model=wavy"]


def test_every_example_goes_by_its_name(khorder):
    files = sorted((Path(__file__).parents[1] / "examples").rglob("*.yaml"))
    assert [path.name for path in sorted(catalog.examples().values())] == [f.name for f in files]
    assert compose(["problem=hot_plate"]).problem["define"]["k"] == 60


def test_an_example_is_copied_with_its_point_files(khorder, tmp_path, monkeypatch):
    (shelf := tmp_path / "installed" / "inverse").mkdir(parents=True)
    (shelf / "rod.yaml").write_text(PLATE + "data: {file: t.csv}\nreference: r.csv\n")
    for name in ("t.csv", "r.csv", "other.csv"):
        (shelf / name).write_text(name)
    monkeypatch.setattr(catalog, "examples_folder", lambda: shelf.parent)
    assert compose(["problem=rod"]).problem == compose(["problem=inverse/rod"]).problem
    assert khorder("example", "rod", "out=a/mine.yaml").status == 0
    assert {path.name for path in Path("a").iterdir()} == {"mine.yaml", "t.csv", "r.csv"}

    assert "khorder train problem=rod.yaml" in khorder("example", "rod").out
    Path("rod.yaml").write_text(PLATE)
    assert "overwrite=true" in khorder("example", "rod").err
    assert "write problem=rod.yaml for yours" in khorder("train", "problem=rod").err
    assert Path("rod.yaml").read_text() == PLATE
    assert khorder("example", "rod", "overwrite=true").status == 0
    assert "t.csv" in Path("rod.yaml").read_text()


def test_a_slice_is_given_whole_or_by_parts():
    whole = compose(["slice={axes:[x,z],t:[0,0.5]}"]).slice
    assert whole == compose(["slice.axes=x,z", "slice.t=0,0.5"]).slice
    assert whole == {"axes": ["x", "z"], "t": [0, 0.5]}


def test_cfg_job_prints_the_config(khorder, tmp_path):
    (tmp_path / "plate.yaml").write_text(PLATE)
    printed = khorder("train", "p=3", "--cfg", "job", "problem=plate.yaml").out
    assert yaml.safe_load(printed) == compose(["p=3", "problem=plate.yaml"]).values()
    assert khorder("train", "--cfg", "job", "--package", "optimizer.name").out == "soap\n"


@pytest.mark.parametrize(
    ("line", "matches"),
    [
        ("khorder re", ["reproduce", "resume", "report"]),
        ("khorder train recipe=p", ["recipe=paper", "recipe=precise"]),
        ("khorder sweep -m p=1,3 optimizer=lbfgs optimizer.h", ["optimizer.history="]),
        ("khorder train optimizer=b", []),
        ("khorder train problem=hot_p", ["problem=hot_plate"]),
        ("khorder example hot_p", ["hot_plate"]),
        ("khorder reproduce tables=rates,sp", ["tables=rates,spectrum"]),
    ],
)
def test_tab_completion(khorder, monkeypatch, line, matches):
    monkeypatch.setenv("COMP_LINE", line)
    assert khorder("-sc", "query=bash").out.split() == matches
