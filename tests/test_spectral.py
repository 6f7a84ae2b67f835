"""The spectral solver: its algebra against dense matrices, and its answers against closed forms."""

import io
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from runs import end, history, result, wait_for_step, weights
from scipy.integrate import solve_ivp
from scipy.special import hankel1

import khcli
from khcli.config.compose import build, compose
from khcli.config.overrides import Setting
from khcli.engine.meter import Meter
from khcli.engine.solver import Setup
from khcli.errors import InputError
from khcli.jets import Needs
from khcli.methods.spectral import basis, mesh
from khcli.methods.spectral.collocation import Collocation
from khcli.methods.spectral.system import Jacobian, System
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem
from khcli.runs.export import write_program
from khcli.solving.assessment import assess
from khcli.solving.prepare import prepare
from khcli.solving.solve import begin, restore, solve

EXAMPLES = Path(__file__).parents[1] / "examples"
LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
ZERO, AUTO = {"rest": "u = 0"}, {"rest": "u = auto"}
LOGISTIC = {
    "variables": {"t": [0, 200]},
    "equation": "u_t = u - u^2/26",
    "conditions": {"t_min": "u = 1"},
    "exact": "26/(1 + 25*exp(-t))",
}
ROD = {  # in a field along x, with ten times the conductivity of what is round it
    "variables": {"x": [-1, 1], "y": [-1, 1]},
    "regions": {"rod": {"center": [0, 0], "radius": 0.5}},
    "equation": "div(where(rod, 10, 1)*grad(u)) = 0",
    "conditions": AUTO,
    "exact": "where(rod, 2*x/11, x - 9/11*0.25*x/(x^2 + y^2))",
}
CLOSED_FORMS = {
    "growth over a long time": LOGISTIC,
    "a rod in a block": ROD,
    "a boundary layer": {
        "variables": LINE,
        "equation": "-1e-6*u_xx + u_x = 1",
        "conditions": ZERO,
        "exact": "x - exp((x - 1)*1e6)",
    },
    "a source that jumps": {
        "variables": LINE,
        "equation": "-u_xx = where(x < 0.37, 2, 0)",
        "conditions": {"x_min": "u = 0", "x_max": "u_n = 0"},
        "exact": "where(x < 0.37, 0.74*x - x^2, 0.37^2)",
    },
    "a cantilever": {
        "variables": {"x": [0, 2]},
        "equation": "2e5*u_xxxx = -1000*cos(x)",
        "conditions": {
            "x_min": ["u = auto", "u_x = auto"],
            "x_max": ["u_xx = auto", "u_xxx = auto"],
        },
        "exact": "x^3 - cos(x)/200",
    },
    "a re-entrant corner": {
        "variables": {"x": [-1, 1], "y": [-1, 1]},
        "holes": {"notch": {"from": [0, -1], "to": [1, 0]}},
        "equation": "laplace(u) = 0",
        "conditions": AUTO,
        "exact": "(x^2 + y^2)^(1/3)*sin(2/3*(3*pi/4 + atan2(-x - y, y - x)))",
    },
    "a triangle with a flux": {
        "variables": SQUARE,
        "shape": {"polygon": [[0, 0], [1, 0.2], [0.3, 1]]},
        "equation": "laplace(u) = 0",
        "conditions": {"rest": "u_n + u = auto"},
        "exact": "exp(9*x)*sin(9*y)",
    },
    "a ball": {
        "variables": {"x": [-1, 1], "y": [-1, 1], "z": [-1, 1]},
        "shape": {"center": 0, "radius": 1},
        "equation": "laplace(u) = 0",
        "conditions": AUTO,
        "exact": "exp(x)*cos(y) + z",
    },
    "backward time, periodic": {
        "variables": {"x": [0, 1], "t": [0, 1]},
        "periodic": ["x"],
        "equation": "u_t + 0.01*u_xx + 3*u_x = 0",
        "conditions": {"t_max": "u = auto"},
        "exact": "exp(0.04*pi^2*t)*sin(2*pi*(x - 3*t))",
    },
    "only fluxes": {
        "variables": SQUARE,
        "equation": "-laplace(u) = cos(4*pi*x)",
        "conditions": {"rest": "u_n = 0"},
        "exact": "cos(4*pi*x)/(4*pi)^2",
    },
    "degenerate at a constant": {
        "variables": SQUARE,
        "equation": "u_xx*u_yy - u_xy^2 = auto",
        "conditions": AUTO,
        "exact": "exp((x^2 + y^2)/2)",
    },
    "a source between the first points": {
        "variables": LINE,
        "equation": "-u_xx = auto",
        "conditions": AUTO,
        "exact": "x + exp(-1e6*(x - 0.4567)^2)",
    },
}


def planned(spec, **keys):
    settings = [Setting(key, value) for key, value in {"problem": spec, **keys}.items()]
    return prepare(build(settings))[:2]


def solved(spec, **keys):
    return solve(*planned(spec, **keys))


def true_error(solver, exact=None):
    x = solver.problem.domain.sample(20_000, seeded()).x
    known = torch.as_tensor((exact or solver.problem.exact)(x))
    return float((solver.solution.jet(x, Needs()).T.squeeze(1) - known).norm() / known.norm())


@pytest.mark.parametrize("m", [1, 2, 4])
def test_only_the_first_functions_reach_the_ends(m):
    values, alive = basis.functions(m, 14, np.array([-1.0, 1.0]), tuple(range(m)))
    assert alive.tolist() == list(range(2 * m))
    torch.testing.assert_close(values.flatten(0, 1)[:, : 2 * m], torch.eye(2 * m).double())
    nodes, weights = basis.gauss(20)
    highest = basis.functions(m, 14, nodes, (m,))[0][0, :, 2 * m :].numpy()
    assert 2 * highest.T * weights @ highest == pytest.approx(np.eye(15 - 2 * m), abs=1e-9)


def test_the_sparse_solve_equals_dense_least_squares():
    """Two fields on cells of unequal degrees, with a hole, a region and a periodic axis."""
    problem = build_problem(
        {
            "unknowns": ["u", "v"],
            "variables": SQUARE,
            "periodic": ["x"],
            "holes": {"pin": {"center": [0.3, 0.4], "radius": 0.15}},
            "regions": {"strip": {"from": [0, 0.8], "to": [1, 1]}},
            "equation": ["div(where(strip, 3, 1)*grad(u)) = v", "laplace(v) + y*u_x = 1"],
            "conditions": {"rest": ["u = 0", "v_n + v = u"]},
        }
    )
    (cells,) = mesh.first_mesh(problem, torch.zeros(2).double())
    cells = [
        type(cell)(cell.lower, cell.upper, (4 + k % 2, 4), cell.region)
        for k, cell in enumerate(cells)
    ]
    collocation = Collocation(problem, cells)
    system = System(cells, collocation.rows(), 2, collocation.orders, Meter())
    jets = system.jets(torch.zeros(system.size).double())
    raw, slopes = zip(
        *(rows.law(jet) for rows, jet in zip(system.rows, jets, strict=True)), strict=True
    )
    scaling = system.weights(slopes, torch.ones(2).double())
    jacobian = Jacobian.of(system, slopes, scaling)
    r = [each * weight for each, weight in zip(raw, scaling, strict=True)]

    def flat(parts):
        return torch.cat([part.flatten() for part in parts])

    dense = torch.stack([flat(jacobian.times(e)) for e in torch.eye(system.size).double()], 1)
    torch.testing.assert_close(jacobian.transposed(r), flat(r) @ dense)
    expected = torch.linalg.lstsq(dense, -flat(r)[:, None], driver="gelsd").solution[:, 0]
    found = -jacobian.factor().solve(jacobian.transposed(r))
    assert (dense @ (found - expected)).norm() < 1e-6 * (dense @ expected).norm()


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_accuracy_is_met_and_the_estimate_is_near_the_error(name):
    solver = solved(CLOSED_FORMS[name], accuracy=1e-4)
    error, estimate = true_error(solver), solver.estimate()
    assert error < 1e-4 and estimate.error < 1e-4
    assert error < 1e-8 or 0.1 < estimate.error / error < 10
    assert not assess(solver, estimate).warnings


def test_a_system_of_odes_follows_scipy():
    spec = {
        "unknowns": ["a", "b"],
        "variables": {"t": [0, 30]},
        "equation": ["a_t = 0.55*a - 0.028*a*b", "b_t = 0.024*a*b - 0.8*b"],
        "conditions": {"t_min": ["a = 30", "b = 4"]},
    }

    def rates(_, y):
        return y * [0.55 - 0.028 * y[1], 0.024 * y[0] - 0.8]

    path = solve_ivp(rates, (0, 30), [30, 4], "DOP853", rtol=1e-12, atol=0, dense_output=True).sol
    assert true_error(solved(spec), lambda x: path(x[:, 0].numpy()).T) < 1e-5


def test_a_complex_wave_leaves_a_ring():
    def wave(x):
        return torch.view_as_real(torch.from_numpy(hankel1(0, 6 * x.norm(dim=1).numpy())))

    inner, slope = hankel1(0, 3.0), -6 * hankel1(1, 6.0) / hankel1(0, 6.0)
    spec = {
        "complex": True,
        "variables": {"x": [-1, 1], "y": [-1, 1]},
        "shape": {"center": 0, "radius": 1},
        "holes": {"core": {"center": 0, "radius": 0.5}},
        "equation": "laplace(u) + 36*u = 0",
        "conditions": {
            "core": f"u = {inner.real} + {inner.imag}*i",
            "shape": f"u_n = ({slope.real} + {slope.imag}*i)*u",
        },
    }
    assert true_error(solved(spec, accuracy=1e-3), wave) < 1e-3


def test_a_pressure_gets_a_mean_of_zero(tmp_path):
    found = khcli.train(problem=str(EXAMPLES / "fields" / "kovasznay.yaml"), out=tmp_path)
    assert max(found["rel_l2_fields"].values()) < 1e-5
    assert found["error_estimate_fields"].keys() == {"u", "v", "p"}
    x = torch.tensor([-0.5, -0.5]) + torch.tensor([1.5, 2]) * seeded()(40_000, 2)
    p = khcli.load(tmp_path)(x.numpy())[:, 2]
    assert abs(p.mean()) < 0.02 * p.std()


def test_a_field_that_floats_in_time_gets_a_mean_of_zero_at_each_time():
    spec = {
        "unknowns": ["u", "p"],
        "variables": {"x": [0, 1], "t": [0, 1]},
        "equation": ["u_t = 1", "p_x = u"],
        "conditions": {"t_min": "u = 0"},
    }
    solver = solved(spec)
    assert true_error(solver, lambda x: torch.stack([x[:, 1], x[:, 1] * (x[:, 0] - 0.5)], 1)) < 1e-8


def test_a_lower_accuracy_ends_sooner_and_exact_changes_nothing():
    wave = {"variables": LINE, "equation": "-u_xx = 3600*sin(60*x)", "exact": "sin(60*x)"}
    wave["conditions"] = {"rest": "u = sin(60*x)"}
    rough, fine = (solved(wave, accuracy=accuracy) for accuracy in (0.1, 1e-10))
    assert rough.progress.step < fine.progress.step and true_error(fine) < 1e-10 < true_error(rough)
    blind = solved({**wave, "exact": None}, accuracy=0.1)
    assert torch.equal(blind.solution.network.coefficients, rough.solution.network.coefficients)
    assert blind.estimate().error == rough.estimate().error


def test_a_run_cut_short_warns_and_its_advice_helps():
    spec = str(EXAMPLES / "hard" / "loudspeaker.yaml")
    short = solved(spec, budget=0.01, accuracy=1e-3)
    (warning,) = assess(short, short.estimate()).warnings
    assert "budget=240" in warning
    assert solved(spec, budget=240, accuracy=1e-3).estimate().error < 1e-3


def test_a_solution_that_blows_up_is_not_called_solved():
    spec = {"variables": {"t": [0, 2]}, "equation": "u_t = u^2", "conditions": {"t_min": "u = 1"}}
    solver = solved(spec, budget=1)
    assert "has not converged" in assess(solver, solver.estimate()).warnings[0]


def test_an_earlier_solution_picks_the_branch():
    """Bratu's problem has two solutions, with the peaks 0.1405392 and 4.0914672."""
    bratu = {"variables": LINE, "equation": "u_xx + exp(u) = 0", "conditions": ZERO}
    tall = solved({"variables": LINE, "equation": "u = 4*sin(pi*x)"}).solution
    middle = torch.tensor([[0.5]]).double()
    peaks = [solve(*planned(bratu), start).solution(middle).item() for start in (None, tall)]
    assert peaks == pytest.approx([0.1405392, 4.0914672], rel=1e-5)


@pytest.mark.parametrize(
    "spec", [ROD, CLOSED_FORMS["a re-entrant corner"], CLOSED_FORMS["only fluxes"]]
)
def test_forward_jets_and_an_exported_program_agree(spec):
    solver = solved(spec, accuracy=1e-2)
    problem, model = solver.problem, solver.solution
    x = torch.cat([term.sample(64, seeded()).x for term in problem.terms]).requires_grad_()
    u = model(x)
    (slopes,) = torch.autograd.grad(u.sum(), x)
    torch.testing.assert_close(model.jet(x, Needs((0, 1))), torch.cat([u[None], slopes.T]))
    assert (u - problem.exact(x.detach())).abs().max() < 0.02  # also on the sides of the notch
    file = io.BytesIO()
    write_program(file, model)
    torch.testing.assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(x), u)


def test_a_signal_in_any_round_changes_nothing():
    problem, plan = planned(LOGISTIC)
    unbroken, driver = solve(problem, plan), begin(problem, plan, Setup())
    stopped_at, deadline, polls = set(), 20, iter(range(10**9))
    while driver.advance(lambda: None, lambda at=deadline: 2 * (next(polls) > at)):
        stopped_at.add(driver.solver.progress.step)
        file, deadline = io.BytesIO(), 3 * deadline
        torch.save(driver.state(), file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        driver = restore(problem, state, Setup())
    solver = driver.solver
    assert len(stopped_at) > 1
    assert torch.equal(solver.solution.network.coefficients, unbroken.solution.network.coefficients)
    assert solver.estimate().error == unbroken.estimate().error


def test_a_killed_run_resumes_bit_for_bit(start, khorder, tmp_path):
    words = ["train", f"problem={EXAMPLES / 'hard' / 'hot_side.yaml'}", "accuracy=5e-3"]
    process = start(*words, "out=killed")
    wait_for_step(tmp_path / "killed", 2, process)
    os.killpg(process.pid, signal.SIGKILL)
    assert end(process)[0] == -9 and result("killed")["status"] == "interrupted"
    assert khorder("resume", "killed").status == khorder(*words, "out=whole").status == 0
    assert weights("killed") == weights("whole") and history("killed") == history("whole")
    assert result("killed")["model"] == "spectral" and len(result("killed")["rounds"]) > 2


@pytest.mark.parametrize(
    ("words", "model"),
    [
        ("problem=hot_plate", "spectral"),
        ("problem=hot_plate budget=5 seed=3 minutes=1", "spectral"),
        ("problem=helmholtz2d recipe=precise", "spectral"),
        ("problem=helmholtz2d", "khorder"),
        ("problem=heat6d", "tensor_train"),
        ("problem=helmholtz10d_chain", "khorder"),
        ("problem=helmholtz10d_chain model=tensor_train", "tensor_train"),
        ("problem=helmholtz2d model=spectral", "spectral"),
        ("problem=hot_plate p=9", "khorder"),
        ("problem=hot_plate steps=10", "khorder"),
        ("problem=hot_plate optimizer.lr=0.1", "khorder"),
        ("problem=hot_plate recipe=paper", "khorder"),
        ("problem=hot_plate model=pinn", "pinn"),
        ("problem=hot_plate model.network=khcli.models.pinn.Pinn", "khorder"),
    ],
)
def test_auto_honours_what_is_named(words, model):
    assert prepare(compose(words.split()))[1].model == model


@pytest.mark.parametrize(
    ("words", "cause"), [("problem=heat6d", "3 variables"), ("problem=hot_plate hw=9", "hw=9")]
)
def test_a_named_spectral_model_says_why_it_cannot_run(words, cause):
    with pytest.raises(InputError, match=cause):
        prepare(compose(["model=spectral", *words.split()]))


def test_a_networks_estimate_comes_from_a_spectral_solve():
    solver = solved(str(EXAMPLES / "channel.yaml"), steps=20, then=[])
    estimate = solver.estimate()
    assert "spectral" in estimate.method
    assert estimate.error == pytest.approx(true_error(solver), rel=0.2)
