"""Opening users' text files, however they were saved, and quoting them in messages."""

import codecs
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from khcli.errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Refuse what is not a regular file: a pipe could not be read twice, and might never end."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text, with any line ending.

    A code page is never guessed: its bytes become U+FFFD, which is harmless in a comment or a unit
    and is refused in a formula or a number.
    """
    require_file(path)
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        return path.open(encoding=_encoding(head, path), errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _encoding(head: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a spreadsheet or an archive, not text; save it as plain text")
    if b"\0" not in head:
        return "utf-8-sig"
    if head[1::2].count(0) > 0.4 * len(head):
        return "utf-16-le"
    if head[0::2].count(0) > 0.4 * len(head):
        return "utf-16-be"
    raise InputError(f"{path}: is not a text file")


def quote(value: object) -> str:
    """A user's value in quotes, short and on one line."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(words: Sequence[str], most: int = 8) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def misspelt(word: str, known: Iterable[str]) -> str | None:
    """The one known name that differs from `word` in letter case or by one slip of the finger.

    Short names that differ, like `mu` and `nu`, and numbered ones, like `kappa1` and `kappa2`,
    are different things.
    """
    names = list(dict.fromkeys(known))
    near = [name for name in names if name.lower() == word.lower()] or [
        name
        for name in names
        if max(len(word), len(name)) >= 4
        and [*filter(str.isdigit, word)] == [*filter(str.isdigit, name)]
        and _one_slip(word.lower(), name.lower())
    ]
    return near[0] if len(near) == 1 else None


def _one_slip(a: str, b: str) -> bool:
    """A letter added, left out, or swapped with the next; in a long word, also a wrong letter.

    A wrong first or last letter does not count: it tells x_min from z_min, and rho_a from rho_b.
    """
    k = len(os.path.commonprefix([a, b]))
    if a[k + 1 :] == b[k:] or a[k:] == b[k + 1 :]:
        return k > 0
    swapped = a[k : k + 2] == b[k : k + 2][::-1] and a[k + 2 :] == b[k + 2 :]
    return swapped or (a[k + 1 :] == b[k + 1 :] and len(a) > 4 and 0 < k < len(a) - 1)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file or a key before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except RecursionError:
        raise InputError(f"{where}: is nested too deeply") from None
