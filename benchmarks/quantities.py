"""`make bench-quantities`: the quantities of examples/quantities/, beside their known values.

Run it again to go on: finished runs are rows of results/quantities.csv. It rewrites the table of
docs/quantities.md. A name measures that example anew.
"""

import math
import os
import sys

import pandas as pd
from common import RESULTS, ROOT, hardware, khorder, markdown, publish, read

from khcli.runs.folder import read_result

RUNS, FOLDERS = RESULTS / "quantities.csv", ROOT / "outputs" / "quantities"
KNOWN = {  # from each file's opening comment, or its closed form
    "cylinder_drag": {
        "drag": 5.57953523384,
        "lift": 0.010618948146,
        "pressure_drop": 0.11752016697,
    },
    "flat_plate": {"shear": 0.33205733622, "displacement": 1.72078765752},
    "ignition": {"peak": 4.09146725},
    "fading_memory": {"heat": 2 * math.exp(-4) * math.cos(4)},
}


def measure(name: str) -> None:
    before = os.times()
    khorder("train", f"problem={name}", f"out={FOLDERS / name}", "overwrite=true", "threads=1")
    seconds, result = sum(os.times()[2:4]) - sum(before[2:4]), read_result(FOLDERS / name)
    rows = [
        {
            "problem": name,
            "model": result["model"],
            "quantity": quantity,
            "value": (found := result["quantities"][quantity])["value"],
            "error": abs(found["value"] - known),
            "estimate": found["error"],
            "seconds": round(seconds),
        }
        for quantity, known in KNOWN[name].items()
    ]
    others = read(RUNS, "problem").query("problem != @name").to_dict("records")
    pd.DataFrame(others + rows).to_csv(RUNS, index=False, float_format="%.9g")


def report() -> None:
    rows = [
        [f"`{run.problem}`", run.model, f"`{run.quantity}`", f"{run.value:.8g}"]
        + [f"{run.error:.1e}", f"{run.estimate:.1e}", str(run.seconds)]
        for run in pd.read_csv(RUNS).sort_values("problem", kind="stable").itertuples()
    ]
    header = ["problem", "method", "quantity", "value", "error", "its estimate", "seconds"]
    publish("quantities.md", "measured", f"{markdown(header, rows)}\n\n{hardware()}.")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(KNOWN):
        sys.exit(f"unknown: {', '.join(sorted(unknown))}; choose among {', '.join(KNOWN)}")
    for name in sys.argv[1:] or sorted(set(KNOWN) - set(read(RUNS, "problem").problem)):
        measure(name)
    report()
