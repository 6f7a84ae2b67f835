"""The named arrays in a .npy, .npz or .mat file. Pickles, which could run code, are not read."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from khcli import limits
from khcli.errors import InputError
from khcli.problems.points import matlab

_HDF5_MAT = b"MATLAB 7.3"


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turns whatever a library raises on a bad file into one message."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # NumPy, SciPy, openpyxl and zlib each have their own ways to fail
        cause = error.strerror if isinstance(error, OSError) else None
        raise InputError(cause or f"is not {kind}, or is damaged") from None


def check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        _check_bytes(sum(entry.file_size for entry in archive.infolist()))


def _check_bytes(size: int) -> None:
    if size > limits.ARCHIVE_BYTES:
        raise InputError(f"unpacks to more than the limit of {limits.ARCHIVE_BYTES:,} bytes")


def load_arrays(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The plain arrays, and the names of whatever else the file holds."""
    return _load_matlab(path) if path.suffix.lower() == ".mat" else _load_numpy(path)


def _load_numpy(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    arrays, unread = {}, []
    with reading_as("a NumPy file of plain numbers"):
        if zipfile.is_zipfile(path):
            check_unpacked_size(path)
            with np.load(path, allow_pickle=False) as named:
                for name in named.files:
                    try:
                        arrays[name] = np.asarray(named[name])
                    except ValueError as error:
                        if "pickle" not in str(error):
                            raise
                        unread.append(name)
        else:
            arrays[""] = np.load(path, mmap_mode="r", allow_pickle=False)
    if not arrays:
        raise InputError("holds no arrays of plain numbers")
    if len(arrays) == 1 and (array := next(iter(arrays.values()))).dtype.names:
        return {name: array[name] for name in array.dtype.names}, unread
    return arrays, unread


def _load_matlab(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """Rows and columns become vectors, and the members of a lone struct count as variables."""
    from scipy.io import loadmat

    with reading_as("a MATLAB file"), path.open("rb") as file:
        plain, unread = _plain_variables(file)
        content = loadmat(plain, simplify_cells=True)
    named = {name: value for name, value in content.items() if not name.startswith("__")}
    structs = [name for name, value in named.items() if isinstance(value, dict)]
    if len(structs) == 1 and all(
        np.size(value) == 1 for value in filter(_is_array, named.values())
    ):
        members = named.pop(structs[0])
        named |= members
    arrays = {name: np.asarray(value) for name, value in named.items() if _is_array(value)}
    if not arrays:
        raise InputError("holds no plain arrays; save a table as table2struct(T, ToScalar=true)")
    return arrays, [*unread, *(name for name in named if name not in arrays)]


def _is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.dtype.names  # SciPy's record of a string, a table or a datetime
    return isinstance(value, np.number | float | int | complex)


def _plain_variables(file: BinaryIO) -> tuple[BinaryIO, list[str]]:
    """The file without its sparse matrices and objects, and their names."""
    header = file.read(matlab.HEADER)
    if header.startswith(_HDF5_MAT):
        raise InputError("is in MATLAB's format 7.3; save it again with save(..., '-v7')")
    if header[-2:] not in (b"IM", b"MI"):  # format 4, which is never compressed
        _check_bytes(file.seek(0, io.SEEK_END))
        return file, []
    found = list(matlab.variables(file))
    _check_bytes(sum(each.size for each in found if each.is_plain))
    plain = io.BytesIO()
    plain.write(header)
    for each in found:
        if each.is_plain:
            file.seek(each.start)
            plain.write(file.read(each.length))
    return plain, [each.name for each in found if not each.is_plain]
