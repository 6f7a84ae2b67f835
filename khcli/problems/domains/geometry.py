"""Reading the keys of a problem file that describe its domain."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from khcli import limits
from khcli.errors import InputError
from khcli.problems.domains.boundary import face_names
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.focus import infinity, read_focus, window
from khcli.problems.domains.shapes import Ball, Box, Polygon, Solid
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.names import check_name
from khcli.text import listed, located, misspelt, quote

_SOLIDS = "a ball {center, radius}, a box {from, to} or {polygon: [[x, y], ...]}"


def mapping(
    value: Any,
    example: str,
    known: Collection[str] | None = None,
    synonyms: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """A YAML value that should be a mapping, if it is there, with keys among `known`."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise InputError(f"expected {example}, and found {quote(value)}")
    for key in value:
        if known is not None and key not in known:
            raise InputError(f"unknown key {quote(key)}; {choices(str(key), known, synonyms)}")
    return {str(key): entry for key, entry in value.items()}


def choices(word: str, known: Collection[str], synonyms: Mapping[str, str] | None = None) -> str:
    """The end of a message about an unknown word: what it surely means, or else what there is."""
    near = (synonyms or {}).get(word.lower()) or misspelt(word, known)
    return f"did you mean '{near}'?" if near in known else f"choose from {listed(list(known), 24)}"


def read_variables(spec: dict[str, Any]) -> tuple[dict[str, tuple[str, Any]], int | None]:
    """Each column's key in the file and its range, not yet evaluated; and the key `d`."""
    d = spec.get("d")
    if d is not None:
        if isinstance(d, bool) or not isinstance(d, int | float) or not d >= 1 or d % 1:
            raise InputError(f"d: must be a positive whole number, not {quote(d)}")
        if d > limits.DIMENSION:
            raise InputError(f"d: {d} is beyond the limit of {limits.DIMENSION}")
        d = int(d)
    columns: dict[str, tuple[str, Any]] = {}
    with located("variables"):
        example = "names with ranges, such as {x: [0, 1], y: [0, 1]}"
        variables = mapping(spec.get("variables"), example)
        if not variables:
            raise InputError(f"missing; give {example}")
        if d and ("x" not in variables or "d" in variables):
            raise InputError("with the key 'd' there must be a variable x, and none named d")
        for key, ends in variables.items():
            for name in [f"x{i + 1}" for i in range(d)] if d and key == "x" else [check_name(key)]:
                if name in columns:
                    raise InputError(f"'{name}' is given twice")
                columns[name] = key, ends
        if len(columns) > limits.DIMENSION + 1:
            raise InputError(f"there are more than the limit of {limits.DIMENSION}")
    return columns, d


def read_domain(
    spec: dict[str, Any], columns: dict[str, tuple[str, Any]], scope: Scope, cut: Tensor | None
) -> Domain:
    """`cut` [2, d] replaces the ranges, if it is given."""
    ranges, time = {}, scope.space.time
    for key, entry in dict(columns.values()).items():
        with located(f"variables.{key}"):
            ranges[key] = read_range(entry, scope)
    rows = [ranges[key] for key, _ in columns.values()]
    ends = torch.tensor(rows, dtype=torch.float64).T.contiguous() if cut is None else cut.clone()
    if time is not None and not ends[:, time].isfinite().all():
        raise InputError(
            f"variables.{scope.space.names[time]}: time needs a finite range; for the state that "
            "it settles in, leave time out"
        )
    shape = None
    if spec.get("shape") is not None:
        with located("shape"):
            shape = _solid(spec["shape"], scope)
    with located("holes"):
        entries = mapping(spec.get("holes"), "a name for each hole, as in {pin: {center, radius}}")
        if len(entries) > limits.HOLES:
            raise InputError(f"there are more than the limit of {limits.HOLES}")
    holes, reserved = {}, ("rest", "shape", "equation", "data", *face_names(scope.space.names))
    for name, entry in entries.items():
        with located(f"holes.{name}"):
            if name in reserved:
                raise InputError(f"the name '{name}' is reserved; choose another")
            if not isinstance(entry, dict):
                raise InputError(f"each hole has a name, and under it {_SOLIDS}")
            holes[name] = _solid(entry, scope)
    regions = {}
    for name, entry in region_entries(spec).items():
        with located(f"regions.{name}"):
            if name in holes or name in reserved:
                raise InputError(f"'{name}' is already a part of the boundary; choose another name")
            if not isinstance(entry, dict):
                raise InputError(f"each region has a name, and under it {_SOLIDS}")
            regions[name] = _solid(entry, scope)
    if shape is not None:  # it bounds what the ranges leave open
        spatial, bounds = scope.space.spatial, torch.stack([shape.lower, shape.upper])
        ends[:, spatial] = torch.where(ends[:, spatial].isfinite(), ends[:, spatial], bounds)
    with located("focus"):
        entries = mapping(spec.get("focus"), "variables with a value or a range, as in {x: [0, 1]}")
    focus = read_focus(entries, columns, ends, scope) if entries else None
    lower, upper = window(ends, focus, holes.values(), scope.space.spatial)
    return Domain(lower, upper, time, shape, holes, regions, ends, focus)


def region_entries(spec: dict[str, Any]) -> dict[str, Any]:
    with located("regions"):
        example = "a name for each region, as in {rod: {center, radius}}"
        entries = mapping(spec.get("regions"), example)
        if len(entries) > limits.REGIONS:
            raise InputError(f"there are more than the limit of {limits.REGIONS}")
        return {check_name(name): entry for name, entry in entries.items()}


def read_range(ends: Any, scope: Scope) -> tuple[float, float]:
    if not isinstance(ends, list) or len(ends) != 2:
        whole = isinstance(ends, list) and all(isinstance(end, int) for end in ends)
        hint = "; a decimal takes a point, not a comma" if whole and len(ends) in (3, 4) else ""
        raise InputError(f"expected a range [first, last], and found {quote(ends)}{hint}")
    first, last = (_end(end, scope) for end in ends)
    if first >= last:
        raise InputError(f"the range [{first:g}, {last:g}] is empty; put the smaller end first")
    if math.isinf(last - first):
        return first, last
    if last - first < 1e-10 * max(abs(first), abs(last)):
        raise InputError("the range is too narrow for its distance from zero; shift the variable")
    if not 1e-100 < last - first < 1e100:
        raise InputError("the width of the range is beyond the limits of 1e-100 and 1e100")
    return first, last


def _end(value: Any, scope: Scope) -> float:
    """A definition that is named inf keeps its meaning."""
    try:
        return scope.constant(value)
    except InputError:
        if not infinity(value):
            raise
        return infinity(value)


def _point(value: Any, scope: Scope) -> Tensor:
    """One number per space variable; a single number stands for all of them."""
    names = [scope.space.names[axis] for axis in scope.space.spatial]
    values = value if isinstance(value, list) else [value] * len(names)
    if len(values) != len(names):
        shown = ", ".join(names if len(names) < 5 else [names[0], "...", names[-1]])
        raise InputError(f"expected {len(names)} coordinates [{shown}], and found {quote(value)}")
    return torch.tensor([scope.constant(entry) for entry in values], dtype=torch.float64)


def _solid(value: Any, scope: Scope) -> Solid:
    entries = mapping(value, _SOLIDS, ("center", "centre", "radius", "from", "to", "polygon"))
    if "centre" in entries and "center" not in entries:
        entries["center"] = entries.pop("centre")
    s = len(scope.space.spatial)
    if s == 0:
        raise InputError("needs a space variable, and the only variable is time")
    if entries.keys() == {"center", "radius"}:
        with located("center"):
            center = _point(entries["center"], scope)
        with located("radius"):
            if (radius := scope.constant(entries["radius"])) <= 0:
                raise InputError(f"must be positive, and is {radius:g}: the ball is empty")
        return Ball(center, radius) if s > 1 else Box(center - radius, center + radius)
    if entries.keys() == {"from", "to"}:
        a, b = _point(entries["from"], scope), _point(entries["to"], scope)
        if (a == b).any():
            raise InputError("the box is empty: 'from' and 'to' must differ in every coordinate")
        return Box(torch.minimum(a, b), torch.maximum(a, b))
    if entries.keys() != {"polygon"}:
        raise InputError(f"expected {_SOLIDS}, and found the keys {quote(', '.join(entries))}")
    with located("polygon"):
        vertices = entries["polygon"]
        if s != 2:
            raise InputError(f"needs two space variables, and there are {s}")
        if not (isinstance(vertices, list) and vertices) or not all(
            isinstance(vertex, list) for vertex in vertices
        ):
            raise InputError("expected a list of vertices, such as [[0, 0], [1, 0], [0, 1]]")
        if len(vertices) > limits.VERTICES:
            raise InputError(f"has more than the limit of {limits.VERTICES:,} vertices")
        return Polygon(torch.stack([_point(vertex, scope) for vertex in vertices]))
