"""`make bench-newton`: the time that Gauss-Newton takes to a given error, beside an earlier commit.

The two codes run side by side, on one thread each, so that a machine's changes of speed meet both.
It takes a quarter of an hour, and goes on where it stopped: results/newton.json has the runs.
Arguments choose problems. It rewrites the table in docs/speed.md.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from statistics import median

import oracles
import torch
from common import RESULTS, ROOT, hardware, in_new_process, markdown, publish

from khcli.config.compose import compose
from khcli.engine import machine
from khcli.jets import Points
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.solving import evaluation
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

BEFORE = "a682831"  # the last commit with plain Levenberg-Marquardt on PyTorch's products
CURVES = RESULTS / "newton.json"
SEEDS = (0, 1, 2)
MOMENTS = (10, 40)  # seconds of the earlier code's Gauss-Newton, at which its error is taken
MEASURED, SMOOTHED = 2000, 5  # points for the error, and steps in its running median
PROBLEMS = {  # the kind, and the keys besides model=khorder
    "heat6d": ("nonlinear evolution", []),
    "exit_time": ("elliptic, with corners", []),
    "chain10d": ("oscillatory", []),
    "kovasznay": ("nonlinear system", []),
    "fit10d": ("fit", ["recipe=precise"]),
}
Curve = list[tuple[float, float]]  # CPU seconds, and each error that was the lowest so far


class Ended(Exception):
    """Only this benchmark, and not the run, sees the true error."""


def trained(name: str, seed: int) -> dict:
    """The curve from Gauss-Newton's first step on, and the seconds of SOAP before that."""
    machine.tune(1)
    keys = f"problem={name}", "model=khorder", f"seed={seed}", *PROBLEMS[name][1]
    problem, plan, _ = prepare(compose(list(keys)))
    truth = evaluation.known_values(problem)
    if truth is None:
        x, u, _ = oracles.truth(name)
        truth = Points(torch.from_numpy(x), values=torch.from_numpy(u))
    truth, step = truth[:: len(truth) // MEASURED], GaussNewton.step
    errors, run, origin = [], {"curve": [(0.0, 1.0)]}, time.process_time()

    def watched(stepper: GaussNewton, number: int, fraction: float) -> object:
        nonlocal origin
        soap = run.setdefault("soap", round(time.process_time() - origin, 1))
        outcome, now = step(stepper, number, fraction), time.process_time()
        errors.append(evaluation.relative_error(problem, stepper.objective.solution, truth))
        seconds, error = now - origin - soap, float(f"{median(errors[-SMOOTHED:]):.2e}")
        if error < run["curve"][-1][1]:
            run["curve"].append((round(seconds, 1), error))
        if seconds > max(MOMENTS):
            raise Ended
        origin += time.process_time() - now
        return outcome

    GaussNewton.step = watched
    with suppress(Ended):
        solve(problem, plan)
    return run


def error_at(curve: Curve, seconds: float) -> float:
    return min(error for when, error in curve if when <= seconds)


def seconds_to(curve: Curve, aim: float) -> float:
    return min((when for when, error in curve if error <= aim), default=math.inf)


def aim_at(runs: list[dict], seconds: float) -> float:
    return median(error_at(run["curve"], seconds) for run in runs)


def measure(results: dict, name: str, folders: dict[str, str]) -> None:
    """Adds the seeds that are missing, for the package in each folder."""
    runs = results.setdefault(name, {code: [] for code in folders})
    for seed in SEEDS[len(runs[BEFORE]) :]:
        with ThreadPoolExecutor() as pool:
            started = {
                code: pool.submit(in_new_process, "newton.py", "run", name, seed, PYTHONPATH=folder)
                for code, folder in folders.items()
            }
        for code, run in started.items():
            runs[code].append(run.result())
        CURVES.write_text(json.dumps(results).replace('{"curve"', '\n{"curve"') + "\n")


def table(results: dict) -> str:
    def shown(times: list[float]) -> str:
        low, middle, high = (
            f"{time:.0f}" if time < math.inf else f"over {max(MOMENTS)}"
            for time in (min(times), median(times), max(times))
        )
        return f"{middle} ({low} to {high})"

    rows = []
    for (name, runs), moment in product(results.items(), MOMENTS):
        aim = aim_at(runs[BEFORE], moment)
        old, new = ([seconds_to(r["curve"], aim) for r in runs[code]] for code in (BEFORE, "now"))
        ratio = median(old) / median(new)
        soap = median(run["soap"] for run in runs["now"])
        cells = f"{aim:.1e}", shown(old), shown(new), f"{ratio:.1f}" if ratio else "later"
        rows.append([f"`{name}`", PROBLEMS[name][0], *cells, f"{soap:.0f}"])
    header = ["problem", "kind", "error", f"seconds at {BEFORE}", "seconds now", "times sooner"]
    return f"{markdown([*header, 'seconds of SOAP before'], rows)}\n\n{hardware()}."


def main(names: list[str]) -> None:
    results = json.loads(CURVES.read_text()) if CURVES.exists() else {}
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", BEFORE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in names:
            measure(results, name, {BEFORE: earlier, "now": str(ROOT)})
    publish("speed.md", "newton", table(results))


if __name__ == "__main__":
    if sys.argv[1:2] == ["run"]:
        print(json.dumps(trained(sys.argv[2], int(sys.argv[3]))))
    elif unknown := set(sys.argv[1:]) - set(PROBLEMS):
        sys.exit(f"unknown: {', '.join(unknown)}; choose among {', '.join(PROBLEMS)}")
    else:
        main(sys.argv[1:] or list(PROBLEMS))
