"""Point files as text: finding the header and the delimiter, and reading the numbers."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from khcli import limits
from khcli.errors import InputError
from khcli.problems.points.columns import Chunk, Columns, find_columns, match, plain_columns
from khcli.problems.points.series import Series, find_series, is_stamped
from khcli.problems.points.wanted import Wanted
from khcli.text import listed, open_text, quote

Line = tuple[int, str]  # its number in the file, and its text

_DELIMITERS = (";", "\t", ",", "|", " ")
_GAP = "  "  # between the names of a header that have single spaces in them
_COMMENTS = ("#", "%", "```")
_PREAMBLE = 1000  # lines that may come before the first point
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_PART = r"(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?|[nN]a[nN])"
_COMPLEX = re.compile(  # 1.5+2.5i, 1 - 2j, 3i and 1+i
    rf"(?:([-+]?{_PART})\s*(?=[-+]))?\+?([-+]?)\s*({_PART})?\*?[ij]"
)
_BRACKETED = re.compile(r"\(([-+.0-9eEna]+j)\)")  # as NumPy and pandas write a complex number
_ERROR = r"#([^\s,;#a-z]+[!?]|N/[A-Z]|NV|Н/Д)\s*([,;\t|]|$)"  # a spreadsheet's, in any language
_SPELLINGS = str.maketrans("−–dD", "--ee")  # Fortran writes 1.0D-3
_WORD = re.compile(  # a name takes in its unit, and COMSOL's '@ t=0.5, k=2'
    r'"([^"]*)"|([^\s(\[]+(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))*'
    r"(?:\s*@\s*(?:\d+:\s*)?\w+=\S+(?:(?<=[,;])\s\w+=\S+)*)?|\S+)"
)
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"[^"]*(""[^"]*)*\Z')  # a cell that goes on in the next line
_ROW_START = re.compile(r"\n[ \t,;|]*[^\s,;|#%]")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_COUNTED_AT_ONCE = 2**20  # characters


class _Layout(NamedTuple):
    delimiter: str
    columns: Columns
    start: int  # the lines before the first point
    width: int  # the cells of a line
    series: Series | None = None


def read_text(path: Path, wanted: Wanted, cells: int) -> Iterator[Chunk]:
    with open_text(path) as file:
        if isinstance(file, io.TextIOWrapper) and file.encoding.startswith("utf-8"):
            file.reconfigure(errors="surrogateescape")  # keeps the bytes of a legacy encoding
        filled = _count_lines(file) if wanted.fields else 0
        file.seek(0)
        yield from read_lines(_lines(file), wanted, cells, filled)


def read_lines(
    lines: Iterator[Line], wanted: Wanted, cells: int, filled: int = 0
) -> Iterator[Chunk]:
    """`filled` is the number of lines that are not comments, if it is known."""
    head = list(islice(lines, _PREAMBLE))
    if not head:
        return
    layout = _layout(head, wanted)
    above = sum(not _is_comment(line) for _, line in head[: layout.start])
    wanted.check_rows((filled - above) * (len(layout.series.rows) if layout.series else 1))
    reader = _Rows(layout)
    rows = (line for line in chain(head[layout.start :], lines) if not _is_comment(line[1]))
    while block := list(islice(rows, max(1, cells // layout.width))):
        yield reader.read(block)
    reader.finish()


def _count_lines(file: TextIO) -> int:
    """The lines that are neither empty nor comments, up to just past the limit.

    This is much faster than reading their numbers, so a file that is too long is refused early.
    """
    count = 0
    while count <= limits.ROWS + _PREAMBLE and (text := file.read(_COUNTED_AT_ONCE)):
        count += len(_ROW_START.findall("\n" + text + file.readline(limits.LINE_LENGTH + 2)))
    return count


def _lines(file: TextIO) -> Iterator[Line]:
    """The lines that hold anything. A line break within a quoted cell does not end a line."""
    numbered = enumerate(iter(lambda: file.readline(limits.LINE_LENGTH + 2), ""), 1)
    for number, line in numbered:
        if len(line) > limits.LINE_LENGTH + 1:
            raise InputError(f"row {number} is over the limit of {limits.LINE_LENGTH:,} characters")
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not _is_comment(line):
            line = _close_quote(number, line, numbered)
        if line.strip(' \t\n,;|"\xa0\x1a\ufeff'):
            yield number, line.rstrip("\n\x1a").lstrip("\ufeff")


def _close_quote(number: int, line: str, following: Iterable[Line]) -> str:
    for _, more in following:
        line += more
        if len(line) > limits.LINE_LENGTH:
            break
        if more.count('"') % 2:
            return line
    raise InputError(f"row {number} opens a quote that is never closed")


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! in the first column is a bad cell, not a comment."""
    line = line.lstrip()
    return line.startswith(_COMMENTS) and not re.match(_ERROR, line)


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, less empty ones at its end."""
    if delimiter == " ":
        line = _BRACKETED.sub(r"\1", line) if "j)" in line else line
        if not any(sign in line for sign in '"([@'):
            return line.split()
        return [quoted or word for quoted, word in _WORD.findall(line)]  # a unit joins its name
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a line break outside the quotes, so this is not the delimiter
            cells = [line]
    else:
        cells = line.split(delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    is_complex = _complex_parts(cell) and any(map(str.isdigit, cell))  # a column may be named i
    return bool(is_complex or _NUMBER.fullmatch(cell.strip().translate(_SPELLINGS)))


def _complex_parts(cell: str) -> tuple[str, str] | None:
    """The real and the imaginary part as text, if the cell is written as a complex number."""
    text = cell.strip(" \t()")
    if not text.endswith(("i", "j")) or not (
        found := _COMPLEX.fullmatch(text.translate(_SPELLINGS))
    ):
        return None
    return found[1] or "0", found[2] + (found[3] or "1")


def _is_nan(cell: str) -> bool:
    return cell.strip().lstrip("+-").lower() == "nan"


def _is_value(cell: str) -> bool:
    """A number, or what programs write in place of one."""
    return _is_number(cell) or cell.strip(" +-#").lower() in ("nan", "inf", "na", "n/a", "null")


def _uncommented(line: str) -> str:
    return re.sub(rf"\s(?!{_ERROR})[#%].*", "", line) if "#" in line or "%" in line else line


def _layout(head: list[Line], wanted: Wanted) -> _Layout:
    """The header is the last line that names every variable above the first row of numbers.

    It may be a comment, as COMSOL and numpy.savetxt write it. Without one, the columns are the
    variables in order.
    """
    position, headers = 0, dict[str, list[str]]()
    rows: dict[str, list[str]] = {}  # the first row of numbers, under each delimiter that gives one
    for k, (_, line) in enumerate(head):
        widths = {len(names) for names in headers.values()}
        # A header may give a variable's values itself, and then the rows have fewer numbers.
        in_header = max((len(_varied(names, wanted)) for names in headers.values()), default=0)
        least = max(1, len(wanted.variables) + bool(wanted.fields) - in_header)
        for delimiter in () if _is_comment(line) else _DELIMITERS:
            row = _split(_uncommented(line), delimiter)
            numbers = sum(map(_is_number, row))
            numbers += sum(map(_is_nan, row)) if numbers else 0
            if numbers >= least and len(row) in (numbers, *widths):
                rows[delimiter] = row
        if rows:
            break
        if named := _headers(line, wanted):
            position, headers = k, named
    if not headers:
        return _unnamed(head, k, rows, wanted)

    pairs = [(each, headers[each]) for each in rows if each in headers]
    pairs += [(each, names) for each in rows for names in headers.values()]
    fitting = [(each, names) for each, names in pairs if len(names) == len(rows[each])]
    splitting = [(each, names) for each, names in headers.items() if len(names) > 1]
    delimiter, names = (fitting or splitting or list(headers.items()))[0]
    if rows and not fitting and (delimiter.isspace() or _is_comment(head[position][1])):
        found = match(names, wanted)
        order = [found[name][0] for name in wanted.variables if name in found]
        if order == sorted(order) and not _varied(
            names, wanted
        ):  # a title that happens to mention the variables
            return _unnamed(head, k, rows, wanted)
    below = [j for j in range(position + 1, len(head)) if not _is_comment(head[j][1])]
    if below and not any(map(_is_value, _split(head[below[0]][1], delimiter))):
        position = below[0]  # a line of units, or a rule
    return _named(delimiter.replace(_GAP, " "), names, position + 1, wanted)


def _named(delimiter: str, header: list[str], start: int, wanted: Wanted) -> _Layout:
    series = find_series(header, wanted)
    columns = find_columns(series.header if series else header, wanted)
    if series:
        columns.readings.append(series.reading)
    return _Layout(delimiter, columns, start, len(header), series)


def _varied(header: list[str], wanted: Wanted) -> list[str]:
    """The variables whose values are in the header. A fault in it is reported by `_named`."""
    stamped = [name for name in header if is_stamped(name)]
    series = find_series([name for name in header if not is_stamped(name)] + stamped[:1], wanted)
    return series.varied if series else []


def _cells(line: str) -> dict[str, list[str]]:
    """A possible header's cells, under each delimiter."""
    text = line.lstrip(" #%") if _is_comment(line) else line
    readings = {each: [cell.strip() for cell in _split(text, each)] for each in _DELIMITERS}
    return readings | {_GAP: re.split(r"\s{2,}", text.strip())}


def _headers(line: str, wanted: Wanted) -> dict[str, list[str]]:
    """The line's cells, under each delimiter that makes it name every variable."""
    needed = {name for name in wanted.variables if not isinstance(wanted.columns.get(name), int)}
    return {
        each: names
        for each, names in _cells(line).items()
        if needed and needed <= {*match(names, wanted), *_varied(names, wanted)}
    }


def _unnamed(head: list[Line], k: int, rows: dict[str, list[str]], wanted: Wanted) -> _Layout:
    """The layout when no header names the variables, and line k is the first row of numbers."""
    expected = quote(listed(wanted.names))
    if not rows:
        _refuse_short_header(head, wanted)
        raise InputError(f"has no header {expected}, and no row of {len(wanted.names)} numbers")
    fitting = [each for each in rows if wanted.columns or plain_columns(len(rows[each]), wanted)]
    delimiter = (fitting or list(rows))[0]
    width, start = len(rows[delimiter]), k
    for j in (j for j in reversed(range(k)) if not _is_comment(head[j][1])):
        above = [cell.strip() for cell in _split(head[j][1], delimiter)]
        if len(above) == width and not any(map(_is_value, above)):
            return _named(delimiter, above, j + 1, wanted)  # or a refusal that lists its names
        values_above = sum(map(_is_value, above))
        if (
            not values_above
            or len(above) > width
            or (delimiter == " " and 2 * values_above <= len(above))
        ):
            break
        start = j  # a row with a bad cell, which the reader will name
    if start and _is_comment(head[start - 1][1]):
        for names in _cells(head[start - 1][1]).values():
            if len(names) == width and _contradicts_plain_order(names, wanted):
                return _named(delimiter, names, start, wanted)
    if len({len(rows[each]) for each in fitting}) > 1:
        raise InputError(
            f"row {head[k][0]}: {quote(head[k][1])} may have a decimal comma or two columns; "
            f"add a header line, such as '{wanted.variables[0]}'"
        )
    columns = plain_columns(width, wanted)
    if columns is None:
        raise InputError(f"row {head[k][0]} has {width} columns; expected {expected}, or a header")
    return _Layout(delimiter, columns, start, width)


def _contradicts_plain_order(names: list[str], wanted: Wanted) -> bool:
    """Whether a comment with a word for each column forbids taking the variables in order."""
    if wanted.columns:
        return any(isinstance(column, str) for column in wanted.columns.values())
    return any(map(is_stamped, names)) or any(
        wanted.names.index(name) not in columns for name, columns in match(names, wanted).items()
    )


def _refuse_short_header(head: list[Line], wanted: Wanted) -> None:
    """If the rows have too few numbers and there is a header, say which column it lacks."""
    for (_, line), (_, below) in pairwise(head):
        for delimiter, names in _cells(line).items():
            row = _split(below, delimiter.replace(_GAP, " "))
            fits = len(row) == len(names) > 1 and any(map(_is_number, row))
            if fits and not any(map(_is_value, names)):
                find_columns(names, wanted)


class _Rows:
    """Reads rows of cells, and sees that one file keeps to one decimal mark."""

    def __init__(self, layout: _Layout) -> None:
        self.delimiter, self.columns, _, self.width, self.series = layout
        self.has_several = len(self.columns.fields) - self.columns.parts.count("imag") > 1
        self.marks: dict[str, int] = {}  # the first row with each decimal mark
        self.grouped = self.delimiter != ";"  # every comma so far could separate thousands
        self.last: tuple[int, list[str]] = (0, [])  # the last row's number, and its labels

    def finish(self) -> None:
        number, labels = self.last
        if self.columns.fields and (label := next(filter(_SUMMARY.fullmatch, labels), None)):
            raise InputError(
                f"row {number} is labelled {quote(label)}, so it seems to sum up the others; "
                "delete it, or if it is a point, label it otherwise"
            )
        if "," in self.marks and self.grouped:
            raise InputError(
                f"row {self.marks[',']}: a comma before three digits may mark decimals or "
                "thousands; write numbers with a decimal point and no separators"
            )

    def read(self, block: list[Line]) -> Chunk:
        names, used, others, fields = self.columns[:4]
        valued, parts = used[len(used) - len(fields) :], self.columns.parts
        read = [(k, names[k], k in valued, part) for k, part in zip(used, parts, strict=True)]
        numbers, rows = [], []
        for number, line in block:
            cells = _split(line if others else _uncommented(line), self.delimiter)
            if len(cells) > self.width:
                hint = "; with decimal commas, separate by ';'" if self.delimiter == "," else ""
                raise InputError(f"row {number} has {len(cells)} cells, not {self.width}{hint}")
            if len(cells) < self.width and self.delimiter == " ":
                raise InputError(
                    f"row {number} has {len(cells)} of {self.width} cells: one is empty"
                )
            cells += [""] * (self.width - len(cells))
            for row in self.series.stack(cells) if self.series else [cells]:
                numbers.append(
                    [self._part(row[k], number, name, field, part) for k, name, field, part in read]
                )
                rows.append(row)
        self.last = number, [rows[-1][k].strip() for k in others]
        return Chunk(
            self.columns, np.array(numbers), [[row[k].strip() for row in rows] for k in others]
        )

    def _part(self, cell: str, row: int, name: str, is_field: bool, part: str) -> float:
        """`part` is one of `Columns.parts`."""
        if ("i" in cell or "j" in cell) and (texts := _complex_parts(cell)):
            real, imaginary = (self._number(text, row, name, is_field) for text in texts)
            if not part and abs(imaginary) > 0:
                raise InputError(
                    f"row {row}: the cell of {quote(name)} is {quote(cell.strip())}, and must be "
                    "real" + ". A problem with complex fields has `complex: true`" * is_field
                )
        else:
            real, imaginary = self._number(cell, row, name, is_field), 0.0
        return imaginary if part == "imag" else real

    def _number(self, cell: str, row: int, name: str, is_field: bool) -> float:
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
            # Among several fields, an empty cell is one that was not measured at this point.
            if is_field and (_is_nan(cell) or (self.has_several and not cell.strip())):
                return math.nan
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
