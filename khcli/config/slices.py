"""The key `slice`: which line or plane solution.png shows.

slice.axes=x,z    the one or two variables that it runs along
slice.y=0.25      holds a variable at a value
slice.t=0,0.5,1   a panel for each value, of one variable at most
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from khcli.errors import InputError, suggest

MOST_PANELS = 8
FORM = "write slice.axes=x,z for the plane, and slice.y=0.5 or slice.t=0,0.5,1 to hold a variable"


@dataclass(frozen=True)
class Slice:
    """What it leaves open is chosen automatically."""

    axes: list[str] = field(default_factory=list)
    held: dict[str, list[float]] = field(default_factory=dict)

    def check(self, variables: Sequence[str], lower: list[float], upper: list[float]) -> None:
        """Refuses a slice that does not fit a problem's variables and their ranges."""
        for name in (*self.axes, *self.held):
            if name not in variables:
                known = variables if name in self.axes else [*variables, "axes"]
                raise InputError(f"slice: unknown variable '{name}'; {suggest(name, known)}")
        if len(self.held) == len(variables):
            raise InputError("slice holds every variable; leave one or two to draw along")
        for name, low, high in zip(variables, lower, upper, strict=True):
            for value in self.held.get(name, ()):
                if not low <= value <= high:
                    raise InputError(
                        f"slice.{name}={value:g} is outside the range [{low:.12g}, {high:.12g}]"
                    )


def read_slice(value: Any) -> Slice:
    """The slice that the key's value states: null, or a mapping."""
    if value is None:
        return Slice()
    if not isinstance(value, dict):
        raise InputError(f"slice={value}: {FORM}")
    held = {str(key): list(v) if isinstance(v, list | tuple) else [v] for key, v in value.items()}
    axes = [str(name) for name in held.pop("axes", [])]
    if "axes" in value and not 1 <= len(set(axes)) == len(axes) <= 2:
        raise InputError(f"slice.axes takes one or two different variables, not [{','.join(axes)}]")
    for name, values in held.items():
        if name in axes:
            raise InputError(f"slice: {name} is one of the axes, so it cannot be held at a value")
        if not 1 <= len(values) <= MOST_PANELS:
            raise InputError(f"slice.{name} takes 1 to {MOST_PANELS} values")
        for number in values:
            if type(number) not in (int, float) or not math.isfinite(number):
                raise InputError(f"slice.{name} must be a number, not '{number}'")
    if len(several := [name for name, values in held.items() if len(values) > 1]) > 1:
        raise InputError(f"slice: only one of {' and '.join(several)} may have several values")
    return Slice(axes, held)
