"""Re-entrant corners: finding them, their singular terms, and solving with those."""

import math

import pytest
import torch
import yaml

import khcli
from khcli.analysis.survey import survey
from khcli.config.compose import compose
from khcli.jets import Needs
from khcli.methods.network.training.loop import build_solution
from khcli.problems.domains.sources import generator, uniform
from khcli.problems.problem import build_problem
from khcli.runs.export import write_program
from khcli.runs.run import run
from khcli.solving.prepare import prepare

PLATE = {
    "name": "plate",
    "variables": {"x": [-2, 2], "y": [-1, 1]},
    "equation": "laplace(u) = 1",
    "conditions": {"rest": "u = 0"},
}
NOTCH = {"holes": {"notch": {"from": [0, -1], "to": [2, 0]}}}
SLOT = {"holes": {"slot": {"from": [-0.5, -0.3], "to": [0.7, 0.2]}}}
DART = {"shape": {"polygon": [[-2, -1], [2, -1], [2, 1], [0, 0], [-2, 1]]}}
SKEW = {"equation": "-u_xx - u_xy - 3*u_yy = 1"}


def planned(tmp_path, spec, *keys):
    (tmp_path / "plate.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    return compose([f"problem={tmp_path / 'plate.yaml'}", "model=khorder", *keys])


def singular_part(tmp_path, spec):
    """A solution with random singular terms and nothing else, and some points inside."""
    problem, plan, _ = prepare(planned(tmp_path, spec, "dtype=float64"))
    solution = build_solution(plan).requires_grad_(False)
    solution.network.outer.stack[-1].weight.zero_()
    solution.singular.layer.weight.normal_(generator=torch.Generator().manual_seed(0))
    return problem, solution, problem.equations[0].sample(200, uniform(generator(0))).x


@pytest.mark.parametrize(
    ("spec", "angle"),
    [
        (NOTCH, 1.5 * math.pi),
        (DART, 2 * math.pi - 2 * math.atan(2)),
        ({**DART, "equation": "4*u_xx + u_yy = 1"}, 1.5 * math.pi),  # x / 2 makes it square
    ],
)
def test_the_powers_are_those_of_the_angle(spec, angle):
    (wedge,) = survey(build_problem(PLATE | spec)).wedges
    assert wedge["powers"][:2] == pytest.approx([math.pi / (2 * angle), math.pi / angle])
    assert not wedge["bent"]


@pytest.mark.parametrize("spec", [NOTCH, SLOT, DART | SKEW, SLOT | SKEW])
def test_singular_terms_solve_the_equation_and_their_jets_equal_autograd(tmp_path, spec):
    problem, solution, x = singular_part(tmp_path, PLATE | spec)
    u = solution(x.requires_grad_())
    du = torch.autograd.grad(u.sum(), x, create_graph=True)[0].T
    hessian = [torch.autograd.grad(slope.sum(), x, retain_graph=True)[0].T for slope in du]
    jet = solution.jet(x.detach(), Needs((0, 1), (((0, 0, 1.0),), ((0, 1, 2.0), (1, 1, 1.0)))))
    expected = [u, *du, hessian[0][0], 2 * hessian[0][1] + hessian[1][1]]
    torch.testing.assert_close(jet, torch.stack(expected))
    xx, xy, yy = hessian[0][0], hessian[0][1], hessian[1][1]
    operator = xx + xy + 3 * yy if "equation" in spec else xx + yy
    assert operator.abs().max() < 1e-9 * xx.abs().max()


def test_no_branch_cut_crosses_the_domain_round_a_hole(tmp_path):
    _, solution, _ = singular_part(tmp_path, PLATE | SLOT)
    angle = torch.linspace(0, 2 * math.pi, 20_000, dtype=torch.float64)
    u = solution(torch.stack([1.5 * angle.cos(), 0.8 * angle.sin()], 1))
    assert u.diff().abs().max() < 2e-3 * (u.max() - u.min())


@pytest.mark.parametrize(
    "spec",
    [
        {"equation": "u_xx - u_yy = 1"},
        {"equation": "u_x + u_y = 1"},
        {"variables": {**PLATE["variables"], "t": [0, 1]}, "equation": "u_t = laplace(u) + 1"},
    ],
)
def test_only_a_steady_elliptic_equation_gets_them(spec):
    found = survey(build_problem(PLATE | NOTCH | spec))
    assert found.singular
    assert not found.wedges


def test_the_papers_network_gets_none():
    assert not prepare(compose(["problem=poisson_lshape"]))[1].blueprint.wedges
    assert prepare(compose(["problem=poisson_lshape", "recipe=precise", "model=khorder"]))[
        1
    ].blueprint.wedges


def test_a_cube_root_singularity_is_solved_saved_and_exported(tmp_path):
    spec = {
        "variables": {"x": [-1, 1], "y": [-1, 1]},
        "holes": {"notch": {"from": [0, -1], "to": [1, 0]}},
        "define": {"theta": "3*pi/4 + atan2(-x - y, y - x)"},
        "equation": "laplace(u) = 0",
        "conditions": {"rest": "u = auto"},
        "exact": "(x^2 + y^2)^(1/6)*sin(theta/3) + x*y",
    }
    keys = "p=4 hw=4 gw=6 points=300 boundary_points=300 optimizer=gauss_newton steps=40"
    result = run(planned(tmp_path, spec, *keys.split()), tmp_path / "run", report=lambda _: None)
    assert result["rel_l2"] < 1e-3
    assert not result["warnings"]

    model, x = (
        khcli.load(tmp_path / "run"),
        torch.tensor([[0, 0], [-1e-3, 0], [0.5, 0.5]]).double(),
    )
    assert result["params"] == sum(parameter.numel() for parameter in model.parameters())
    assert model(x)[:2].tolist() == pytest.approx([0, 0.1 * math.sin(math.pi / 3)], abs=1e-2)
    with (tmp_path / "model.pt2").open("wb") as file:
        write_program(file, model)
    torch.testing.assert_close(torch.export.load(tmp_path / "model.pt2").module()(x), model(x))
