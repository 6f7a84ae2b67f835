"""DeepXDE on one of our Helmholtz problems. It prints its figures as JSON.

`peer.py step PROBLEM SECONDS` times a step on khorder's own network, points and dtype.
`peer.py train PROBLEM SECONDS` trains with the settings of DeepXDE's Helmholtz example.
"""

import json
import os
import sys
import time
from itertools import pairwise
from typing import Any

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import torch
from step import BLOCK
from torch import Tensor

from khcli.config.compose import compose
from khcli.jets import Points
from khcli.problems.domains.sources import generator, uniform
from khcli.problems.problem import Problem
from khcli.solving.evaluation import known_values
from khcli.solving.prepare import prepare
from khcli.training.loop import build_solution

K = 5  # in Δu + K²u = f, on the unit box


def helmholtz(problem: Problem) -> Any:
    """The residual by DeepXDE's own Hessians. It gets f from our evaluator, which is quick."""

    def residual(x: Tensor, u: Tensor) -> Tensor:
        laplacian = sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(x.shape[1]))
        return laplacian + K**2 * u - data(problem.equations[0], x.detach()).to(u.dtype)

    return residual


def data(term: Any, x: Tensor) -> Tensor:
    """[N, 1]: the right side of a linear term."""
    return -term.at_constant(Points(x.double(), torch.zeros_like(x).double()), 0.0)[0][:, None]


class Clock(dde.callbacks.Callback):
    """Notes when each step starts, and stops training after `seconds` and at least `steps`."""

    def __init__(self, seconds: float, steps: int = 0) -> None:
        super().__init__()
        self.seconds, self.steps, self.times = seconds, steps, []

    def on_epoch_begin(self) -> None:
        self.times.append(time.perf_counter())
        if self.times[-1] - self.times[0] > self.seconds and len(self.times) > self.steps:
            self.model.stop_training = True


def box(problem: Problem) -> Any:
    return dde.geometry.Hypercube(problem.domain.lower.tolist(), problem.domain.upper.tolist())


def boundary(problem: Problem, n: int) -> Any:
    """Fixed boundary points: DeepXDE then spends no time on them, and no equation on them."""
    x = problem.terms[1].sample(n, uniform(generator(0))).x
    return dde.icbc.PointSetBC(x.float().numpy(), data(problem.terms[1], x).float().numpy())


def step(name: str, seconds: float) -> dict[str, Any]:
    problem, plan, _ = prepare(compose([f"problem={name}", "recipe=paper", "p=7"]))
    stage = plan.stages[0]

    class Net(dde.nn.NN):
        def __init__(self) -> None:
            super().__init__()
            self.network = build_solution(plan).network

        def forward(self, x: Tensor) -> Tensor:
            return self.network(2 * x - 1)[:, None]

    conditions = boundary(problem, stage.boundary_points)
    pde = dde.data.PDE(box(problem), helmholtz(problem), conditions, stage.points, 0, "pseudo")
    model, clock = dde.Model(pde, Net()), Clock(seconds, steps=2)
    model.compile("adam", lr=4e-3, verbose=0)
    callbacks = [dde.callbacks.PDEPointResampler(period=1), clock]
    model.train(iterations=10**6, display_every=10**6, callbacks=callbacks, verbose=0)
    marks = clock.times[:: BLOCK if len(clock.times) > 2 * BLOCK else 1]
    return {"seconds": min(b - a for a, b in pairwise(marks)) / clock.times.index(marks[1])}


def train(name: str, seconds: float) -> dict[str, Any]:
    """A 3×150 sine net, Adam at 1e-3 for half the time, then L-BFGS, on fixed points.

    Where the boundary values are zero the net is multiplied by Π x(1−x), as in the example.
    Elsewhere no such constraint is known without the solution, and its soft form is used.
    """
    problem, plan, _ = prepare(compose([f"problem={name}", "recipe=paper"]))
    d, stage, truth = len(problem.variables), plan.stages[0], known_values(problem)
    dde.config.set_random_seed(0)
    net = dde.nn.FNN([d, 150, 150, 150, 1], "sin", "Glorot uniform")
    conditions = boundary(problem, stage.boundary_points)
    hard = float(conditions.values.abs().max()) < 1e-6
    if hard:
        net.apply_output_transform(lambda x, u: (x * (1 - x)).prod(1, keepdim=True) * u)
    # The example takes ten points a wavelength: 125² for the 2D problem.
    points = 125**2 if d == 2 else stage.points
    pde = dde.data.PDE(box(problem), helmholtz(problem), [] if hard else conditions, points)
    model, weights = dde.Model(pde, net), None if hard else [1, 100]
    curve: list[tuple[float, float]] = []
    start = time.perf_counter()

    class Curve(dde.callbacks.Callback):
        def __init__(self, until: float) -> None:
            super().__init__()
            self.until = until

        def on_epoch_end(self) -> None:
            now = time.perf_counter() - start
            self.model.stop_training = now > self.until
            if not curve or now - curve[-1][0] > seconds / 100 or self.model.stop_training:
                u, exact = model.predict(truth.x.float().numpy())[:, 0], truth.values.numpy()
                curve.append((now, float(np.linalg.norm(u - exact) / np.linalg.norm(exact))))

    def adam(until: float) -> None:
        model.compile("adam", lr=1e-3, loss_weights=weights, verbose=0)
        model.train(iterations=10**7, display_every=10**7, callbacks=[Curve(until)], verbose=0)

    adam(seconds / 2)
    dde.optimizers.config.LBFGS_options.update(iter_per_step=5, fun_per_step=25)
    model.compile("L-BFGS", loss_weights=weights, verbose=0)
    model.train(callbacks=[Curve(seconds)], verbose=0)
    if (now := time.perf_counter() - start) < seconds:
        print(f"L-BFGS stopped by itself at {now:.0f} s; Adam goes on", file=sys.stderr)
        adam(seconds)
    params = net.num_trainable_parameters()
    return {"curve": curve, "params": params, "threads": torch.get_num_threads()}


if __name__ == "__main__":
    task = {"step": step, "train": train}[sys.argv[1]]
    print(json.dumps(task(sys.argv[2], float(sys.argv[3]))))
