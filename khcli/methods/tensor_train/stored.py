"""A solution as a model that stands alone, and as tensors for a checkpoint."""

from functools import cache

import numpy as np
import torch
from numpy.polynomial import chebyshev

from khcli.engine.solver import State
from khcli.methods.tensor_train.basis import Mesh, unit_legendre
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import Array, Train
from khcli.methods.tensor_train.rounds import Ladder, Level
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.problems.problem import Problem

MODEL = "khcli.models.tensor_train.TensorTrain"


def as_model(ladder: Ladder, level: Level) -> Solution:
    mixes, train = level.compact
    train = algebra.scaled(train, ladder.sizes)
    series = [basis.series @ mix for basis, mix in zip(level.bases, mixes, strict=True)]
    meshes = [basis.mesh for basis in level.bases]
    return _model(ladder.problem, ladder.order, meshes, series, train)


def zero(problem: Problem) -> Solution:
    meshes = [Mesh(tuple(ends), (0,)) for ends in problem.domain.ends.T.tolist()]
    train = algebra.scaled([np.ones((1, 1, 1))] * len(meshes), np.zeros(len(problem.fields)))
    return _model(problem, list(range(len(meshes))), meshes, [np.ones((1, 1))] * len(meshes), train)


def _model(
    problem: Problem, order: list[int], meshes: list[Mesh], series: list[Array], train: Train
) -> Solution:
    """`series` has each variable's functions, as coefficients of its mesh's polynomials."""
    is_complex, weights = len(train[0]) < len(problem.fields), {}
    for k, (mesh, own, core) in enumerate(zip(meshes, series, train, strict=True)):
        weights[f"cores.{k}"] = np.stack([core.real, core.imag][: 1 + is_complex])
        pieces = zip(mesh.degrees, mesh.widths, mesh.slices, strict=True)
        weights[f"bases.{k}"] = np.vstack(
            [_to_chebyshev(p) @ own[rows] * (mesh.length / h) ** 0.5 for p, h, rows in pieces]
        )
    options = {
        "order": order,
        "breaks": [[2 * (at - m.breaks[0]) / m.length - 1 for at in m.breaks] for m in meshes],
        "degrees": [list(mesh.degrees) for mesh in meshes],
        "cores": [list(weights[f"cores.{k}"].shape) for k in range(len(train))],
    }
    lower, upper = map(tuple, problem.domain.ends.tolist())
    blueprint = Blueprint(MODEL, lower, upper, options=options, fields=len(problem.fields))
    return Solution.with_weights(blueprint, {k: torch.from_numpy(w) for k, w in weights.items()})


@cache
def _to_chebyshev(degree: int) -> Array:
    """From the coefficients of `unit_legendre`."""
    nodes = chebyshev.chebpts1(degree + 1)
    return np.linalg.solve(chebyshev.chebvander(nodes, degree), unit_legendre(nodes, degree))


def pack(level: Level) -> State:
    return {
        "meshes": [[basis.mesh.breaks, basis.mesh.degrees] for basis in level.bases],
        "train": [torch.from_numpy(core) for core in level.train],
        "figures": [level.density, level.aim, level.unsettled],
    }


def unpack(ladder: Ladder, state: State) -> Level:
    density, aim, unsettled = state["figures"]
    bases = ladder.bases([Mesh(*each) for each in state["meshes"]], density)
    return Level(bases, [core.numpy() for core in state["train"]], density, aim, unsettled)
