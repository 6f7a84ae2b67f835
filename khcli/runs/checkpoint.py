"""checkpoint.pt: tensors and plain values only, so that it loads with `weights_only=True`."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from khcli.errors import InputError
from khcli.runs.folder import CHECKPOINT, write_atomic
from khcli.runs.migrations import FORMAT, upgrade

KEYS = {"format", "plan", "blueprint", "model", "working", "progress", "trail", "threads"}


def save(folder: Path, state: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **state}, buffer)
    write_atomic(folder / CHECKPOINT, buffer.getvalue())


def read(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise InputError(f"{folder} holds no trained model: it has no {CHECKPOINT}")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        # torch.load does not look at the archive's checksums, and would take a flipped bit.
        whole = zipfile.ZipFile(io.BytesIO(data)).testzip() is None
        state = (
            torch.load(io.BytesIO(data), map_location="cpu", weights_only=True) if whole else None
        )
    except Exception:  # a damaged archive or pickle can raise anything
        state = None
    if isinstance(state, dict) and isinstance(state.get("format"), int):
        state = upgrade(path, state)
        if state.keys() >= KEYS:
            return state
    raise InputError(f"{path} is damaged, or is no khorder checkpoint")
