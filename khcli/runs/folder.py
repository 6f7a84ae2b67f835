"""A run folder on disk: its files, atomic writes and its lock. It imports no torch."""

import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from khcli.errors import InputError
from khcli.runs.migrations import upgrade

RESULT, CONFIG, CHECKPOINT = "result.json", "config.yaml", "checkpoint.pt"
HISTORY, SPECTRUM, PICTURE, TABLE = "history.csv", "spectrum.csv", "solution.npz", "table.md"
POINTS = {"data": "problem_data.npy", "reference": "problem_reference.npy"}
CONVERGENCE_PNG, SOLUTION_PNG, SPECTRUM_PNG = "convergence.png", "solution.png", "spectrum.png"
SUMS_PNG, FIT_PNG, SPREAD_PNG, MODES_PNG = "sums.png", "fit.png", "spread.png", "modes.png"
CURVES, CURVES_PNG = "quantities.csv", "quantities.png"
FIGURES = (
    *(CONVERGENCE_PNG, SOLUTION_PNG, SPECTRUM_PNG, CURVES_PNG),
    *(SUMS_PNG, FIT_PNG, SPREAD_PNG, MODES_PNG),
)
OUTPUTS = (RESULT, CONFIG, CHECKPOINT, HISTORY, SPECTRUM, CURVES, PICTURE, TABLE, *FIGURES)
RUN_FILES = (*OUTPUTS, *POINTS.values())
"""Every file that a run writes."""
LOCK = ".lock"


def output_folder(out: str | None, name: str) -> Path:
    """The folder `out`, or else a new name under outputs/. It is not created."""
    if out is not None:
        return Path(os.path.expanduser(out))
    # The random end keeps apart the runs that start in the same second.
    return (
        Path("outputs") / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{slug(name)}_{secrets.token_hex(2)}"
    )


def holds_run(folder: Path) -> bool:
    return any(os.path.exists(folder / name) for name in (RESULT, CHECKPOINT))


def remove_run(folder: Path) -> None:
    """Deletes a run folder, unless another process is writing it.

    The lock goes last, once it is closed: NFS keeps an open file, and so its folder, and Windows
    refuses to delete one.
    """
    with locked(folder):
        for path in folder.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif path.name != LOCK:
                path.unlink()
    with suppress(OSError):  # an empty folder is in nobody's way
        (folder / LOCK).unlink()
        folder.rmdir()


def slug(text: str) -> str:
    """Text as a safe part of a file name."""
    return re.sub(r"[^\w.=+-]+", "_", str(text))[:60].strip("._")


def write_atomic(path: Path, data: bytes | str) -> None:
    """Whatever fails, `path` holds either all that it held before or all of `data`."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_result(folder: Path) -> dict[str, Any] | None:
    path = Path(folder) / RESULT
    try:
        result = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged or unreadable: {error}") from error
    if not isinstance(result, dict) or not isinstance(result.get("format"), int):
        raise InputError(f"{path} is no khorder result")
    return upgrade(path, result)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder and keeps other processes out. The system frees a killed one's lock."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / LOCK).open("ab")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    with file:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError) as error:
            raise InputError(f"another process is writing to {folder}") from error
        except OSError:
            pass  # some cluster file systems have no locks, and a run is still wanted there
        yield


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
