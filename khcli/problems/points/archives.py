"""The named arrays in a .npy, .npz or .mat file. Pickles, which could run code, are refused."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from khcli import limits
from khcli.errors import InputError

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


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    return _load_matlab(path) if path.suffix.lower() == ".mat" else _load_numpy(path)


def _load_numpy(path: Path) -> dict[str, np.ndarray]:
    with reading_as("a NumPy file of plain numbers"):
        if zipfile.is_zipfile(path):
            check_unpacked_size(path)
            with np.load(path, allow_pickle=False) as named:
                arrays = {name: np.asarray(named[name]) for name in named.files}
        else:
            arrays = {"": np.load(path, mmap_mode="r", allow_pickle=False)}
    if len(arrays) == 1 and (array := next(iter(arrays.values()))).dtype.names:
        return {name: array[name] for name in array.dtype.names}
    return arrays


def _load_matlab(path: Path) -> dict[str, np.ndarray]:
    """Rows and columns become vectors, and the members of a lone struct count as variables."""
    from scipy.io import loadmat, whosmat

    with reading_as("a MATLAB file"), path.open("rb") as file:
        if file.read(len(_HDF5_MAT)) == _HDF5_MAT:
            raise InputError("is in MATLAB's format 7.3; save it again with save(..., '-v7')")
        _check_bytes(sum(8 * math.prod(shape) for _, shape, _ in whosmat(file)))
        content = loadmat(file, simplify_cells=True)
    named = {name: value for name, value in content.items() if not name.startswith("__")}
    if len(named) == 1 and isinstance(struct := next(iter(named.values())), dict):
        named = struct
    arrays = {
        name: np.asarray(value)
        for name, value in named.items()
        if isinstance(value, np.ndarray | np.number | float | int | complex)
    }
    if not arrays:
        raise InputError("holds no plain arrays; save a table as table2struct(T, ToScalar=true)")
    return arrays
