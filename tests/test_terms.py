"""Terms against autograd in float64, and the problems that ship against their definitions."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from khcli.analysis.checks import check_problem
from khcli.config.problem_file import read_spec
from khcli.jets import Needs, Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem
from khcli.runs.record import store_problem

ROOT = Path(__file__).parents[1]
BOX = {"x": [0, 1], "y": [1, 3], "t": [0, 2]}


def derivatives(function, x):
    """u [N], its gradient [d, N] and its Hessian [d, d, N]."""
    x = x.clone().requires_grad_()
    u = function(x)
    (g,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    h = [torch.autograd.grad(gi.sum(), x, retain_graph=True)[0].T for gi in g.T]
    return u.detach(), g.detach().T, torch.stack(h)


def jet(function, x, needs):
    u, g, h = derivatives(function, x)
    forms = [sum(w * h[i, j] for i, j, w in form) for form in needs.second]
    return torch.stack([u, *(g[i] for i in needs.first), *forms])


def trial(x):
    return (x[:, 0] * x[:, 1] + 0.3 * x[:, 2] ** 2).sin() + x[:, 0] ** 2 * x[:, 2].exp() + 2


# The equation, its forms, whether it is linear, and its residual from (x, u, gradient, Hessian).
EQUATIONS = [
    ("u = x*y", 0, True, lambda x, u, g, h: u - x[0] * x[1]),
    ("u_t + y*u_x = 0", 0, True, lambda x, u, g, h: g[2] + x[1] * g[0]),
    ("u_tt = 9*u_xx", 1, True, lambda x, u, g, h: h[2, 2] - 9 * h[0, 0]),
    ("y*laplace(u) = t", 1, True, lambda x, u, g, h: x[1] * (h[0, 0] + h[1, 1]) - x[2]),
    ("u_xx + u_xy + 2*u_yx = u", 1, True, lambda x, u, g, h: h[0, 0] + 3 * h[0, 1] - u),
    ("u_xx + x*u_yy = 1", 2, True, lambda x, u, g, h: h[0, 0] + x[0] * h[1, 1] - 1),
    (
        "diff((1 + x*y)*u_x, x) + diff((1 + x*y)*u_y, y) = 0",
        1,
        True,
        lambda x, u, g, h: (1 + x[0] * x[1]) * (h[0, 0] + h[1, 1]) + x[1] * g[0] + x[0] * g[1],
    ),
    (
        "u_t = laplace(u^2) + sin(x)*u^3 + y",
        1,
        False,
        lambda x, u, g, h: (
            g[2] - 2 * (u * (h[0, 0] + h[1, 1]) + g[0] ** 2 + g[1] ** 2) - x[0].sin() * u**3 - x[1]
        ),
    ),
    ("u_xx*u_yy - u_xy^2 = 1", 3, False, lambda x, u, g, h: h[0, 0] * h[1, 1] - h[0, 1] ** 2 - 1),
    ("laplace(u)^2 = abs(u_x)", 1, False, lambda x, u, g, h: (h[0, 0] + h[1, 1]) ** 2 - g[0].abs()),
    (
        "where(u_xx > 2, laplace(u), 0) = 1",
        2,
        False,
        lambda x, u, g, h: (h[0, 0] > 2) * (h[0, 0] + h[1, 1]) - 1,
    ),
    ("u_t = sign(u - 3)", 0, False, lambda x, u, g, h: g[2] - (u - 3).sign()),
]


@pytest.mark.parametrize(("equation", "forms", "linear", "expected"), EQUATIONS)
def test_residuals_and_their_partials(equation, forms, linear, expected):
    (term,) = build_problem({"variables": BOX, "equation": equation}).terms
    assert (len(term.needs.second), term.linear) == (forms, linear)
    pool, index = term.sample(16, seeded()).x, (16 * seeded(1)(50, 3)).long()
    x = pool.gather(0, index)
    channels = jet(trial, x, term.needs)
    for points in (Points(x), Points(x, pool=pool, index=index)):
        residual = term.bind(points)
        r, partials = residual(channels)
        torch.testing.assert_close(r, expected(x.T, *derivatives(trial, x)), rtol=1e-12, atol=1e-12)
        torch.testing.assert_close(residual(channels[:, 7:20], slice(7, 20))[0], r[7:20])
    for k, step in enumerate(1e-6 * torch.eye(len(channels), dtype=torch.float64)[:, :, None]):
        slope = (residual(channels + step)[0] - residual(channels - step)[0]) / 2e-6
        torch.testing.assert_close(partials.expand_as(channels)[k], slope, rtol=1e-6, atol=1e-6)
    r, partials = term.bind(points, "meta")(channels.to("meta"))
    assert r.is_meta and partials.is_meta


def test_conditions_need_only_their_own_derivatives():
    conditions = {
        "x_min": "u_n + 3*u = y",
        "pin": "-u_n = u^4 - n_x",
        "t_min": ["u = x", "u_t = 0"],
        "rest": "u = 0",
    }
    holes = {"pin": {"center": [0.5, 2], "radius": 0.25}}
    spec = {"variables": BOX, "holes": holes, "equation": "u_tt = laplace(u)"}
    _, robin, pin, start, velocity, rest = build_problem(spec | {"conditions": conditions}).terms
    assert [robin.needs, pin.needs, velocity.needs] == [Needs((0,)), Needs((0, 1)), Needs((2,))]
    assert start.needs == rest.needs == Needs()
    assert (velocity.name, velocity.kind) == ("t_min 2", "initial")
    for term, expected in (
        (robin, lambda x, u, g: -g[0] + 3 * u - x[1]),
        (pin, lambda x, u, g: 4 * ((x[0] - 0.5) * (g[0] - 1) + (x[1] - 2) * g[1]) - u**4),
    ):
        points = term.sample(30, seeded())
        r, _ = term.bind(points)(jet(trial, points.x, term.needs))
        torch.testing.assert_close(r, expected(points.x.T, *derivatives(trial, points.x)[:2]))


def test_periodic_pairs_add_up_to_the_jump():
    spec = {"variables": BOX, "equation": "u_t = u_xx + u_y", "periodic": ["x", "y"]}
    terms = build_problem(spec).terms[1:]
    assert [term.name for term in terms] == ["periodic x", "periodic u_x", "periodic y"]
    for term, channel in zip(terms[:2], (0, 1), strict=True):
        points = term.sample(20, seeded())
        low, high = points.x[0::2], points.x[1::2]
        assert term.paired and torch.equal(high - low, torch.tensor([[1.0, 0, 0]] * 10).double())
        r, _ = term.bind(points)(jet(trial, points.x, term.needs))
        jump = jet(trial, high, Needs((0,))) - jet(trial, low, Needs((0,)))
        torch.testing.assert_close(r[0::2] + r[1::2], jump[channel])


def g(x):
    return sum((2**j * math.pi * x).sin() for j in range(6))


def chain(s):
    return (s[:, :-2] * s[:, 1:-1] * s[:, 2:]).sum(1)


def lshape(x):
    angle = torch.remainder(torch.atan2(x[:, 1], x[:, 0]) + 0.5, 2 * math.pi) - 0.5
    wave = x[:, 1] * (4 * math.pi * (x[:, 0] + 2 * x[:, 1])).cos()
    return x.norm(dim=1) ** (2 / 3) * (2 * angle / 3).sin() + wave


SOLUTIONS = {
    "fit2d poisson2d": lambda x: g(x).prod(1),
    "fit10d fit20d fit50d poisson10d_chain helmholtz10d_chain": lambda x: chain(g(x)),
    "poisson_lshape": lshape,
    "poisson10d_low helmholtz10d_low": lambda x: (math.pi * x).sin().prod(1),
    "poisson10d_sum": lambda x: g(x).sum(1),
    "poisson10d_triple": lambda x: chain((10 * math.pi * x).sin()),
    "helmholtz2d": lambda x: (25 * math.pi * x).sin().prod(1),
    "poisson5d_tensor poisson10d_tensor": lambda x: (
        2 * (math.pi * x).cos().sum(1) * (math.pi * x).sin().prod(1)
    ),
    "poisson5d_coupled poisson10d_coupled": lambda x: (
        (16 * math.pi * x[:, :-1] * x[:, 1:]).sin().sum(1)
    ),
}
PAPER = {name: solution for names, solution in SOLUTIONS.items() for name in names.split()}


@pytest.mark.parametrize(
    ("name", "d"), [*((name, None) for name in PAPER), ("poisson10d_chain", 30), ("poisson2d", 3)]
)
def test_the_papers_problems(name, d):
    path = ROOT / "conf" / "problem" / f"{name}.yaml"
    spec = read_spec(path)
    assert spec == OmegaConf.to_container(OmegaConf.load(path)) and spec["name"] == name
    problem = build_problem(spec | {"d": d or spec["d"]})
    assert check_problem(problem) == [] and problem.fitting == name.startswith("fit")
    for term in problem.terms:
        points = term.sample(100, seeded())
        u, _, h = derivatives(PAPER[name], points.x)
        torch.testing.assert_close(problem.exact(points.x), u, rtol=1e-10, atol=1e-11)
        laplacian = h.diagonal().sum(1)
        expected = {"f": u, "p": -laplacian, "h": laplacian + 25 * u}[name[0]]
        given, _ = term.bind(points)(torch.zeros(term.needs.channels, 100, dtype=torch.float64))
        wanted = expected if term.kind == "equation" else u
        torch.testing.assert_close(-given, wanted, rtol=1e-9, atol=1e-8)


def test_the_lshape_at_its_corner_and_on_both_edges():
    problem = build_problem(read_spec(ROOT / "conf" / "problem" / "poisson_lshape.yaml"))
    zeros = [0.0, -0.0, 1e-17, -1e-17]
    x = torch.tensor([[0.5, z] for z in zeros] + [[z, -0.5] for z in zeros], dtype=torch.float64)
    assert problem.exact(x).tolist() == pytest.approx([0] * 4 + [-0.5] * 4, abs=1e-14)
    corner = torch.tensor([[0, 0], [-1e-13, 1e-13]], dtype=torch.float64)
    source, _ = problem.equations[0].bind(Points(corner))(torch.zeros(4, 2, dtype=torch.float64))
    assert source.abs().max() < 1e-9


@pytest.mark.parametrize("name", ["hot_plate", "struck_string", "duct"])
def test_exact_changes_no_term(name):
    spec = read_spec(ROOT / "examples" / f"{name}.yaml")
    full, blind = build_problem(spec), build_problem(spec | {"exact": None})
    for a, b in zip(full.terms, blind.terms, strict=True):
        channels = seeded(1)(a.needs.channels, 30)
        r = [term.bind(term.sample(30, seeded()))(channels)[0] for term in (a, b)]
        assert torch.equal(*r) and (a.needs, a.share) == (b.needs, b.share)


def test_data_is_split_once_and_survives_the_loss_of_its_file(tmp_path):
    table = seeded()(205, 3).numpy()
    table[:5, 0] += 2
    np.savetxt(tmp_path / "m.csv", table, delimiter=",", header="x,y,u", comments="")
    spec = {"variables": {"x": [0, 1], "y": [0, 1]}, "data": "m.csv", "reference": "m.csv"}
    problem = build_problem(spec, tmp_path)
    (term,) = problem.terms
    assert problem.fitting and (term.size, len(problem.held_out)) == (180, 20)
    assert "data: 5 of 205 points lie outside" in " ".join(check_problem(problem))
    fitted, some = term.sample(999, seeded()), term.sample(70, seeded())
    assert sorted([*fitted.values, *problem.held_out.values]) == sorted(table[5:, 2])
    assert len(set(some.values.tolist()) & set(fitted.values.tolist())) == 70
    assert torch.equal(term.bind(some)(torch.ones(1, 70).double())[0], 1 - some.values)

    stored = store_problem(tmp_path, problem)
    (tmp_path / "m.csv").unlink()
    again = build_problem(stored, tmp_path)
    assert torch.equal(again.terms[0].sample(70, seeded()).x, some.x)
    assert torch.equal(again.reference.values, problem.reference.values)
