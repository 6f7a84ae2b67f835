"""`make bench-fields`: DeepXDE and khorder on kovasznay and scatterer, by CPU time on one thread.

DeepXDE has the networks, points and rates of its examples Kovasznay_flow.py and
Helmholtz_Sound_hard_ABC_2d.py. Finished problems are rows of results/peer_fields.csv. It rewrites
a table of docs/benchmarks.md.
"""

import os
import time

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import oracles
import pandas as pd
import torch
from common import RESULTS, append, markdown, publish, read
from torch import Tensor

from khcli.config.compose import compose
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

RUNS = RESULTS / "peer_fields.csv"
LONGER = 120.0  # seconds, that DeepXDE goes on for


def kovasznay() -> tuple[dde.data.PDE, dde.nn.FNN]:
    """The example gives the pressure on the outflow too, so this does."""
    problem = prepare(compose([f"problem={oracles.problem_file('kovasznay')}"]))[0]
    box = dde.geometry.Rectangle([-0.5, -0.5], [1, 1.5])

    def equations(x: Tensor, y: Tensor) -> list[Tensor]:
        slopes = [[dde.grad.jacobian(y, x, i=f, j=j) for j in (0, 1)] for f in range(3)]
        momentum = [
            y[:, :1] * slopes[f][0]
            + y[:, 1:2] * slopes[f][1]
            + slopes[2][f]
            - sum(dde.grad.hessian(y, x, component=f, i=j, j=j) for j in (0, 1)) / 40
            for f in (0, 1)
        ]
        return [*momentum, slopes[0][0] + slopes[1][1]]

    def given(f: int) -> dde.icbc.DirichletBC:
        return dde.icbc.DirichletBC(
            box,
            lambda x: problem.exact(torch.from_numpy(x))[:, f, None].numpy(),
            lambda x, on_edge: on_edge and (f < 2 or np.isclose(x[0], 1)),
            component=f,
        )

    data = dde.data.PDE(box, equations, [given(f) for f in range(3)], 2601, 400)
    return data, dde.nn.FNN([2, 50, 50, 50, 50, 3], "tanh", "Glorot normal")


def scatterer() -> tuple[dde.data.PDE, dde.nn.FNN]:
    """The example takes twenty points a wavelength."""
    k, side = 4 * np.pi, 160
    ring = dde.geometry.Disk([0, 0], 2) - dde.geometry.Disk([0, 0], 0.5)

    def equations(x: Tensor, y: Tensor) -> list[Tensor]:
        return [
            sum(dde.grad.hessian(y, x, component=f, i=j, j=j) for j in (0, 1))
            + k**2 * y[:, f, None]
            for f in (0, 1)
        ]

    def flux(x: np.ndarray) -> np.ndarray:
        return 2j * k * x[:, :1] * np.exp(1j * k * x[:, :1])  # −i k n_x e^(ikx), with n = −2x

    def inner(x: np.ndarray, on_edge: bool) -> bool:
        return on_edge and np.hypot(*x) < 1

    def outer(x: np.ndarray, on_edge: bool) -> bool:
        return on_edge and np.hypot(*x) > 1

    conditions = [
        dde.icbc.NeumannBC(ring, lambda x: flux(x).real, inner, component=0),
        dde.icbc.NeumannBC(ring, lambda x: flux(x).imag, inner, component=1),
        dde.icbc.RobinBC(ring, lambda _, y: -k * y[:, 1:], outer, component=0),
        dde.icbc.RobinBC(ring, lambda _, y: k * y[:, :1], outer, component=1),
    ]
    data = dde.data.PDE(ring, equations, conditions, side**2, 8 * side)
    return data, dde.nn.FNN([2, 350, 350, 350, 2], "tanh", "Glorot uniform")


class Stopwatch(dde.callbacks.Callback):
    """Stops training once its steps have taken `until` seconds in all."""

    seconds = until = 0.0

    def on_epoch_begin(self) -> None:
        self.began = time.process_time()

    def on_epoch_end(self) -> None:
        self.seconds += time.process_time() - self.began
        self.model.stop_training = self.seconds > self.until


def measure(name: str) -> dict:
    x = oracles.truth(name)[0]
    start = time.process_time()
    solution = solve(*prepare(compose([f"problem={oracles.problem_file(name)}"]))[:2]).solution
    seconds = time.process_time() - start
    ours = oracles.errors(name, solution(torch.from_numpy(x)).detach().numpy())[0].max()

    dde.config.set_random_seed(0)
    # Its Kovasznay example ends with L-BFGS, for which DeepXDE advises float64.
    with_lbfgs = name == "kovasznay"
    dde.config.set_default_float("float64" if with_lbfgs else "float32")
    dde.optimizers.config.LBFGS_options.update(iter_per_step=20, fun_per_step=25)
    model, watch = dde.Model(*{"kovasznay": kovasznay, "scatterer": scatterer}[name]()), Stopwatch()
    model._test = lambda **_: None  # its log of the losses would cost two passes each time

    def train(until: float) -> float:
        watch.until = until
        model.train(iterations=10**7, callbacks=[watch], verbose=0)
        return float(oracles.errors(name, model.predict(x))[0].max())

    model.compile("adam", lr=1e-3, verbose=0)
    same = train(seconds)
    if with_lbfgs:
        train(LONGER / 4)
        model.compile("L-BFGS", verbose=0)
    row = {"problem": name, "seconds": seconds, "ours": ours, "same_time": same}
    return row | {"longer": train(LONGER), "steps": model.train_state.step}


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in ("kovasznay", "scatterer"):
        if name not in set(read(RUNS, "problem").problem):
            append(RUNS, pd.DataFrame([measure(name)]))
    header = [
        "problem",
        "seconds of solving alone",
        "khorder",
        "DeepXDE",
        f"DeepXDE after {LONGER:g} s",
        "its steps",
    ]
    rows = [
        [r.problem, f"{r.seconds:.1f}", *(f"{e:.1e}" for e in (r.ours, r.same_time, r.longer))]
        + [f"{r.steps:,}"]
        for r in read(RUNS).itertuples()
    ]
    publish("benchmarks.md", "peer", markdown(header, rows))
