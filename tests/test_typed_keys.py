"""A key that is typed counts, whatever its value, and a table says when its methods differ."""

import json

import pytest

from khcli.config.compose import build, compose
from khcli.config.overrides import Setting, expand
from khcli.config.schema import Config, changed
from khcli.errors import InputError
from khcli.reports.pivot import tabulate
from khcli.reports.results import read_rows
from khcli.solving.prepare import prepare
from khcli.sweeps.jobs import make_jobs
from khcli.sweeps.manifest import Sweep, read_sweeps

KEYS = ["optimizer", "sampler", "then", "steps", "weights", "beta", "tanh_gain", "spectrum"]
DEFAULTS = ["optimizer=soap", "sampler=pooled", "weights=scaled", "tanh_gain=1", "then=auto"]


@pytest.mark.parametrize("word", [*DEFAULTS, "optimizer.warmup=50", "sampler.corners=true"])
def test_a_typed_default_counts_and_is_stored(word):
    config, key = compose([word]), word.partition("=")[0].partition(".")[0]
    assert changed(config, KEYS) == [key]
    assert changed(Config.from_stored(json.loads(json.dumps(config.stored()))), KEYS) == [key]


def test_null_and_a_switch_that_is_off_ask_for_nothing():
    assert changed(compose(["steps=5", "steps=null", "beta=null", "spectrum=false"]), KEYS) == []
    assert changed(build([Setting("steps", None), Setting("tanh_gain", 1.0)]), KEYS) == [
        "tanh_gain"
    ]
    with pytest.raises(InputError, match="unknown key 'typed'"):
        compose(["typed=[p]"])


def test_an_earlier_config_is_judged_by_its_values():
    stored = compose(["optimizer=adam", "sampler=pooled"]).values()
    assert changed(Config.from_stored(stored), KEYS) == ["optimizer"]


def sweep_of(folder, *words):
    keys, combinations = expand(["problem=hot_plate", *words])
    Sweep(folder, "sweep", keys, make_jobs(keys, combinations)).save()
    return read_sweeps(folder)[0]


def test_a_sweep_over_optimizers_compares_networks(tmp_path):
    sweep = sweep_of(tmp_path, "optimizer=adam,soap", "budget=1")
    assert [prepare(job.config)[1].model for job in sweep.jobs] == ["khorder", "khorder"]


@pytest.mark.parametrize(
    ("words", "methods", "shown"),
    [
        (["p=auto,3"], ["spectral", "khorder"], True),
        (["p=2,3"], ["khorder", "khorder"], False),
        (["model=auto,pinn"], ["spectral", "pinn"], True),
        (["model=spectral,pinn"], ["spectral", "pinn"], False),
        (["budget=1,2", "hw=auto,4"], ["spectral", "khorder"] * 2, True),
    ],
)
def test_a_table_whose_rows_differ_in_method_shows_it(tmp_path, words, methods, shown):
    sweep = sweep_of(tmp_path, *words)
    for job, method in zip(sweep.jobs, methods, strict=True):
        sweep.folder(job).mkdir()
        result = {"format": 2, "status": "finished", "model": method, "params": 9, "rel_l2": 0.1}
        (sweep.folder(job) / "result.json").write_text(json.dumps(result))
    table = tabulate(sweep, read_rows(sweep))[0].markdown()
    assert ("method" in table) == shown
    assert not shown or all(method in table for method in methods)
