"""What the columns that are not used say about the rows: a mask, or one more coordinate."""

import math
import re

import numpy as np

from khcli.problems.points.columns import Chunk, Columns, axis_of, plain_name
from khcli.problems.points.wanted import Wanted
from khcli.text import quote

MASK = "vtkvalidpointmask"  # ParaView's: 0 where a probe missed the mesh, and the values are 0 too
_OTHER_MASK = re.compile(r"(is_?)?(in)?valid|mask(ed)?")  # 1 may mean either, so none is applied
FLAT = 1e-6  # of the largest extent: a coordinate that varies by less is constant but for rounding


def telling(columns: Columns) -> list[int]:
    """The unused columns that `Unused` looks at."""
    return [k for k in columns.others if _is_mask(columns.names[k]) or _is_axis(columns.names[k])]


def _is_paraviews(name: str) -> bool:
    return re.sub(r"[\W_]", "", name).lower() == MASK


def _is_mask(name: str) -> bool:
    return _is_paraviews(name) or bool(_OTHER_MASK.fullmatch(plain_name(name)))


def _is_axis(name: str) -> bool:
    return bool(axis_of(name)) or plain_name(name) in ("x", "y", "z")


class Unused:
    """Follows a file's chunks. Each one that it returns has the warnings about all rows so far."""

    def __init__(self, wanted: Wanted) -> None:
        self.wanted, self.rows, self.masked = wanted, 0, 0
        self.ranges: dict[int, tuple[float, float]] = {}  # of the variables and `telling` columns

    def screen(self, chunk: Chunk) -> Chunk:
        """The chunk without the rows whose values are marked as invalid."""
        columns, numbers, texts = chunk
        if not (watched := telling(columns)):
            return chunk
        by_column = {k: _numbers(texts[columns.others.index(k)]) for k in watched}
        kept = np.ones(len(numbers), bool)
        for k in watched:
            if self.wanted.fields and _is_paraviews(columns.names[k]):
                kept &= by_column[k] != 0
        self.rows, self.masked = self.rows + len(kept), self.masked + int((~kept).sum())
        by_column |= dict(zip(columns.used[: len(self.wanted.variables)], numbers.T, strict=False))
        for k, values in by_column.items():
            low, high = self.ranges.get(k, (math.inf, -math.inf))
            known = values[kept & np.isfinite(values)]
            self.ranges[k] = known.min(initial=low), known.max(initial=high)
        warnings = [*columns.warnings, *self._masks(columns), *self._coordinates(columns)]
        texts = [np.array(text, object)[kept].tolist() for text in texts]
        return Chunk(columns._replace(warnings=warnings), numbers[kept], texts)

    def _extent(self, k: int) -> float:
        return max(self.ranges[k][1] - self.ranges[k][0], 0.0)

    def _masks(self, columns: Columns) -> list[str]:
        skipped = f"{self.masked:,} of {self.rows:,} points have vtkValidPointMask 0"
        return [f"{skipped}, and are left out"] * bool(self.masked) + [
            f"the column {quote(columns.names[k])} may mark some values as invalid, and is not "
            "applied: delete such rows, or make their values NaN"
            for k in telling(columns)
            if self.wanted.fields and _is_mask(columns.names[k]) and self._extent(k)
        ]

    def _coordinates(self, columns: Columns) -> list[str]:
        """A slice or a line may lie along other axes than those that were taken for it."""
        wanted, spare = self.wanted, [k for k in telling(columns) if _is_axis(columns.names[k])]
        spatial = {
            name: k
            for name, k in zip(wanted.variables, columns.used, strict=False)
            if name != wanted.time
        }
        least = FLAT * max(map(self._extent, [*spare, *spatial.values()]), default=0.0)
        varying = [columns.names[k] for k in spare if self._extent(k) > least]
        if not varying:
            return []
        for name, k in spatial.items():
            if self._extent(k) <= least and name not in wanted.columns:
                return [
                    f"{name} is {self.ranges[k][0]:g} at every point, while the column "
                    f"{quote(varying[0])} varies and is not used, so the points may lie along "
                    f"other axes. Confirm or correct that with {wanted.how_to_choose(name)}"
                ]
        # Where no values are read, a plain z may well be the values.
        varying = [name for name in varying if wanted.fields or axis_of(name)]
        if not varying or not spatial or spatial.keys() & wanted.columns.keys():
            return []
        return [
            f"the column {quote(varying[0])} varies and is not used, though it may be a "
            f"coordinate. Confirm or correct that with {wanted.how_to_choose([*spatial][-1])}"
        ]


def _numbers(cells: list[str]) -> np.ndarray:
    """NaN for a cell that is no number: these columns are never a reason to refuse a file."""

    def number(cell: str) -> float:
        try:
            return float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            return {"true": 1.0, "false": 0.0}.get(cell.lower(), math.nan)

    return np.array([number(cell) for cell in cells])
