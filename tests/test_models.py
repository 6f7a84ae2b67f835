"""Jets against nested autograd in float64, on the compiled and the plain path."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from scipy.special import roots_jacobi

from khcli.errors import InputError
from khcli.jets import Needs, Points
from khcli.models import solution
from khcli.models.basis import gll_nodes, lagrange
from khcli.models.jet_ops import kernels
from khcli.models.jet_ops.series import series
from khcli.models.network import Blueprint
from khcli.models.solution import Solution

NETWORKS = ["khorder.KHOrder", "horder.HOrder", "pinn.Pinn", "kan.Kan", "kst.Kst", "tnn.Tnn"]
OPTIONS = {"grid": 5, "width": 6, "depth": 2, "rank": 3}
LOWER, UPPER = (0.0, -1.0, 2.0), (1.0, 3.0, 2.5)
NEEDS = [
    Needs(),
    Needs((1,)),
    Needs((0, 1, 2)),
    Needs((0, 2), (((0, 0, 1.0), (2, 2, -3.0)),)),
    Needs((0, 1, 2), (((0, 0, 1.0), (1, 1, 1.0), (2, 2, 1.0)), ((0, 1, 2.0), (2, 2, 0.5)))),
]


def build(network, activation="tanh", scaled=True, sizes=(3, 2, 5, 2, 7, 4), **more):
    torch.manual_seed(0)
    blueprint = Blueprint(
        f"khcli.models.{network}", LOWER, UPPER, *sizes, activation, scaled, OPTIONS, **more
    )
    model = Solution(blueprint, offset=3.0, scale=2.0).double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.2 * torch.randn_like(parameter))
    return model


def pooled_points(n=150):
    lower, upper = torch.tensor([LOWER, UPPER], dtype=torch.float64)
    pool = lower + (upper - lower) * torch.rand(9, 3, dtype=torch.float64)
    index = torch.randint(9, (n, 3))
    return Points(pool.gather(0, index), pool=pool, index=index)


def nested(model, x, needs):
    def gradient(y):
        return torch.autograd.grad(y.sum(), x, create_graph=True, materialize_grads=True)[0]

    x = x.clone().requires_grad_()
    u = model(x)
    du = gradient(u)
    forms = [sum(w * gradient(du[:, i])[:, j] for i, j, w in form) for form in needs.second]
    return torch.stack([u, *(du[:, i] for i in needs.first), *forms])


def assert_equals_autograd(model, points, needs):
    expected = nested(model, points.x, needs)
    cotangent = torch.randn_like(expected)
    gradients = torch.autograd.grad(expected, list(model.parameters()), cotangent)
    model.zero_grad()
    for rows, jet in model.tiles(points, needs, most=64):
        torch.testing.assert_close(jet, expected[:, rows], rtol=1e-10, atol=1e-10)
        jet.backward(cotangent[:, rows])
    for parameter, gradient in zip(model.parameters(), gradients, strict=True):
        torch.testing.assert_close(parameter.grad, gradient, rtol=1e-9, atol=1e-9)


def require_kernels():
    """Skips only where there is no compiler. A build that fails is a failure."""
    if not shutil.which(shlex.split(os.environ.get("CC") or "cc")[0]):
        pytest.skip("no C compiler")
    for dtype in kernels.REALS:
        tensor = torch.zeros(1, dtype=dtype)
        assert kernels.available(tensor), kernels.describe(tensor)


@pytest.fixture(params=["compiled", "plain"])
def path(request, monkeypatch):
    monkeypatch.setenv("KHORDER_KERNELS", "1" if request.param == "compiled" else "0")
    if request.param == "compiled":
        require_kernels()


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("needs", NEEDS)
def test_jets_equal_nested_autograd(path, network, needs):
    model, points = build(network), pooled_points()
    assert_equals_autograd(model, points, needs)
    assert_equals_autograd(model, Points(points.x), needs)


@pytest.mark.parametrize("needs", NEEDS)
def test_activated_inner_outputs(path, needs):
    model, points = build(NETWORKS[0], activate_inner=True), pooled_points()
    assert not torch.allclose(model(points.x), build(NETWORKS[0])(points.x))
    assert_equals_autograd(model, points, needs)
    assert_equals_autograd(model, Points(points.x), needs)


@pytest.mark.parametrize("activation", ["relu", "silu", "sin"])
def test_every_activation(path, activation):
    assert_equals_autograd(build(NETWORKS[0], activation), pooled_points(), NEEDS[-1])


@pytest.mark.parametrize(
    "sizes",
    [(40, 1, 3, 1, 1, 1), (2, 3, 45, 3, 26, 9), (2, 1, 4, 2, 40, 3), (2, 1, 300, 2, 270, 2)],
)
def test_shapes_that_the_kernels_pad_or_split(path, sizes):
    model = build(NETWORKS[0], sizes=sizes)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(0.1)
    assert_equals_autograd(model, pooled_points(), NEEDS[-1])
    assert_equals_autograd(model, Points(pooled_points().x), NEEDS[-1])


def test_the_relu_form_of_kst(path):
    model = build("kst.Kst", "relu")
    assert_equals_autograd(model, pooled_points(), NEEDS[2])
    n, d, p = 7, 3, 3
    assert sum(w.numel() for w in model.parameters()) == 2 * n + d + (p + 1) * (2 * d + 1)


def test_kan_edges_are_b_splines():
    edges = build("kan.Kan").network.first
    x = torch.linspace(-1, 1, 41, dtype=torch.float64)[:, None].expand(-1, 3)
    knots = np.arange(-3, 9) * 0.4 - 1
    with torch.no_grad():
        spline = BSpline(knots, edges.c[1, :, 2].numpy(), 3)(x[:, 1].numpy())
        base = edges.w_b[1, 2] * torch.nn.functional.silu(x[:, 1])
        expected = base + edges.w_s[1, 2] * torch.tensor(spline)
        torch.testing.assert_close(edges(x)[0][:, 1, 2], expected)


def test_pinn_on_unscaled_coordinates():
    model, points = build("pinn.Pinn", scaled=False), pooled_points()
    assert_equals_autograd(model, points, NEEDS[-1])
    torch.testing.assert_close(model(points.x), 3 + 2 * model.network.net(points.x)[:, 0])


@pytest.mark.parametrize("activation", ["tanh", "relu", "silu", "sin"])
def test_float32_follows_float64(path, activation):
    model, x = build(NETWORKS[0], activation), pooled_points().x
    expected = model.jet(x, NEEDS[-1])
    assert (model.float().jet(x, NEEDS[-1]) - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize("tuning", [(), ("-march=native",)])
def test_products_of_every_width_with_and_without_wide_vectors(monkeypatch, tmp_path, tuning):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kernels, "TUNINGS", (tuning,))
    kernels._library.cache_clear()
    try:
        require_kernels()
        x = pooled_points().x
        for width in range(4, 104, 7):
            model = build("pinn.Pinn", sizes=(1, 1, width, 1, width, 1))
            expected = nested(model, x, NEEDS[-1])
            wanted = torch.autograd.grad(expected.square().sum(), list(model.parameters()))
            ((_, jet),) = model.float().tiles(Points(x), NEEDS[-1])
            found = torch.autograd.grad(jet.square().sum(), list(model.parameters()))
            for ours, theirs in zip((jet, *found), (expected, *wanted), strict=True):
                assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    finally:
        kernels._library.cache_clear()


def test_a_machine_without_a_compiler_takes_the_plain_path(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(tmp_path / "no-compiler"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kernels._library.cache_clear()
    try:
        assert not kernels.available(torch.zeros(1, dtype=torch.float64))
        assert "no C compiler" in kernels.describe(torch.zeros(1))
        assert_equals_autograd(build(NETWORKS[0]), pooled_points(), NEEDS[-1])
    finally:
        kernels._library.cache_clear()


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("KHORDER_KERNELS", raising=False)
    kernels._library.cache_clear()
    yield tmp_path / "khorder"
    kernels._library.cache_clear()


def test_the_plain_path_says_why_it_is_taken(monkeypatch, tmp_path, empty_cache):
    assert "for the CPU" in kernels.describe(torch.zeros(1, device="meta"))
    monkeypatch.setenv("KHORDER_KERNELS", "0")
    assert kernels.describe(torch.zeros(1)) == "plain PyTorch (KHORDER_KERNELS=0)"
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    monkeypatch.delenv("KHORDER_KERNELS")
    monkeypatch.setenv("CC", "cc")
    (tmp_path / "all.c").write_text("#error a broken kernel\n")
    monkeypatch.setattr(kernels, "FOLDER", tmp_path)
    assert not kernels.available(torch.zeros(1))
    assert "did not build" in kernels.describe(torch.zeros(1))
    assert "a broken kernel" in kernels.describe(torch.zeros(1))
    assert not list(empty_cache.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_every_compiler_uses_the_threads_of_pytorch(monkeypatch, empty_cache):
    def runtimes():
        maps = Path("/proc/self/maps").read_text()
        return set(re.findall(r"\S*/lib[gi]?omp\S*", maps))

    compilers = [cc for cc in ("gcc -pthread", "clang") if shutil.which(cc.split()[0])]
    if not compilers:
        pytest.skip("no C compiler")
    before, threads = runtimes(), torch.get_num_threads()
    try:
        for compiler in compilers:
            monkeypatch.setenv("CC", compiler)
            kernels._library.cache_clear()
            assert kernels.describe(torch.zeros(1).double()) == f"C kernels (built with {compiler})"
            for count in (1, 3):
                torch.set_num_threads(count)
                assert kernels.call("thread_limit", torch.float64) == count
                assert_equals_autograd(build(NETWORKS[0]), pooled_points(), NEEDS[-1])
    finally:
        torch.set_num_threads(threads)
    assert runtimes() == before
    assert len(list(empty_cache.iterdir())) == len(compilers)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("needs", NEEDS)
def test_nothing_stays_behind_on_the_cpu(network, needs):
    model, points = build(network).float().to("meta"), pooled_points()
    for batch in (points, Points(points.x)):
        for _, jet in model.tiles(batch, needs):
            assert jet.is_meta
            jet.sum().backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_tiles_do_not_grow_with_the_batch():
    model = build(NETWORKS[0])
    x = pooled_points(400_000).x
    with torch.no_grad():
        largest = max(jet.shape[1] for _, jet in model.tiles(Points(x), NEEDS[-1]))
    assert largest * model.network.footprint(NEEDS[-1], False) < 1.01 * solution.KERNEL_TILE


@pytest.mark.parametrize("network", NETWORKS)
def test_size_is_known_before_building(network):
    net = build(network).network
    assert net.size(net.blueprint) == sum(parameter.numel() for parameter in net.parameters())


def test_a_blueprint_names_only_our_networks():
    with pytest.raises(InputError, match="no network"):
        Solution(Blueprint("os.system", LOWER, UPPER, 1, 1, 1, 1, 1, 1, "tanh"))


@pytest.mark.parametrize("p", [2, 3, 7, 64, 200])
def test_nodes_are_gauss_lobatto_legendre(p):
    np.testing.assert_allclose(gll_nodes(p)[1:-1], roots_jacobi(p - 1, 1, 1)[0], atol=1e-13)


@pytest.mark.parametrize("p", [1, 2, 7, 64, 200])
def test_basis_is_cardinal(p):
    basis = lagrange(torch.tensor(gll_nodes(p)), p)[0]
    torch.testing.assert_close(basis, torch.eye(p + 1, dtype=torch.float64), atol=1e-11, rtol=0)


@pytest.mark.parametrize("points", [(0,), (1,), (50, 41)])
@pytest.mark.parametrize("shape", [(1, 2, 1), (3, 8, 6), (2, 301, 20)])
def test_a_chebyshev_series_and_its_gradient_equal_the_cosines(path, points, shape):
    torch.manual_seed(0)
    s = 2 * torch.rand(points, dtype=torch.float64) - 1
    coefficients = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    cosines = torch.cos(torch.arange(shape[1]) * torch.acos(s)[..., None])
    ours, exact = series(s, coefficients), torch.einsum("...k,ckw->c...w", cosines, coefficients)
    torch.testing.assert_close(ours, exact)
    g = torch.randn_like(exact)
    torch.testing.assert_close(*(torch.autograd.grad(y, coefficients, g) for y in (ours, exact)))


def test_basis_interpolates_a_wave_and_its_derivatives_at_order_200():
    k, s = 120.0, torch.linspace(-1, 1, 1001, dtype=torch.float64)
    jet = lagrange(s, 200, 2) @ torch.sin(k * torch.tensor(gll_nodes(200)))
    exact = torch.stack([torch.sin(k * s), torch.cos(k * s), -torch.sin(k * s)])
    assert (jet / k ** torch.arange(3)[:, None] - exact).abs().max() < 1e-8
