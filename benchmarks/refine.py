"""`make bench-refine`: the true error, estimate and cost of `khorder train problem=FILE`.

Run it again to go on: finished runs are rows of results/refine.csv. An interrupted run starts
afresh, so that its time is true. It rewrites docs/benchmarks.md.

  GROUP ...        examples, hard, fields, further, short, first_try or release
  NAME ...         only these problems
  report           run nothing
  again=true       measure the chosen runs anew; a first try is never replaced
  jobs=2           two runs at once, with one thread each
  release=COMMAND  the khorder command of another release, to run the examples with
  KEY=VALUE        goes to each run, and is recorded
"""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from itertools import cycle

import pandas as pd
import refine_report
from common import RESULTS, ROOT, append, gigabytes, in_new_process, read
from oracles import EXAMPLES, FIELDS, FURTHER, HARD, ORACLES, problem_file

from khcli.runs.folder import read_result

RUNS, FOLDERS = RESULTS / "refine.csv", ROOT / "outputs" / "refine"
COLUMNS = (
    *("group", "problem", "keys", "status", "rel_l2", "rel_l2_variation", "by_field"),
    *("oracle_error", "error_estimate", "seconds", "train_seconds", "gigabytes", "threads"),
    *("model", "params", "warnings"),
)
GROUPS = {
    "examples": EXAMPLES,
    "release": EXAMPLES,
    "hard": HARD,
    "fields": FIELDS,
    "first_try": FURTHER,
    "further": FURTHER,
    "short": tuple(n for n in (*EXAMPLES, *HARD, *FIELDS) if n not in refine_report.LINES_ONLY),
}
BAD_INPUT = 2  # khorder's exit status
CUTS = (("budget=3",), ("accuracy=1e-2", "budget=10"), ("model=khorder", "steps=200"))
CUT_OF = dict(zip(GROUPS["short"], cycle(CUTS)))


@dataclass(frozen=True)
class Run:
    group: str
    problem: str
    command: tuple[str, ...]
    keys: tuple[str, ...]


def measure(run: Run, one_thread: bool) -> dict | None:
    """Trains in a new process, and scores in another.

    A run that fails is a result too, unless its keys may be what was refused.
    """
    folder, log = (FOLDERS / f"{run.group}-{run.problem}{end}" for end in ("", ".log"))
    if folder.exists():
        shutil.rmtree(folder)
    words = [*run.command, "train", f"problem={problem_file(run.problem)}", f"out={folder}"]
    environment = os.environ | ({"OMP_NUM_THREADS": "1"} if one_thread else {})
    with log.open("w") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [*words, *run.keys, *["threads=1"] * one_thread],
            stdout=output,
            stderr=output,
            env=environment,
            cwd=FOLDERS if run.group == "release" else ROOT,  # in ROOT, it might import our khcli
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    process.returncode = code = os.waitstatus_to_exitcode(status)
    result = read_result(folder) or {}
    if code in (-signal.SIGINT, 128 + signal.SIGINT) or result.get("status") == "interrupted":
        raise KeyboardInterrupt
    if code == BAD_INPUT and run.keys:
        print(f"{run.problem} was not run: {log.read_text().strip()}", file=sys.stderr)
        return None
    row = {key: result.get(key) for key in COLUMNS}
    row |= dict.fromkeys(("rel_l2", "rel_l2_variation"))  # only the oracle's word counts
    row |= {"group": run.group, "problem": run.problem, "keys": " ".join(run.keys)}
    if result.get("threads") == 1:  # what the clock would show on a quiet machine
        seconds = usage.ru_utime + usage.ru_stime
    row |= {"seconds": seconds, "gigabytes": gigabytes(usage)}
    row |= {"warnings": " | ".join(result.get("warnings") or [])}
    if code:
        print(f"{run.problem} failed; see {log}", file=sys.stderr)
        return row | {"status": f"failed with status {code}"}
    return row | in_new_process("score.py", run.problem, folder, OMP_NUM_THREADS="1")


def finished() -> set[tuple[str, str]]:
    rows = read(RUNS, *COLUMNS)
    return set(zip(rows.group, rows.problem, strict=True))


def record(row: dict) -> None:
    """Adds a row in place of any older one. A further problem's first run is its first try."""
    groups = [row["group"]]
    if row["group"] == "further" and ("first_try", row["problem"]) not in finished():
        groups.append("first_try")
    if (row["group"], row["problem"]) in finished():
        rows = pd.read_csv(RUNS, dtype=str)
        older = (rows.group == row["group"]) & (rows.problem == row["problem"])
        rows[~older].to_csv(RUNS, index=False)
    append(RUNS, pd.DataFrame([row | {"group": group} for group in groups], columns=COLUMNS))
    error, estimate = (refine_report.figure(row[key]) for key in ("rel_l2", "error_estimate"))
    print(
        f"{row['group']} {row['problem']}: error {error}, estimate {estimate}, "
        f"{row['seconds']:.0f} s",
        flush=True,
    )


def choose(words: list[str], keys: dict[str, str]) -> list[Run]:
    if unknown := set(words) - {*GROUPS, *ORACLES}:
        sys.exit(f"no group or problem is named {', '.join(sorted(unknown))}\n\n{__doc__}")
    ours, release = (sys.executable, "-m", "khcli"), shlex.split(keys.pop("release", ""))
    groups = {word for word in words if word in GROUPS} or {*GROUPS} - {"first_try", "release"}
    if release or "release" in groups:
        if not release or not (program := shutil.which(release[0])):
            sys.exit("release=COMMAND must name the khorder command of the other release")
        release[0] = os.path.abspath(program)
        groups.add("release")
    if {"first_try", "further"} <= groups:  # else a problem's first run would be made twice
        groups.remove("first_try")
    again, done = keys.pop("again", "false") == "true", finished()
    names = [word for word in words if word in ORACLES] or ORACLES
    extra = tuple(f"{key}={value}" for key, value in keys.items())
    return [  # by problem, so that a release's run is timed beside ours
        Run(
            group,
            name,
            tuple(release) if group == "release" else ours,
            (*(CUT_OF[name] if group == "short" else ()), *extra),
        )
        for name in names
        for group, members in GROUPS.items()
        if group in groups and name in members
        if (group, name) not in done or (again and group != "first_try")
    ]


def main(arguments: list[str]) -> None:
    keys = dict(word.split("=", 1) for word in arguments if "=" in word)
    words, jobs = [word for word in arguments if "=" not in word], keys.pop("jobs", "1")
    if not jobs.isdecimal() or int(jobs) < 1:
        sys.exit(f"jobs must be a whole number from 1 up, not {jobs}")
    runs = [] if words == ["report"] else choose(words, keys)
    FOLDERS.mkdir(parents=True, exist_ok=True)
    pool = ThreadPoolExecutor(int(jobs))
    try:
        for future in as_completed([pool.submit(measure, run, int(jobs) > 1) for run in runs]):
            if row := future.result():
                record(row)
    except KeyboardInterrupt:
        sys.exit("interrupted; run it again to go on")
    finally:
        pool.shutdown(cancel_futures=True)
    refine_report.report(read(RUNS, *COLUMNS))


if __name__ == "__main__":
    main(sys.argv[1:])
