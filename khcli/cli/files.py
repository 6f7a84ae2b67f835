"""What the commands on a stored run share: their words, and a file that is written whole or not."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from khcli.cli.display import complain
from khcli.config.options import unquoted
from khcli.errors import InputError
from khcli.runs.folder import CHECKPOINT, RUN_FILES, read_result


def name_list(text: str) -> list[str]:
    """The names in x,y or [x, y]."""
    return [name.strip() for name in text.strip("[]").split(",") if name]


def named_formula(word: str) -> tuple[str, str]:
    """Of NAME=FORMULA. A formula alone is its own name."""
    match = re.fullmatch(r"\s*([^\W\d][\w. -]*?)\s*=(?!=)(.*)", word, re.DOTALL)
    return (match[1], unquoted(match[2])) if match else (word, word)


def required_path(options: dict[str, str], key: str, usage: str) -> Path:
    if key not in options:
        raise InputError(f"{key}=FILE is missing: {usage}")
    return Path(os.path.expanduser(options.pop(key)))


def require_run(folder: Path) -> None:
    """Refuse a folder with no model in it, and warn of one that did not finish."""
    if not os.path.isfile(folder / CHECKPOINT):
        inner = sorted(folder.glob(f"*/{CHECKPOINT}"))
        hint = f"; choose one run in it, such as {inner[0].parent}" if inner else ""
        raise InputError(f"{folder} is no run folder: it has no {CHECKPOINT}{hint}")
    result = read_result(folder)
    if result and result["status"] != "finished":
        complain(f"warning: the run's status is {result['status']}; this is its last checkpoint")


@contextmanager
def replacing(out: Path, folder: Path, inputs: Sequence[Path] = ()) -> Iterator[IO[bytes]]:
    """A file that becomes `out` once it is whole. Neither an input nor the run is overwritten."""
    if os.path.exists(out):
        if not out.is_file():
            raise InputError(f"out={out} is not a file; give the name of the file to write")
        for path in (*inputs, *(folder / name for name in (*RUN_FILES, "results.csv"))):
            if os.path.exists(path) and out.samefile(path):
                raise InputError(f"out={out} would overwrite {path}; choose another name")
    target = Path(os.path.realpath(out))
    draft = target.with_name(f".khorder-{os.getpid()}.draft")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def pop_mode(options: dict[str, str]) -> int | None:
    text = options.pop("mode", None)
    if text is not None and not (text.isdecimal() and len(text) < 10):
        raise InputError(f"mode must be a whole number, from 1 for the lowest, not '{text}'")
    return None if text is None else int(text)


def pop_columns(options: dict[str, str]) -> dict[str, str | int]:
    """The choices of columns.NAME=..., by name or by number."""
    if "columns" in options:
        raise InputError("give each column in a word of its own, such as columns.x=NAME")
    texts = {key: options.pop(key) for key in list(options) if key.startswith("columns.")}
    return {
        key.removeprefix("columns."): int(text) if text.isdecimal() and len(text) < 10 else text
        for key, text in texts.items()
    }


def require_csv(out: Path, command: str) -> None:
    if out.suffix.lower() in (".npy", ".npz", ".mat", ".xlsx", ".vtk", ".pt2", ".yaml"):
        raise InputError(f"{command} writes CSV, not {out.suffix}; name the file .csv")
