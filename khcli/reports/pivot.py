"""A sweep's tables: models and orders run down, a size runs across, and seeds share a cell."""

from collections import Counter
from collections.abc import Callable
from statistics import median

import numpy as np

from khcli.config.schema import AUTO
from khcli.reports.results import MEASURES, Row, group, measure, numbers
from khcli.reports.tables import Table, count
from khcli.sweeps.jobs import label
from khcli.sweeps.manifest import Layout, Sweep

Cell = Callable[[list[Row]], str]  # from the jobs in one cell to its text
WARNED = "!"
FINDINGS = {
    "quantity": ("{}", ".7g"),
    "inferred": ("inferred {}", ".5g"),
    "eigenvalue": ("eigenvalue {}", ".8g"),
    "mean": ("mean of {}", ".5g"),
    "spread": ("spread of {}", ".4g"),
}
MOST_FINDINGS = 6  # results.csv has them all


def tabulate(sweep: Sweep, rows: list[Row]) -> list[Table]:
    keys = [key for key in sweep.keys if key != "seed"]
    quality = measure(rows)
    notes = list(sweep.layout.notes)
    if quality != "rel_l2":
        notes.append("The error is unknown: the problem has no exact or reference.")
    if quality == "error_estimate":
        notes.append("These figures are estimates, and no bounds.")
    if any(map(_has_warning, rows)):
        notes.append(
            f"A cell marked {WARNED} has a run with a warning; results.csv gives its text."
        )
    if any(len(jobs) > 1 for jobs in group(rows, keys).values()):
        notes.append("A cell gives the median [lowest, highest] over seeds.")
    sizes: dict[str, Cell] = {"parameters": _size}
    cells = {MEASURES[quality]: _outcome(quality)}
    across, found = sweep.layout.column, _findings(rows)
    if any(job.paper for job in sweep.jobs) or sweep.layout.rates:
        cells = _beside_paper(rows, sweep.layout)
    elif len(keys) > 1:
        # The paper's rows are a model and an order; any other key is the better one to run across.
        across = max(reversed(keys), key=lambda key: (key not in ("model", "p"), key != "p"))
    else:
        lowest = {"lowest seen": _spread("rel_l2_min")} if quality == "rel_l2" else {}
        cells = {**sizes, **found, **cells, **lowest, "seconds": _spread("train_seconds", ".1f")}
    if _hides_method(rows, keys):
        cells["method"] = _method
    elif _method(rows) and all(job.config.model.name == AUTO for job in sweep.jobs):
        notes.insert(0, f"All were solved by {_method(rows)}.")
    if across is None:
        return [_table(sweep.title, rows, keys, None, cells, notes)]
    return [
        _table(f"{sweep.title}: {MEASURES[quality]}", rows, keys, across, cells, notes),
        *(
            _table(f"{sweep.title}: {name}", rows, keys, across, {name: cell}, [])
            for name, cell in found.items()
        ),
        _table(f"{sweep.title}: parameters", rows, keys, across, sizes, []),
    ]


def _hides_method(rows: list[Row], keys: list[str]) -> bool:
    """Whether the rows differ in their method, and no swept `model` names it."""
    ran = [row for row in rows if row.get("method")]
    is_named = "model" in keys and all(row["model"] == row["method"] for row in ran)
    return not is_named and len({row["method"] for row in ran}) > 1


def _method(jobs: list[Row]) -> str:
    return ", ".join(dict.fromkeys(job["method"] for job in jobs if job.get("method")))


def _findings(rows: list[Row]) -> dict[str, Cell]:
    """The first few quantities, inferred constants, eigenvalues, means and spreads."""
    found = {}
    for column in dict.fromkeys(key for row in rows for key in row if key.count("/") == 1):
        kind, name = column.split("/")
        if kind in FINDINGS:
            heading, form = FINDINGS[kind]
            found[heading.format(name)] = _spread(column, form)
    return dict(list(found.items())[:MOST_FINDINGS])


def _beside_paper(rows: list[Row], layout: Layout) -> dict[str, Cell]:
    """Our columns, each followed by the paper's if it has any figure for them."""
    cells = {"error": _outcome("rel_l2"), "paper's error": _paper_error}
    if layout.column is None:
        sizes = {"parameters": _size, "paper's parameters": _printed("paper_params")}
        cells = {**sizes, **cells, "lowest seen": _spread("rel_l2_min")}
    if layout.timed:
        cells["s/step"] = _spread("seconds_per_step", ".2e")
        cells["paper's s/step (A100)"] = _printed("paper_seconds_per_step")
    return {
        name: cell
        for name, cell in cells.items()
        if not name.startswith("paper") or any(cell([row]) for row in rows)
    }


def _table(
    title: str,
    rows: list[Row],
    keys: list[str],
    across: str | None,
    cells: dict[str, Cell],
    notes: list[str],
) -> Table:
    down = [key for key in keys if key != across]
    pivot = [across] if across in keys else []
    columns = list(group(rows, pivot))
    header = [key.removeprefix("model.options.") for key in down]
    for column in columns:
        for index, name in enumerate(cells):
            header.append((label(pivot, column) or "-") if pivot and index == 0 else name)
    body = []
    for values, jobs in group(rows, down).items():
        parts = group(jobs, pivot)
        line = ["-" if value is None else str(value) for value in values]
        for column in columns:
            line += [cell(parts[column]) if column in parts else "" for cell in cells.values()]
        body.append(line)
    return Table(title, header, body, len(down), notes, len(cells) if pivot else 1)


def _spread(name: str, form: str = ".2e") -> Cell:
    def cell(jobs: list[Row]) -> str:
        values = numbers(jobs, name)
        if len(values) < 2:
            return f"{values[0]:{form}}" if values else ""
        return f"{median(values):{form}} [{min(values):{form}}, {max(values):{form}}]"

    return cell


def _outcome(name: str) -> Cell:
    """A quantity, marked for a warning, and with the status of every job that did not finish."""

    def cell(jobs: list[Row]) -> str:
        text = _spread(name)(jobs)
        marks = Counter(job["status"] for job in jobs if job["status"] != "finished")
        if not text:
            return ", ".join(marks) or "unknown"
        text += f" {WARNED}" * any(map(_has_warning, jobs))
        return text + "".join(f" ({number} {status})" for status, number in marks.items())

    return cell


def _has_warning(job: Row) -> bool:
    return job["status"] == "finished" and bool(job.get("warnings"))


def _size(jobs: list[Row]) -> str:
    sizes = [job["params"] for job in jobs if job["params"] is not None]
    return count(median(sizes)) if sizes else ""


def _paper_error(jobs: list[Row]) -> str:
    if "paper_rel_l2" not in jobs[0]:
        return ""
    error = jobs[0]["paper_rel_l2"]
    return "intractable" if error is None else f"{error:.2e}"


def _printed(name: str) -> Cell:
    """One of the paper's figures, with no more digits than it has."""

    def cell(jobs: list[Row]) -> str:
        value = jobs[0].get(name)
        return "" if value is None else np.format_float_scientific(value, trim="0")

    return cell
