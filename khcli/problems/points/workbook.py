"""A sheet of an .xlsx workbook as lines of text, so that it is understood as a CSV would be."""

import csv
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from khcli.errors import InputError
from khcli.problems.points.archives import check_unpacked_size, reading_as
from khcli.problems.points.columns import Chunk
from khcli.problems.points.delimited import read_lines
from khcli.problems.points.wanted import Wanted
from khcli.text import listed, quote

Rows = dict[int, dict[int, object]]  # the cells that hold anything, by row and column


def read_workbook(path: Path, wanted: Wanted, cells: int) -> Iterator[Chunk]:
    from openpyxl import load_workbook

    with reading_as("an .xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        check_unpacked_size(path)
        with closing(load_workbook(path, read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            everything = listed([quote(name) for name in sheets])
            if wanted.sheet is not None and wanted.sheet not in sheets:
                raise InputError(f"has no sheet {quote(wanted.sheet)}, only {everything}")
            chosen = sheets.values() if wanted.sheet is None else [sheets[wanted.sheet]]
            filled = list(filter(None, map(_rows, chosen)))
    if len(filled) > 1:
        how = wanted.how_to_set("sheet", "NAME")
        raise InputError(f"has the sheets {everything}. Say which has the points: {how}")
    for rows in filled:
        used = sorted({k for row in rows.values() for k in row})
        lines = ((number, _line(map(row.get, used))) for number, row in rows.items())
        yield from read_lines((line for line in lines if line[1].strip(';" ')), wanted, cells)


def _rows(sheet: Any) -> Rows:
    """An error keeps its text, such as #DIV/0!, as it does when the sheet is saved as a CSV."""
    sheet.reset_dimensions()  # some programs state them wrongly
    return {
        number: filled
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1)
        if (filled := {k: cell for k, cell in enumerate(row) if cell not in (None, "")})
    }


def _line(row: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerow(row)
    return text.getvalue().removesuffix("\r\n")
