"""Gauss-Newton's linear algebra against dense formulas."""

import pytest
import torch
from test_fields_in_training import SLOPE, objective_for, term
from test_models import path  # noqa: F401

from khcli.engine import gauss_newton
from khcli.methods.network.training import least_squares
from khcli.methods.network.training.jacobian import jacobian
from khcli.models.jet_ops.products import add_gram, cholesky

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize("shape", [(1, 1), (7, 23), (256, 48), (600, 301)])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_gram_matrix_with_columns_of_zeros(shape, transposed):
    torch.manual_seed(0)
    a = torch.randn(shape, dtype=torch.float64)
    a = a.T.contiguous().T if transposed else a
    a[:300, 20:100] = 0
    gram = torch.ones(shape[1], shape[1], dtype=torch.float64)
    add_gram(gram, a)
    torch.testing.assert_close(gram.tril(), (1 + a.T @ a).tril())


@pytest.mark.parametrize("n", [1, 23, 48, 301])
def test_the_cholesky_factor_of_a_nearly_singular_matrix(n):
    torch.manual_seed(0)
    a = torch.randn(n // 2 + 1, n, dtype=torch.float64)
    gram = a.T @ a + 1e-10 * torch.eye(n)
    factor = cholesky(gram + torch.full_like(gram, torch.nan).triu(1)).tril()
    torch.testing.assert_close(factor @ factor.T, gram, atol=1e-12, rtol=0)


@pytest.mark.parametrize("row", [0, 30, 49])
@pytest.mark.parametrize("entry", [0.0, -1.0, torch.nan])
def test_a_matrix_that_is_not_positive_definite_has_no_cholesky_factor(row, entry):
    gram = torch.eye(50, dtype=torch.float64)
    gram[row, row] = entry
    assert cholesky(gram) is None


@pytest.mark.parametrize("points", [20, 300], ids=["over points", "over parameters"])
@pytest.mark.parametrize("kept", [0, 2**25])
def test_the_step_solves_the_damped_problem(points, kept, monkeypatch):
    monkeypatch.setattr(gauss_newton, "KEPT_ENTRIES", kept)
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
