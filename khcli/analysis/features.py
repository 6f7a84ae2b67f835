"""What is narrow in a problem's formulas and tables, and where they jump or have a kink.

Points that are spread over the domain miss a short pulse or a thin ring, and then the solution and
its error estimate both lack it. So these are found from the formulas themselves (see crests.py).
Along an infinite range, a finite window on it is searched: the domain's own, or one that is given.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, product

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from khcli.analysis import crests
from khcli.analysis.crests import FEW_AXES, FINEST, NARROW, REACH, Crest, Kind, Stretch
from khcli.analysis.intervals import enclose
from khcli.analysis.spikes import find_spikes
from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.places import Place
from khcli.problems.domains.sampling import Source, seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import (
    ZERO,
    Numeric,
    add,
    call,
    head,
    subexpressions,
    symbols,
)
from khcli.problems.symbolic.calculus import Space, derivative
from khcli.problems.tables import table_of
from khcli.problems.terms import Term

FAINTEST = 1e-9  # of a function's range: a feature that changes it less is not there
MOST_CROSSINGS = 256  # of the features in the factors of one product
SCREENING = 512  # points, on which switches in many variables are first compared


@dataclass(frozen=True, eq=False)
class Feature:
    """A peak, a steep front, a thin piece between jumps or kinks, or a spike in a table.

    term:         in which it is, and `place` the part of that term's region
    axes:         on which it depends; along the others it extends all over
    lower, upper: [d], a box that holds it, tails included
    points:       [P, d], on it: one for a spot, and many along a ring, a line or a path
    width:        [d], across it along each axis, between the places where a peak has fallen by e
    share:        about the part of the term's region that it fills
    sharp:        whether it lies between jumps or kinks
    crest, top:   the function that it comes from, if one does; and the greatest g of a peak
    """

    term: Term
    place: Place
    axes: tuple[int, ...]
    lower: Tensor
    upper: Tensor
    points: Tensor
    width: Tensor
    share: float
    sharp: bool = False
    crest: Crest | None = None
    top: float = 0.0

    @property
    def narrow_axes(self) -> list[int]:
        ranges = self.place.domain.upper - self.place.domain.lower
        return [axis for axis in self.axes if self.width[axis] < NARROW * ranges[axis]]

    def sample(self, n: int, source: Source) -> Points:
        """At most n points of the term's region that lie on the feature, with their normals."""
        x, axes = self.term.sample(n, source).x.clone(), list(self.axes)
        near = self.points[torch.arange(len(x)) % len(self.points)]
        # In many variables, nearly all of a box round a peak is far down its side.
        spread = self.width / max(1.0, len(self.narrow_axes) / 3) ** 0.5
        near = near + (source(*near.shape) - 0.5) * spread
        x[:, axes] = near.clamp(self.lower, self.upper)[:, axes]
        return self.place.onto(x)

    def spans(self, lower: Tensor, upper: Tensor) -> Tensor:
        """[B, d]: how many of its widths fit across each box [B, d]; 0 if the box is clear of it.

        Where a tail changes more slowly than the feature itself, its own length counts.
        """
        spans = (upper - lower) / self.width
        common = torch.stack([lower.maximum(self.lower), upper.minimum(self.upper)], 1).numpy()
        flat = (self.lower == self.upper).numpy()
        gaps = common[:, 1] - common[:, 0]
        meets = np.asarray(np.where(flat, gaps >= 0, gaps > 0).all(1))
        if self.sharp and len(self.points) == 1:  # a box that ends at its side is clear of it
            meets &= ((lower <= self.points) & (self.points <= upper))[:, self.axes].all(1).numpy()
        elif self.crest and meets.any():
            space, boxes = self.term.space, common[meets]
            if not self.sharp:
                slopes = torch.from_numpy(self.crest.slopes(space, boxes))
                spans[meets] = spans[meets].minimum((upper - lower)[meets] * slopes / 2)
            near = self.crest.within(REACH, *self.crest.bounds(space, boxes), self.top)
            meets[meets] = near & self.place.meets(boxes)
        return spans * torch.from_numpy(meets)[:, None]

    def describe(self, at: Tensor | None = None) -> str:
        """Such as `equation near t = 13, about 0.001 wide`. `at` [d] is a point on it."""
        names, axes = self.term.space.names, self.narrow_axes
        at = self.points[0] if at is None else at
        where = ", ".join(f"{names[axis]} = {float(at[axis]):.6g}" for axis in axes[:FEW_AXES])
        more = ", ..." * (len(axes) > FEW_AXES)
        return f"{self.term.key} near {where}{more}, about {self.width[axes].min():.2g} wide"


@dataclass(frozen=True)
class Features:
    """narrow: all that is thinner than a tenth of some variable's range
    breaks: for each axis, the values at which a formula jumps or has a kink, in ascending order
    """

    narrow: list[Feature]
    breaks: list[list[float]]


def find_features(problem: Problem, window: Domain | None = None) -> Features:
    """A term that was searched before is not searched again, so any part of a run may ask."""
    domain, narrow = window or problem.domain, []
    breaks = [set[float]() for _ in problem.variables]
    for term in problem.terms:
        for place in _places(problem, domain, term):
            search = _search(term, place)
            narrow += search.features
            for axis, at in search.breaks:
                breaks[axis].add(at)
    ends = domain.lower.tolist(), domain.upper.tolist()
    return Features(narrow, list(map(_distinct, breaks, *ends)))


def switches(problem: Problem) -> list[Expr]:
    """Functions of the variables whose signs tell the branches of all formulas apart."""
    return _switches([term.formula for term in problem.terms], problem.space)


def may_switch(problem: Problem, boxes: np.ndarray, axis: int, levels: np.ndarray) -> np.ndarray:
    """bool [B]: whether a formula may change its branch where a plane cuts each box [B, 2, d].

    A side of a small box is a break, but only along the box: elsewhere its factor is times zero.
    """
    domain, space, found = problem.domain, problem.space, np.zeros(len(boxes), bool)
    nudge = FINEST * float(domain.upper[axis] - domain.lower[axis]) + float(domain.rounding[axis])
    lower, upper = boxes[:, 0].copy(), boxes[:, 1].copy()
    lower[:, axis], upper[:, axis] = levels - nudge, levels + nudge
    for term in problem.terms:
        parts = subexpressions(term.formula)
        gs = {part: g for part in parts if (g := _switch(part, space)) is not None}
        low, high = enclose([*parts, *gs.values()], space.coordinates, lower, upper)
        undecided = dict(zip(gs, ((low < 0) & (high >= 0))[len(parts) :], strict=True))
        live = dict.fromkeys(parts, np.zeros(len(boxes), bool))
        for place in _places(problem, domain, term):
            live[term.formula] = live[term.formula] | place.meets(np.stack([lower, upper], 1))
        for part, varies in reversed(list(zip(parts, low < high, strict=False))):
            for argument in part.args:
                live[argument] = live[argument] | live[part] & varies
            if part in gs and space.coordinates[axis] in symbols(part):
                found |= live[part] & undecided[part]
    return found


def _distinct(values: set[float], first: float, last: float) -> list[float]:
    """Those between the ends, and only one of any that differ by rounding."""
    kept, least = [first], 4 * FINEST * (last - first)
    for at in sorted(values):
        if kept[-1] + least < at < last - least:
            kept.append(at)
    return kept[1:]


def _places(problem: Problem, domain: Domain, term: Term) -> list[Place]:
    if term.kind == "equation":
        return [Place(domain)]
    if term.paired:  # its coefficients are the equations'
        return []
    parts = [
        problem.boundary.parts[name] for name, own in problem.conditions.items() if term in own
    ]
    faces = tuple((part.axis, part.side) for part in parts if part.axis is not None)
    curved = [Place(domain, surface=part.name) for part in parts if part.axis is None]
    return [Place(domain, faces)] * bool(faces) + curved


def _switches(formulas: Sequence[Expr], space: Space) -> list[Expr]:
    found = (_switch(part, space) for part in subexpressions(*formulas))
    return [g for g in dict.fromkeys(found) if g is not None]


def _switch(part: Expr, space: Space) -> Expr | None:
    """Its g, unless that depends on a field, or is made of steps that are switches themselves."""
    for crest in [] if part.is_Pow else crests.crests_of(part):
        used = symbols(crest.g)
        if crest.kind is Kind.SWITCH and used <= set(space.coordinates):
            return crest.g if any(derivative(crest.g, x) != ZERO for x in used) else None
    return None


class _Search:
    """One term in one place. It leaves `features`, and `breaks` as pairs (axis, value)."""

    def __init__(self, term: Term, place: Place) -> None:
        self.term, self.place, self.space = term, place, term.space
        self.whole = place.boxes([])[0]
        self.ranges = self.whole[1] - self.whole[0]
        self.variables = frozenset(self.space.coordinates)
        self.breaks: list[tuple[int, float]] = []
        self._by_part: dict[tuple[Expr, Expr | None], list[Feature]] = {}
        self._by_crest: dict[Crest, list[Feature]] = {}
        self._switches = _switches([term.formula], self.space)
        self._gs = crests.evaluator(self._switches, self.space)
        self._suspects = self._screened()
        self.features = _without_repeats(self._in(term.formula, None))

    def _in(self, part: Expr, outer: Expr | None) -> list[Feature]:
        """The features of a subexpression. `outer` is the outermost function of the variables
        alone that it stands in: sums and products keep a feature, but a function may flatten it."""
        if not part.args or self.variables.isdisjoint(symbols(part)):
            return []
        if (part, outer) not in self._by_part:
            known = symbols(part) <= self.variables and not (part.is_Add or part.is_Mul)
            inner = part if outer is None and known else outer
            own = [self._in(argument, inner) for argument in _operands(part)]
            found = [feature for each in own for feature in each]
            if part.is_Mul or head(part) == "where":
                found += _crossings(own)
            if isinstance(part, Numeric):
                found += self._of_table(part)
            for crest in crests.crests_of(part):
                if symbols(crest.g) and symbols(crest.g) <= self.variables:
                    found += [f for f in self._of_crest(crest) if self._shows(f, inner)]
            self._by_part[part, outer] = list(dict.fromkeys(found))
        return self._by_part[part, outer]

    def _shows(self, feature: Feature, outer: Expr | None) -> bool:
        """Whether the outer function changes there. 1/(1 + exp(g)) does not where g peaks."""
        if outer is None or feature.sharp:
            return True
        x, width = feature.points.numpy(), feature.width.numpy().copy()
        width[list({*feature.axes} - {*feature.narrow_axes})] = 0  # as across a face
        lower = np.vstack([self.whole[0], x - width]).clip(*self.whole)
        upper = np.vstack([self.whole[1], x + width]).clip(*self.whole)
        low, high = enclose([outer], self.space.coordinates, lower, upper)
        with np.errstate(invalid="ignore"):
            everywhere, *here = (high - low)[0]
        return not np.isfinite(everywhere) or not max(here) <= FAINTEST * everywhere

    def _screened(self) -> set[Expr]:
        """The switches that need a search. In many variables there may be hundreds, as in a max.

        One side of a switch is thin only if the switch parts random points as another one does,
        or hardly parts them at all.
        """
        many = [len(symbols(g)) > 1 for g in self._switches]
        if len(self.ranges) <= FEW_AXES or not any(many):
            return set(self._switches)
        x = self.term.sample(SCREENING, seeded()).x.numpy()
        signs = np.column_stack([self._sides(x) * 2 - 1, np.ones(len(x))])
        alike = (np.abs(signs.T @ signs) > (1 - 2 * NARROW) * len(x)).sum(1) > 1
        return {g for g, a, b in zip(self._switches, alike, many, strict=False) if a or not b}

    def _sides(self, x: np.ndarray) -> np.ndarray:
        """[N, switches]: 1 where g is negative, and else 0."""
        return (self._gs(x) < 0).astype(float)

    def _of_crest(self, crest: Crest) -> list[Feature]:
        if crest not in self._by_crest:
            sharp, axes, found = crest.kind is Kind.SWITCH, crest.axes(self.space), list[Feature]()
            if self.place.surface and not set(axes).isdisjoint(self.space.spatial):
                axes = sorted({*axes, *self.space.spatial})
            skipped = sharp and crest.g not in self._suspects
            if not (skipped or crests.is_gentle(crest, self.space, self.place)):
                stretches = crests.trace(crest, self.space, self.place, axes)
                values = self._sides if sharp else crests.evaluator([crest.g], self.space)
                for each in stretches:
                    if stretch := self._beside(each) if sharp else each:
                        found += self._measured(crest, stretch, axes, values)
            self._by_crest[crest] = found
        return self._by_crest[crest]

    def _beside(self, stretch: Stretch) -> Stretch | None:
        """With its points midway between the switch and the next, if that is near at most of them.

        Where a switch lies across one axis alone, it is noted as a break.
        """
        x, slopes, rows = stretch.points, stretch.slopes, np.arange(len(stretch.points))
        across = np.abs(slopes * self.ranges).argmax(1)
        nudge = np.zeros_like(x)
        nudge[rows, across] = (FINEST * self.ranges + self.place.domain.rounding.numpy())[across]
        on = (self._sides(x - nudge) != self._sides(x + nudge)).any(1) & slopes.any(1)
        plane = on & (np.count_nonzero(slopes, 1) == 1)
        self.breaks += zip(across[plane].tolist(), x[rows, across][plane].tolist(), strict=True)
        starts = np.concatenate([x - nudge, x + nudge])
        ends = np.where(nudge[:, None] > 0, stretch.bounds, x[:, None]).swapaxes(0, 1)
        way = ends.reshape(starts.shape) - starts
        way *= crests.distances(self._sides, starts, starts + way)[:, None]
        gaps = np.abs(way / self.ranges).max(1)
        gaps = np.where(gaps > 4 * FINEST, gaps, 1).reshape(2, -1)  # not a switch on the boundary
        thin = on & (gaps.min(0) < NARROW)
        if 2 * thin.sum() <= on.sum():
            return None
        middle = (starts + way / 2).reshape(2, *x.shape)[gaps.argmin(0), rows]
        return replace(stretch, points=middle[thin], bounds=stretch.bounds[thin])

    def _measured(
        self,
        crest: Crest,
        stretch: Stretch,
        axes: list[int],
        values: Callable[[np.ndarray], np.ndarray],
    ) -> Iterator[Feature]:
        """The stretch as a feature, if it is narrow."""
        x, along = stretch.points, np.eye(len(self.ranges), dtype=bool)[axes]
        ends = np.where(along[:, None, None], stretch.bounds, x[:, None])  # [axes, P, 2, d]
        starts = np.broadcast_to(x[:, None], ends.shape).reshape(-1, x.shape[1])
        shares = crests.distances(values, starts, ends.reshape(starts.shape))
        chords = (shares.reshape(ends.shape[:3]) * np.abs(ends - x[:, None]).sum(3)).sum(2)
        chords = np.where(chords > 0, chords, self.ranges[axes, None])  # across a face
        width = self.ranges.copy()
        width[axes] = np.quantile(chords, 0.25, axis=1)  # a ring is thin along x only at its sides
        if not 8 * FINEST < (width / self.ranges).min() < NARROW:
            return
        beyond = (x[0] == self.whole) & self.place.domain.ends.isinf().numpy()
        if crest.kind is Kind.PEAK and beyond.any():  # only the foot of a peak outside the window
            return
        lower, upper = stretch.box
        if sharp := crest.kind is Kind.SWITCH:
            margin = np.where((width < NARROW * self.ranges) & (lower < upper), width / 2, 0)
            lower, upper = (
                np.minimum(lower, x.min(0) - margin),
                np.maximum(upper, x.max(0) + margin),
            )
        if len(axes) > FEW_AXES:  # the boxes are too few to close in on it
            tail = np.where(np.ptp(x, axis=0) <= width, width * (1 if sharp else REACH / 2), np.inf)
            lower, upper = np.maximum(lower, x.min(0) - tail), np.minimum(upper, x.max(0) + tail)
        share = self._share(stretch, width, axes, sharp)
        feature = self._feature(axes, np.stack([lower, upper]), x, width, share)
        yield replace(feature, sharp=sharp, crest=crest, top=stretch.top)

    def _share(self, stretch: Stretch, width: np.ndarray, axes: list[int], sharp: bool) -> float:
        """The lesser of two bounds: a thin sheet through its boxes, and the hull of its points."""
        thickness = (width / stretch.size)[axes].min()
        sheet = stretch.share * (thickness if sharp else min(thickness, 1))
        spread = np.ptp(stretch.points, axis=0)
        if len(axes) > FEW_AXES:  # its few points do not show how far it goes
            sheet, spread = (width / self.ranges).min(), np.where(spread > width, np.inf, spread)
        sides = np.minimum((spread + width) / self.ranges, 1)
        if self.place.surface:
            return float(sides.prod() / sides[self.space.spatial].min())
        return float(min(sheet, sides.prod()))

    def _of_table(self, function: Numeric) -> Iterator[Feature]:
        if not (table := table_of(function)):
            return
        axes = table.axes
        for spike in find_spikes(table, self.ranges[axes]):
            box, point, width = self.whole.copy(), self.whole.mean(0), self.ranges.copy()
            box[:, axes], point[axes], width[axes], _ = spike
            own = self.place.boxes(axes)
            if ((own[:, 0] <= box[1]) & (own[:, 1] >= box[0])).all(1).any():
                self.breaks += [(axes[0], at) for at in spike.knots]
                yield self._feature(axes, box, point[None], width, (width / self.ranges).prod())

    def _feature(
        self, axes: list[int], box: np.ndarray, x: np.ndarray, width: np.ndarray, share: float
    ) -> Feature:
        (room, *others) = self.place.boxes(list(range(len(width))))
        room = self.whole if others else room  # on a single face, it lies in that face
        (lower, upper), x = torch.from_numpy(box.clip(*room)), x.clip(*room)
        if (np.ptp(x, axis=0) < width).all():
            x = x[:1]
        points, widths = torch.from_numpy(x), torch.from_numpy(width)
        return Feature(self.term, self.place, tuple(axes), lower, upper, points, widths, share)


_search = lru_cache(256)(_Search)


def _operands(part: Expr) -> Sequence[Expr]:
    """Its arguments, with exp(a)·exp(b) as exp(a + b): one spot, and not two stripes."""
    powers = [factor for factor in part.args if head(factor) == "exp"] if part.is_Mul else []
    if len(powers) < 2:
        return part.args
    merged = call("exp", add(*(factor.args[0] for factor in powers)))
    return [merged, *(factor for factor in part.args if head(factor) != "exp")]


def _crossings(factors: list[list[Feature]]) -> list[Feature]:
    """Where features of several factors, each along other axes, meet: a spot that flashes."""
    found: list[Feature] = []
    for own in factors:
        pairs = (pair for pair in product(found, own) if not {*pair[0].axes} & {*pair[1].axes})
        found = [_crossing(*pair) for pair in islice(pairs, MOST_CROSSINGS)] or found + own
        found = _without_repeats(found)
    return found


def _crossing(a: Feature, b: Feature) -> Feature:
    rows = torch.arange(max(len(a.points), len(b.points)))
    points = a.points[rows % len(a.points)]
    points[:, b.axes] = b.points[rows % len(b.points)][:, b.axes]
    lower, upper, width = (
        a.lower.maximum(b.lower),
        a.upper.minimum(b.upper),
        a.width.minimum(b.width),
    )
    axes = tuple(sorted(a.axes + b.axes))
    sharp = a.sharp and b.sharp
    return Feature(a.term, a.place, axes, lower, upper, points, width, a.share * b.share, sharp)


def _without_repeats(features: list[Feature]) -> list[Feature]:
    """Both sides of a thin box lead to the same spot."""
    kept: dict[object, Feature] = {}
    for feature in features:
        key: object = feature
        if len(feature.points) == 1 and feature.sharp:
            scale = feature.width.log2().round()
            cell = (feature.points[0] / 2**scale * 4).round()
            key = feature.axes, *scale.tolist(), *cell.tolist()
        kept.setdefault(key, feature)
    return list(kept.values())
