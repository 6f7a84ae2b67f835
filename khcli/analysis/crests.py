"""Where one function in a formula does all of its changing, and how wide that place is.

A formula is narrow only through a few functions, each of a tame argument g. exp(g) is a peak where
g is greatest, and so is a power b^p, with g = p log|b|. tanh(g) and its like are a front at g = 0,
and a comparison, abs, min or mod is a switch there. That set is the function's crest.

Boxes are cut, and dropped once interval arithmetic shows that the crest is not in them. From
those that are left, points climb onto it. Its width is then measured from these points.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import scipy
import torch
from sympy import Expr

from khcli.analysis.intervals import enclose
from khcli.jets import Points
from khcli.problems.domains.places import Place
from khcli.problems.symbolic.algebra import call, divide, head, multiply, number, subtract, symbols
from khcli.problems.symbolic.calculus import Space, derivative
from khcli.problems.symbolic.program import Field

NARROW = 0.1  # of a variable's range. The first grid of any method has a point on what is wider
FINEST = 2.0**-43  # of a range: what is thinner is a singular point, or rounding
REACH = 36.0  # of g from the crest, where e^−g is rounding and the function has settled
FEW_AXES = 4  # up to so many, boxes can follow a crest; in more they only give it starts
MOST_BOXES = {True: 4096, False: 64}  # by whether the axes are few
MOST_STARTS = {True: 48, False: 8}  # on one connected piece of a crest
CLIMBS = 120  # steps, which are enough to halve a distance down to FINEST


class Kind(Enum):
    PEAK = "peak"
    FRONT = "front"
    SWITCH = "switch"


@dataclass(frozen=True)
class Crest:
    kind: Kind
    g: Expr

    def axes(self, space: Space) -> list[int]:
        used = symbols(self.g)
        return [axis for axis, symbol in enumerate(space.coordinates) if symbol in used]

    def bounds(self, space: Space, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[B] twice: those of g, on boxes [B, 2, d]."""
        low, high = enclose([self.g], space.coordinates, boxes[:, 0], boxes[:, 1])
        return low[0], high[0]

    def slopes(self, space: Space, boxes: np.ndarray) -> np.ndarray:
        """[B, d]: bounds on |∂g/∂x_i|."""
        gradient = [derivative(self.g, symbol) for symbol in space.coordinates]
        low, high = enclose(gradient, space.coordinates, boxes[:, 0], boxes[:, 1])
        return np.maximum(-low, high).T

    def within(self, reach: float, low: np.ndarray, high: np.ndarray, top: float) -> np.ndarray:
        """Whether g, between these bounds, may come so near its crest. A peak's is at `top`."""
        if self.kind is Kind.SWITCH:
            return (low < 0) & (high >= 0)
        return high >= top - reach if self.kind is Kind.PEAK else (low <= reach) & (high >= -reach)


def crests_of(part: Expr) -> list[Crest]:
    """Those of an expression's outermost function."""
    name, arguments = head(part), part.args
    if name == "exp":  # 1/(1 + exp(g)) is a front
        return [Crest(Kind.PEAK, *arguments), Crest(Kind.FRONT, *arguments)]
    if name == "Pow" and not part.exp.is_Number:
        return crests_of(call("exp", multiply(part.exp, call("log", call("abs", part.base)))))
    if name == "Pow" and not 0 < float(part.exp) < 1 / NARROW:
        return [Crest(Kind.PEAK, multiply(part.exp, call("log", call("abs", part.base))))]
    if name in ("tanh", "erf", "erfc", "atan"):
        return [Crest(Kind.FRONT, *arguments)]
    if name in ("less", "min", "max"):
        return [Crest(Kind.SWITCH, subtract(*arguments))]
    if name == "less_equal":
        return [Crest(Kind.SWITCH, subtract(*arguments[::-1]))]
    if name in ("abs", "sign"):
        return [Crest(Kind.SWITCH, *arguments)]
    if name in ("floor", "mod"):  # sin(πq) changes its sign at each whole q
        whole = divide(*arguments) if name == "mod" else arguments[0]
        return [Crest(Kind.SWITCH, call("sin", multiply(number(math.pi), whole)))]
    return []


def is_gentle(crest: Crest, space: Space, place: Place) -> bool:
    """Whether the bounds on the whole place already show that nothing is narrow."""
    boxes, ranges = place.boxes([]), (place.domain.upper - place.domain.lower).numpy()
    low, high = crest.bounds(space, boxes)
    if crest.kind is Kind.SWITCH:
        return not crest.within(0, low, high, 0).any()
    if crest.kind is Kind.FRONT and not (low < -1 and high > 1):
        return True
    with np.errstate(invalid="ignore"):
        if high - low < -math.log(NARROW):  # not even 1/x falls so little beside a narrow peak
            return True
    return bool((crest.slopes(space, boxes) * ranges * NARROW <= 1).all())


@dataclass(frozen=True)
class Stretch:
    """A connected piece of a crest.

    box:    [2, d], which holds all that is within REACH of it
    points: [P, d], on it, the nearest first; `slopes` [P, d] is g's gradient along the place
    bounds: [P, 2, d], within which each point stays in the place's box or on its face
    size:   [d], of the boxes that cover it; `share` is their part of the place
    top:    the greatest g on it
    """

    box: np.ndarray
    points: np.ndarray
    slopes: np.ndarray
    bounds: np.ndarray
    size: np.ndarray
    share: float
    top: float


def trace(crest: Crest, space: Space, place: Place, axes: list[int]) -> list[Stretch]:
    """The pieces of the crest in the place. Boxes are cut along `axes`."""
    whole, few = place.boxes([])[0], len(axes) <= FEW_AXES
    boxes, size, low, high = _cover(crest, space, place, axes)
    if not len(boxes):
        return []
    groups, starts, shares = _connected(boxes, size, axes), [], []
    most = max(1, min(MOST_STARTS[few], MOST_BOXES[few] // len(groups)))
    for rows in groups:
        core = rows[crest.within(1, low[rows], high[rows], high[rows].max())]
        # Evenly spaced rows would pick the same corner of each block of boxes.
        starts.append(np.random.RandomState(0).permutation(core)[:most])
        extents = np.diff(boxes[core], axis=1)[:, 0] / (whole[1] - whole[0])
        shares.append(np.where(extents > 0, extents, 1 / max(len(place.faces), 1)).prod(1).sum())
    own = boxes[np.concatenate(starts)]
    if not len(own):
        return []
    x, g, slopes = _climb(crest, space, own)
    bounds, found = np.where(own[:, :1] == own[:, 1:], own, whole), []
    rounding = FINEST / 16 * (whole[1] - whole[0]) + place.domain.rounding.numpy()
    ends = np.cumsum([len(each) for each in starts])
    for rows, share, mine in zip(groups, shares, np.split(np.arange(len(x)), ends), strict=False):
        top = float(g[mine].max(initial=-np.inf))
        if crest.kind is Kind.SWITCH:  # where g jumps past zero, another switch is the cause
            mine = mine[np.abs(g[mine]) <= np.abs(slopes[mine]) @ rounding]
        else:
            mine = mine[crest.within(0.5, g[mine], g[mine], top) & np.isfinite(g[mine])]
            mine = mine[np.abs(g[mine] - top * (crest.kind is Kind.PEAK)).argsort(kind="stable")]
        if len(mine):
            box = np.stack([boxes[rows, 0].min(0), boxes[rows, 1].max(0)])
            found.append(Stretch(box, x[mine], slopes[mine], bounds[mine], size, share, top))
    return found


def _cover(crest: Crest, space: Space, place: Place, axes: list[int]) -> tuple[np.ndarray, ...]:
    """Boxes [B, 2, d] of one size [d] that hold all within REACH of the crest, and g's bounds."""
    boxes, few = place.boxes(axes), len(axes) <= FEW_AXES
    ranges = (place.domain.upper - place.domain.lower).numpy()
    size = ranges.copy()
    while True:
        boxes = boxes[place.meets(boxes)]
        low, high = crest.bounds(space, boxes)
        kept = crest.within(REACH, low, high, low.max(initial=-np.inf))
        boxes, low, high = boxes[kept], low[kept], high[kept]
        axis = max(axes, key=lambda axis: size[axis] / ranges[axis])
        with np.errstate(invalid="ignore"):
            tame = crest.kind is not Kind.SWITCH and not place.surface and (high - low < 1).all()
        full = 2 * len(boxes) > MOST_BOXES[few]
        if tame or full or not len(boxes) or size[axis] < FINEST * ranges[axis]:
            return boxes, size, low, high
        parts = 8 if few and 64 * len(boxes) <= MOST_BOXES[few] else 2  # fewer passes, while cheap
        flat = boxes[:, 0, axis] == boxes[:, 1, axis]
        ticks = np.linspace(boxes[~flat, 0, axis], boxes[~flat, 1, axis], parts + 1, axis=1)
        cut = boxes[~flat].repeat(parts, 0)
        cut[:, 0, axis], cut[:, 1, axis] = ticks[:, :-1].ravel(), ticks[:, 1:].ravel()
        boxes = np.concatenate([boxes[flat], cut])
        size[axis] /= parts


def _connected(boxes: np.ndarray, size: np.ndarray, axes: list[int]) -> list[np.ndarray]:
    """The rows of each set of boxes that touch one another."""
    centres = (boxes.mean(1) / size)[:, axes]
    a, b = scipy.spatial.KDTree(centres).query_pairs(1.5, p=np.inf, output_type="ndarray").T
    touching = scipy.sparse.coo_array((np.ones(len(a)), (a, b)), (len(boxes),) * 2)
    _, labels = scipy.sparse.csgraph.connected_components(touching)
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])


def _climb(crest: Crest, space: Space, boxes: np.ndarray) -> tuple[np.ndarray, ...]:
    """In each box, the point [P, d] that is nearest to the crest; g [P], and its gradient [P, d].

    To a zero of g leads Newton's method. To a peak, each coordinate takes steps uphill that halve
    when it overshoots, which works however the widths along the axes differ.
    """
    values = evaluator([crest.g, *(derivative(crest.g, x) for x in space.coordinates)], space)
    x, size = boxes.mean(1), boxes[:, 1] - boxes[:, 0]
    step, before = size / 4, np.zeros_like(x)
    for _ in range(CLIMBS):
        at, found = x, values(x)
        g = np.where(np.isnan(found[:, 0]), -np.inf, found[:, 0])
        slopes = np.nan_to_num(found[:, 1:], posinf=0, neginf=0) * (size > 0)
        with np.errstate(all="ignore"):
            if crest.kind is Kind.PEAK:
                step = np.minimum(step * np.where(slopes * before < 0, 0.5, 1.2), size)
                move, before = np.sign(slopes) * step, np.where(slopes * before < 0, 0, slopes)
            else:
                move = -(g / np.square(slopes * size).sum(1))[:, None] * slopes * size**2
            x = (x + np.nan_to_num(move)).clip(boxes[:, 0], boxes[:, 1])
            gain = np.abs(slopes * (x - at)).sum(1).max()
            rounding = (np.abs(x - at) <= 4 * np.spacing(np.abs(x))).all()
        if rounding or (gain < 1e-4 and crest.kind is not Kind.SWITCH):
            break
    return at, g, slopes


def evaluator(expressions: Sequence[Expr], space: Space) -> Callable[[np.ndarray], np.ndarray]:
    """[N, d] -> [N, K]."""
    field = Field(expressions, space)
    return lambda x: field(Points(torch.tensor(x))).numpy().T


def distances(
    values: Callable[[np.ndarray], np.ndarray], x: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """[N]: the share of the way from x [N, d] to `ends`, at which some value has changed by 1."""
    start = values(x)

    def changed(shares: np.ndarray) -> np.ndarray:
        """[N, n] -> bool [N, n]."""
        points = x[:, None] + shares[..., None] * (ends - x)[:, None]
        found = values(points.reshape(-1, x.shape[1])).reshape(*shares.shape, -1)
        with np.errstate(invalid="ignore"):
            return ~(np.abs(found - start[:, None]) < 1).all(2)

    # Doubling the distance finds the first change, and even steps then close in on it.
    rows, ladder = np.arange(len(x)), 2.0 ** np.arange(math.log2(FINEST) - 1, 1)
    far = ladder[_first(changed(np.tile(ladder, (len(x), 1))))]
    steps = far[:, None] * np.linspace(0.5, 1, 17)[1:]
    return steps[rows, _first(changed(steps))]


def _first(flags: np.ndarray) -> np.ndarray:
    """In each row the first column that is True, or else the last."""
    return np.where(flags.any(1), flags.argmax(1), flags.shape[1] - 1)
