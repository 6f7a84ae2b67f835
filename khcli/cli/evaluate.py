"""Prints numbers that follow from a solution, each with its estimated error.

  "integral(u)"      any formula for a number, or the name of a quantity;
                     by default, all the problem's quantities
  "heat=mean(u)"     the same, under a name
  t=0.5  k=1,2,5     values of a variable or a parameter. By default time is
                     at its far end, and a parameter in the middle of its range
  mode=2             which mode of an eigenvalue problem; by default the lowest
  out=FILE           also writes the table as a CSV

The forms are integral(f), mean(f), maximum(f) and minimum(f), also over a
region or a part of the boundary as in integral(u_n, x_max); integral(f, x, a, b);
and at(f, x=0.1, y=0).
"""

import math
import os
from itertools import product
from pathlib import Path

from khcli import limits
from khcli.cli.display import complain, say, show
from khcli.cli.files import named_formula, pop_mode, replacing, require_csv, require_run
from khcli.cli.startup import loading_libraries
from khcli.errors import InputError
from khcli.reports.findings import quantity_text
from khcli.reports.tables import Table
from khcli.text import located, quote

USAGE = 'khorder evaluate DIR "integral(u)" ...'


def main(arguments: list[str]) -> int:
    if not arguments:
        raise InputError(f"expected a run folder and formulas: {USAGE}")
    first = next((word for word in arguments if os.path.isdir(word)), arguments[0])
    words = list(arguments)
    words.remove(first)
    folder, named = Path(os.path.expanduser(first)), dict(map(named_formula, words))
    if len(named) < len(words):
        raise InputError("a name or a formula is given twice")
    mode = pop_mode(named)
    if out := "out" in named and Path(os.path.expanduser(named.pop("out"))):
        require_csv(out, "evaluate")
    require_run(folder)

    with loading_libraries():
        from khcli.engine.estimate import DOUBTFUL
        from khcli.problems.quantities import Formula
        from khcli.quantities.report import misgivings
        from khcli.runs.history import as_csv
        from khcli.runs.loaded import load

    asked = load(folder, mode).asked
    problem = asked.problem
    held = {key: _numbers(key, named.pop(key)) for key in problem.variables if key in named}
    if not (named := named or {name: name for name in problem.quantities}):
        raise InputError(f"the problem has no `quantities`, so give a formula: {USAGE}")
    if math.prod(map(len, held.values())) > limits.EVALUATIONS:
        raise InputError(f"over {limits.EVALUATIONS:,} combinations of values: use `predict`")
    formulas: dict[str, Formula] = {}
    for name, text in named.items():
        with located(quote(name)):
            formulas |= asked.read(name, text)
    rows, table, measured = [], [], []
    for (name, formula), values in product(formulas.items(), product(*held.values())):
        point = dict(zip(held, values, strict=True))
        with located(quote(name)):
            found = asked.number(formula, point)
        table.append([name, quantity_text(found.entry())])
        figures = {"value": found.value, "error": found.error}
        rows.append({"quantity": name, **figures, **point, **found.held, **found.place})
        measured.append((name, found))
    show(Table(problem.name, ["quantity", "value ± estimated error"], table, labels=2))
    for doubt in misgivings(problem, measured, DOUBTFUL):
        complain(f"warning: {doubt}")
    if out:
        with replacing(out, folder) as file:
            file.write(as_csv([*dict.fromkeys(k for row in rows for k in row)], rows).encode())
        say(f"Wrote {out}")
    return 0


def _numbers(key: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]").split(",")]
    except ValueError:
        raise InputError(f"{key} is a variable, and takes numbers, not {quote(text)}") from None
