"""Point files as text: finding the header and the delimiter, and reading the numbers."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from khcli.errors import InputError
from khcli.problems import limits
from khcli.problems.columns import Chunk, Columns, find_columns, match, plain_columns
from khcli.problems.text import located, open_text, quote

Line = tuple[int, str]  # its number in the file, and its text

_DELIMITERS = (";", "\t", ",", "|", " ")
_COMMENTS = ("#", "%")
_PREAMBLE = 1000  # lines that may come before the first point
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_SPELLINGS = str.maketrans("−–dD", "--ee")  # Fortran writes 1.0D-3
_WORD = re.compile(r'"([^"]*)"|([^\s(\[]+(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))*|\S+)')


class _Layout(NamedTuple):
    delimiter: str
    columns: Columns
    start: int  # the lines before the first point


def read_text(path: Path, variables: Sequence[str], values: bool, cells: int) -> Iterator[Chunk]:
    with open_text(path) as file, located(path):
        lines = _lines(file)
        head = list(islice(lines, _PREAMBLE))
        if not head:
            return
        delimiter, columns, start = _layout(head, variables, values)
        reader = _Rows(delimiter, columns)
        rows = (line for line in chain(head[start:], lines) if not _is_comment(line[1]))
        while block := list(islice(rows, max(1, cells // len(columns.names)))):
            yield reader.read(block)


def _lines(file: TextIO) -> Iterator[Line]:
    """The lines that hold anything."""
    for number, line in enumerate(iter(lambda: file.readline(limits.LINE_LENGTH + 2), ""), 1):
        if len(line) > limits.LINE_LENGTH + 1:
            raise InputError(f"row {number} is over the limit of {limits.LINE_LENGTH:,} characters")
        if line.strip(' \t\n,;|"\xa0\x1a\ufeff'):
            yield number, line.rstrip("\n\x1a").lstrip("\ufeff")


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! in the first column is a bad cell, not a comment."""
    line = line.lstrip()
    return line.startswith(_COMMENTS) and not re.match(r"#(N/A|NV|[A-Z/0]+[!?])\s*([,;\t]|$)", line)


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, less empty ones at its end."""
    if delimiter == " ":
        if not any(sign in line for sign in '"(['):
            return line.split()
        return [quoted or word for quoted, word in _WORD.findall(line)]  # a unit joins its name
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().translate(_SPELLINGS)))


def _uncommented(line: str) -> str:
    return re.sub(r"\s[#%].*", "", line) if "#" in line or "%" in line else line


def _layout(head: list[Line], variables: Sequence[str], values: bool) -> _Layout:
    """The header is the last line that names every variable above the first row of numbers.

    It may be a comment, as COMSOL and numpy.savetxt write it. Without one, the columns are the
    variables in order.
    """
    header: tuple[int, list[tuple[str, list[str]]]] | None = None
    for k, (_, line) in enumerate(head):
        text = line.lstrip(" #%") if _is_comment(line) else line
        readings = []
        for delimiter in _DELIMITERS:
            cells = [cell.strip() for cell in _split(text, delimiter)]
            if len(match(cells, variables)) == len(variables):
                readings.append((delimiter, cells))
        if readings:
            header = k, readings
        elif not _is_comment(line):
            if header and (layout := _below(header, k, head, variables, values)):
                return layout
            rows = [(each, _split(_uncommented(line), each)) for each in _DELIMITERS]
            rows = [(each, row) for each, row in rows if all(map(_is_number, row))]
            if rows and (len(rows[0][1]) >= len(variables) + values or k + 1 == len(head)):
                return _unnamed(head, k, rows, variables, values)
    if header:
        return _Layout(
            header[1][0][0], find_columns(header[1][0][1], variables, values), header[0] + 1
        )
    wanted = quote(", ".join([*variables, *["u"] * values]))
    raise InputError(f"has no rows of {len(variables) + values} numbers, nor a header {wanted}")


def _below(
    header: tuple[int, list[tuple[str, list[str]]]],
    k: int,
    head: list[Line],
    variables: Sequence[str],
    values: bool,
) -> _Layout | None:
    """The layout, if line k is a row of points under this header, and not one of units."""
    position, readings = header
    line, commented = _uncommented(head[k][1]), _is_comment(head[position][1])
    options = []
    for own, names in readings:
        for delimiter in (own, *_DELIMITERS) if commented else (own,):
            row = _split(line, delimiter)
            numbers = sum(map(_is_number, row))
            if numbers and (len(row) == len(names) or not commented):
                options.append((len(row) == len(names), numbers, delimiter, names))
    if not options:
        return None
    _, _, delimiter, names = max(options, key=lambda option: option[:2])
    # Only a single line without numbers, straight under the header, passes for units.
    skipped = [j for j in range(position + 1, k) if not _is_comment(head[j][1])]
    start = skipped[1] if len(skipped) > 1 else k
    return _Layout(delimiter, find_columns(names, variables, values), start)


def _unnamed(
    head: list[Line],
    k: int,
    rows: list[tuple[str, list[str]]],
    variables: Sequence[str],
    values: bool,
) -> _Layout:
    """The layout when line k is the first with numbers alone, and no header names the variables."""
    fitting = [(each, row) for each, row in rows if plain_columns(len(row), variables, values)]
    delimiter, row = (fitting or rows)[0]
    if k and not _is_comment(head[k - 1][1]):
        above = [cell.strip() for cell in _split(head[k - 1][1], delimiter)]
        if any(map(_is_number, above)) and len(above) <= len(row) and delimiter != " ":
            k -= 1  # a first row with a bad cell, which the reader will name
        elif len(above) == len(row):
            if any(map(_is_number, above)):
                k -= 1
            else:
                find_columns(above, variables, values)  # a header with other names: say which
    if len({len(row) for _, row in fitting}) > 1:
        raise InputError(
            f"row {head[k][0]}: {quote(head[k][1])} may have a decimal comma or two columns; "
            f"add a header line, such as '{variables[0]}'"
        )
    columns = plain_columns(len(row), variables, values)
    if columns is None:
        wanted = quote(", ".join([*variables, *["u"] * values]))
        raise InputError(f"row {head[k][0]} has {len(row)} columns; expected {wanted}, or a header")
    return _Layout(delimiter, columns, k)


class _Rows:
    """Reads rows of cells, and sees that one file keeps to one decimal mark."""

    def __init__(self, delimiter: str, columns: Columns) -> None:
        self.delimiter, self.columns = delimiter, columns
        self.marks: dict[str, int] = {}  # the first row with each decimal mark

    def read(self, block: list[Line]) -> Chunk:
        names, used, others = self.columns
        numbers, rows = [], []
        for number, line in block:
            cells = _split(line if others else _uncommented(line), self.delimiter)
            if len(cells) > len(names):
                hint = "; with decimal commas, separate by ';'" if self.delimiter == "," else ""
                raise InputError(f"row {number} has {len(cells)} cells, not {len(names)}{hint}")
            if len(cells) < len(names) and self.delimiter == " ":
                raise InputError(
                    f"row {number} has {len(cells)} of {len(names)} cells: one is empty"
                )
            cells += [""] * (len(names) - len(cells))
            numbers.append([self._number(cells[k], number, names[k]) for k in used])
            rows.append(cells)
        return Chunk(
            self.columns, np.array(numbers), [[row[k].strip() for row in rows] for k in others]
        )

    def _number(self, cell: str, row: int, name: str) -> float:
        mark = "." if "." in cell else "," if "," in cell else ""
        try:
            value = float(cell)
        except ValueError:
            value = (
                float(cell.translate(_SPELLINGS).replace(",", "."))
                if _is_number(cell)
                else math.nan
            )
        if not math.isfinite(value) or "_" in cell:
            found = f"is {quote(cell.strip())}, not a finite number" if cell.strip() else "is empty"
            raise InputError(f"row {row}: the cell of {quote(name)} {found}")
        if mark and mark not in self.marks:
            self.marks[mark] = row
            if len(self.marks) == 2:
                raise InputError(
                    f"row {self.marks['.']} has a decimal point and row {self.marks[',']} a comma "
                    f"({quote(cell.strip())}); use one mark, and no thousands separators"
                )
        return value
