"""A sweep's results as rows, one per job, and as results.csv."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

from khcli.errors import InputError
from khcli.reports.findings import finding_columns
from khcli.runs.folder import read_result
from khcli.sweeps.jobs import group_names
from khcli.sweeps.manifest import Sweep

Row = dict[str, Any]
FIELDS = (
    *("status", "model", "problem", "recipe", "p", "seed", "params", "steps"),
    *("rel_l2", "rel_l2_min", "error_estimate", "train_seconds", "seconds_per_step"),
)
"""The columns that results.csv has even before a job has run."""
NESTED = (
    "stages",
    "rounds",
    "tried",
    "last_check",
    "quantities",
    "inferred",
    "correlations",
    "statistics",
    "eigenvalues",
    "eigenvalue_errors",
)
MEASURES = {
    "rel_l2": "relative L2 error",
    "held_out_rel_l2": "error on held-out data",
    "error_estimate": "estimated error",
    "residual": "largest relative residual",
}


def read_rows(sweep: Sweep) -> list[Row]:
    """For each job: its swept values, its result.json with dicts flattened, the paper's figures."""
    rows = []
    for job in sweep.jobs:
        try:
            result = read_result(sweep.folder(job)) or {"status": "pending"}
        except InputError as error:
            result = {"status": "failed", "message": str(error)}
        row = {**dict.fromkeys([*sweep.keys, *FIELDS]), **job.paper}
        row.update(group_names(job.config))
        for key, value in result.items():
            if key in NESTED:
                continue
            if isinstance(value, dict):
                row.update({f"{key}/{name}": item for name, item in value.items()})
            else:
                row[key] = " ".join(value) if key == "warnings" else value
        if result["status"] in ("finished", "diverged"):  # a swept `model` may say only auto
            row.setdefault("method", result.get("model"))
        row.update(finding_columns(result))
        row["residual"] = max(filter(None, (result.get("residuals") or {}).values()), default=None)
        rows.append(
            {**row, **{key: job.values.get(key) for key in sweep.keys}, "folder": job.folder}
        )
    return rows


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """Keeps a spreadsheet from running a user's text as a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def measure(rows: list[Row]) -> str:
    """The best measure of quality that any finished job has."""
    return next((name for name in MEASURES if numbers(rows, name)), "rel_l2")


def numbers(rows: Iterable[Row], name: str) -> list[float]:
    """One quantity's finite values over the jobs that finished."""
    values = (row.get(name) for row in rows if row["status"] == "finished")
    return [value for value in values if value is not None and math.isfinite(value)]


def group(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their values of `keys`, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups
