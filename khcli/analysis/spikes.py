"""Spikes in a table: values that their neighbours do not foretell, where elsewhere they do.

Along each axis, each value is compared with the cubic through the four beside it. That is repeated
on every second node, every fourth and so on, which finds a narrow bump of many nodes.
"""

from typing import NamedTuple

import numpy as np
import scipy

from khcli.analysis.crests import NARROW
from khcli.problems.tables import Table

STANDS_OUT = 20.0  # times the median miss, which is that of noise or of the smooth rest
FAINTEST = 1e-3  # of the values' range
RINGING = 12  # nodes. A cubic spline swings beside a spike, by 0.27 times less at each node
MOST_KNOTS = 40  # among more nodes than this, a bump is smooth enough to have no kinks


class Spike(NamedTuple):
    """In the table's own axes: the box [2, k] that it disturbs, its tip, and its widths.

    In one variable, `knots` has the nodes in the box, at which the spline's cubics change.
    """

    box: np.ndarray
    point: np.ndarray
    width: np.ndarray
    knots: list[float]


def find_spikes(table: Table, ranges: np.ndarray) -> list[Spike]:
    """`ranges` [k] are those of the table's variables in the domain."""
    grid, nodes = table.grid, table.nodes
    along = [_misses(grid, axis, x, ranges[axis]) for axis, x in enumerate(nodes)]
    misses, widths = map(np.stack, zip(*along, strict=True))
    miss, found = misses.max(0), []
    labels, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter(miss > 0, 3))
    for label, block in enumerate(scipy.ndimage.find_objects(labels), 1):
        own = np.where(labels[block] == label, miss[block], 0)
        tip = tuple(np.add(np.unravel_index(own.argmax(), own.shape), [s.start for s in block]))
        width = widths[(slice(None), *tip)]
        if (width < NARROW * ranges).any():
            near = [
                x[max(s.start - RINGING, 0) : s.stop + RINGING]
                for x, s in zip(nodes, block, strict=True)
            ]
            box = [(x[0], x[-1]) for x in near]
            point = [x[k] for x, k in zip(nodes, tip, strict=True)]
            knots = near[0].tolist() if len(near) == 1 and len(near[0]) <= MOST_KNOTS else []
            found.append((own.max(), Spike(np.array(box).T, np.array(point), width, knots)))
    kept: list[Spike] = []
    for _, spike in sorted(found, key=lambda each: -each[0]):
        # A spike also spoils the cubics of the nodes that are a stride or two away.
        if not any((np.abs(spike.point - other.point) <= 2 * spike.width).all() for other in kept):
            kept.append(spike)
    return kept


def _misses(grid: np.ndarray, axis: int, x: np.ndarray, extent: float) -> tuple[np.ndarray, ...]:
    """At each node: the largest miss that stands out, or 0; and the width that it points to.

    A bump is missed by more as the stride grows, until the stride passes its width.
    """
    values, stride = np.moveaxis(grid, axis, -1), 1
    worst, width = np.zeros_like(values), np.full_like(values, extent)
    while 5 * stride <= len(x) and (stride == 1 or stride * np.ptp(x) / len(x) < NARROW * extent):
        # Near an end, the four nodes lie more to one side.
        own = np.arange(len(x))[:, None]
        first = np.clip(own // stride - 2, 0, (len(x) - 1 - own % stride) // stride - 4)
        five = own % stride + stride * (first + np.arange(5))
        gaps = (x[five][:, :, None] - x[five][:, None]) / np.ptp(x[five], axis=1)[:, None, None]
        weights = 1 / np.where(gaps == 0, 1, gaps).prod(2)  # of the fourth divided difference
        weights /= np.abs(weights).max(1, keepdims=True)
        miss = np.abs((values[..., five] * weights).sum(-1))
        miss[miss <= STANDS_OUT * np.median(miss) + FAINTEST * np.ptp(values)] = 0
        width = np.where(miss > 1.5 * worst, np.ptp(x[five], axis=1) / 2, width)
        worst, stride = np.where(miss > 1.5 * worst, miss, worst), 2 * stride
    return np.moveaxis(worst, -1, axis), np.moveaxis(width, -1, axis)
