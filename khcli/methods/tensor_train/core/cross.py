"""A tensor train from a few entries of an array that is too large to form (Oseledets and
Tyrtyshnikov 2010).

A matrix of rank r is fixed by r of its rows and r of its columns. So each bond keeps a few
beginnings and endings of indices, and a core is read off the entries that join them. Such a search
is blind to what none of these entries shows. Therefore each sweep is checked on fresh entries, and
the worst of them join the search, as do those at which the caller knows of a peak.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import scipy.linalg

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import FACTORING, Array, Train

Fibres = Callable[[Array, Array], Array]
"""Beginnings [a, k] and endings [b, d − k − 1] of indices -> the entries [a, n_k, b]."""
Entries = Callable[[Array], Array]
"""Indices [N, d] -> the entries [N]."""

MOST_RANK = 120  # a sweep then reads a million entries for each core
MOST_SWEEPS = 16
CHECKED = 600  # fresh entries of each kind, after each sweep
NEW_ENDINGS, NEW_SHARE = 6, 0.5  # that a step tries: so many, and this share of those it has


def cross(
    fibres: Fibres,
    entries: Entries,
    weights: Sequence[Array],
    peaks: Array,
    tolerance: float,
    meter: Meter,
) -> tuple[Train, float]:
    """The train, and its relative error on fresh entries, which may be above the tolerance.

    The error is a mean square with the `weights` of each index, which sum to 1: nodes crowd on a
    peak, and must not give it more than its say. `peaks` [P, d] are indices not to miss.
    """
    random, d, sizes = np.random.default_rng(0), len(weights), list(map(len, weights))
    roots = [np.sqrt(each * len(each)) for each in weights]  # about 1, or products would underflow
    fibres = _weighted(fibres, roots)
    hints = np.vstack([peaks, drawn(weights, NEW_ENDINGS, random)])
    pivots = [hints[:0, k + 1 :] for k in range(d)]
    best: tuple[Train, float] = [], np.inf
    for sweep in range(MOST_SWEEPS):
        share = max(tolerance / (d * 2**sweep), algebra.ROUNDING)
        if sweep % 2:
            train, pivots = _sweep(_backwards(fibres), pivots, hints[:, ::-1], share, meter)
            train = algebra.backwards(train)
        else:
            train, pivots = _sweep(fibres, pivots, hints, share, meter)

        # Anywhere, and near where the array is large: in many variables these are far apart.
        large = np.vstack([peaks, _largest(train)])
        index = np.vstack([drawn(weights, CHECKED, random), _near(large, sizes, random), large])
        values, norm = entries(index), _root_mean_square(train)
        train = [core / root[:, None] for core, root in zip(train, roots, strict=True)]
        misses = np.abs(algebra.rows_at(train, index)[:, 0] - values)
        shares = _products(roots, index[CHECKED:])
        misses[:CHECKED] /= max(np.linalg.norm(values[:CHECKED]), norm * CHECKED**0.5) or 1
        misses[CHECKED:] *= shares / (np.linalg.norm(shares * values[CHECKED:]) or 1)
        meter.spend(len(index) * d * algebra.rank(train) ** 2, calls=4 * sum(sizes))
        error = float(np.linalg.norm(misses))
        best = min(best, (train, error), key=lambda pair: pair[1])
        if (sweep and error <= tolerance) or algebra.rank(train) >= MOST_RANK:
            break
        count = NEW_ENDINGS + int(NEW_SHARE * algebra.rank(train))
        hints = np.vstack([index[np.argsort(-misses)[:count]], index[:NEW_ENDINGS]])
    return best


def drawn(weights: Sequence[Array], count: int, random: np.random.Generator) -> Array:
    """[count, d]: indices, each as likely as its weight."""
    return np.column_stack([random.choice(len(each), count, p=each) for each in weights])


def _products(roots: Sequence[Array], index: Array) -> Array:
    """[N]: at the indices [N, k]."""
    return reduce(np.multiply, map(np.take, roots, index.T), np.ones(len(index)))


def _weighted(fibres: Fibres, roots: Sequence[Array]) -> Fibres:
    def weighted(beginnings: Array, endings: Array) -> Array:
        k = beginnings.shape[1]
        before = np.outer(_products(roots, beginnings), roots[k])[..., None]
        return fibres(beginnings, endings) * (before * _products(roots[k + 1 :], endings))

    return weighted


def _sweep(
    fibres: Fibres, endings: list[Array], hints: Array, tolerance: float, meter: Meter
) -> tuple[Train, list[Array]]:
    """From left to right. Gives the beginnings too, as the endings of a sweep back."""
    cores, beginnings = [], [hints[:1, :0]]
    for k, known in enumerate(endings[:-1]):
        values = fibres(beginnings[k], np.unique(np.vstack([known, hints[:, k + 1 :]]), axis=0))
        a, n, b = values.shape
        columns = algebra.truncated(values.reshape(a * n, b), tolerance)[0][:, :MOST_RANK]
        # Rows that are as independent as can be, and the interpolation from them to all others.
        rows = scipy.linalg.qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]
        cores.append(np.linalg.solve(columns[rows].T, columns.T).T.reshape(a, n, -1))
        beginnings.append(np.column_stack([beginnings[k][rows // n], rows % n]))
        meter.spend(2 * FACTORING * values.size * b, calls=60)
    cores.append(fibres(beginnings[-1], hints[:1, :0]))
    return cores, [each[:, ::-1] for each in beginnings[::-1]]


def _backwards(fibres: Fibres) -> Fibres:
    return lambda beginnings, endings: fibres(endings[:, ::-1], beginnings[:, ::-1]).swapaxes(0, 2)


def _root_mean_square(train: Train) -> float:
    return float(algebra.norms([core / math.sqrt(core.shape[1]) for core in train])[0])


def _largest(train: Train) -> Array:
    """[1, d]: the index of a large entry, chosen one place at a time."""
    row, index = np.ones(1), []
    for core in algebra.orthogonalised(train)[0]:
        rows = np.tensordot(row, core, 1)
        index.append(int(np.linalg.norm(rows, axis=1).argmax()))
        row = rows[index[-1]] / (np.linalg.norm(rows[index[-1]]) or 1)
    return np.array([index])


def _near(centres: Array, sizes: Sequence[int], random: np.random.Generator) -> Array:
    """[CHECKED, d]: indices at all distances from the centres, from one step to a third of all."""
    reach = np.array(sizes) / 3 * 0.05 ** random.random((CHECKED, 1))
    moved = random.choice(centres, CHECKED) + reach * random.normal(size=reach.shape)
    return moved.round().astype(int).clip(0, np.array(sizes) - 1)
