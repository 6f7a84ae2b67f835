"""`make bench`: what a training step costs, beside DeepXDE and the machine's limit.

Run it on a quiet machine. It rewrites the tables of docs/speed.md. Arguments choose sections.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import hardware, in_new_process, markdown, publish

from khcli.config.compose import compose
from khcli.planning import cost
from khcli.solving import evaluation
from khcli.solving.prepare import prepare

SECONDS = 4
PAPER = ("recipe=paper", "p=7")
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def step(problem: str, *keys: str, **environment: str) -> dict:
    return in_new_process("step.py", SECONDS, f"problem={problem}", *keys, **environment)


def ms(figures: dict) -> str:
    return f"{1e3 * figures['seconds']:,.{0 if figures['seconds'] > 0.1 else 1}f}"


def verdict(text: str, met: bool) -> str:
    return text if met else f"{text}, **missed**"


def against_deepxde() -> str:
    rows = []
    for problem, faster, within in (("helmholtz2d", 5, 2.5), ("helmholtz10d_chain", 15, 1.8)):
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
                verdict(f"{gain:.1f}× (target {faster}×)", gain >= faster),
                verdict(f"{excess:.2f}× (target {within}×)", excess <= within),
            ]
        )
    header = ["ms a step", "khorder", "without a C compiler", "DeepXDE", "DeepXDE, tuned allocator"]
    table = markdown([*header, "floor", "faster than DeepXDE", "above the floor"], rows)
    return f"{table}\n\n{hardware()}; sgemm ran at {ours['sgemm'] / 1e9:.0f} GFLOP/s."


def pooling() -> str:
    rows = []
    for problem, target in (("helmholtz2d", 1.5), ("fit50d", 5)):
        plain, pooled = (step(problem, *PAPER, f"sampler={name}") for name in ("uniform", "pooled"))
        gain = plain["seconds"] / pooled["seconds"]
        met = verdict(f"{gain:.2f}× (target {target}×)", gain >= target)
        rows.append([problem, ms(plain), ms(pooled), met])
    return markdown(["ms a step", "uniform", "pooled", "gain"], rows)


def models() -> str:
    rows = []
    for model in ("khorder", "horder", "pinn"):
        figures = step("helmholtz2d", *PAPER, f"model={model}")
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
        built, plan, _ = prepare(compose([f"problem={problem}"]))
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
            keys = ["seed=0,1,2,3", "steps=800", f"jobs={count}", f"out={folder}/sweep"]
            start = time.perf_counter()
            command = [sys.executable, "-m", "khcli", "sweep", *keys]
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
