"""The loop as tensors and plain values, for a checkpoint; and its solution as a model."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import torch
from torch import Tensor

from khcli.config.schema import SPECTRAL
from khcli.engine.meter import Meter
from khcli.engine.trail import Trail
from khcli.methods.spectral.loop import Loop
from khcli.methods.spectral.rounds import Round
from khcli.methods.spectral.window import Window
from khcli.models.network import Blueprint
from khcli.models.piecewise import Cell, Piecewise
from khcli.models.solution import Solution
from khcli.models.spectral import Outline, mesh_entry
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball, Box, Solid
from khcli.problems.problem import Problem

PLAIN = ("rest", "scales", "expected", "errors", "last_errors", "last_error", "cost")


def pack(loop: Loop) -> dict[str, Any]:
    rounds = [each and _pack_round(each) for each in (loop.last, loop.best)]
    return {
        **{name: getattr(loop, name) for name in PLAIN},
        "last": rounds[0],
        "best": "last" if loop.best is loop.last else rounds[1],
    }


def unpack(problem: Problem, state: dict[str, Any], meter: Meter, trail: Trail) -> Loop:
    last = _unpack_round(problem, state["last"])
    best = last if state["best"] == "last" else _unpack_round(problem, state["best"])
    plain = {name: state[name] for name in PLAIN}
    return Loop(problem, meter=meter, trail=trail, last=last, best=best, **plain)


def _pack_round(solved: Round) -> dict[str, Any]:
    windows = [
        {
            **vars(window),
            "cells": [astuple(cell) for cell in window.cells],
            "solution": window.solution.coefficients,
            "error": window.error.coefficients,
        }
        for window in solved.windows
    ]
    return {"windows": windows, "scales_used": solved.scales_used, "missed": solved.missed}


def _unpack_round(problem: Problem, state: dict[str, Any] | None) -> Round | None:
    if state is None:
        return None
    windows = []
    for entry in map(dict, state["windows"]):
        cells = [Cell(*cell) for cell in entry.pop("cells")]
        for key in ("solution", "error"):
            entry[key] = Piecewise(cells, entry[key], len(problem.domain.regions))
        windows.append(Window(**entry))
    return Round(problem, windows, state["scales_used"], state["missed"])


def centred(fields: Piecewise, floating: Sequence[int], means: Tensor) -> Piecewise:
    """A copy in which the floating fields, whose level nothing fixes, have a mean of zero."""
    fields = replace(fields, coefficients=fields.coefficients.clone())
    for series in fields.series if floating else ():
        series.flatten(1)[list(floating), 0] -= means[list(floating)]
    return fields


def with_error(solved: Round, errors: Tensor) -> Piecewise:
    """The round's solution plus its error, scaled up to the root mean squares `errors` [F]."""
    fields = centred(solved.solution, solved.problem.floating, solved.means)
    volumes = torch.stack([window.volumes.sum() for window in solved.windows])
    squares = volumes / volumes.sum() @ torch.stack([window.errors for window in solved.windows])
    factors = (errors / solved.by_unknown(squares).sqrt()).nan_to_num(1.0, 1.0)
    for series, error in zip(fields.series, solved.error.series, strict=True):
        series.flatten(1).add_(factors[:, None] * error.flatten(1))
    return fields


def zero(domain: Domain, fields: int) -> Piecewise:
    """On one cell, as a solution is before the first mesh is solved."""
    box = tuple(domain.lower.tolist()), tuple(domain.upper.tolist())
    cell = Cell(*box, (1,) * len(domain.lower))
    return Piecewise([cell], torch.zeros(fields * cell.size, dtype=torch.float64))


def as_model(domain: Domain, fields: Piecewise, **options: Any) -> Solution:
    box = tuple(domain.lower.tolist()), tuple(domain.upper.tolist())
    mesh = mesh_of_model(domain, fields.cells)
    blueprint = Blueprint(SPECTRAL.network, *box, mesh=mesh, fields=fields.fields, options=options)
    return Solution.with_weights(blueprint, {"coefficients": fields.coefficients})


def mesh_of_model(domain: Domain, cells: Sequence[Cell]) -> dict[str, Any]:
    """`Blueprint.mesh`, for cells in the domain's own units."""

    def unit(corner: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(_unit(domain, torch.tensor(corner, dtype=torch.float64), slice(None)).tolist())

    scaled = [replace(cell, lower=unit(cell.lower), upper=unit(cell.upper)) for cell in cells]
    return mesh_entry(scaled, [_outline(domain, solid) for solid in domain.regions.values()])


def _unit(domain: Domain, x: Tensor, axes: list[int] | slice) -> Tensor:
    """In the coordinates s of a model, to the bit."""
    lower, upper = domain.lower[axes], domain.upper[axes]
    return (x - (upper + lower) / 2) / ((upper - lower) / 2)


def _outline(domain: Domain, solid: Solid) -> Outline:
    axes = domain.spatial
    if isinstance(solid, Ball):
        shape = {
            "center": _unit(domain, solid.center, axes),
            "radii": 2 * solid.radius / domain.width,
        }
    elif isinstance(solid, Box):
        shape = {
            "lower": _unit(domain, solid.lower, axes),
            "upper": _unit(domain, solid.upper, axes),
        }
    else:
        shape = {"vertices": _unit(domain, solid.vertices, axes)}
    return {"axes": list(axes), **{key: value.tolist() for key, value in shape.items()}}
