"""What solution.npz holds, as the quantities that get a row each in solution.png."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class Quantity:
    """Values on the grid are [panels, n0] or [panels, n0, n1], and at a reference's points [m]."""

    name: str
    computed: Array
    known: Array | None = None  # exact, on the grid; or else the reference, at its points
    error: Array | None = None  # at the same places
    estimate: Array | None = None
    arrows: Array | None = None  # [panels, n0, n1, 2]
    is_angle: bool = False


def quantities(stored: Mapping[str, Any]) -> list[Quantity]:
    """Each field; modulus and phase for a complex one; and a velocity's length with its arrows."""
    fields = [str(name) for name in stored.get("fields", ["u"])]
    shape = (len(stored.get("panels", [""])), *map(len, ticks(stored)), -1)
    u = computed = stored["u"].reshape(shape)
    known = estimate = None
    if "exact" in stored:
        known = stored["exact"].reshape(shape)
    elif "reference_u" in stored:
        known, computed = (
            stored[key].reshape(-1, len(fields)) for key in ("reference_u", "reference_computed")
        )
    if known is not None and len(floating := stored.get("floating", [])):
        difference = np.ma.masked_invalid(computed - known).reshape(-1, len(fields))
        known = known + difference.mean(0).filled(0) * np.isin(range(len(fields)), floating)
    if "estimated_error" in stored:
        estimate = abs(stored["estimated_error"].reshape(shape))

    def known_in(columns: list[int]) -> Array | None:
        """`exact` and a reference may leave fields out."""
        if known is None or np.isnan(known[..., columns]).any(-1).all():
            return None
        return known[..., columns]

    def quantity(
        name: str, columns: list[int], of: Callable[[Array], Array], **more: Any
    ) -> Quantity:
        own = estimate if estimate is None or estimate.shape[-1] == 1 else estimate[..., columns]
        truth = known_in(columns)
        return Quantity(
            name,
            of(u[..., columns]),
            None if truth is None else of(truth),
            None if truth is None else _length(computed[..., columns] - truth),
            None if own is None else _length(own),
            **more,
        )

    if stored.get("complex", False):
        found = []
        for name in (field.removesuffix("_re") for field in fields if field.endswith("_re")):
            parts = [fields.index(f"{name}_re"), fields.index(f"{name}_im")]
            known_phase = None if (truth := known_in(parts)) is None else _angle(truth)
            found.append(quantity(f"|{name}|", parts, _length))
            found.append(
                Quantity(f"phase of {name}", _angle(u[..., parts]), known_phase, is_angle=True)
            )
        return found
    found = [quantity(name, [k], lambda values: values[..., 0]) for k, name in enumerate(fields)]
    if components := [str(name) for name in stored.get("velocity", [])]:
        parts = [fields.index(name) for name in components]
        found.append(quantity(f"|({', '.join(components)})|", parts, _length, arrows=u[..., parts]))
    return found


def ticks(stored: Mapping[str, Any]) -> list[Array]:
    return [stored[key] for key in ("axes0", "axes1") if key in stored]


def _length(vectors: Array) -> Array:
    return np.hypot.reduce(abs(vectors), axis=-1)


def _angle(parts: Array) -> Array:
    return np.arctan2(parts[..., 1], parts[..., 0])
