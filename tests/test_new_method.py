"""The method of docs/extending.md: it runs, and serves the studies with no change of theirs."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from solves import solved

import khcli
from khcli.jets import Needs
from khcli.problems.domains.sources import TRAINING, generator, sobol
from khcli.solving import choice
from khcli.studies.forward import Fields, Forward, ServesStudies, Solved
from khcli.studies.methods import FamilyStudy, InverseStudy

GUIDE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
DEGREE = 12
DECAY = {"variables": {"x": [0, 1]}, "equation": "u_x = -k*u", "conditions": {"x_min": "u = 1"}}


def documented(path):
    module = ModuleType(path.removesuffix(".py").replace("/", "."))
    exec(re.search(rf"# {path}\n(.*?)```", GUIDE, re.DOTALL)[1], vars(module))
    return module


model = documented("khcli/models/power_series.py")
guide = documented("khcli/methods/power_series/method.py")


@dataclass(frozen=True)
class Series(Fields):
    problem: object
    weights: torch.Tensor  # [degree + 1, K]
    size = DEGREE + 1

    def __len__(self):
        return self.weights.shape[1]

    def at(self, x):
        return self.model().jet(x, Needs())[:, None]

    def mixed(self, amounts):
        return Series(self.problem, self.weights @ amounts.T)

    def joined(self, others):
        return Series(self.problem, torch.cat([each.weights for each in (self, *others)], 1))

    def model(self, given=None, **options):
        solution = guide.series(self.problem, self.weights)
        solution.network.blueprint.options.update(options)
        return solution

    def stored(self):
        return {"weights": self.weights}


class SeriesForward(Forward):
    def zero(self, fields):
        return self.fields(torch.zeros(DEGREE + 1, fields).double())

    def fields(self, weights):
        return Series(self.problem, weights)

    def restore(self, stored):
        return self.fields(stored["weights"])

    def solve(self, problem, sizes, *_):
        return Solved(self.solve_like(problem), *sizes, errors=torch.full((1,), 1e-10).double())

    def solve_like(self, problem, *_):
        return self.fields(guide.fit(problem, DEGREE))

    def sensitivities(self, problem, solved, slopes, anchors):
        u, powers, rows, right = solved.fields.model(), self.fields(torch.eye(DEGREE + 1)), [], []
        for term in problem.terms:
            points = term.sample(32, sobol(generator(TRAINING)))
            jets = powers.model().jet(points.x, term.needs).unflatten(0, (DEGREE + 1, -1))
            rows.append((term.at_constant(points, 0.0)[1] * jets).sum(1).T)

            def at_solution(other, points=points):
                return other.bind(points)(u.jet(points.x, other.needs))[0]

            right.append(-slopes(term, points.x, at_solution).T)
        return self.fields(torch.linalg.pinv(torch.cat(rows)) @ torch.cat(right))


class Server(guide.SeriesMethod, ServesStudies):
    def forward(self, problem, meter):
        return SeriesForward(problem, meter)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(sys.modules, model.__name__, model)
    new = [guide.SeriesMethod(), InverseStudy(Server()), FamilyStudy(Server())]
    monkeypatch.setattr(choice, "METHODS", [*new, *choice.METHODS])


def test_it_is_chosen_and_leaves_a_whole_run(tmp_path):
    spec = {**DECAY, "define": {"k": 2}, "exact": "exp(-2*x)"}
    result = khcli.train(problem=spec, out=str(tmp_path))
    assert (result["model"], result["stop"]) == ("power_series", "met")
    assert result["error_estimate"] == pytest.approx(result["rel_l2"], rel=0.2)
    assert khcli.load(tmp_path)([[0.5]]) == pytest.approx([np.exp(-1)], rel=1e-4)


def test_what_it_cannot_take_goes_to_the_next():
    plan = solved({**DECAY, "equation": "u_x = -u^2"}).plan
    assert plan.method == "spectral"
    assert "not a power series, as the problem is nonlinear" in plan.reason


def test_it_serves_an_inverse_problem(tmp_path):
    x, path = np.linspace(0.05, 1, 30), tmp_path / "data.csv"
    u = np.exp(-2 * x) + 1e-3 * np.random.default_rng(0).normal(size=len(x))
    np.savetxt(path, np.c_[x, u], delimiter=",", header="x,u", comments="")
    solver = solved({**DECAY, "infer": {"k": 1}, "data": str(path)})
    k = solver.findings()["inferred"]["k"]
    assert solver.plan.method == "inverse/power_series"
    assert 1.99 < k["low"] < 2 < k["high"] < 2.01


def test_it_serves_a_family():
    solver = solved({**DECAY, "parameters": {"k": [1, 2]}})
    assert solver.plan.method == "family/power_series"
    u = solver.solution(torch.tensor([[0.5, 1.2], [1.0, 1.9]]).double())
    assert u.tolist() == pytest.approx(np.exp([-0.6, -1.9]), rel=1e-4)
