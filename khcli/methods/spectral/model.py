"""Fields on a mesh as a model, which can be stored and evaluated like any other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from khcli.config.schema import SPECTRAL
from khcli.models.network import Blueprint
from khcli.models.piecewise import Cell, Piecewise
from khcli.models.solution import Solution
from khcli.models.spectral import Outline, mesh_entry
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball, Box, Solid


def as_model(domain: Domain, fields: Piecewise, **options: Any) -> Solution:
    box = tuple(domain.lower.tolist()), tuple(domain.upper.tolist())
    mesh = mesh_of_model(domain, fields.cells)
    blueprint = Blueprint(SPECTRAL.network, *box, mesh=mesh, fields=fields.fields, options=options)
    return Solution.with_weights(blueprint, {"coefficients": fields.coefficients})


def mesh_of_model(domain: Domain, cells: Sequence[Cell]) -> dict[str, Any]:
    """`Blueprint.mesh`, for cells in the domain's own units."""

    def scaled_corner(corner: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(unit(domain, torch.tensor(corner, dtype=torch.float64), slice(None)).tolist())

    scaled = [
        replace(cell, lower=scaled_corner(cell.lower), upper=scaled_corner(cell.upper))
        for cell in cells
    ]
    return mesh_entry(scaled, [_outline(domain, solid) for solid in domain.regions.values()])


def unit(domain: Domain, x: Tensor, axes: list[int] | slice) -> Tensor:
    """In the coordinates s of a model, to the bit."""
    lower, upper = domain.lower[axes], domain.upper[axes]
    return (x - (upper + lower) / 2) / ((upper - lower) / 2)


def _outline(domain: Domain, solid: Solid) -> Outline:
    axes = domain.spatial
    if isinstance(solid, Ball):
        shape = {
            "center": unit(domain, solid.center, axes),
            "radii": 2 * solid.radius / domain.width,
        }
    elif isinstance(solid, Box):
        shape = {
            "lower": unit(domain, solid.lower, axes),
            "upper": unit(domain, solid.upper, axes),
        }
    else:
        shape = {"vertices": unit(domain, solid.vertices, axes)}
    return {"axes": list(axes), **{key: value.tolist() for key, value in shape.items()}}
