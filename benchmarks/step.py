"""Times khorder's training step for the given keys, and prints the figures as JSON."""

import json
import resource
import statistics
import sys
import time
import timeit
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from common import gigabytes

from khcli.config.compose import compose
from khcli.engine import machine
from khcli.engine.team import Team
from khcli.methods.network.planning import cost
from khcli.methods.network.training.loop import build_objective, build_solution, build_stepper
from khcli.problems.terms import Term
from khcli.solving.evaluation import known_values, relative_error
from khcli.solving.prepare import prepare

BLOCK = 10  # steps: annealing, and SOAP's eigenbases, come once in ten


def main(seconds: float, overrides: list[str]) -> dict[str, Any]:
    config = compose(overrides)
    machine.tune(config.threads)
    problem, plan, _ = prepare(config)
    stage = plan.stages[0]
    objective = build_objective(plan, stage, problem, build_solution(plan), plan.beta, Team())
    stepper = build_stepper(plan, stage, objective)
    spent: Counter[str] = Counter()

    def clock(owner: Any, method: str) -> None:
        function: Callable = getattr(owner, method)

        def timed(*arguments: Any) -> Any:
            start = time.perf_counter()
            value = function(*arguments)
            spent[method] += time.perf_counter() - start
            return value

        setattr(owner, method, timed)

    start = time.perf_counter()
    stepper.step(0, 0.0)
    block = BLOCK if time.perf_counter() - start < 0.3 else 1  # such a step dwarfs those extras
    clock(objective, "draw")
    clock(Term, "bind")
    clock(stepper.optimizer, "step")
    blocks: list[float] = []
    while sum(blocks) < seconds or len(blocks) < 2:
        start = time.perf_counter()
        for number in range(block):
            stepper.step(1 + block * len(blocks) + number, 0.0)
        blocks.append(time.perf_counter() - start)
    truth, start = known_values(problem), time.perf_counter()
    relative_error(problem, objective.solution, truth)
    return {
        "evaluation": time.perf_counter() - start,
        "seconds": statistics.median(blocks) / block,
        "sampling": (spent["draw"] - spent["bind"]) / sum(blocks),
        "sources": spent["bind"] / sum(blocks),
        "optimizer": spent["step"] / sum(blocks),
        # A forward and two backward products for each layer, two FLOPs for each multiply-add.
        "flops": 6 * cost.passes(plan.blueprint, problem.terms, objective.counts, None),
        "params": plan.blueprint.size,
        "gigabytes": gigabytes(resource.getrusage(resource.RUSAGE_SELF)),
        "sgemm": sgemm_rates(),
    }


def sgemm_rates(n: int = 2048) -> dict[str, float]:
    """The median FLOP/s of a large product, by each library that is here."""
    a, b = torch.randn(2, n, n)
    products = {"MKL" if torch.backends.mkl.is_available() else "PyTorch": lambda: a @ b}
    if torch.backends.mkldnn.is_available():
        packed = a.to_mkldnn(), b.to_mkldnn()
        products["oneDNN"] = lambda: torch.nn.functional.linear(*packed)
    products["OpenBLAS"] = lambda: a.numpy() @ b.numpy()  # last, as its threads go on spinning
    return {
        name: 2 * n**3 / statistics.median(timeit.repeat(product, number=1, repeat=7))
        for name, product in products.items()
    }


if __name__ == "__main__":
    print(json.dumps(main(float(sys.argv[1]), sys.argv[2:])))
