"""`make bench`: what a training step costs, beside DeepXDE and the machine's limit.

Run it on a quiet machine. It rewrites the tables of docs/speed.md. Arguments choose sections.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import KEEP_MEMORY, hardware, in_new_process, markdown, publish

from khcli.config.compose import compose
from khcli.planning import cost
from khcli.solving import evaluation
from khcli.solving.prepare import prepare

SECONDS = 4
PAPER = ("recipe=paper", "p=7")


def step(problem: str, *keys: str, model: str = "khorder", **environment: str) -> dict:
    keys = f"problem={problem}", f"model={model}", *keys
    return in_new_process("step.py", SECONDS, *keys, **environment)


def ms(figures: dict) -> str:
    return f"{1e3 * figures['seconds']:,.{0 if figures['seconds'] > 0.1 else 1}f}"


def against_deepxde() -> str:
    rows = []
    for problem in ("helmholtz2d", "helmholtz10d_chain"):
        ours, plain = step(problem, *PAPER), step(problem, *PAPER, KHORDER_KERNELS="0")
        peers = [
            in_new_process("peer.py", "step", problem, SECONDS, **e) for e in ({}, KEEP_MEMORY)
        ]
        floor = ours["flops"] / ours["sgemm"]
        gain, excess = min(p["seconds"] for p in peers) / ours["seconds"], ours["seconds"] / floor
        rows.append(
            [
                problem,
                *map(ms, (ours, plain, *peers, {"seconds": floor})),
                f"{gain:.1f}×",
                f"{excess:.2f}×",
            ]
        )
    header = ["ms a step", "khorder", "without a C compiler", "DeepXDE", "DeepXDE, tuned allocator"]
    table = markdown([*header, "floor", "faster than DeepXDE", "above the floor"], rows)
    return f"{table}\n\n{hardware()}; sgemm ran at {ours['sgemm'] / 1e9:.0f} GFLOP/s."


def pooling() -> str:
    rows = []
    for problem in ("helmholtz2d", "fit50d"):
        plain, pooled = (step(problem, *PAPER, f"sampler={name}") for name in ("uniform", "pooled"))
        gain = plain["seconds"] / pooled["seconds"]
        rows.append([problem, ms(plain), ms(pooled), f"{gain:.2f}×"])
    return markdown(["ms a step", "uniform", "pooled", "gain"], rows)


def models() -> str:
    rows = []
    for model in ("khorder", "horder", "pinn"):
        figures = step("helmholtz2d", *PAPER, model=model)
        excess = figures["seconds"] * figures["sgemm"] / figures["flops"]
        rows.append([model, f"{figures['params']:,}", ms(figures), f"{excess:.2f}×"])
    return markdown(["helmholtz2d", "parameters", "ms a step", "above its floor"], rows)


def memory() -> str:
    cases = [
        ("helmholtz10d_chain", f"points={8000 * n}", f"boundary_points={2000 * n}") for n in (1, 10)
    ] + [("poisson10d_sum", f"problem.d={d}") for d in (2, 10, 50, 100)]
    rows = []
    for problem, *keys in cases:
        figures = step(problem, *PAPER, *keys)
        cells = f"{figures['params']:,}", ms(figures), f"{figures['gigabytes']:.2f}"
        rows.append([f"`{' '.join([problem, *keys])}`", *cells])
    return markdown(["problem", "parameters", "ms a step", "peak GB"], rows)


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
        rows.append([problem, ms(figures), *(f"{x:.0%}" for x in (*parts, 1 - sum(parts)))])
    header = [
        "recipe=fast",
        "ms a step",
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


if __name__ == "__main__":
    for section in (against_deepxde, pooling, models, memory, shares, jobs):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            publish("speed.md", section.__name__, section())
