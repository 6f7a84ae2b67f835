"""A sheet of an .xlsx workbook as lines of text, so that it is understood as a CSV would be."""

import csv
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

from khcli.errors import InputError
from khcli.problems.points.archives import check_unpacked_size, reading_as
from khcli.problems.points.columns import Chunk
from khcli.problems.points.delimited import read_lines
from khcli.problems.points.wanted import Wanted
from khcli.text import listed, quote


def read_workbook(path: Path, wanted: Wanted, cells: int) -> Iterator[Chunk]:
    import pandas as pd

    with reading_as("an .xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        check_unpacked_size(path)
        with pd.ExcelFile(path, engine="openpyxl") as book:
            names = [str(name) for name in book.sheet_names]
            everything = listed([quote(name) for name in names])
            if wanted.sheet is not None and wanted.sheet not in names:
                raise InputError(f"has no sheet {quote(wanted.sheet)}, only {everything}")
            sheets = {
                name: book.parse(name, header=None, dtype=object, na_filter=False)
                for name in (names if wanted.sheet is None else [wanted.sheet])
            }
    filled = [sheet for sheet in sheets.values() if not sheet.empty]
    if len(filled) > 1:
        how = wanted.how_to_set("sheet", "NAME")
        raise InputError(f"has the sheets {everything}. Say which has the points: {how}")
    for sheet in filled:
        rows = sheet.loc[:, (sheet != "").any()].itertuples(index=False)
        lines = ((number, _line(row)) for number, row in enumerate(rows, 1))
        yield from read_lines((line for line in lines if line[1].strip(';" ')), wanted, cells)


def _line(row: tuple[object, ...]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerow(row)
    return text.getvalue().removesuffix("\r\n")
