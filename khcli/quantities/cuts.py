"""Where an integrand may jump, bend or peak along a line, so that a quadrature can cut there.

Halving finds a kink, slowly, but never what lies wholly between the first points. So cuts are
put at the solids' surfaces, at the faces of the solution's cells, and at the formula's switches.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball, Polygon, Solid
from khcli.problems.symbolic.algebra import head, may_blow_up, subexpressions, subtract, symbols
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.program import Program
from khcli.quantities.pieces import Piece

PROBES, HALVINGS = 67, 46  # points on a line, and steps to a change between two, down to rounding
PANELS = 4  # that a curved piece starts with along each parameter

STEEP = ("exp", "tanh", "cosh", "erf", "erfc", "atan")

Found = tuple[Tensor, Tensor]  # for each cut: its line, and where it is


class Cuts:
    """`cells` [K, 2, axes] are those of the solution, if it has any. `columns` name those of z.

    `values` gives any formula at z, for a kink that depends on the fields, as in `u > 0`.
    `stands_for` has the axis of each variable of integration at which the fields are taken.
    """

    def __init__(
        self,
        domain: Domain,
        cells: Tensor | None,
        formula: Expr,
        columns: Sequence[Symbol],
        values: Callable[[Expr, Tensor], Tensor],
        stands_for: Mapping[int, int],
    ) -> None:
        self.domain, self.cells, self.columns = domain, cells, columns
        self.solids = [*domain.solids.values(), *domain.regions.values()]
        self.switches = [each for each in switches(formula) if symbols(each) <= set(columns)]
        self.values, self.stands_for = values, stands_for
        self.levels = [each for each in switches(formula, False) if each not in self.switches]
        self._programs: dict[int | None, Program | None] = {}

    def crowds(self, piece: Piece, j: int) -> bool:
        """Whether points are to crowd at the cuts along the j-th parameter: at a peak or a pole,
        or where a chord of a ball grows like a root."""
        has_ball = any(isinstance(solid, Ball) for solid in self.solids)
        has_chords = bool(self.levels) or (has_ball and piece.axes is not None)
        return bool(self.switches) or (has_chords and j < piece.k - 1)

    def along(self, piece: Piece, j: int, z: Tensor, p: Tensor, ends: Tensor) -> Found:
        """On the lines [2, N] of the j-th parameter. The earlier ones are as in p [N, k]."""
        found: list[Found] = []
        axis = None if piece.axes is None else piece.axes[j]
        if piece.axes is None:
            even = torch.arange(1, PANELS, dtype=torch.float64)[:, None] / PANELS
            found.append(_each(ends[0].lerp(ends[1], even).T))
        else:
            found += self._of_geometry(piece.chart(z, p)[0], piece.axes[j], piece.axes[j + 1 :])
        program, levels = self._program(axis), self.levels if j == piece.k - 1 else []

        def signs(lines: Tensor, at: Tensor) -> Tensor:
            """[n, signs]."""
            moved = p[lines].index_copy(1, torch.tensor([j]), at[:, None])
            there, weight = piece.chart(z[lines], moved)
            rows = [(weight > 0)[None]] * (axis is None)
            rows += [program(there.T) > 0] if program else []
            rows += [((self.values(each, there) > 0) & (weight > 0))[None] for each in levels]
            return torch.cat(rows).T

        if (
            program
            or levels
            or (axis is None and len(self.solids) + (not self.domain.unbounded) > 1)
        ):
            found.append(_changes(signs, ends))
        lines, places = zip(_each(z[:, :0]), *found, strict=True)
        return torch.cat(lines), torch.cat(places)

    def _program(self, column: int | None) -> Program | None:
        """The switches that vary along a column, and their slopes, which vanish at a peak."""
        if column not in self._programs:
            found = self.switches
            if column is not None:
                found = [each for each in found if self.columns[column] in symbols(each)]
                found += [derivative(each, self.columns[column]) for each in found]
            self._programs[column] = Program(found, self.columns) if found else None
        return self._programs[column]

    def _of_geometry(self, z: Tensor, axis: int, later: list[int]) -> Iterator[Found]:
        space, cells, axis = self.domain.spatial, self.cells, self.stands_for.get(axis, axis)
        if axis in space:
            known = [k for k, other in enumerate(space) if other not in (axis, *later)]
            for solid in self.solids:
                yield _each(_crossings(solid, z[:, space], space.index(axis), known))
        if cells is not None and axis < cells.shape[2]:
            meets = torch.ones(len(z), len(cells), dtype=torch.bool)
            for other in set(range(cells.shape[2])) - {axis, *later}:
                x = z[:, other, None].clamp(cells[:, 0, other].min(), cells[:, 1, other].max())
                meets &= (x >= cells[:, 0, other]) & (x <= cells[:, 1, other])
            lines, cell = meets.nonzero().T
            yield lines, cells[cell, 0, axis]


def switches(formula: Expr, smooth: bool = True) -> list[Expr]:
    """What the formula is rough at the zeros of; if `smooth`, also steep, or peaks with."""
    found: dict[Expr, None] = {}
    for part in subexpressions(formula):
        name = head(part)
        if name in ("less", "less_equal", "min", "max"):
            found[subtract(*part.args)] = None
        elif (
            name in ("abs", "sign")
            or (smooth and (name in STEEP or may_blow_up(part)))
            or smooth
            and part.is_Pow
            and not part.exp.is_Integer
        ):
            found[part.args[0]] = None
    return [each for each in found if symbols(each)]


def _each(positions: Tensor) -> Found:
    """From [N, cuts], with NaN for none."""
    lines, k = positions.isfinite().nonzero().T
    return lines, positions[lines, k]


def _crossings(solid: Solid, y: Tensor, k: int, known: list[int]) -> Tensor:
    """[N, cuts] along the k-th axis: where the solid's section through y begins, ends or bends."""
    if isinstance(solid, Ball):
        half = (solid.radius**2 - (y - solid.center)[:, known].square().sum(1)).sqrt()
        return solid.center[k] + torch.stack([-half, half], 1)
    if not isinstance(solid, Polygon):
        return torch.stack([solid.lower[k], solid.upper[k]]).expand(len(y), 2)
    start, end = solid.vertices, solid.vertices.roll(-1, 0)
    if not known:
        return start[:, k].expand(len(y), -1)
    share = (y[:, known] - start[:, 1 - k]) / (end - start)[:, 1 - k]
    return start[:, k].lerp(end[:, k], share).where((share >= 0) & (share <= 1), torch.nan)


def _changes(signs: Callable[[Tensor, Tensor], Tensor], ends: Tensor) -> Found:
    """Where any of the signs changes between the ends [2, N], by bisection."""
    shares = torch.linspace(1e-9, 1 - 1e-9, PROBES, dtype=torch.float64)
    at = ends[0, :, None].lerp(ends[1, :, None], shares)
    probed = signs(torch.arange(len(at)).repeat_interleave(PROBES), at.flatten())
    probed = probed.reshape(len(at), PROBES, -1)
    lines, k, which = (probed[:, 1:] != probed[:, :-1]).nonzero().T
    low, high, first = at[lines, k], at[lines, k + 1], probed[lines, k, which]
    for _ in range(HALVINGS if len(lines) else 0):
        middle = (low + high) / 2
        same = signs(lines, middle).gather(1, which[:, None])[:, 0] == first
        low, high = middle.where(same, low), high.where(same, middle)
    return lines, low
