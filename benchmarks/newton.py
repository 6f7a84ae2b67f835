"""`make bench-newton`: the time that Gauss-Newton takes to a given error, beside an earlier commit.

It takes half an hour of one core, and goes on where it stopped: a finished run is a row of
results/newton.csv. Arguments choose problems. It rewrites the table in docs/speed.md.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import product

import oracles
import pandas as pd
import torch
from common import RESULTS, ROOT, append, hardware, in_new_process, markdown, publish, read

from khcli.config.compose import compose
from khcli.jets import Points
from khcli.solving import evaluation, machine
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve
from khcli.training.gauss_newton import GaussNewton

BEFORE = "a682831"  # the last commit with plain Levenberg-Marquardt on PyTorch's products
TIMES = RESULTS / "newton.csv"
SEEDS = (0, 1, 2)
LONGEST = 150  # seconds of Gauss-Newton, after which a run is given up
MEASURED = 2000  # points
PROBLEMS = {  # the kind, the error to reach, and the keys besides model=khorder
    "heat6d": ("nonlinear evolution", 5e-5, []),
    "exit_time": ("elliptic, with corners", 2e-4, []),
    "chain10d": ("oscillatory", 2e-5, []),
    "kovasznay": ("nonlinear system", 5e-5, []),
    "fit10d": ("fit", 2e-5, ["recipe=precise"]),
}


class Ended(Exception):
    """Only this benchmark, and not the run, knows when the true error is low enough."""


def seconds_to_error(name: str, seed: str) -> dict[str, float]:
    """CPU seconds from the first step of Gauss-Newton on, and those of the training before it."""
    machine.tune(1)
    _, aim, keys = PROBLEMS[name]
    problem, plan, _ = prepare(compose([f"problem={name}", "model=khorder", f"seed={seed}", *keys]))
    truth = evaluation.known_values(problem)
    if truth is None:
        x, u, _ = oracles.truth(name)
        truth = Points(torch.from_numpy(x), values=torch.from_numpy(u))
    truth, step = truth[:: len(truth) // MEASURED], GaussNewton.step
    figures = {"seconds": math.inf, "steps": 0}
    origin = time.process_time()

    def watched(stepper: GaussNewton, number: int, fraction: float) -> object:
        nonlocal origin
        first = figures.setdefault("before", time.process_time() - origin)
        outcome = step(stepper, number, fraction)
        now, figures["steps"] = time.process_time(), figures["steps"] + 1
        if now - origin - first > LONGEST:
            raise Ended
        if (evaluation.relative_error(problem, stepper.objective.solution, truth) or 1) <= aim:
            figures["seconds"] = now - origin - first
            raise Ended
        origin += time.process_time() - now
        return outcome

    GaussNewton.step = watched  # type: ignore[method-assign, assignment]
    with suppress(Ended):
        solve(problem, plan)
    return figures


def measure(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(
            ["git", "archive", BEFORE, "khcli", "conf", "examples"], cwd=ROOT
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        codes = {BEFORE: earlier, "now": str(ROOT)}
        for seed, name, code in product(SEEDS, names, codes):
            done = read(TIMES, "problem", "seed", "code")
            if not ((done.problem == name) & (done.seed == seed) & (done.code == code)).any():
                figures = in_new_process("newton.py", "run", name, seed, PYTHONPATH=codes[code])
                row = {"problem": name, "seed": seed, "code": code, **figures}
                append(TIMES, pd.DataFrame([row]))


def table() -> str:
    def shown(seconds: float) -> str:
        return f"{seconds:.0f}" if seconds < math.inf else "not reached"

    rows = []
    for name, runs in read(TIMES, "problem").groupby("problem", sort=False):
        kind, aim, _ = PROBLEMS[name]
        old, new = (runs[runs.code == code] for code in (BEFORE, "now"))
        cells = [
            f"{shown(s.median())} ({shown(s.min())} to {shown(s.max())})"
            for s in (old.seconds, new.seconds)
        ]
        alone = old.seconds.median() / new.seconds.median()
        whole = (old.seconds + old.before).median() / (new.seconds + new.before).median()
        rows.append([f"`{name}`", kind, f"{aim:.0e}", *cells, f"{alone:.1f}", f"{whole:.1f}"])
    header = ["problem", "kind", "error", f"seconds at {BEFORE}", "seconds now", "times sooner"]
    return f"{markdown([*header, 'counting SOAP before it'], rows)}\n\n{hardware()}."


if __name__ == "__main__":
    if sys.argv[1:2] == ["run"]:
        print(json.dumps(seconds_to_error(*sys.argv[2:])))
    elif unknown := set(sys.argv[1:]) - set(PROBLEMS):
        sys.exit(f"unknown: {', '.join(unknown)}; choose among {', '.join(PROBLEMS)}")
    else:
        measure(sys.argv[1:] or list(PROBLEMS))
        publish("speed.md", "newton", table())
