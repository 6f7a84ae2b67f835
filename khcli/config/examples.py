"""Copies an example out of the package, for a user to edit."""

import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from khcli.config import catalog
from khcli.config.problem_file import read_spec
from khcli.errors import InputError


def copy_example(name: str, out: Path, overwrite: bool = False) -> dict[Path, bool]:
    """Writes the problem file, then its point files beside it. `out` is a folder or a .yaml.

    Returns each file, and whether it was written: one that says the same already is kept.
    """
    source = catalog.example(name) or catalog.find("problem", name)
    target = out if out.suffix.lower() in (".yaml", ".yml") else out / source.name
    copies = {source: target}
    for text in _texts(read_spec(source)):
        if os.path.isfile(path := source.parent / text):
            copies.setdefault(path, target.parent / os.path.relpath(path, source.parent))
    missing = {old: new for old, new in copies.items() if not _same_bytes(old, new)}
    if not overwrite and same_problem(source, target):
        missing.pop(source, None)
    for new in missing.values():
        if os.path.lexists(new) and not overwrite:
            raise InputError(f"{new} exists: choose another out, or add overwrite=true")
    try:
        for old, new in missing.items():
            new.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(old, new)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return {new: old in missing for old, new in copies.items()}


def same_problem(original: Path, copy: Path) -> bool:
    """Whether the files differ at most in their layout, their comments and their description."""

    def meaning(path: Path) -> dict[str, str]:
        spec = read_spec(path)  # as text, since the order of the variables counts
        return {key: json.dumps(spec[key]) for key in spec.keys() - {"description"}}

    try:
        return _same_bytes(original, copy) or meaning(original) == meaning(copy)
    except InputError:
        return False


def _same_bytes(original: Path, copy: Path) -> bool:
    return os.path.isfile(copy) and original.read_bytes() == copy.read_bytes()


def _texts(value: Any) -> Iterator[str]:
    """Every text in a problem, since several keys can name a file."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
