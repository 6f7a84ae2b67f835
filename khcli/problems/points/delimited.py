"""Point files as text: finding the header and the delimiter, and reading the numbers."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from khcli import limits
from khcli.errors import InputError
from khcli.problems.points.columns import Chunk, Columns, find_columns, match, plain_columns
from khcli.text import located, open_text, quote

Line = tuple[int, str]  # its number in the file, and its text

_DELIMITERS = (";", "\t", ",", "|", " ")
_GAP = "  "  # between the names of a header that have single spaces in them
_COMMENTS = ("#", "%", "```")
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
        reader.finish()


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


def _is_value(cell: str) -> bool:
    """A number, or what programs write in place of one."""
    return _is_number(cell) or cell.strip(" +-#").lower() in ("nan", "inf", "na", "n/a", "null")


def _uncommented(line: str) -> str:
    return re.sub(r"\s[#%].*", "", line) if "#" in line or "%" in line else line


def _layout(head: list[Line], variables: Sequence[str], values: bool) -> _Layout:
    """The header is the last line that names every variable above the first row of numbers.

    It may be a comment, as COMSOL and numpy.savetxt write it. Without one, the columns are the
    variables in order.
    """
    position, headers = 0, dict[str, list[str]]()
    rows: dict[str, list[str]] = {}  # the first row of numbers, under each delimiter that gives one
    for k, (_, line) in enumerate(head):
        widths = {len(names) for names in headers.values()}
        for delimiter in () if _is_comment(line) else _DELIMITERS:
            row = _split(_uncommented(line), delimiter)
            numbers = sum(map(_is_number, row))
            if numbers >= len(variables) + values and len(row) in (numbers, *widths):
                rows[delimiter] = row
        if rows:
            break
        if named := _headers(line, variables):
            position, headers = k, named
    if not headers:
        return _unnamed(head, k, rows, variables, values)

    pairs = [(each, headers[each]) for each in rows if each in headers]
    pairs += [(each, names) for each in rows for names in headers.values()]
    fitting = [(each, names) for each, names in pairs if len(names) == len(rows[each])]
    delimiter, names = (fitting or list(headers.items()))[0]
    if rows and not fitting and (delimiter.isspace() or _is_comment(head[position][1])):
        order = [columns[0] for columns in map(match(names, variables).__getitem__, variables)]
        if order == sorted(order):  # a title that happens to mention the variables
            return _unnamed(head, k, rows, variables, values)
    below = [j for j in range(position + 1, len(head)) if not _is_comment(head[j][1])]
    if below and not any(map(_is_value, _split(head[below[0]][1], delimiter))):
        position = below[0]  # a line of units, or a rule
    return _Layout(
        delimiter.replace(_GAP, " "), find_columns(names, variables, values), position + 1
    )


def _headers(line: str, variables: Sequence[str]) -> dict[str, list[str]]:
    """The line's cells, under each delimiter that makes it name every variable."""
    text = line.lstrip(" #%") if _is_comment(line) else line
    readings = {each: [cell.strip() for cell in _split(text, each)] for each in _DELIMITERS}
    readings[_GAP] = re.split(r"\s{2,}", text.strip())
    return {
        each: names
        for each, names in readings.items()
        if len(match(names, variables)) == len(variables)
    }


def _unnamed(
    head: list[Line], k: int, rows: dict[str, list[str]], variables: Sequence[str], values: bool
) -> _Layout:
    """The layout when no header names the variables, and line k is the first row of numbers."""
    wanted = quote(", ".join([*variables, *["u"] * values]))
    if not rows:
        raise InputError(f"has no header {wanted}, and no row of {len(variables) + values} numbers")
    fitting = [each for each, row in rows.items() if plain_columns(len(row), variables, values)]
    delimiter = (fitting or list(rows))[0]
    width, start = len(rows[delimiter]), k
    for j in (j for j in reversed(range(k)) if not _is_comment(head[j][1])):
        above = [cell.strip() for cell in _split(head[j][1], delimiter)]
        if len(above) == width and not any(map(_is_value, above)):
            find_columns(above, variables, values)  # a header with other names: say which
        values_above = sum(map(_is_value, above))
        if (
            not values_above
            or len(above) > width
            or (delimiter == " " and 2 * values_above <= len(above))
        ):
            break
        start = j  # a row with a bad cell, which the reader will name
    if len({len(rows[each]) for each in fitting}) > 1:
        raise InputError(
            f"row {head[k][0]}: {quote(head[k][1])} may have a decimal comma or two columns; "
            f"add a header line, such as '{variables[0]}'"
        )
    columns = plain_columns(width, variables, values)
    if columns is None:
        raise InputError(f"row {head[k][0]} has {width} columns; expected {wanted}, or a header")
    return _Layout(delimiter, columns, start)


class _Rows:
    """Reads rows of cells, and sees that one file keeps to one decimal mark."""

    def __init__(self, delimiter: str, columns: Columns) -> None:
        self.delimiter, self.columns = delimiter, columns
        self.marks: dict[str, int] = {}  # the first row with each decimal mark
        self.grouped = delimiter != ";"  # whether every comma so far could separate thousands

    def finish(self) -> None:
        if "," in self.marks and self.grouped:
            raise InputError(
                f"row {self.marks[',']}: a comma before three digits may mark decimals or "
                "thousands; write numbers with a decimal point and no separators"
            )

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
        if mark == "," and not re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", cell.strip()):
            self.grouped = False
        if mark and mark not in self.marks:
            self.marks[mark] = row
            if len(self.marks) == 2:
                raise InputError(
                    f"row {self.marks['.']} has a decimal point and row {self.marks[',']} a comma "
                    f"({quote(cell.strip())}); use one mark, and no thousands separators"
                )
        return value
