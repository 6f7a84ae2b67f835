"""A network from another package: the one in docs/extending.md, and some awkward ones."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from runs import PLATE, result, rows, weights

import khcli
from khcli.config.compose import compose
from khcli.engine.team import Team
from khcli.errors import InputError
from khcli.jets import Needs
from khcli.methods.network.training.jacobian import jacobian
from khcli.methods.network.training.loop import build_objective, build_solution
from khcli.models.solution import Solution
from khcli.solving.prepare import prepare
from khcli.sweeps.worker import Worker

GUIDE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
DOCUMENTED = re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1]
AWKWARD = """
from khcli.networks import Dense

class Shared(Network):
    def __init__(self, blueprint):
        super().__init__(blueprint)
        self.first, self.twice = nn.Linear(2, 3), Dense([3, 3], "tanh")
        self.tied = nn.Linear(3, 3)
        self.tied.weight = self.twice.stack[0].weight
        self.unused = nn.Parameter(torch.ones(2))
        self.gain = nn.Parameter(torch.tensor(0.7))
        self.frozen = nn.Parameter(torch.randn(3), requires_grad=False)

    def forward(self, s):
        h = self.twice(self.twice(self.first(s).tanh()).sin())
        return self.gain * self.tied(h.tanh()) @ self.frozen

class Branching(Shared):
    def forward(self, s):
        return super().forward(s if s.abs().max() <= 2 else s / 2)

class Column(Fourier):
    def forward(self, s):
        return super().forward(s)[:, None]

class Centred(Fourier):
    def forward(self, s):
        return super().forward(s - s.mean(0))

class Product(Network):
    several_fields = True

    def __init__(self, blueprint):
        super().__init__(blueprint)
        self.c = nn.Parameter(torch.arange(1.0, blueprint.fields + 1) * blueprint.options["gain"])

    def forward(self, s):
        return s.prod(1, keepdim=True) * self.c

class Unfinished(Network):
    pass
"""
OFFERS = {
    name.lower(): f"my_nets:{name}"
    for name in ("Fourier", "Shared", "Branching", "Column", "Centred", "Product", "Unfinished")
} | {"module": "torch.nn:Linear", "broken": "no_such_module:Net"}
SMALL = ["problem=plate.yaml", "gw=6", "points=120", "boundary_points=60"]


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    site = tmp_path / "site"
    (info := site / "my_nets-1.0.dist-info").mkdir(parents=True)
    (site / "my_nets.py").write_text(DOCUMENTED + AWKWARD, encoding="utf-8")
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-nets\nVersion: 1.0\n")
    lines = [f"{name} = {target}\n" for name, target in OFFERS.items()]
    (info / "entry_points.txt").write_text("[khorder.networks]\n" + "".join(lines))
    (tmp_path / "plate.yaml").write_text(PLATE)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=":")
    monkeypatch.chdir(tmp_path)
    yield info
    sys.modules.pop("my_nets", None)


def model(name):
    return f"model.network=plugin:{name}"


@pytest.mark.parametrize("name", ["fourier", "shared"])
def test_it_trains_under_every_optimizer(name):
    stages = [f"{{name:{other},steps:15}}" for other in ("soap", "lbfgs", "gauss_newton")]
    keys = "optimizer=adam", f"then=[{','.join(stages)}]", "steps=60"
    run = khcli.train(*SMALL, model(name), *keys, out="run")
    losses = [float(row["loss"]) for row in rows("run/history.csv")]
    assert run["status"] == "finished" and len(losses) == 60
    assert all(losses[first + 14] < losses[first] for first in (0, 15, 30, 45))
    assert run["params"] == {"fourier": 97, "shared": 27}[name]


def test_it_resumes_predicts_and_needs_its_package(khorder, interrupt_newton, installed):
    words = ["train", *SMALL, model("fourier"), "optimizer=gauss_newton", "steps=25"]
    assert khorder(*words, "out=whole").status == 0
    interrupt_newton(3)
    assert khorder(*words, "out=run").status == 130
    assert khorder("resume", "run").status == 0
    assert weights("run") == weights("whole")

    Path("points.csv").write_text("x,y\n0.5,1\n")
    assert khorder("predict", "run", "points=points.csv", "out=u.csv").status == 0
    # The centre of the 1 × 2 plate, by its Fourier series.
    assert float(rows("u.csv")[0]["u"]) == pytest.approx(0.22774, rel=0.02)

    (installed / "entry_points.txt").unlink()
    with pytest.raises(InputError, match="'fourier' is not installed"):
        khcli.load("run")


def test_it_may_take_options_and_give_several_fields_itself():
    plan = prepare(compose([*SMALL, model("product"), "+model.options.gain=0.5"]))[1]
    blueprint = replace(plan.blueprint, fields=2)
    assert blueprint.size == 2
    # On the plate, u = 10 + (2x − 1)(y − 1) / 2 and v = 3 (2x − 1)(y − 1).
    jet = Solution(blueprint, [10, 0], [1, 3]).jet(torch.tensor([[1.0, 2.0]]), Needs((0,)))
    assert jet[:, 0].tolist() == pytest.approx([10.5, 1, 3, 6])


def test_it_sweeps(khorder, monkeypatch):
    monkeypatch.setattr(Worker, "current", None)  # an earlier test's has not got the plug-in
    answer = khorder("sweep", *SMALL, model("fourier"), "steps=3", "seed=0,1", "out=s")
    assert answer.status == 0, answer.err
    assert [result(f"s/seed{seed}")["params"] for seed in (0, 1)] == [97, 97]
    assert weights("s/seed0") != weights("s/seed1")


@pytest.mark.parametrize("name", ["fourier", "shared", "branching"])
def test_its_jacobian_equals_autograd(name, recwarn):
    keys = "points=6", "boundary_points=4", "dtype=float64", "sampler=sobol"
    problem, plan, _ = prepare(compose([*SMALL[:2], model(name), *keys]))
    objective = build_objective(plan, plan.stages[0], problem, build_solution(plan), 1.0, Team())
    for part in objective.draw(0):
        ((_, jet, slope),) = objective.tiles(part)
        expected = [
            torch.autograd.grad(r, objective.parameters, retain_graph=True, materialize_grads=True)
            for r in (slope * jet).sum(0)
        ]
        ((_, found),) = jacobian(objective, part)
        expected = [torch.cat([block.flatten() for block in row]) for row in expected]
        torch.testing.assert_close(found, torch.stack(expected))
    assert any("is slow" in str(warning.message) for warning in recwarn) == (name == "branching")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("fourrier", "not installed.*did you mean 'fourier'"),
        ("os.system", "not installed"),
        ("module", "is no network"),
        ("broken", "cannot load.*no_such_module"),
        ("unfinished", "does not define forward"),
        ("column", r"must give the shape \[7\]"),
        ("centred", "same value in every batch"),
    ],
)
def test_a_faulty_plugin_is_refused_before_a_folder_is_made(name, cause):
    with pytest.raises(InputError, match=cause):
        khcli.train(*SMALL, model(name), "steps=1", out="run")
    assert not Path("run").exists()
