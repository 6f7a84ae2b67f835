"""CPU seconds to derive -laplace(exact) and share its subexpressions: ours, and sympy's.

python benchmarks/symbolic.py
"""

import signal
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import sympy
from sympy import Expr

from khcli.config.problem_file import read_spec
from khcli.problems.problem import build_problem
from khcli.problems.symbolic.algebra import add
from khcli.problems.symbolic.program import Program

PROBLEMS = Path(__file__).parents[1] / "conf" / "problem"
CASES = [(name, d) for name in ("poisson10d_chain", "poisson10d_tensor") for d in (10, 50)]
LIMIT = 15  # CPU seconds for one step


def timed(step: Callable[..., Any], *arguments: Any) -> tuple[str, Any]:
    def stop(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, LIMIT)
    start = time.process_time()
    try:
        result = step(*arguments)
        return f"{time.process_time() - start:.2f}", result
    except TimeoutError:
        return f">{LIMIT}", None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@cache
def evaluated(expression: Expr) -> Expr:
    """The expression as sympy itself would have built it."""
    return expression.func(*map(evaluated, expression.args)) if expression.args else expression


def compare(name: str, d: int) -> list[str]:
    spec = read_spec(PROBLEMS / f"{name}.yaml") | {"d": d, "equation": "u = auto"}
    problem = build_problem(spec)
    space, (exact,) = problem.space, problem.solutions
    ours, source = timed(lambda: add(*(space.along(exact, [k, k]) for k in range(d))))
    shared, _ = timed(Program, [source], space.coordinates)
    native = evaluated(exact)
    theirs, source = timed(lambda: sympy.Add(*(native.diff(x).diff(x) for x in space.coordinates)))
    return [
        name,
        str(d),
        ours,
        shared,
        theirs,
        "-" if source is None else timed(sympy.cse, source)[0],
    ]


if __name__ == "__main__":
    print("problem,d,derivative,Program,sympy.diff,sympy.cse")
    for case in CASES:
        print(",".join(compare(*case)), flush=True)
