"""The variables of a MATLAB file in format 5 to 7, told apart by their headers before any is read.

SciPy's `whosmat` fails on a string, a table or a datetime, and gives a struct's size as 1 by 1.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

HEADER = 128  # bytes: text, the place of the objects' data at 116, and the byte order at 126
_TAG = 8  # bytes before each element: its type and its length
_COMPRESSED = 15  # an element's type
_OPAQUE = 17  # the class of a string, a table or a datetime, which has no dimensions
_NO_ARRAYS = (3, 5, 16, _OPAQUE)  # also an object, a sparse matrix and a function
_PEEKED = 4096  # bytes of a variable, which hold its class and its name


class Variable(NamedTuple):
    name: str
    is_plain: bool  # numbers or text, or a struct or a cell array
    size: int  # in bytes, unpacked and with all its members
    start: int  # of its element in the file
    length: int


def variables(file: BinaryIO) -> Iterator[Variable]:
    file.seek(0)
    order, start = "<" if file.read(HEADER)[-2:] == b"IM" else ">", HEADER
    while tag := file.read(_TAG):
        kind, length = struct.unpack(f"{order}II", tag)
        head = file.read(min(length, _PEEKED))
        head = zlib.decompressobj().decompress(head, _PEEKED) if kind == _COMPRESSED else tag + head
        _, size, _, _, flags = struct.unpack_from(f"{order}5I", head)
        after_flags, category = 3 * _TAG, flags & 0xFF
        at = after_flags if category == _OPAQUE else _element(head, after_flags, order)[1]
        if name := _element(head, at, order)[0].decode("latin1"):  # the objects' data have none
            yield Variable(name, category not in _NO_ARRAYS, size, start, _TAG + length)
        start = file.seek(start + _TAG + length)


def _element(data: bytes, at: int, order: str) -> tuple[bytes, int]:
    """Its content, and where the next begins. Up to four bytes may stand within the tag."""
    first, length = struct.unpack_from(f"{order}II", data, at)
    if short := first >> 16:
        return data[at + 4 : at + 4 + short], at + _TAG
    return data[at + _TAG : at + _TAG + length], at + _TAG + length + -length % _TAG
