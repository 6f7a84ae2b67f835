"""`make bench-fooling`: twenty problems that are meant to fool the error estimate.

A run is wrong if its error is above both `accuracy` and ten times its estimate, or if it has no
estimate. It has fooled khorder if it is wrong with no warning, and then the exit status is 1.

Run it again to go on: finished runs are rows of results/fooling.csv. It rewrites its table in
docs/error-estimate.md.

  NAME ...     only these problems
  report       run nothing
  again=true   measure them anew
"""

import sys
import time

import oracles
import pandas as pd
from common import RESULTS, ROOT, hardware, markdown, publish, read
from score import score

import khcli
from khcli.config.schema import Config

RUNS, FOLDERS = RESULTS / "fooling.csv", ROOT / "outputs" / "fooling"
COLUMNS = (
    *("problem", "keys", "method", "rel_l2", "oracle_error", "error_estimate"),
    *("refuted", "seconds", "warnings"),
)
BUDGET = "budget=20"  # so that all twenty take minutes
NETWORKS = ("humming_room", "ringing_ball", "blip", "leaky_box")  # `auto` would choose otherwise
TOO_LOW = 10


def measure(name: str) -> dict:
    keys, start = [BUDGET, *["model=khorder"] * (name in NETWORKS)], time.process_time()
    file, folder = str(oracles.problem_file(name)), str(FOLDERS / name)
    result = khcli.train(*keys, problem=file, out=folder, overwrite=True, threads=1)
    return score(name, folder) | {
        "problem": name,
        "keys": " ".join(keys),
        "method": result["method"],
        "error_estimate": result["error_estimate"],
        "refuted": (result["last_check"] or {}).get("refuted"),
        "seconds": time.process_time() - start,
        "warnings": " | ".join(filter(None, [result.get("message"), *result["warnings"]])) or None,
    }


def outcome(run: pd.Series) -> str:
    if pd.notna(run.refuted):
        return "the last check warns"
    if pd.notna(run.warnings):
        return "the method warns"
    right = run.rel_l2 <= max(Config.accuracy or 0, TOO_LOW * run.error_estimate)
    return "right" if right and pd.notna(run.error_estimate) else "**fooled**"


def record(row: dict) -> None:
    runs = read(RUNS, *COLUMNS)
    kept, new = runs[runs.problem != row["problem"]], pd.DataFrame([row], columns=COLUMNS)
    pd.concat([kept, new] if len(kept) else [new]).to_csv(RUNS, index=False, float_format="%.3g")
    print(f"{row['problem']}: error {row['rel_l2']:.1e}, {outcome(new.iloc[0])}", flush=True)


def report() -> int:
    """Publishes the table, and counts the problems that fool khorder."""
    runs = read(RUNS, *COLUMNS).set_index("problem")
    rows = [
        [
            f"[{name}](../benchmarks/fooling/{name}.yaml)",
            run.method,
            f"{run.rel_l2:.0e}",
            "none" if pd.isna(run.error_estimate) else f"{run.error_estimate:.0e}",
            outcome(run),
            f"{run.seconds:.0f}",
        ]
        for name, run in runs.loc[[n for n in oracles.FOOLING if n in runs.index]].iterrows()
    ]
    fooled = sum("**fooled**" in row for row in rows)
    header = ["problem", "method", "error", "estimate", "outcome", "CPU s"]
    counts = f"Wrong with no warning: {fooled} of {len(rows)}. Measured on {hardware()}."
    publish("error-estimate.md", "fooling", f"{markdown(header, rows)}\n\n{counts}")
    return fooled


def main(words: list[str]) -> None:
    if unknown := set(words) - {*oracles.FOOLING, "report", "again=true"}:
        sys.exit(f"no problem is named {', '.join(sorted(unknown))}\n\n{__doc__}")
    names = [word for word in words if word in oracles.FOOLING] or oracles.FOOLING
    done = set() if "again=true" in words else set(read(RUNS, *COLUMNS).problem)
    try:
        for name in () if "report" in words else names:
            if name not in done:
                record(measure(name))
    except KeyboardInterrupt:
        sys.exit("interrupted; run it again to go on")
    sys.exit(int(report() > 0))


if __name__ == "__main__":
    main(sys.argv[1:])
