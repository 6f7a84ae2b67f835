"""Losses, Jacobians, samplers and optimizers, against autograd and closed forms."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from runs import rows

import khcli
from khcli.config.compose import compose
from khcli.engine.team import Team
from khcli.errors import InputError
from khcli.methods.network.planning.plan import allot
from khcli.methods.network.training import annealing
from khcli.methods.network.training.jacobian import jacobian
from khcli.methods.network.training.loop import build_objective, build_solution, build_stepper
from khcli.models.basis import gll_nodes
from khcli.problems.domains.corners import find_corners
from khcli.problems.problem import build_problem
from khcli.solving.assessment import assess
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

EXAMPLES = Path(__file__).parents[1] / "examples"
TINY = ["p=3", "hw=4", "gw=5", "inner_outputs=3", "points=40", "boundary_points=24"]
EVERY_KIND = {
    "variables": {"x": [0, 2], "y": [1, 2], "t": [0, 1]},
    "periodic": ["x"],
    "equation": "u_t - (1 + y)*laplace(u) + u*u_x = sin(pi*x)",
    "conditions": {"t_min": "u = cos(pi*x)", "y_min": "u = cos(pi*x)", "y_max": "u_n + u^3 = t"},
    "data": "measured.csv",
}
SMOOTH = {
    "variables": {"x": [0, 1], "y": [0, 1]},
    "equation": "-laplace(u) = 2*cos(x)*cos(y)",
    "conditions": {"rest": "u = cos(x)*cos(y)"},
    "exact": "cos(x)*cos(y)",
}
NOTCHED = {**SMOOTH, "holes": {"notch": {"from": [0.5, 0], "to": [1, 0.5]}}}


@pytest.fixture
def file(tmp_path):
    np.savetxt(
        tmp_path / "measured.csv",
        [0, 1, 0, 0] + np.random.default_rng(0).random((30, 4)),
        delimiter=",",
        header="x,y,t,u",
        comments="",
    )

    def write(spec):
        (tmp_path / "mine.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
        return f"problem={tmp_path / 'mine.yaml'}"

    return write


def objective_for(*keys):
    problem, plan, _ = prepare(compose(["model=khorder", "dtype=float64", *keys]))
    solution = build_solution(plan)
    return plan, build_objective(plan, plan.stages[0], problem, solution, 0.7, Team())


def trained(*keys):
    problem, plan, _ = prepare(compose(["model=khorder", *keys]))
    solver = solve(problem, plan)
    return solver, assess(solver, solver.estimate())


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def differences(objective, function, directions, h=1e-6):
    """Central differences of function() along each direction in the parameters."""
    start, found = flat(objective.parameters), []
    for direction in directions:
        values = []
        for sign in (1, -1, 0):
            torch.nn.utils.vector_to_parameters(start + sign * h * direction, objective.parameters)
            values.append(function())
        found.append((values[0] - values[1]) / (2 * h))
    return torch.stack(found, -1)


@pytest.mark.filterwarnings("error:Gauss-Newton is slow")
@pytest.mark.parametrize("model", ["khorder", "horder", "pinn", "kan", "kst"])
@pytest.mark.parametrize("problem", [EVERY_KIND, "problem=poisson_lshape", NOTCHED])
def test_jacobian_and_gradient_equal_differences(file, model, problem):
    problem = problem if isinstance(problem, str) else file(problem)
    tanh = ["activation=tanh"] if model == "kst" else []
    _, objective = objective_for(problem, f"model={model}", "sampler=sobol", *TINY, *tanh)
    batch = objective.draw(0)
    generator = torch.Generator().manual_seed(0)
    directions = torch.randn(3, len(flat(objective.parameters)), generator=generator).double()
    for part in batch:
        rows = torch.cat([tile for _, tile in jacobian(objective, part)])
        expected = differences(objective, lambda p=part: objective.residuals(p), directions)
        torch.testing.assert_close(rows @ directions.T, expected, rtol=1e-5, atol=1e-7)

    def loss():
        return sum(objective.weight(p) * objective.residuals(p).square().sum() for p in batch)

    objective.gradient(batch)
    slopes = directions @ flat(objective.gradients)
    torch.testing.assert_close(slopes, differences(objective, loss, directions), rtol=1e-5, atol=0)


def test_the_papers_loss_and_its_annealed_weight():
    _, objective = objective_for("recipe=paper", *TINY)
    batch, model = objective.draw(0), objective.solution
    x = batch[0].points.x.clone().requires_grad_()
    u = model(x)
    du = torch.autograd.grad(u.sum(), x, create_graph=True)[0]
    laplacian = sum(
        torch.autograd.grad(du[:, i].sum(), x, create_graph=True)[0][:, i] for i in (0, 1)
    )
    f = (25 - 2 * (25 * torch.pi) ** 2) * torch.sin(25 * torch.pi * x).prod(1)
    losses = [(laplacian + 25 * u - f).square().mean(), model(batch[1].points.x).square().mean()]
    inside, boundary = (torch.autograd.grad(loss, objective.parameters) for loss in losses)
    largest = max(g.abs().max() for g in inside if g.dim() == 2)
    mean = np.mean([g.abs().mean() for g in boundary if g.dim() == 2])
    beta = 0.9 * 0.7 + 0.1 * float(largest / mean) / 0.7

    assert annealing.annealed_gradient(objective, batch) == pytest.approx(
        [x.item() for x in losses]
    )
    assert objective.beta == pytest.approx(beta)
    torch.testing.assert_close(flat(objective.gradients), flat(inside) + beta * flat(boundary))


@pytest.mark.parametrize(
    ("keys", "gain"),
    [([], 5 / 3), (["model=pinn"], 5 / 3), (["tanh_gain=1"], 1), (["problem=fit2d"], 1)],
)
def test_the_papers_first_weights_are_xaviers(keys, gain):
    _, objective = objective_for("recipe=paper", *keys)
    large = [w for w in objective.parameters if w.numel() > 2000]
    assert large
    for w in large:
        assert w.std().item() == pytest.approx(gain * (2 / sum(w.shape)) ** 0.5, rel=0.06)


@pytest.mark.parametrize("model", ["khorder", "horder", "pinn"])
def test_input_std_scales_the_input_layer_alone(model):
    plain, steep = (
        objective_for(f"model={model}", f"input_std={std}")[1].parameters for std in (0, 3)
    )
    assert steep[0].square().mean().item() == pytest.approx(9)
    torch.testing.assert_close(steep[0] / steep[0].norm(), plain[0] / plain[0].norm())
    torch.testing.assert_close(steep[1:], plain[1:])


def test_the_papers_schedule():
    plan, objective = objective_for("recipe=paper")
    stage, adam = plan.stages[0], build_stepper(plan, plan.stages[0], objective)
    assert (stage.name, stage.steps, objective.counts) == ("adam", 50_000, [5000, 1000])
    for step in (0, 999, 1000, 29_000, 49_999):
        assert adam.rate(step / 50_000) == pytest.approx(4e-3 * 0.9 ** (step // 1000))


@pytest.mark.parametrize("points", [30, 400], ids=["residual space", "parameter space"])
def test_a_gauss_newton_step_solves_the_damped_normal_equations(file, points):
    keys = *TINY[:4], f"points={points}", "boundary_points=16", "optimizer=gauss_newton"
    plan, objective = objective_for(file(SMOOTH), *keys, "optimizer.damping=1e4")
    stepper = build_stepper(plan, plan.stages[0], objective)
    tiles = [
        (objective.weight(part) ** 0.5 * r, objective.weight(part) ** 0.5 * rows)
        for part in objective.draw(0)
        for r, rows in jacobian(objective, part)
    ]
    r, rows = map(torch.cat, zip(*tiles, strict=True))
    assert (len(r) < rows.shape[1]) == (points == 30)
    gram, start = rows.T @ rows, flat(objective.parameters)
    damping = 1e4 * gram.diagonal().mean() * torch.eye(len(gram))
    expected = -torch.linalg.solve(gram + damping, rows.T @ r)
    stepper.step(0, 0.0)
    # With so much damping the step is short, and its second-order correction negligible.
    assert (flat(objective.parameters) - start - expected).norm() < 1e-2 * expected.norm()


@pytest.mark.parametrize(
    ("keys", "bound"),
    [
        (["optimizer=adam", "steps=300", "optimizer.lr=0.03", "optimizer.decays=20"], 5e-2),
        (["optimizer=soap", "then=[]", "steps=200", "sampler=sobol"], 1e-2),
        (["optimizer=lbfgs", "steps=150", "sampler=uniform"], 1e-2),
        (["optimizer=gauss_newton", "steps=30"], 1e-4),
        (["optimizer=gauss_newton", "steps=30", "model=pinn"], 1e-3),
        (["optimizer=gauss_newton", "steps=30", "model=horder", "sampler.follow=0.3"], 1e-3),
        (["optimizer=gauss_newton", "steps=20", "model=kan", "model.options.grid=4"], 1e-2),
        (["model=kan", "model.options.grid=4", "steps=200"], 5e-2),
    ],
)
def test_each_optimizer_solves_a_poisson_problem(file, keys, bound):
    sizes = "p=4", "hw=6", "gw=8", "points=300", "boundary_points=100"
    trainer, found = trained(file(SMOOTH), *sizes, *keys)
    assert found.rel_l2 < bound
    assert trainer.progress.stages[0]["stopped"] == "its steps were done"


def test_soap_works_where_float64_is_which_an_apple_gpu_leaves_to_the_cpu(monkeypatch):
    plan, objective = objective_for("model=kst", "activation=tanh", *TINY)
    monkeypatch.setattr(type(objective.solution), "device", torch.device("meta"))
    (group,) = build_stepper(plan, plan.stages[0], objective).optimizer.param_groups
    assert all(matrix.is_meta for matrix in group["params"])
    assert sum(matrix.numel() for matrix in group["params"]) == plan.blueprint.size


def test_forty_wavelengths_with_no_source():
    trainer, found = trained(f"problem={EXAMPLES / 'duct.yaml'}", "steps=40")
    assert found.rel_l2 < 1e-3
    assert not found.warnings


def test_a_failed_wave_says_so():
    _, found = trained(f"problem={EXAMPLES / 'duct.yaml'}", "optimizer=adam", "steps=20")
    assert found.rel_l2 > 0.5
    assert "has not converged" in found.warnings[0] and "spectral" in found.warnings[0]


def test_a_problem_with_nothing_to_drive_it_is_called_trivial(file):
    spec = {**SMOOTH, "equation": "laplace(u) + u = 0", "conditions": {"rest": "u = 0"}}
    del spec["exact"]
    assert "trivial" in trained(file(spec), "steps=0")[1].warnings[0]


def test_exact_changes_no_weight(file):
    keys = "then=[{name:gauss_newton,steps:2}]", "steps=12", "gw=8"
    blind = {key: value for key, value in SMOOTH.items() if key != "exact"}
    (a, known), (b, unknown) = trained(file(SMOOTH), *keys), trained(file(blind), *keys)
    assert torch.equal(flat(a.solution.parameters()), flat(b.solution.parameters()))
    assert known.rel_l2 > 0 and unknown.rel_l2 is None
    assert unknown.residuals == known.residuals


def test_other_units_give_the_same_training(file):
    def plate(length, degree, zero):
        return {
            "variables": {"x": [0, 2 * length], "y": [0, length]},
            "equation": f"-60*laplace(u) = {100 * degree / length**2}*sin(x/{length})",
            "conditions": {"y_max": f"u_n = {degree / length}", "rest": f"u = {zero}"},
        }

    keys = "dtype=float64", "optimizer=adam", "steps=20"
    a, b = (trained(file(plate(*units)), *keys)[0] for units in ((1, 1, 0), (1e-6, 1e3, 2.9e8)))
    assert b.plan.blueprint.p == a.plan.blueprint.p
    x = torch.rand(20, 2, dtype=torch.float64)
    torch.testing.assert_close(
        (b.solution(1e-6 * x) - 2.9e8) / 1e3, a.solution(x), atol=1e-4, rtol=0
    )


def test_minutes_bound_a_run_and_fit_its_schedule(file, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr("time.perf_counter", lambda: next(clock))
    trainer, _ = trained(file(SMOOTH), *TINY, "minutes=1", "then=[lbfgs]")
    assert 55 <= trainer.progress.seconds <= 61  # the last reading of this clock takes a second
    assert [stage["optimizer"] for stage in trainer.progress.stages] == ["soap", "lbfgs"]
    assert all("time" in stage["stopped"] and stage["steps"] for stage in trainer.progress.stages)


def test_the_boundarys_loss_can_be_summed_over_the_faces():
    keys = "problem=poisson10d_low", "recipe=paper", "p=2", "hw=3", "gw=3", "points=16"
    mean, summed = (objective_for(*keys, f"boundary_loss={way}")[1] for way in ("mean", "sum"))
    inside, boundary = mean.gradient(mean.draw(0))
    assert summed.gradient(summed.draw(0)) == pytest.approx([inside, 20 * boundary], rel=1e-5)


def test_tnn_loss_equals_a_quadrature_of_its_residual():
    keys = "problem=poisson5d_tensor", "problem.d=3", "model=tnn", "points=12"
    _, objective = objective_for(*keys, "model.options.width=5", "model.options.rank=3")
    (loss,) = objective.gradient(objective.draw(0))
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(12))
    x = (torch.cartesian_prod(nodes, nodes, nodes) + 1) / 2
    term = objective.problem.equations[0]
    points = replace(objective.draw(0)[0].points, x=x)
    r, _ = term.bind(points)(objective.solution.jet(x, term.needs))
    expected = torch.cartesian_prod(weights, weights, weights).prod(1) / 8 @ r.square()
    assert loss == pytest.approx(float(expected) / objective.scales[0] ** 2, rel=1e-9)


@pytest.mark.parametrize("d", [1, 3])
def test_alternating_steps_never_raise_the_loss_and_solve_a_tensor_problem(d, tmp_path):
    problem = {
        "d": d,
        "variables": {"x": [0, 1]},
        "equation": "-laplace(u) + 3*u_x[1] + u = auto",
        "conditions": {"rest": "u = 0"},
        "exact": "prod(sin(pi*x[i]), i, 1, d) + prod(x[i]^2*(1 - x[i]), i, 1, d)",
    }
    keys = "model.options.rank=6", "optimizer=alternating", "steps=30"
    result = khcli.train("model=tnn", *keys, problem=problem, out=str(tmp_path))
    losses = [float(row["loss"]) for row in rows(tmp_path / "history.csv")]
    assert all(later < earlier + 1e-12 for earlier, later in pairwise(losses))
    assert result["rel_l2"] < 1e-5


@pytest.mark.parametrize(
    ("name", "cause"), [("poisson5d_coupled", "sum of products"), ("poisson10d_sum", "u = 0")]
)
def test_tnn_refuses_what_it_cannot_integrate(name, cause):
    with pytest.raises(InputError, match=cause):
        prepare(compose([f"problem={name}", "model=tnn"]))


@pytest.mark.parametrize("name", ["uniform", "sobol", "pooled"])
def test_points_are_uniform_on_a_domain_with_a_hole(name):
    keys = "problem=poisson_lshape", "recipe=paper", f"sampler={name}", "points=2000"
    _, objective = objective_for(*keys)
    x = torch.cat([objective.draw(step)[0].points.x for step in range(20)])
    quadrants = torch.bincount(2 * (x[:, 0] > 0) + (x[:, 1] > 0)) / len(x)
    assert quadrants.tolist() == pytest.approx([1 / 3, 1 / 3, 0, 1 / 3], abs=0.01)
    assert x.square().mean(0).tolist() == pytest.approx([1 / 3, 1 / 3], abs=0.01)


def test_a_small_part_still_gets_points():
    holes = {"pin": {"center": [0.5, 0.5], "radius": 1e-4}}
    problem = build_problem(
        {**SMOOTH, "holes": holes, "conditions": {"pin": "u = 1", "rest": "u = 0"}}
    )
    assert allot(problem.terms, 1000, 400) == [1000, 50, 400]


def test_points_follow_the_residual(file):
    peak = {"variables": {"x": [0, 1]}, "equation": "u = exp(-((x - 0.3)/0.02)^2)"}
    _, objective = objective_for(file(peak), "sampler=uniform", "sampler.follow=0.2", "p=2")
    objective.solution.scale = 0.0
    near = ((objective.draw(0)[0].points.x - 0.3).abs() < 0.04).double().mean()
    assert near > 0.18  # and 0.08 without following


def test_a_product_of_three_waves_leaves_the_zero_solution(file):
    spec = {
        "d": 5,
        "variables": {"x": [0, 1]},
        "equation": "-laplace(u) = auto",
        "conditions": {"rest": "u = auto"},
        "exact": "sin(10*pi*x[1])*sin(10*pi*x[2])*sin(10*pi*x[3])",
    }
    trainer, assessment = trained(file(spec), "then=[]", "steps=250", "points=400")
    (profile,) = trainer.plan.blueprint.profiles
    wave = np.sin(5 * np.pi * (gll_nodes(trainer.plan.blueprint.p) + 1))
    assert abs(np.corrcoef(profile, wave)[0, 1]) == pytest.approx(1)
    assert assessment.rel_l2 < 0.2


def test_the_residual_fades_at_a_re_entrant_corner_only():
    _, objective = objective_for("problem=poisson_lshape")
    assert objective.corners.at.tolist() == [[0, 0]]
    inside, boundary = objective.draw(0)
    r = inside.points.x.norm(dim=1)
    torch.testing.assert_close(inside.fade, r**2 / (r**2 + 0.01), atol=0.1, rtol=0)
    assert boundary.fade is None
    notch = {"shape": {"polygon": [[0, 0], [1, 0], [1, 1], [0.5, 0.4], [0, 1]]}}
    convex = {"shape": {"polygon": [[0, 0], [1, 0], [0.5, 1]]}}
    assert find_corners(build_problem({**SMOOTH, **notch}).domain).at.tolist() == [[0.5, 0.4]]
    assert find_corners(build_problem({**SMOOTH, **convex}).domain) is None


@pytest.mark.parametrize("shape", [{}, {"shape": {"center": [0.5, 0.5], "radius": 0.5}}])
def test_eight_wavelengths_in_the_plane_with_no_source(file, shape):
    wave = "sin(40*x + 30*y)"
    spec = {**SMOOTH, **shape, "equation": "laplace(u) + 2500*u = 0", "exact": wave}
    keys = "steps=40", "points=800", "boundary_points=300"
    assert trained(file(spec | {"conditions": {"rest": f"u = {wave}"}}), *keys)[1].rel_l2 < 1e-2


def test_following_the_residual_starves_no_edge(file):
    spec = {**SMOOTH, "conditions": {"rest": "u = exp(-100*(x^2 + y^2))"}, "exact": None}
    _, objective = objective_for(file(spec), "sampler.follow=0.3", "sampler.edges=0")
    objective.solution.scale = objective.solution.offset = 0.0
    _, counts = objective.draw(0)[1].points.normal.unique(dim=0, return_counts=True)
    assert len(counts) == 4 and counts.min() >= 0.7 * 400 / 4 - 2


def test_a_re_entrant_corner_without_singular_terms_draws_a_warning(file):
    holes = {"notch": {"from": [0.5, 0.5], "to": [1, 1]}}
    keys = "optimizer=gauss_newton", "steps=25", "gw=6", "points=300", "boundary_points=100"
    torsion = {"equation": "-laplace(u) = 1", "conditions": {"rest": "u = 0"}, "exact": None}
    notched = file({**SMOOTH, **torsion, "holes": holes})
    (warning,) = trained(notched, *keys, "sampler.corners=false")[1].warnings
    assert "estimated error" in warning


def test_a_fit_to_noisy_data_is_kept_small_or_warned_of(file, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.random(100)
    rows = np.c_[x, np.sin(6 * x) + 0.05 * rng.standard_normal(100)]
    np.savetxt(tmp_path / "noisy.csv", rows, delimiter=",", header="x,u", comments="")
    problem = file({"variables": {"x": [0, 1]}, "data": "noisy.csv", "exact": "sin(6*x)"})
    assert trained(problem, "steps=500")[1].rel_l2 < 0.05
    _, overfit = trained(problem, "steps=500", "p=150", "hw=20", "gw=20")
    assert "follows the noise" in overfit.warnings[-1]
