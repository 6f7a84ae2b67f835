"""`make bench-train`: the tensor train's errors, estimates and times. It rewrites its tables and
its figure in docs/tensor-train.md.

Run it again to go on: finished runs are rows of results/tensor_train.csv.

  GROUP ...    paper, examples, further, dimension, wavenumber or peer
  report       run nothing
  again=true   measure the chosen runs anew
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import oracles
import pandas as pd
from common import RESULTS, ROOT, hardware, markdown, publish, read
from oracles.many import HALL, damped_room
from oracles.oracle import Array, Oracle, box

import khcli
from khcli.config import catalog
from khcli.config.compose import compose
from khcli.engine.observer import Observer
from khcli.reports.run import write_run_report
from khcli.reports.style import panels
from khcli.runs.run import run

RUNS, FOLDER = RESULTS / "tensor_train.csv", ROOT / "outputs" / "tensor_train"
PAGE, PICTURE = "tensor-train.md", ROOT / "docs" / "figures" / "tensor_train.png"
COLUMNS = (
    *("group", "name", "at", "method", "error", "oracle_error", "estimate", "rank", "degree"),
    *("solve", "seconds", "stop", "warnings"),
)
EXAMPLES = (
    *("room5d", "hall10d", "weld", "pulse3d", "exit_time", "heat6d", "chain10d", "quench"),
    *("absorber", "lens6d"),
)
SWEPT = {"dimension": "variables", "wavenumber": "wavenumber k"}
CLOSE = 3  # the factor within which an estimate counts as good

Score = Callable[[Callable[[Array], Array]], tuple[float, float]]
"""A solution -> its error, and that of what it is compared with."""


class Case(NamedTuple):
    group: str
    name: str
    keys: list[str]
    score: Score | None = None  # None if the problem has `exact`
    at: int = 0  # the dimension or the wavenumber


def by_name(name: str, solution: Callable[[Array], Array]) -> tuple[float, float]:
    x, _, own_error = oracles.truth(name)
    return oracles.errors(name, solution(x))[0].max(), own_error


def by_oracle(oracle: Oracle, solution: Callable[[Array], Array]) -> tuple[float, float]:
    x = oracle.points()[:1024]
    coarse, fine = oracle.solve(x, 1), oracle.solve(x, 2)
    return oracle.errors(solution(x), fine)[0].max(), oracle.errors(coarse, fine)[0].max()


def cases() -> Iterator[Case]:
    for name in sorted(set(catalog.packaged("problem")) - {"poisson_lshape"}):
        yield Case("paper", name, [f"problem={name}", "model=tensor_train", "accuracy=1e-8"])
    keys = ["problem=helmholtz10d_chain", "model=tensor_train", "accuracy=1e-10"]
    yield Case("paper", "helmholtz10d_chain, accuracy=1e-10", keys)
    for name in EXAMPLES:
        keys = [f"problem={oracles.problem_file(name)}"]
        yield Case("examples", name, keys, partial(by_name, name))
    lens = Oracle(oracles.ORACLES["lens6d"].solve, box(*[(0, 1)] * 4), is_complex=True)
    yield Case("examples", "lens6d", ["problem=lens6d", "problem.d=4"], partial(by_oracle, lens), 4)
    for file in sorted((ROOT / "benchmarks" / "boxes").glob("*.yaml")):
        yield Case("further", file.stem, [f"problem={file}"])
    for d in (4, 8, 16, 32, 64, 100):
        oracle = Oracle(oracles.ORACLES["exit_time"].solve, box(*[(-1, 1)] * d))
        for name, score in ("exit_time", partial(by_oracle, oracle)), ("chain10d", None):
            yield Case("dimension", name, [f"problem={name}", f"problem.d={d}"], score, d)
    for k in (10, 30, 100, 300, 1000):
        keys = ["problem=chain10d", f"problem.define.k={k}"]
        keys.append("problem.exact='sum(sin(k*x[i])*cos(k*x[i+1])*sin(k*x[i+2]), i, 1, d - 2)'")
        yield Case("wavenumber", "chain10d", keys, None, k)
    for k in (40, 80, 160):
        sharpness = 60 * (k / 40) ** 2  # so that the source excites the waves alike
        keys = ["problem=hall10d", f"problem.define.k={k}"]
        keys.append(f"problem.equation='-laplace(u) - k^2*(1 + 0.1*i)*u = exp(-{sharpness}*r2)'")
        oracle = Oracle(
            lambda x, fineness, k=k, s=sharpness: damped_room(x, HALL, k, s, fineness),
            box(*[(0, side) for side in HALL]),
            is_complex=True,
        )
        yield Case("wavenumber", "hall10d", keys, partial(by_oracle, oracle), k)


class Stopwatch(Observer):
    """The CPU time from the first round's start to the last one's end."""

    def start(self, plan: dict) -> None:
        self.started = time.process_time()

    def progress(self, row: dict, done: float) -> None:
        self.seconds = time.process_time() - self.started


def measure(case: Case) -> dict:
    own = case.name if case.group == "examples" and not case.at else "latest"  # for the gallery
    folder, watch, start = FOLDER / own, Stopwatch(), time.process_time()
    result = run(
        compose([*case.keys, "threads=1", "overwrite=true"]), folder, write_run_report, watch
    )
    seconds = time.process_time() - start
    error, own_error = case.score(khcli.load(folder)) if case.score else (result["rel_l2"], 0.0)
    return {
        **{"group": case.group, "name": case.name, "at": case.at, "method": result["method"]},
        **{"error": error, "oracle_error": own_error, "estimate": result["error_estimate"]},
        **{"rank": result.get("rank"), "degree": result["p"], "stop": result["stop"]},
        **{"solve": watch.seconds, "seconds": seconds, "warnings": " | ".join(result["warnings"])},
    }


def record(row: dict) -> None:
    runs = read(RUNS, *COLUMNS)
    older = (runs.group == row["group"]) & (runs.name == row["name"]) & (runs["at"] == row["at"])
    rows = [*runs[~older].to_dict("records"), row]
    pd.DataFrame(rows, columns=COLUMNS).to_csv(RUNS, index=False, float_format="%.3g")
    print(*(f"{v:.2g}" if isinstance(v, float) else v for v in map(row.get, COLUMNS)), flush=True)


def table(runs: pd.DataFrame) -> str:
    rows = [
        [
            f"`{run.name}`" + (f", d={run.at}" if run.at else ""),
            run.method.replace("_", " "),
            f"{run.error:.1e}" + ", within the oracle's own" * (run.error < run.oracle_error),
            f"{run.estimate:.1e}" + " with a warning" * pd.notna(run.warnings),
            *(f"{count:.0f}" for count in (run.rank, run.degree)),
            *(f"{seconds:.1f}" for seconds in (run.solve, run.seconds)),
        ]
        for run in runs.itertuples()
    ]
    header = ["problem", "method", "error", "estimate", "rank", "degree", "solve, s", "run, s"]
    return markdown(header, rows)


def draw(runs: pd.DataFrame) -> None:
    with panels(PICTURE, len(SWEPT)) as all_axes:
        for axes, (group, label) in zip(all_axes, SWEPT.items(), strict=True):
            for name, own in runs[runs.group == group].sort_values("at").groupby("name"):
                words = f"{name}: errors up to {own.error.max():.0e}"
                axes.loglog(own["at"], own.solve, "o-", label=words)
            axes.set(xlabel=label, ylabel="seconds of the solve", title="Tensor train")
            axes.grid()
            axes.legend(loc="upper left")


def report() -> None:
    order = pd.DataFrame([(c.group, c.name, c.at) for c in cases()], columns=COLUMNS[:3])
    runs = order.merge(read(RUNS, *COLUMNS))
    largest = (runs.group == "dimension") & (runs["at"] == 100)
    publish(PAGE, "hardware", f"{hardware()}.")
    publish(PAGE, "paper", table(runs[runs.group == "paper"]))
    publish(PAGE, "examples", table(runs[(runs.group == "examples") | largest]))
    publish(PAGE, "further", table(runs[runs.group == "further"]))
    judged = runs[runs.error > runs.oracle_error]
    ratios = (judged.estimate / judged.error).fillna(0)
    close, low = ratios.between(1 / CLOSE, CLOSE), ratios < 1 / CLOSE
    text = f"Of these runs and those of the figure, {len(judged)} have an error above their "
    text += f"oracle's. In {close.sum()} the estimate is within a factor of {CLOSE} of the error."
    for words, chosen in ("too low", low), ("too high", ~low & ~close):
        names = [f"`{r.name}`" + f" at {r.at}" * bool(r.at) for r in judged[chosen].itertuples()]
        text += f" It is {words} for {', '.join(names) or 'none'}."
    publish(PAGE, "estimates", text)
    draw(runs)


def main(words: list[str]) -> None:
    groups = {case.group for case in cases()} | {"peer"}
    if unknown := set(words) - {*groups, "report", "again=true"}:
        sys.exit(f"no group is named {', '.join(sorted(unknown))}\n\n{__doc__}")
    chosen = set() if "report" in words else groups & set(words) or groups
    done = set(read(RUNS, *COLUMNS)[list(COLUMNS[:3])].itertuples(index=False, name=None))
    waiting = [
        case
        for case in cases()
        if case.group in chosen
        if "again=true" in words or (case.group, case.name, case.at) not in done
    ]
    try:
        if waiting:  # loads all that a run needs, so that no case is charged for it
            measure(Case("", "room5d", ["problem=room5d"]))
        for case in waiting:
            record(measure(case))
        if "peer" in chosen:
            import peer_train

            peer_train.main()
    except KeyboardInterrupt:
        sys.exit("interrupted; run it again to go on")
    report()


if __name__ == "__main__":
    main(sys.argv[1:])
