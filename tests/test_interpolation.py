"""The inner net from a grid, against the net itself in float64."""

import copy

import pytest
import torch
from test_models import LOWER, NEEDS, UPPER, build, nested, require_kernels

from khcli.jets import Points
from khcli.models.jet_ops.interpolation import interpolated


@pytest.fixture(autouse=True)
def kernels():
    require_kernels()


def evaluated(function, s):
    """The jet from `interpolated`, and the numbers of points at which it called the function."""
    calls = []

    def f(at):
        calls.append(at.numel())
        return function(at).float()[None, ..., None]

    return interpolated(f, s)[0, ..., 0], calls


@pytest.mark.parametrize(("frequency", "grids"), [(3, 1), (200, 2)])
def test_the_grid_is_refined_until_only_rounding_is_left(frequency, grids):
    s = torch.linspace(-1, 1, 30_001, dtype=torch.float64)
    values, calls = evaluated(lambda x: torch.sin(frequency * x + 1), s)
    assert len(calls) == grids and sum(calls) < len(s) / 8
    assert (values - torch.sin(frequency * s + 1)).abs().max() < 4e-7


@pytest.mark.parametrize(("noise", "most"), [(1e-6, 600), (1e-4, 600), (1e-2, 50_000)])
def test_rounding_noise_does_not_refine_the_grid_in_vain(noise, most):
    torch.manual_seed(0)
    s = torch.linspace(-1, 1, 30_000, dtype=torch.float64)
    values, calls = evaluated(lambda x: torch.sin(9 * x) + noise * torch.randn_like(x), s)
    assert sum(calls) < most
    assert (values - torch.sin(9 * s)).std() < 1.1 * noise


def test_a_wave_of_two_cells_is_not_taken_for_a_constant():
    s = torch.linspace(-1, 1, 60_001, dtype=torch.float64)
    values, _ = evaluated(lambda x: torch.cos(512 * torch.acos(x)), s)
    assert (values - torch.cos(512 * torch.acos(s))).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("function", "end", "points"),
    [(torch.sign, 1, 9000), (torch.log, 1, 9000), (torch.sin, 1.5, 9000), (torch.sin, 1, 500)],
    ids=["a jump", "not finite", "outside the range", "few points"],
)
def test_where_no_grid_serves_the_function_is_evaluated(function, end, points):
    s = torch.linspace(-1, end, points, dtype=torch.float64)
    values, calls = evaluated(function, s)
    assert calls[-1] == points
    torch.testing.assert_close(values, function(s).float(), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("needs", [NEEDS[0], NEEDS[3], NEEDS[4]])
def test_a_training_step_equals_autograd_to_the_rounding_of_float32(needs, monkeypatch):
    exact = build("khorder.KHOrder", sizes=(7, 2, 12, 2, 9, 7))
    model, seen = copy.deepcopy(exact).float(), []
    inner = model.network.inner.jet
    monkeypatch.setattr(
        model.network.inner,
        "jet",
        lambda x, along: seen.append(x[0, ..., 0].numel()) or inner(x, along),
    )
    lower, upper = torch.tensor([LOWER, UPPER], dtype=torch.float64)
    x = lower + (upper - lower) * torch.rand(4000, 3, dtype=torch.float64)
    expected = nested(exact, x, needs)
    expected.square().sum().backward()
    ((_, jet),) = model.tiles(Points(x), needs)
    jet.square().sum().backward()
    assert 0 < sum(seen) < len(x)
    assert ((jet - expected).norm(dim=1) < 2e-6 * expected.norm(dim=1)).all()
    for ours, theirs in zip(model.parameters(), exact.parameters(), strict=True):
        assert (ours.grad - theirs.grad).norm() < 3e-5 * theirs.grad.norm()  # sums of 20,000 terms
