"""The values that a script passes to `khcli.train`, as the plain data that a file would give."""

import numbers
import os
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from khcli import limits
from khcli.errors import InputError


def as_plain(key: str, given: Any) -> Any:
    """Dicts, lists, text and Python's own numbers. It takes NumPy's and torch's, and paths."""
    seen = count(1)

    def plain(value: Any, keys: tuple[str, ...]) -> Any:
        if next(seen) > limits.FILE_VALUES:
            raise InputError(f"{key}: has more than the limit of {limits.FILE_VALUES:,} values")
        if len(keys) > limits.FILE_DEPTH:
            raise InputError(f"{key}: is nested deeper than the limit of {limits.FILE_DEPTH}")
        if hasattr(value, "tolist") and not isinstance(value, type):
            value = value.tolist()
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str):
            return str.__str__(value)  # of a subclass, such as an enum, the text alone
        if isinstance(value, numbers.Real):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if isinstance(value, Mapping):
            names = [str(plain(name, keys)) for name in value]
            items = zip(names, value.values(), strict=True)
            return {name: plain(item, (*keys, name)) for name, item in items}
        if isinstance(value, Sequence) and not isinstance(value, bytes | bytearray):
            return [plain(item, (*keys, str(k))) for k, item in enumerate(value, 1)]
        raise InputError(
            f"{'.'.join(keys)}: expected text, a real number, a list or a dict, and found a value "
            f"of type {type(value).__name__}; write a formula as text"
        )

    return plain(given, (key,))
