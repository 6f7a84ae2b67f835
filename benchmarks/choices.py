"""Short runs of the paper's protocol, each with another reading of what its text leaves open.

They are part of `make bench-paper`. A finished run is a row of results/choices.csv.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import RESULTS, ROOT, append, markdown, publish, read, train

import khcli
from khcli.problems.domains.sources import TESTING, generator, uniform
from khcli.runs.stored import load_problem

TABLE = RESULTS / "choices.csv"
PROTOCOL = "recipe=paper model=khorder sampler=pooled threads=1"
STUDIES = {
    "small": "problem=benchmarks/small_chain.yaml steps=4000 optimizer.decays=30",
    "short": "problem=helmholtz10d_chain points=1000 boundary_points=250 steps=5000 "
    "optimizer.decays=30",
}
INNER, SUM, STEEP = "activate_inner=true", "boundary_loss=sum", "input_std=3.5"
RUNS = {  # the name begins with the study's
    "small-plain": "",
    "small-no-gain": "tanh_gain=1",
    "small-steep": STEEP,
    "small-inner": INNER,
    "small-sum": SUM,
    "small-heavy": "weights=fixed beta=5e8",
    "small-inner-sum": f"{INNER} {SUM}",
    "small-inner-sum-steep": f"{INNER} {SUM} {STEEP}",
    "small-plain-1": "seed=1",
    "small-inner-sum-1": f"{INNER} {SUM} seed=1",
    "short-plain": "",
    "short-inner-sum": f"{INNER} {SUM}",
}
POINTS = 20_000
LOWEST_WAVES = 4  # half-waves along a coordinate, that count as the error's smooth part
NEAR = 0.02  # of a face
SATURATED = 0.99  # a tanh above it has under 2% of its slope at zero


def anatomy(folder: Path) -> dict[str, float]:
    """What is left at the end of a run on the unit cube, on random points.

    residual:  the equation's, over its source
    smooth:    the share of the squared error that slow waves in one or two coordinates explain
    near:      the error near the boundary, over the error everywhere
    saturated: the share of the first outer layer's values that are so
    """
    problem, solution = load_problem(folder), khcli.load(folder)
    (equation,) = problem.equations
    points = equation.sample(POINTS, uniform(generator(TESTING, 7)))
    x, inputs = points.x, []
    solution.network.outer.stack[0].register_forward_hook(lambda _, __, z: inputs.append(z))
    with torch.no_grad():
        error = solution(x) - problem.exact(x)
    residual = equation.bind(points)(solution.jet(x, equation.needs))[0]
    waves = torch.cos(torch.pi * x[..., None] * torch.arange(1, LOWEST_WAVES + 1))
    i, j = np.triu_indices(x.shape[1], 1)
    pairs = (waves[:, i, :2, None] * waves[:, j, None, :2]).flatten(1)
    basis = torch.column_stack([torch.ones_like(error), waves.flatten(1), pairs])
    smooth = basis @ torch.linalg.lstsq(basis, error[:, None]).solution
    near = torch.minimum(x, 1 - x).amin(1) < NEAR
    figures = {
        "residual": residual.norm() / equation.at_constant(points, 0.0)[0].norm(),
        "smooth": smooth.square().sum() / error.square().sum(),
        "near": (error[near].square().mean() / error.square().mean()).sqrt(),
        "saturated": (inputs[0].tanh().abs() > SATURATED).double().mean(),
    }
    return {key: float(value) for key, value in figures.items()}


def measure(name: str) -> None:
    if name in set(read(TABLE, "run").run):
        return
    folder, study = ROOT / "outputs" / "choices" / name, STUDIES[name.split("-")[0]]
    train(folder, f"{PROTOCOL} {study} {RUNS[name]}".split())
    history = pd.read_csv(folder / "history.csv")
    late = history[-len(history) // 4 :][["rel_l2", "beta"]].median()  # both swing
    append(TABLE, pd.DataFrame([{"run": name, **late, **anatomy(folder)}]))


def report() -> None:
    done = read(TABLE, "run").set_index("run")
    forms = {
        "residual": ("residual", ".3f"),
        "error": ("rel_l2", ".3f"),
        "β": ("beta", ".0e"),
        "saturated": ("saturated", ".0%"),
        "smooth part": ("smooth", ".0%"),
        "near the boundary": ("near", ".1f"),
    }
    for study, common in STUDIES.items():
        rows = [
            [f"`{keys}`" if keys else "none"]
            + [
                format(done.loc[name, column], form) if name in done.index else "not run"
                for column, form in forms.values()
            ]
            for name, keys in RUNS.items()
            if name.startswith(study)
        ]
        table = markdown(["further keys", *forms], rows)
        publish("paper.md", study, f"`{PROTOCOL} {common}`\n\n{table}")
