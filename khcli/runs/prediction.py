"""A solution at the points of a file, as a CSV."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import IO

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Needs, Points
from khcli.problems.points.columns import Chunk
from khcli.problems.problem import Problem
from khcli.problems.quantities import Formula
from khcli.runs.history import inert
from khcli.runs.loaded import LoadedSolution
from khcli.studies.family.statistics import moments
from khcli.text import located, quote

_LEGACY_BYTE = re.compile("[\udc80-\udcff]")  # how a byte that is not UTF-8 was read


@dataclass
class Written:
    rows: int = 0
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def result_names(problem: Problem, derivatives: bool) -> list[str]:
    """The fields; with `derivatives` their gradients, the residuals, and the relative residuals."""
    if not derivatives:
        return list(problem.fields)
    count = len(problem.equations)
    residuals = ["residual"] if count == 1 else [f"residual_{k + 1}" for k in range(count)]
    return [
        *problem.fields,
        *(f"{name}_{variable}" for name in problem.fields for variable in problem.variables),
        *residuals,
        *(f"relative_{name}" for name in residuals),
    ]


def results(problem: Problem, solution: LoadedSolution, x: Tensor, derivatives: bool) -> Tensor:
    """[N, d] -> [K, N], in the order of `result_names`."""
    if not derivatives:
        return solution.jet(x, Needs())
    n, d = x.shape
    jets = solution.jet(x, Needs(tuple(range(d)))).view(-1, 1 + d, n)
    residuals, relative = [], []
    for term in problem.equations:
        residual = term.bind(Points(x))(solution.jet(x, term.needs))[0]
        residuals.append(residual)
        relative.append(residual / solution.term_scales[problem.terms.index(term)])
    return torch.vstack([jets[:, 0], *jets[:, 1:], *residuals, *relative])


def write_table(
    file: IO[bytes],
    problem: Problem,
    solution: LoadedSolution,
    chunks: Iterable[Chunk],
    derivatives: bool,
    formulas: Mapping[str, str] | None = None,
) -> Written:
    """The input columns, the results and the named `formulas`, all NaN outside the domain."""
    added, asked = result_names(problem, derivatives), dict[str, Formula]()
    for name, text in (formulas or {}).items():
        with located(quote(name)):
            for key, formula in solution.asked.read(name, text).items():
                if key in (*added, *problem.variables, *asked):
                    raise InputError(f"there is a column {quote(key)} already; choose another name")
                asked[key] = formula

    def compute(x: Tensor) -> Tensor:
        more = [solution.asked.at(formula, x)[0] for formula in asked.values()]
        return torch.vstack([results(problem, solution, x, derivatives), *more])

    return _write(file, problem, solution, chunks, [*added, *asked], compute)


def write_spread(
    file: IO[bytes], problem: Problem, solution: LoadedSolution, chunks: Iterable[Chunk]
) -> Written:
    """For each field of a family: its mean, its spread, and each parameter's share in all."""
    endings = ["mean", "spread", *(f"share_{name}" for name in problem.parameters)]

    def statistics(x: Tensor) -> Tensor:
        mean, variance, _, in_all = moments(solution, x)
        table = torch.cat([mean[None], variance.sqrt()[None], (in_all / variance).nan_to_num(0.0)])
        return table.transpose(0, 1).flatten(0, 1)

    added = [f"{name}_{ending}" for name in problem.fields for ending in endings]
    return _write(file, problem.member, solution, chunks, added, statistics)


def _write(
    file: IO[bytes],
    problem: Problem,
    solution: LoadedSolution,
    chunks: Iterable[Chunk],
    added: list[str],
    compute: Callable[[Tensor], Tensor],
) -> Written:
    written, outside, far, legacy = Written(), 0, 0, False
    for columns, numbers, texts in chunks:
        cells: dict[int, Iterable[object]] = dict(
            zip(columns.used, numbers.T.tolist(), strict=True)
        )
        cells |= {k: map(inert, text) for k, text in zip(columns.others, texts, strict=True)}
        order = sorted(cells)
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not written.rows:
            taken = {*added, *(columns.names[k] for k in columns.used)}
            clashing = [
                k for k in order if columns.names[k] in (added if k in columns.used else taken)
            ]
            header = [columns.names[k] + "_input" * (k in clashing) for k in order]
            writer.writerow(map(inert, [*header, *added]))
        written.readings, written.warnings = columns.readings, list(columns.warnings)

        x = torch.from_numpy(numbers)
        inside, values = problem.domain.contains(x), x.new_full((len(added), len(x)), torch.nan)
        if inside.any():
            values[:, inside] = compute(x[inside])
            far += (
                int(solution.is_far(x[inside]).sum()) if x.shape[1] == len(solution.center) else 0
            )
        shown = (
            ["NaN" if math.isnan(value) else value for value in row] for row in values.tolist()
        )
        writer.writerows(zip(*(cells[k] for k in order), *shown, strict=True))
        file.write(text.getvalue().encode(errors="surrogateescape"))
        legacy = legacy or bool(_LEGACY_BYTE.search(text.getvalue()))
        written.rows += len(x)
        outside += int((~inside).sum())
    if outside:
        written.warnings.append(
            f"{outside:,} of {written.rows:,} points lie outside the domain"
            + " or the parameters' ranges" * bool(problem.parameters)
            + "; their values are NaN"
        )
    if far:
        remedy = "; solve again with a `focus` that holds them" * problem.domain.unbounded
        written.warnings.append(
            f"{far:,} of {written.rows:,} points are far from where the run has looked, so their "
            f"values may be wrong by any amount{remedy}"
        )
    if legacy:
        written.warnings.append(
            "the points' encoding is not UTF-8, but a legacy one such as Windows-1252. "
            "Their labels are copied byte for byte, so open the result with that encoding"
        )
    return written
