"""The problems of docs/whole-space.md against their oracles, and beside other methods.

  NAME ...   the cases to measure; by default all that benchmarks/results/ does not have yet
  report     only writes the tables and the figure

Each case runs in a process of its own, on one thread, and times are that process's CPU seconds.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import whole_space_oracles as oracles
from common import (
    RESULTS,
    ROOT,
    append,
    gigabytes,
    hardware,
    in_new_process,
    markdown,
    publish,
    read,
)

TABLE, CURVES = RESULTS / "whole_space.csv", RESULTS / "whole_space_curves.csv"
RUNS = ROOT / "outputs" / "whole_space"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
UNEQUAL = "problem.conditions.t_max='u = log((1 + sum((0.5 + i/d)*x[i]^2, i, 1, d))/2)'"
DIMENSIONS, SCALING_STEPS = (10, 100, 1000), 5


def example(name: str, *keys: str) -> list[str]:
    return [f"problem={ROOT / 'examples' / 'whole_space' / name}.yaml", *keys]


def control_at_zero() -> oracles.Truth:
    return np.zeros((1, 101)), oracles.control_value(np.zeros((1, 100)), np.ones(100))


SOLVED: dict[str, tuple[list[str], Callable[[], oracles.Truth]]] = {
    "control": (example("control"), oracles.control),
    "control_at_0": (example("control", "problem.focus.x=0"), control_at_zero),
    "control_d1000": (example("control", "problem.d=1000"), partial(oracles.control, 1000)),
    "control_unequal": (example("control", UNEQUAL), partial(oracles.control, unequal=True)),
    "allen_cahn100d": (example("allen_cahn100d"), oracles.allen_cahn),
    "barenblatt": (example("barenblatt"), oracles.barenblatt),
    "default_risk": (example("default_risk"), oracles.default_risk),
    "basket": (example("basket"), oracles.basket),
    "cloud": (example("cloud"), oracles.cloud),
    "two_body": (example("two_body"), oracles.two_body),
    "poisson10d_sum_d1000": (
        ["problem=poisson10d_sum", "problem.d=1000", "recipe=precise"],
        oracles.poisson_sum,
    ),
}
SCALED = {
    f"scaling_{d}": (
        example("control", f"problem.d={d}", f"steps={SCALING_STEPS}"),
        partial(oracles.control, d),
    )
    for d in DIMENSIONS
}
PEERS = {  # the case that each is compared with, and its name
    "bsde_control": ("control_at_0", "Deep BSDE"),
    "bsde_allen_cahn100d": ("allen_cahn100d", "Deep BSDE"),
    "qmc_focus": ("basket", "Sobol points, 256 prices"),
    "qmc_point": ("basket", "Sobol points, one price"),
}


def relative(values: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(values - truth) / np.linalg.norm(truth))


def khorder(name: str) -> dict:
    """A whole run with its folder. The oracle is the `reference`, which only measures."""
    keys, oracle = (SOLVED | SCALED)[name]
    before = time.process_time()
    x, truth = oracle()
    RUNS.mkdir(parents=True, exist_ok=True)
    np.save(reference := RUNS / f"{name}.npy", np.column_stack([x, truth]))
    start = time.process_time() - before  # so that the imports count, and the oracle does not

    import khcli
    from khcli.config.compose import compose
    from khcli.engine.observer import Observer
    from khcli.reports.run import write_run_report
    from khcli.runs.run import run

    curve, origin = [], []

    class Recorder(Observer):
        def start(self, plan: dict) -> None:
            origin.append(time.process_time())

        def progress(self, row: dict, fraction: float) -> None:
            curve.append((time.process_time() - origin[0], row["rel_l2"]))
            print(name, row, file=sys.stderr)

    config = compose([*keys, f"+problem.reference={reference}", "threads=1", "overwrite=true"])
    result = run(config, RUNS / name, write_run_report, Recorder())
    seconds, solution = time.process_time() - start, khcli.load(RUNS / name)
    error = relative(solution(x), truth)
    row = {
        "error": error,
        "of_variation": error * np.linalg.norm(truth) / (truth.std() * len(x) ** 0.5 or np.nan),
        "estimate": result["error_estimate"],
        "other_error": np.nan,
        "sums": result["inner_outputs"],
        "params": result["params"],
        "steps": result["steps"],
        "seconds": seconds,
        "gigabytes": gigabytes(resource.getrusage(resource.RUSAGE_SELF)),
        "warnings": len(result["warnings"]),
    }
    if name == "two_body":
        x, truth = oracles.two_body(uniform_radius=True)
        row["other_error"] = relative(solution(x), truth)
    return {"row": row, "curve": curve}


def peer(name: str) -> dict:
    x, truth = SOLVED[PEERS[name][0]][1]()
    if name.startswith("bsde_"):
        import deep_bsde

        found = deep_bsde.solve(name.removeprefix("bsde_"))
        return {"curve": [(seconds, relative(np.array([u]), truth)) for seconds, u in found]}
    curve, count, seeds = [], 1 if name == "qmc_point" else len(x), range(4)
    for paths in 2 ** np.arange(8, 18):
        start = time.process_time()
        found = [oracles.basket_prices(x[:count, :-1], int(paths), seed) for seed in seeds]
        errors = [relative(prices, truth[:count]) ** 2 for prices in found]
        curve.append(((time.process_time() - start) / len(seeds), float(np.mean(errors) ** 0.5)))
    return {"curve": curve}


def measure(name: str) -> None:
    found = in_new_process("whole_space.py", "--case", name, **ONE_THREAD)
    for path in (TABLE, CURVES):
        if path.exists():
            pd.read_csv(path).query("case != @name").to_csv(path, index=False)
    if "row" in found:
        append(TABLE, pd.DataFrame([{"case": name, **found["row"]}]))
    append(
        CURVES,
        pd.DataFrame([(name, *p) for p in found["curve"]], columns=["case", "seconds", "error"]),
    )


def first(curve: pd.DataFrame, error: float) -> str:
    """The seconds after which a method first had this error or less."""
    reached = curve.seconds[curve.error <= error * (1 + 1e-9)]
    return f"{reached.iloc[0]:#.2g}".removesuffix(".") if len(reached) else "never"


def report() -> None:
    table, curves = read(TABLE, "case").set_index("case"), read(CURVES, "case", "seconds", "error")

    def figure(value: float) -> str:
        return "" if pd.isna(value) else f"{value:.1e}"

    rows = []
    for name, row in table.loc[[name for name in SOLVED if name in table.index]].iterrows():
        other = f" ({figure(row.other_error)})" * pd.notna(row.other_error)
        errors = [figure(row.error) + other, figure(row.of_variation), figure(row.estimate)]
        sizes = [
            f"{row.sums:.0f}",
            f"{row.params:,.0f}",
            f"{row.seconds:.0f}",
            f"{row.gigabytes:.1f}",
        ]
        rows.append([f"{name}" + " (warns)" * bool(row.warnings), *errors, *sizes])
    header = ["case", "error", "of the variation", "estimate", "sums", "parameters", "CPU s", "GB"]
    ratios = (table.estimate / table.error).reindex(SOLVED).dropna()
    close = (
        f"{ratios.between(1 / 3, 3).sum()} of the {len(ratios)} estimates are within a factor of 3"
    )
    publish("whole-space.md", "errors", f"{markdown(header, rows)}\n\n{close}. {hardware()}.")

    rows = []
    for name, (case, label) in PEERS.items():
        theirs, ours = (curves[curves.case == each] for each in (name, case))
        if len(theirs) and len(ours):
            # Deep BSDE's value wanders, so its final error is that of its last five records.
            last = theirs.error.tail(5 if name.startswith("bsde_") else 1).pow(2).mean() ** 0.5
            rows.append([case, label, figure(last), *(first(run, last) for run in (theirs, ours))])
    header = ["case", "method", "its final error", "its CPU s to that error", "khorder's"]
    publish("whole-space.md", "peers", markdown(header, rows))
    draw(table, curves)


def draw(table: pd.DataFrame, curves: pd.DataFrame) -> None:
    from khcli.reports.style import panels

    with panels(ROOT / "docs" / "figures" / "whole-space.png", 5, width=2.9) as all_axes:
        for axes, case in zip(all_axes, ("control_at_0", "allen_cahn100d", "basket"), strict=False):
            labels = {case: "khorder"} | {
                k: label for k, (of, label) in PEERS.items() if of == case
            }
            for name, label in labels.items():
                axes.loglog("seconds", "error", ".-", data=curves[curves.case == name], label=label)
            axes.set(title=case.replace("_", " "), xlabel="CPU seconds", ylabel="relative error")
            axes.legend()
        scaled = table.reindex(SCALED)
        for axes, column, label in zip(
            all_axes[3:], ("seconds", "gigabytes"), ("CPU seconds", "peak GB"), strict=True
        ):
            axes.loglog(DIMENSIONS, scaled[column], "o-")
            axes.set(title=f"control, a run of {SCALING_STEPS} steps", xlabel="d", ylabel=label)


def main(words: list[str]) -> None:
    if words[:1] == ["--case"]:
        print(json.dumps((peer if words[1] in PEERS else khorder)(words[1])))
        return
    cases, done = [*SOLVED, *PEERS, *SCALED], set(read(CURVES, "case").case)
    if unknown := set(words) - {*cases, "report"}:
        sys.exit(f"unknown case {min(unknown)}; there are {', '.join(cases)}")
    for name in [word for word in words if word in cases] if words else cases:
        if words or name not in done:
            measure(name)
    report()


if __name__ == "__main__":
    main(sys.argv[1:])
