"""`make bench-alarms`: how often the last check fails an example of the gallery, and what it costs.

The examples are meant to be solved, so every alarm counts as false. Runs are short and in memory.

Run it again to go on: finished runs are rows of results/false_alarms.csv. It rewrites its lines in
docs/error-estimate.md.

  NAME ...   measure these examples anew
  report     run nothing
"""

import sys
import time

import pandas as pd
import torch
from common import RESULTS, hardware, publish, read

from khcli.config import catalog
from khcli.config.compose import compose
from khcli.solving.assessment import assess
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

RUNS = RESULTS / "false_alarms.csv"
COLUMNS = ("problem", "method", "stop", "error_estimate", "error_at_least", "alarm", "seconds")
BUDGET = "budget=12"
EXAMPLES = [name for name in catalog.examples() if name != "wrong_source"]  # which is refused


def measure(name: str) -> dict:
    solver = solve(*prepare(compose([f"problem={name}", BUDGET]))[:2])
    estimate, start = solver.estimate(), time.process_time()
    found = assess(solver, estimate)
    check = found.last_check
    return {
        "problem": name,
        "method": solver.plan.method,
        "stop": solver.ending and solver.ending.stop.name.lower(),
        "error_estimate": found.error_estimate,
        "error_at_least": check and check.error_at_least,
        "alarm": found.warnings[0] if check and not check.passed else None,
        "seconds": time.process_time() - start,
    }


def record(row: dict) -> None:
    runs = read(RUNS, *COLUMNS)
    kept, new = runs[runs.problem != row["problem"]], pd.DataFrame([row])
    pd.concat([kept, new] if len(kept) else [new]).to_csv(RUNS, index=False, float_format="%.3g")
    print(f"{row['problem']}: {row['alarm'] or 'passed'}", flush=True)


def report() -> None:
    runs = read(RUNS, *COLUMNS)
    alarms = runs.problem[runs.alarm.notna()].tolist()
    names = f" ({', '.join(alarms)})" * bool(alarms)
    text = (
        f"With `{BUDGET}`, the check fails {len(alarms)} of {len(runs)} examples{names}. "
        f"{(runs.stop == 'budget').sum()} of those runs end on their budget.\n"
        f"The closing assessment, check included, takes {runs.seconds.median():.1f} CPU seconds in "
        f"the median and {runs.seconds.max():.1f} at most, on {hardware()}."
    )
    publish("error-estimate.md", "alarms", text)


def main(words: list[str]) -> None:
    if unknown := set(words) - {*EXAMPLES, "report"}:
        sys.exit(f"no example is named {', '.join(sorted(unknown))}\n\n{__doc__}")
    torch.set_num_threads(1)
    done = set(read(RUNS, *COLUMNS).problem)
    try:
        for name in () if "report" in words else words or sorted(set(EXAMPLES) - done):
            record(measure(name))
    except KeyboardInterrupt:
        sys.exit("interrupted; run it again to go on")
    report()


if __name__ == "__main__":
    main(sys.argv[1:])
