"""Training on the jets of two fields, with terms that are written out by hand."""

from types import SimpleNamespace

import pytest
import torch

from khcli.config import schema
from khcli.engine.team import Team
from khcli.jets import Needs, Points
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.methods.network.training.jacobian import jacobian
from khcli.methods.network.training.objective import Objective
from khcli.models.network import Blueprint
from khcli.models.solution import Solution

SLOPE = Needs((0,))  # the channels u, u′, v, v′
FOURTH = Needs((0,), higher=((0, 0, 0, 0),))  # u, u′, u⁗, v, v′, v⁗


def term(kind, needs, coefficients, value=0.0, at=None):
    """Σ coefficients · jet = value. An interface has the difference between two points."""
    paired = kind == "interface"

    def sample(n, source):
        return Points(2 * source(n, 1) if at is None else torch.full((n, 1), at).double())

    def residual(jet, rows):
        slope = torch.tensor(coefficients, dtype=torch.float64)[:, None]
        if paired:
            slope = slope * (-1) ** torch.arange(jet.shape[1])
        return (slope * jet).sum(0) - value, slope

    where = {"kind": kind, "paired": paired, "on_boundary": kind != "equation"}
    return SimpleNamespace(name=kind, needs=needs, sample=sample, bind=lambda *_: residual, **where)


def objective_for(terms, counts):
    torch.manual_seed(0)
    shape = (0.0,), (2.0,), 8, 1, 3, 1, 4, 2, "tanh"
    blueprint = Blueprint("khcli.models.khorder.KHOrder", *shape, start="smooth", fields=2)
    solution = Solution(blueprint, [0.5, 0.0], [1.0, 2.0]).double()
    problem, scales = SimpleNamespace(terms=terms), [1.0] * len(terms)
    return Objective(problem, solution, scales, schema.Sampler("sobol"), counts, 1.0, 0, Team())


@pytest.mark.parametrize(
    "one",
    [
        term("equation", SLOPE, [1, 2, 3, 4]),
        term("boundary", Needs(), [0, 1]),
        term("interface", SLOPE, [0, 1, 0, -3]),
        term("equation", FOURTH, [1, 0, 2, 0, 3, 4]),
    ],
    ids=["coupled", "one field of two", "interface", "fourth order"],
)
def test_the_jacobian_equals_autograd(one):
    objective = objective_for([one], [4])
    (part,) = objective.draw(0)
    ((_, jet, slope),) = objective.tiles(part)
    expected = []
    for r in (slope * jet).sum(0).view(4, -1).sum(1):
        row = torch.autograd.grad(r, objective.parameters, retain_graph=True)
        expected.append(torch.cat([block.flatten() for block in row]))
    ((r, found),) = jacobian(objective, part)
    torch.testing.assert_close(found, torch.stack(expected))
    objective.backward(part, 1.0)
    torch.testing.assert_close(torch.cat([g.flatten() for g in objective.gradients]), 2 * r @ found)


def test_gauss_newton_solves_a_system():
    """u′ = v and v′ = −u, from u = 0 and v = 1."""
    terms = [term("equation", SLOPE, row) for row in ([0, 1, -1, 0], [1, 0, 0, 1])]
    terms += [term("initial", Needs(), [1 - v, v], value=v, at=0.0) for v in (0, 1)]
    objective = objective_for(terms, [64, 64, 1, 1])
    stepper = GaussNewton(objective, schema.GaussNewton(), False)
    for number in range(40):
        stepper.step(number, 0.0)
    x = torch.linspace(0, 2, 21, dtype=torch.float64)[:, None]
    assert (objective.solution(x) - torch.cat([x.sin(), x.cos()], 1)).abs().max() < 1e-4


def test_a_process_may_have_no_point_of_a_term():
    objective = objective_for([term("equation", SLOPE, [1, 2, 3, 4])], [2])
    objective.team = Team(rank=1, size=2)
    (part,) = objective.draw(0)
    assert len(objective.residuals(part)) == 0
    assert list(jacobian(objective, part)) == []
    assert objective.backward(part, 1.0) == 0
