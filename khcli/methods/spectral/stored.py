"""The loop as tensors and plain values, for a checkpoint."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.engine.trail import Trail
from khcli.methods.spectral.loop import Loop
from khcli.methods.spectral.rounds import Round
from khcli.methods.spectral.window import Window
from khcli.models.piecewise import Cell, Piecewise
from khcli.problems.domains.domain import Domain
from khcli.problems.problem import Problem

PLAIN = ("rest", "scales", "expected", "errors", "last_errors", "last_error", "cost", "changes")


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
    plain = {name: state[name] for name in PLAIN if name in state}  # format 2 has no `changes`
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
