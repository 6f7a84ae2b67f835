"""A run folder on disk: its files, atomic writes and its lock. It imports no torch."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from khcli.errors import InputError

FORMAT = 1
RESULT, CONFIG, CHECKPOINT = "result.json", "config.yaml", "checkpoint.pt"
LOCK = ".lock"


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
    if result["format"] > FORMAT:
        raise InputError(
            f"{path} has format {result['format']}, and this khorder reads up to {FORMAT}: "
            "upgrade khorder"
        )
    return result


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
