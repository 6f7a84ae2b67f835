"""`make bench`: what a training step costs, beside DeepXDE and the machine's limit.

Run it on a quiet machine. It rewrites the tables of docs/speed.md. Arguments choose sections.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from statistics import median

from common import KEEP_MEMORY, ROOT, hardware, in_new_process, markdown, publish

from khcli.config.compose import compose
from khcli.methods.network.planning import cost
from khcli.solving import evaluation
from khcli.solving.prepare import prepare

SECONDS, ROUNDS = 3, 3  # for one figure; and of all the figures that are compared, in turn
PAPER = ("recipe=paper", "p=7")
HEADLINE = ("helmholtz2d", "helmholtz10d_chain")


def step(problem: str, *keys: str, model: str = "khorder", **environment: str) -> dict:
    keys = f"problem={problem}", f"model={model}", *keys
    return in_new_process("step.py", SECONDS, *keys, **environment)


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.{0 if seconds > 0.1 else 1}f}"


def ranged(values: Iterable[float], shown: Callable[[float], str] = "{:.2f}".format) -> str:
    ordered = sorted(values)
    return f"{shown(median(ordered))} ({shown(ordered[0])} to {shown(ordered[-1])})"


def floor(figures: dict) -> float:
    return figures["flops"] / max(figures["sgemm"].values())


def against_deepxde() -> str:
    columns, rates = [], []
    for problem in HEADLINE:
        ours, plain, peer = [], [], []
        for _ in range(ROUNDS):
            ours.append(step(problem, *PAPER))
            plain.append(step(problem, *PAPER, KHORDER_KERNELS="0"))
            peer.append(in_new_process("peer.py", "step", problem, SECONDS, **KEEP_MEMORY))
        gains = (them["seconds"] / us["seconds"] for us, them in zip(ours, peer, strict=True))
        columns.append(
            {
                "khorder, ms": ranged((run["seconds"] for run in ours), ms),
                "without a C compiler, ms": ranged((run["seconds"] for run in plain), ms),
                "DeepXDE, ms": ranged((run["seconds"] for run in peer), ms),
                "times faster than DeepXDE": ranged(gains, "{:.1f}".format),
                "the floor, ms": ranged(map(floor, ours), ms),
                "times the floor": ranged(run["seconds"] / floor(run) for run in ours),
            }
        )
        rates += [run["sgemm"] for run in ours]
    table = markdown(["", *HEADLINE], [[row, *(c[row] for c in columns)] for row in columns[0]])
    named = (f"{name} {median(r[name] for r in rates) / 1e9:.0f}" for name in rates[0])
    return f"{table}\n\n{hardware()}. GFLOP/s of sgemm: {', '.join(named)}."


def busy() -> str:
    """The demo's step, alone and beside a process that only computes."""
    choices = {"the default": [], "`threads=1`": ["threads=1"], "`threads=2`": ["threads=2"]}
    times: dict[tuple[str, int], list[float]] = defaultdict(list)
    for _, others in product(range(ROUNDS), (0, 1)):
        spin = [sys.executable, "-c", "while True: pass"]
        spinning = [subprocess.Popen(spin) for _ in range(others)]
        try:
            for name, keys in choices.items():
                times[name, others].append(step("helmholtz2d", *keys)["seconds"])
        finally:
            for process in spinning:
                process.kill()
                process.wait()
    rows = [[name, *(ranged(times[name, others], ms) for others in (0, 1))] for name in choices]
    return markdown(["ms a step", "on a quiet machine", "with one core busy"], rows)


def pooling() -> str:
    rows = []
    for problem in ("helmholtz2d", "fit50d"):
        plain, pooled = (step(problem, *PAPER, f"sampler={name}") for name in ("uniform", "pooled"))
        rows.append([problem, f"{plain['seconds'] / pooled['seconds']:.1f}"])
    return markdown(["problem", "times faster than uniform points"], rows)


def models() -> str:
    runs = {name: step("helmholtz2d", *PAPER, model=name) for name in ("khorder", "horder", "pinn")}
    rows = [
        [name, f"{run['params']:,}", f"{run['seconds'] / runs['khorder']['seconds']:.1f}"]
        for name, run in runs.items()
    ]
    return markdown(["helmholtz2d", "parameters", "a step, over khorder's"], rows)


def memory() -> str:
    cases = [
        ("helmholtz10d_chain", f"points={8000 * n}", f"boundary_points={2000 * n}") for n in (1, 10)
    ] + [("poisson10d_sum", f"problem.d={d}") for d in (2, 50, 100)]
    runs = {" ".join([problem, *keys]): step(problem, *PAPER, *keys) for problem, *keys in cases}
    first = next(iter(runs.values()))["seconds"]
    rows = [
        [
            f"`{name}`",
            f"{run['params']:,}",
            f"{run['seconds'] / first:.3g}",
            f"{run['gigabytes']:.2f}",
        ]
        for name, run in runs.items()
    ]
    return markdown(["problem", "parameters", "a step, over the first", "peak GB"], rows)


def shares() -> str:
    rows = []
    for problem in ("helmholtz2d", "helmholtz10d_chain", "fit50d"):
        figures = step(problem)
        built, plan, _ = prepare(compose([f"problem={problem}", "model=khorder"]))
        count = len(evaluation.known_values(built))
        every = cost.intervals(
            plan.blueprint, plan.stages[0].steps, plan.stages[0].step_seconds, count
        )[1]
        parts = [figures[key] for key in ("sampling", "sources", "optimizer")]
        parts.append(figures["evaluation"] / every / figures["seconds"])
        rows.append([problem, *(f"{x:.0%}" for x in (*parts, 1 - sum(parts)))])
    header = [
        "recipe=fast",
        "sampling",
        "sources",
        "optimizer",
        "evaluation",
        "network",
    ]
    return markdown(header, rows)


def jobs() -> str:
    rows = []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            keys = ["model=khorder", "seed=0,1,2,3", "steps=800", f"jobs={count}"]
            start = time.perf_counter()
            command = [sys.executable, "-m", "khcli", "sweep", *keys, f"out={folder}/sweep"]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds = time.perf_counter() - start
            results = [json.loads(p.read_text()) for p in Path(folder).glob("sweep/*/result.json")]
        training = sum(result["train_seconds"] for result in results) / count
        rows.append([str(count), str(results[0]["threads"]), f"{training:.0f}", f"{seconds:.0f}"])
    return markdown(["jobs", "threads each", "seconds of training", "seconds in all"], rows)


def cpu_seconds(*arguments: str) -> float:
    """Of a new Python process of one thread, from its start to its exit."""
    before, environment = os.times(), {**os.environ, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])  # the children's time, as user and in the system


def start() -> str:
    compileall.compile_dir(ROOT / "khcli", quiet=1)  # as installing it does
    with tempfile.TemporaryDirectory() as folder:
        run, points = f"{folder}/run", Path(folder, "points.csv")
        points.write_text("x,y\n0.001,0.001\n")
        commands = {
            "train problem=hot_plate": [f"out={run}"],
            "predict": [run, f"points={points}", f"out={folder}/u.csv"],
        }
        units, ratios = [], defaultdict(list)
        for _ in range(2 * ROUNDS + 1):
            units.append(cpu_seconds("-c", "import torch"))
            for name, words in commands.items():
                seconds = cpu_seconds("-m", "khcli", *name.split(), *words)
                ratios[name].append(seconds / units[-1])
            shutil.rmtree(run)
            Path(folder, "u.csv").unlink()
    rows = [[f"`khorder {name}`", ranged(own)] for name, own in ratios.items()]
    table = markdown(["command", "CPU time, over that of `import torch`"], rows)
    return f"{table}\n\n{hardware()}. `import torch` took {median(units):.1f} s."


if __name__ == "__main__":
    for section in (against_deepxde, busy, pooling, models, memory, shares, jobs, start):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            publish("speed.md", section.__name__, section())
