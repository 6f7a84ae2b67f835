"""What a run has found beside the solution, for tables: quantities, constants and the like."""

import math
from typing import Any

from khcli.reports.tables import Table
from khcli.text import listed

Rows = list[list[str]]
MOST_PAIRS = 6  # of constants, whose correlations get a row: the largest
MOST_SHARES = 8  # of parameters in the closing table: the largest


def quantity_rows(result: dict[str, Any]) -> Rows:
    return [[name, quantity_text(each)] for name, each in (result.get("quantities") or {}).items()]


def quantity_text(entry: dict[str, Any]) -> str:
    """With no more digits than its error allows, and the point that it is for."""
    value, error = entry["value"], entry["error"]
    if value is None or not math.isfinite(value):
        return "not finite"
    text = f"{value:.7g}, error unknown"
    if error is not None and math.isfinite(error):
        text = f"{_to_digits(value, error / 10 or abs(value) * 1e-12)} ± {error:.1e}"
    point = [f"{x}={at + 0:.6g}" for key in ("place", "at") for x, at in entry.get(key, {}).items()]
    return text + f" at {listed(point, 5)}" * bool(point)


def finding_rows(result: dict[str, Any]) -> Rows:
    """For the closing table."""
    rows = [[name, _interval(**each)] for name, each in result.get("inferred", {}).items()]
    matrix = result.get("correlations", {})
    pairs = [(a, b) for k, a in enumerate(matrix) for b in list(matrix)[k + 1 :]]
    for a, b in sorted(pairs, key=lambda pair: -abs(matrix[pair[0]][pair[1]]))[:MOST_PAIRS]:
        rows.append([f"correlation of {a} and {b}", f"{matrix[a][b]:.3f}"])
    rows += [[f"noise in {name}", f"{size:.3g}"] for name, size in result.get("noise", {}).items()]
    if "noise_over_stated" in result:
        rows.append(["noise over the stated one", f"{result['noise_over_stated']:.3g}"])
    errors = result.get("eigenvalue_errors", [])
    for k, (value, error) in enumerate(zip(result.get("eigenvalues", []), errors, strict=True), 1):
        rows.append([f"eigenvalue {k}", f"{_to_digits(value, error / 10)} ± {error:.1e}"])
    if "solves" in result:
        rows.append(["members solved", f"{result['solves']:,}"])
    for field, each in result.get("statistics", {}).items():
        shares = sorted(each["shares"].items(), key=lambda item: -item[1]["in_all"])[:MOST_SHARES]
        rows.append([f"mean and spread of {field}", f"{each['mean']:.5g} ± {each['spread']:.4g}"])
        rows.append(
            [
                f"variance of {field} by",
                ", ".join(f"{name} {share['in_all']:.1%}" for name, share in shares),
            ]
        )
    return rows


def finding_columns(result: dict[str, Any]) -> dict[str, float | None]:
    """For a sweep's results.csv. The names with one slash also go into its tables."""
    columns: dict[str, float | None] = {}
    for name, each in (result.get("quantities") or {}).items():
        key = f"quantity/{name.replace('/', '_')}"
        columns |= {key: each["value"], f"{key}/error": each["error"]}
    for name, each in (result.get("inferred") or {}).items():
        columns[f"inferred/{name}"] = each["value"]
        columns |= {f"inferred/{name}/{end}": each[end] for end in ("low", "high")}
    errors = result.get("eigenvalue_errors") or []
    for k, (value, error) in enumerate(
        zip(result.get("eigenvalues") or [], errors, strict=True), 1
    ):
        columns |= {f"eigenvalue/{k}": value, f"eigenvalue/{k}/error": error}
    for field, each in (result.get("statistics") or {}).items():
        columns |= {f"{key}/{field}": each[key] for key in ("mean", "spread")}
        columns |= {f"share/{field}/{name}": s["in_all"] for name, s in each["shares"].items()}
    return columns


def spread_table(problem: str, statistics: dict[str, Any]) -> Table:
    rows = []
    for field, each in statistics.items():
        rows += [[field, key, f"{each[key]:.6g}", ""] for key in ("mean", "spread")]
        for name, share in each["shares"].items():
            rows.append(
                [field, f"share of {name}", f"{share['alone']:.2%}", f"{share['in_all']:.2%}"]
            )
    notes = [
        "The mean is also one over the domain, and the spread is the root mean square of the "
        "standard deviation there. A share of the variance is the parameter's alone, and then "
        "with all that it causes together with others."
    ]
    header = ["field", "quantity", "value", "with others"]
    return Table(f"{problem} over its parameters", header, rows, labels=2, notes=notes)


def _interval(value: float, low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return f"{value:.4g}, not determined by the data"
    value_text, *ends = (_to_digits(each, (high - low) / 20) for each in (value, low, high))
    return f"{value_text}, 95% in [{', '.join(ends)}]"


def _to_digits(value: float, step: float) -> str:
    """With the digits down to `step`."""
    digits = (
        math.floor(math.log10(abs(value))) - math.floor(math.log10(step)) + 1
        if value and step > 0
        else 3
    )
    return f"{value:#.{min(max(digits, 2), 13)}g}".rstrip(".")
