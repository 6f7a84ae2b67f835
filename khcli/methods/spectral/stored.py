"""The loop as tensors and plain values, for a checkpoint; and its solution as a model."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import torch
from torch import Tensor

from khcli.engine.meter import Meter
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

PLAIN = ("rest", "scales", "errors", "trail", "cost")


def pack(loop: Loop) -> dict[str, Any]:
    rounds = [each and _pack_round(each) for each in (loop.last, loop.best)]
    return {
        **{name: getattr(loop, name) for name in PLAIN},
        "spent": loop.meter.spent,
        "last": rounds[0],
        "best": "last" if loop.best is loop.last else rounds[1],
    }


def unpack(problem: Problem, state: dict[str, Any], meter: Meter) -> Loop:
    meter.spent = state["spent"]
    last = state["last"] and _unpack_round(problem, state["last"])
    best = last if state["best"] == "last" else _unpack_round(problem, state["best"])
    return Loop(problem, meter=meter, last=last, best=best, **{name: state[name] for name in PLAIN})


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


def _unpack_round(problem: Problem, state: dict[str, Any]) -> Round:
    windows = []
    for entry in map(dict, state["windows"]):
        cells = [Cell(*cell) for cell in entry.pop("cells")]
        for key in ("solution", "error"):
            entry[key] = Piecewise(cells, entry[key], len(problem.domain.regions))
        windows.append(Window(**entry))
    return Round(problem, windows, state["scales_used"], state["missed"])


def as_model(blueprint: Blueprint, solved: Round) -> tuple[Blueprint, Solution]:
    """The round's solution, in which each field that floats has a mean of zero."""
    problem = solved.problem
    fields = replace(solved.solution, coefficients=solved.solution.coefficients.clone())
    for series in fields.series:
        series.flatten(1)[problem.floating, 0] -= solved.means[problem.floating]
    blueprint = replace(blueprint, mesh=mesh_of_model(problem.domain, fields.cells))
    solution = Solution(blueprint).double()
    solution.load_state_dict({"network.coefficients": fields.coefficients})
    return blueprint, solution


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
