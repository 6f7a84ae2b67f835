"""The tensor train's algebra and solvers, against dense arrays."""

from functools import reduce

import numpy as np
import pytest

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra, linear
from khcli.methods.tensor_train.core.cross import cross
from khcli.methods.tensor_train.core.kronecker import Pencil, solve_sum
from khcli.methods.tensor_train.core.products import Product, sum_of_products


def dense(train):
    return reduce(lambda a, b: np.tensordot(a, b, 1), train)[..., 0]


def drawn(ranks, n=5, seed=0):
    random = np.random.default_rng(seed)
    return [
        random.normal(size=(r, n, s, 2)) @ [1, 1j] for r, s in zip(ranks, ranks[1:], strict=False)
    ]


def test_sums_products_and_norms_of_two_fields():
    a, b = drawn([2, 3, 4, 1]), drawn([2, 2, 2, 1], seed=1)
    one = drawn([1, 2, 3, 1])
    assert dense(algebra.added(a, b)) == pytest.approx(dense(a) + dense(b))
    assert dense(algebra.multiplied(a, one)) == pytest.approx(dense(a) * dense(one))
    assert algebra.norms(a) == pytest.approx(np.linalg.norm(dense(a).reshape(2, -1), axis=1))
    assert dense(algebra.turned(a)) == pytest.approx(dense(a).transpose(0, 3, 2, 1))


def test_rounding_finds_the_true_ranks_and_keeps_its_tolerance():
    a = drawn([1, 3, 4, 2, 1])
    twice = algebra.rounded(algebra.added(a, a), 1e-12)
    assert [core.shape[2] for core in twice] == [3, 4, 2, 1]
    assert dense(twice) == pytest.approx(2 * dense(a))
    hilbert = 1 / (1 + np.indices([9] * 4).sum(0))
    train = algebra.rounded(algebra.from_array(hilbert, 1e-14), 1e-4)
    assert 1e-7 < np.linalg.norm(dense(train) - hilbert) / np.linalg.norm(hilbert) < 1e-4


@pytest.mark.parametrize("kind", [1, 1j])
def test_a_large_matrix_is_factored_like_a_small_one(kind):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(2000, 7)) @ (1 + kind * random.normal(size=(7, 30)))
    for columns, rest in algebra.qr(matrix), algebra.truncated(matrix, 1e-12):
        assert np.allclose(columns @ rest, matrix)
        assert np.allclose(columns.conj().T @ columns, np.eye(len(rest)))
    assert len(rest) == 7


def test_a_cross_finds_a_peak_that_it_is_told_of():
    x, d = np.linspace(0, 1, 41), 6

    def entries(index):
        return 1 / (1 + x[index].sum(-1)) + 1 / (1 + 9 * np.square(index - 13).sum(-1)) ** 4

    def fibres(beginnings, endings):
        a, i, b = np.indices([len(beginnings), len(x), len(endings)])
        return entries(np.concatenate([beginnings[a], i[..., None], endings[b]], -1))

    peak = np.full((1, d), 13)
    train, error = cross(fibres, entries, [np.full(41, 1 / 41)] * d, peak, 1e-6, Meter())
    index = np.vstack([peak, peak + 1, np.random.default_rng(5).integers(41, size=(200, d))])
    assert error < 1e-6
    assert algebra.rows_at(train, index)[:, 0] == pytest.approx(entries(index), abs=1e-5)


def test_a_sum_of_one_axis_operators_is_inverted_exactly():
    random = np.random.default_rng(0)
    skew, square = random.normal(size=(2, 6, 6))
    jordan = 2 * np.eye(6) + np.eye(6, k=1)  # it has no basis of eigenvectors
    pairs = [(jordan, np.eye(6)), (square @ square.T, np.diag(np.arange(1.0, 7)))]
    pairs.append((square, 9 * np.eye(6) + skew))
    matrix = sum(
        reduce(np.kron, [pair[j != k] for j, pair in enumerate(pairs)]) for k in range(len(pairs))
    )
    y = random.normal(size=(6, 6, 6))
    x = solve_sum([Pencil(*pair, Meter()).triangular for pair in pairs], y, True, Meter())
    assert x.ravel() == pytest.approx(np.linalg.solve(matrix, y.ravel()))


@pytest.mark.parametrize("n", [4, 30])  # a large core is applied entry by entry
def test_a_linear_system_agrees_with_its_dense_solution(n):
    d, meter = (5 if n == 4 else 2), Meter()
    factors = {
        "identity": np.eye(n),
        "stiffness": 2 * np.eye(n) - np.eye(n, k=1) - 0.5 * np.eye(n, k=-1),
        "potential": np.diag(np.linspace(0, 1, n)),
    }
    products = [
        Product(1.0, ["stiffness" if j == k else "identity" for j in range(d)], k) for k in range(d)
    ]
    products.append(Product(3j, ["potential"] * d, 0))
    operator = sum_of_products(products, lambda name: factors[name][None, :, :, None], meter)
    assert max(map(len, operator)) <= 3
    load = drawn([1, *[2] * (d - 1), 1], n)
    near = [Pencil(factors["stiffness"], None, meter)] * d
    system = linear.System({(0, 0): operator}, [(0, load)], [near])
    found, _ = linear.solve(system, drawn([1] * (d + 1), n), 1e-10, meter)
    matrix = sum(each.weight * reduce(np.kron, map(factors.get, each.factors)) for each in products)
    assert dense(found).ravel() == pytest.approx(np.linalg.solve(matrix, dense(load).ravel()))
