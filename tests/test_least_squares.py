"""Gauss-Newton's linear algebra against dense formulas."""

import pytest
import torch
from test_fields_in_training import SLOPE, objective_for, term
from test_models import path  # noqa: F401

from khcli.models.jet_ops.products import add_gram
from khcli.training import least_squares
from khcli.training.jacobian import jacobian

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize("shape", [(1, 1), (7, 23), (256, 48), (600, 301)])
def test_the_gram_matrix_with_columns_of_zeros(shape):
    torch.manual_seed(0)
    a = torch.randn(shape, dtype=torch.float64)
    a[:300, 20:100] = 0
    gram = torch.ones(shape[1], shape[1], dtype=torch.float64)
    add_gram(gram, a)
    torch.testing.assert_close(gram.tril(), (1 + a.T @ a).tril())


@pytest.mark.parametrize("points", [20, 300], ids=["over points", "over parameters"])
@pytest.mark.parametrize("kept", [0, 2**25])
def test_the_step_solves_the_damped_problem(points, kept, monkeypatch):
    monkeypatch.setattr(least_squares, "KEPT_ENTRIES", kept)
    objective = objective_for([term("equation", SLOPE, [1, 2, 3, 4])], [points])
    batch = objective.draw(0)
    ((r, j),) = jacobian(objective, batch[0])
    linear = least_squares.linearise(objective, batch, r, scaled=False)
    assert linear.factorise(1e-3) and len(linear.gram) == min(j.shape)
    root = (1e-3 * j.square().sum(0).mean()).sqrt()
    stacked = torch.cat([j, root * torch.eye(j.shape[1])])
    m = torch.randn_like(j[0])
    for b in r, torch.randn_like(r):
        expected = torch.linalg.lstsq(stacked, torch.cat([-b, root * m])).solution
        torch.testing.assert_close(linear.solve(b, m), expected)
