"""Our tensor train beside torchTT's AMEn, as the group `peer` of `make bench-train`.

torchTT is handed what we have to find: the degrees, and the data as trains. Its basis is made of
each axis's own modes, in which its preconditioner is at its best. Of its settings, the quickest
that reaches the error counts.
"""

import signal
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import oracles
import torch
from common import markdown, publish
from numpy.polynomial import legendre
from oracles.many import HALL, bell
from oracles.oracle import Array
from scipy.linalg import eigh

from khcli.config.compose import compose
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

with warnings.catch_warnings():  # of its optional C++ backend
    warnings.simplefilter("ignore")
    import torchtt

WANTED, PATIENCE = 1e-5, 8.0  # the error; and the CPU seconds that one try may take
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
SETTINGS = [
    {"preconditioner": preconditioner, "kickrank": kick, "trunc_norm": norm}
    for preconditioner, kick, norm in product(("c", "r", None), (4, 10), ("fro", "res"))
]


class Box(NamedTuple):
    """−diffusion · Δu − shift · u = Π sources, with u = 0 on the walls."""

    ranges: list[tuple[float, float]]
    functions: list[int]
    sources: list[Callable[[Array], Array]]
    diffusion: float = 1.0
    shift: complex = 0.0


ROOM = [bell(centre, 1 / 0.045) for centre in (0.4, 0.55, 0.5, 0.45, 0.6)]
BOXES = {
    "room5d": Box([(0, 1)] * 5, [15] * 5, ROOM, shift=10.6**2),
    "exit_time": Box([(-1, 1)] * 8, [27] * 8, [np.ones_like] * 8, diffusion=0.5),
    "hall10d": Box(
        [(0, side) for side in HALL],
        [int(11 + 21 * side) for side in HALL],
        [bell(0.42 + j / 20, 60) for j in range(10)],
        shift=1600 * (1 + 0.1j),
    ),
}


def system(box: Box, x: Array) -> tuple[torchtt.TT, torchtt.TT, list[Array]]:
    """The operator, the load, and each axis's functions at the points."""
    operator, load, tables = [], [], []
    for (a, b), n, source, at in zip(box.ranges, box.functions, box.sources, x.T, strict=True):
        (s, weights), series = legendre.leggauss(2 * n), np.eye(n + 2, n) - np.eye(n + 2, n, -2)
        values, slopes = (legendre.legval(s, legendre.legder(series, m)) for m in (0, 1))
        rates, modes = eigh(slopes * weights @ slopes.T, values * weights @ values.T)
        own = np.diag(box.diffusion * rates * (2 / (b - a)) ** 2 - box.shift / len(x.T))
        operator.append(np.array([[np.eye(n), own], [0 * own, np.eye(n)]]).transpose(0, 2, 3, 1))
        load.append(modes.T @ values @ (weights * source(a + (b - a) * (s + 1) / 2)))
        tables.append(legendre.legval(2 * (at - a) / (b - a) - 1, series @ modes).T)
    operator[0], operator[-1] = operator[0][:1], operator[-1][..., 1:]
    cores = [torch.from_numpy(core.copy()) for core in operator]
    loads = [torch.from_numpy(each).to(cores[0].dtype)[None, :, None] for each in load]
    return torchtt.TT(cores), torchtt.TT(loads), tables


def values_of(train: torchtt.TT, tables: list[Array]) -> Array:
    rows = np.ones((len(tables[0]), 1))
    for core, table in zip(train.cores, tables, strict=True):
        rows = np.einsum("pn,pnb->pb", table, np.tensordot(rows, core.resolve_conj().numpy(), 1))
    return rows[:, 0]


def successes(name: str) -> Iterator[tuple[float, float, str]]:
    """The seconds, the error and the settings of ever quicker tries that reach the error."""
    operator, load, tables = system(BOXES[name], oracles.truth(name)[0])
    best = PATIENCE
    for settings in SETTINGS:
        for tolerance in TOLERANCES:
            torch.manual_seed(0)
            start = time.process_time()
            try:
                signal.setitimer(signal.ITIMER_PROF, best)
                train = torchtt.solvers.amen_solve(operator, load, eps=tolerance, **settings)
            except (TimeoutError, RuntimeError, UnboundLocalError):  # it fails on some settings
                break
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
            seconds = time.process_time() - start
            if (error := oracles.errors(name, values_of(train, tables))[0][0]) <= WANTED:
                best = min(best, seconds)
                words = (f"{key}={value}" for key, value in {"eps": tolerance, **settings}.items())
                yield seconds, error, ", ".join(words)
                break


def ours(name: str) -> tuple[float, float]:
    problem, plan, _ = prepare(compose([f"problem={name}"]))
    start = time.process_time()
    solution = solve(problem, plan).solution
    seconds = time.process_time() - start
    with torch.no_grad():
        values = solution(torch.from_numpy(oracles.truth(name)[0])).numpy()
    return seconds, oracles.errors(name, values)[0][0]


def main() -> None:
    def out_of_time(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, out_of_time)
    torch.set_num_threads(1)
    ours("room5d")  # loads the solver
    rows = []
    for name in BOXES:
        (seconds, error), best = ours(name), min(successes(name), default=None)
        theirs = [f"not reached in {PATIENCE:.0f} s", "", ""]
        theirs = [f"{best[1]:.1e}", f"{best[0]:.2f}", f"`{best[2]}`"] if best else theirs
        rows.append([f"`{name}`", f"{error:.1e}", f"{seconds:.2f}", *theirs])
        print(*rows[-1], flush=True)
    header = ["problem", "our error", "our seconds", "AMEn's error", "its seconds", "its settings"]
    backend = "C++" if torchtt.solvers.cpp_enabled() else "Python"
    publish(
        "tensor-train.md", "peer", f"{markdown(header, rows)}\n\ntorchTT ran its {backend} backend."
    )
