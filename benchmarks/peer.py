"""DeepXDE on one of our Helmholtz problems. It prints its figures as JSON.

`peer.py step PROBLEM SECONDS` times a step on khorder's own network, points and dtype.
`peer.py train PROBLEM SECONDS` trains as DeepXDE's Helmholtz example does, for so much CPU time.
"""

import copy
import json
import os
import sys
import time
from collections.abc import Callable
from itertools import pairwise
from statistics import median
from typing import Any

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import torch
from step import BLOCK
from torch import Tensor

from khcli.config.compose import compose
from khcli.jets import Points
from khcli.methods.network.training.loop import build_solution
from khcli.problems.domains.sources import generator, uniform
from khcli.problems.problem import Problem
from khcli.solving.evaluation import known_values
from khcli.solving.prepare import prepare

K = 5  # in Δu + K²u = f, on the unit box
CURVE_POINTS = 40


def helmholtz(source: Callable[[Tensor], Tensor]) -> Any:
    """The residual by DeepXDE's own Hessians."""

    def residual(x: Tensor, u: Tensor) -> Tensor:
        laplacian = sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(x.shape[1]))
        return laplacian + K**2 * u - source(x.detach()).to(u.dtype)

    return residual


def data(term: Any, x: Tensor) -> Tensor:
    """[N, 1]: the right side of a linear term, from our evaluator, which is quick."""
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
    """Fixed boundary points, so that DeepXDE spends no time on drawing them.

    It stacks them on the interior points, takes Hessians on all rows, and then drops these.
    """
    x = problem.terms[1].sample(n, uniform(generator(0))).x
    real = dde.config.real(np)
    return dde.icbc.PointSetBC(
        x.numpy().astype(real), data(problem.terms[1], x).numpy().astype(real)
    )


def under_the_papers_recipe(name: str, *keys: str) -> tuple[Problem, Any]:
    return prepare(compose([f"problem={name}", "model=khorder", "recipe=paper", *keys]))[:2]


def step(name: str, seconds: float) -> dict[str, Any]:
    problem, plan = under_the_papers_recipe(name, "p=7")
    stage = plan.stages[0]

    class Net(dde.nn.NN):
        def __init__(self) -> None:
            super().__init__()
            self.network = build_solution(plan).network

        def forward(self, x: Tensor) -> Tensor:
            return self.network(2 * x - 1)[:, None]

    conditions = boundary(problem, stage.boundary_points)
    residual = helmholtz(lambda x: data(problem.equations[0], x))
    pde = dde.data.PDE(box(problem), residual, conditions, stage.points, 0, "pseudo")
    model, clock = dde.Model(pde, Net()), Clock(seconds, steps=2)
    model.compile("adam", lr=4e-3, verbose=0)
    callbacks = [dde.callbacks.PDEPointResampler(period=1), clock]
    model.train(iterations=10**6, display_every=10**6, callbacks=callbacks, verbose=0)
    marks = clock.times[:: BLOCK if len(clock.times) > 2 * BLOCK else 1]
    return {"seconds": median(b - a for a, b in pairwise(marks)) / clock.times.index(marks[1])}


def example_model(problem: Problem, stage: Any, optimizer: str) -> Any:
    """The example's 3×150 sine net on fixed points, in DeepXDE's present float type.

    Where the boundary values are zero the net is multiplied by Π x(1−x), as in the example.
    Elsewhere no such constraint is known without the solution, and its soft form is used.
    """
    d = len(problem.variables)
    dde.config.set_random_seed(0)
    net = dde.nn.FNN([d, 150, 150, 150, 1], "sin", "Glorot uniform")
    conditions = boundary(problem, stage.boundary_points)
    hard = float(conditions.values.abs().max()) < 1e-6
    if hard:
        net.apply_output_transform(lambda x, u: (x * (1 - x)).prod(1, keepdim=True) * u)
    # The example takes ten points a wavelength: 125 a side for the 2D problem.
    inside, on_edges = (125**2, 4 * 125) if d == 2 else (stage.points, 0)
    residual = helmholtz(lambda x: source)
    pde = dde.data.PDE(box(problem), residual, [] if hard else conditions, inside, on_edges)
    source = data(problem.equations[0], torch.as_tensor(pde.train_x))
    model = dde.Model(pde, net)
    model.compile(optimizer, lr=1e-3, loss_weights=None if hard else [1, 100], verbose=0)
    model._test = lambda **_: None  # its log of the losses would cost two passes each time
    return model


class Curve(dde.callbacks.Callback):
    """Records the error against the CPU seconds of training, and stops training at `until`."""

    def __init__(self, problem: Problem, until: float, start: float = 0.0) -> None:
        super().__init__()
        self.truth, self.until, self.seconds = known_values(problem), until, start
        self.rows: list[tuple[float, float]] = []
        self.halfway: tuple[float, int, dict] | None = None

    def on_epoch_begin(self) -> None:
        self.began = time.process_time()

    def on_epoch_end(self) -> None:
        self.seconds += time.process_time() - self.began
        self.model.stop_training = done = self.seconds > self.until
        if self.halfway is None and self.seconds > self.until / 2:
            weights = copy.deepcopy(self.model.net.state_dict())
            self.halfway = self.seconds, self.model.train_state.step, weights
        if done or not self.rows or self.seconds - self.rows[-1][0] > self.until / CURVE_POINTS:
            self.record()

    def record(self) -> None:
        u, exact = self.model.predict(self.truth.x.numpy())[:, 0], self.truth.values.numpy()
        self.rows.append((self.seconds, float(np.linalg.norm(u - exact) / np.linalg.norm(exact))))


def train(name: str, seconds: float) -> dict[str, Any]:
    """Adam alone, as in the example; and from its halfway point, L-BFGS in float64."""
    torch.set_num_threads(1)
    problem, plan = under_the_papers_recipe(name)
    model, adam = example_model(problem, plan.stages[0], "adam"), Curve(problem, seconds)
    model.train(iterations=10**7, callbacks=[adam], verbose=0)
    adam_steps = model.train_state.step

    dde.config.set_default_float("float64")
    # Callbacks run only between these blocks, which by default have 1,000 iterations.
    dde.optimizers.config.LBFGS_options.update(iter_per_step=5, fun_per_step=25)
    start, steps, weights = adam.halfway
    model, lbfgs = example_model(problem, plan.stages[0], "L-BFGS"), Curve(problem, seconds, start)
    model.net.load_state_dict(weights)
    model.train(callbacks=[lbfgs], verbose=0)
    if not model.stop_training:  # it converged
        lbfgs.on_epoch_end()
        lbfgs.record()
    first_half = [row for row in adam.rows if row[0] <= start]
    params, steps = model.net.num_trainable_parameters(), steps + model.train_state.step
    return {
        "DeepXDE": {"curve": adam.rows, "steps": adam_steps, "params": params},
        "DeepXDE with L-BFGS": {"curve": first_half + lbfgs.rows, "steps": steps, "params": params},
    }


if __name__ == "__main__":
    task = {"step": step, "train": train}[sys.argv[1]]
    print(json.dumps(task(sys.argv[2], float(sys.argv[3]))))
