"""Columns of standard deviations beside the measured values."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from khcli.errors import InputError
from khcli.problems.points.pointfiles import Table, read_chunks, read_table
from khcli.problems.points.wanted import Wanted

COMMON = "std"  # of all fields
_WORD = r"(std(ev|[ _.]?dev)?|sd|sigma|σ|err(or)?|uncertainty|(standard[ _])?deviation|noise)"
_UNIT = r"\s*(\([^()]*\)|\[[^\[\]]*\])?"


def deviation_names(fields: Sequence[str]) -> list[str]:
    """By which `columns` can choose them."""
    return [
        name for name in (*(f"{each}_{COMMON}" for each in fields), COMMON) if name not in fields
    ]


def read_weighted(
    path: Path, wanted: Wanted, fields: Sequence[str]
) -> tuple[Table, np.ndarray | None]:
    """The fields' values [N, F], and their deviations. `wanted` also has `deviation_names`."""
    names = deviation_names(fields)
    chosen = {name: column for name, column in wanted.columns.items() if name in names}
    others = {name: column for name, column in wanted.columns.items() if name not in names}
    plain = replace(wanted, fields=fields, columns=others)
    if not chosen:
        columns = next(read_chunks(path, plain)).columns
        chosen = _recognised([columns.names[k] for k in columns.others], fields, wanted)
        if not chosen:
            return read_table(path, plain), None
        values_in = columns.used[len(wanted.variables) :]  # a field's may have been the one left
        others |= {f: columns.names[k] for f, k in zip(columns.fields, values_in, strict=True)}
    table = read_table(path, replace(wanted, fields=[*fields, *chosen], columns=others | chosen))
    measured = ~np.isnan(table.values[:, : len(fields)]).all(1)
    values, stated = np.split(table.values[measured], [len(fields)], 1)
    deviations, by_name = np.full_like(values, np.nan), dict(zip(chosen, stated.T, strict=True))
    for f, name in enumerate(fields):
        deviations[:, f] = by_name.get(f"{name}_{COMMON}", by_name.get(COMMON, np.nan))
        if (bad := ~np.isnan(values[:, f]) & ~(deviations[:, f] > 0)).any():
            raise InputError(
                f"{path}: each value of {name} needs a positive standard deviation, and "
                f"{int(bad.sum()):,} have none; the first is {values[bad, f][0]:g}"
            )
    return table._replace(x=table.x[measured], values=values), deviations


def _recognised(header: list[str], fields: Sequence[str], wanted: Wanted) -> dict[str, str | int]:
    """Such as sigma, u_err, sd_u and std(u)."""
    spellings = {COMMON: _WORD} | {
        f"{name}_{COMMON}": rf"(?-i:{name})[ _.-]?{_WORD}|{_WORD}[ _.(-]?(?-i:{name})\)?"
        for name in fields
    }
    found: dict[str, str | int] = {}
    for column in header:
        matches = [
            n for n, s in spellings.items() if re.fullmatch(f"({s}){_UNIT}", column.strip(), re.I)
        ]
        if matches and found.setdefault(matches[-1], column) != column:
            raise InputError(
                f"has several columns that may be standard deviations; choose one with "
                f"{wanted.how_to_choose(matches[-1])}"
            )
    return found
