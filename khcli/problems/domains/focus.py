"""The key `focus`, and the finite window that stands for an infinite range in pictures."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.problems.domains.shapes import Solid
from khcli.problems.symbolic.formulas import Scope
from khcli.text import listed, located, quote

MARGIN = 0.25  # of its value, on either side of a focus that is one point


def read_focus(
    entries: dict[str, Any], columns: dict[str, tuple[str, Any]], ends: Tensor, scope: Scope
) -> Tensor:
    """[2, d]: the focus's lower and upper corner. A variable that it leaves out keeps its range."""
    focus, time = ends.clone(), scope.space.time
    # A whole vector first, so that an entry for one of its components has the last word.
    for key in sorted(entries, key=lambda key: key in columns):
        word = key.replace("[", "").replace("]", "")
        axes = [k for k, (name, (stem, _)) in enumerate(columns.items()) if word in (name, stem)]
        if not axes:
            known = listed(list(dict.fromkeys(stem for stem, _ in columns.values())))
            raise InputError(f"focus: unknown variable {quote(key)}; the variables are {known}")
        with located(f"focus.{key}"):
            if time in axes:
                raise InputError("leave time out: the focus lies furthest from the given values")
            focus[:, axes] = _corners(entries[key], len(axes), scope)
            if ((focus[0] < ends[0]) | (focus[1] > ends[1])).any():
                raise InputError(f"{quote(entries[key])} lies outside the variable's range")
    lacking = [
        name for name, ok in zip(columns, focus.isfinite().all(0).tolist(), strict=True) if not ok
    ]
    if lacking:
        raise InputError(f"focus: give a value or a finite range for {listed(lacking)} too")
    return focus


def _corners(entry: Any, count: int, scope: Scope) -> Tensor:
    values = entry if isinstance(entry, list) else [entry]
    if len(values) not in (1, 2, count):
        each = f", or {count} values" * (count > 2)
        raise InputError(f"expected a value or a range [first, last]{each}; found {quote(entry)}")
    if any(infinity(value) for value in values):
        raise InputError("must be finite")
    numbers = torch.tensor([scope.constant(value) for value in values], dtype=torch.float64)
    if len(values) != 2:
        return numbers.expand(2, count)
    if numbers[0] > numbers[1]:
        raise InputError(f"the range {quote(entry)} is empty; put the smaller end first")
    return numbers[:, None].expand(2, count)


def infinity(value: Any) -> float:
    """±∞ if the value spells that, and else 0."""
    text = str(value).lower().replace(" ", "").replace("−", "-")
    if text.lstrip("+-") not in ("inf", ".inf", "infinity", "∞") or text[1:2] in ("+", "-"):
        return 0.0
    return -torch.inf if text.startswith("-") else torch.inf


def window(
    ends: Tensor, focus: Tensor | None, holes: Iterable[Solid], spatial: list[int]
) -> Tensor:
    """[2, d]: the finite ends, and in place of the others a margin round the focus and holes."""
    finite = ends.isfinite()
    nearest = torch.where(finite, ends, ends.flip(0)).nan_to_num(posinf=0, neginf=0)
    low, high = (nearest if focus is None else focus).clone()
    for hole in holes:
        low[spatial] = low[spatial].minimum(hole.lower)
        high[spatial] = high[spatial].maximum(hole.upper)
    margin = torch.where(high > low, high - low, torch.where(low == 0, 1, MARGIN * low.abs()))
    return torch.where(finite, ends, torch.stack([low - margin, high + margin]))
