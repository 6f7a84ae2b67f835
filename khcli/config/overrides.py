"""The words `key=value` of a run: Hydra's grammar, made safe for paths and formulas."""

import itertools
import os
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer
from hydra.errors import HydraException

from khcli.config.catalog import names
from khcli.config.hydra_private import glob_of, plain_value
from khcli.config.options import split, unquoted
from khcli.errors import InputError

MAX_JOBS = 10_000


class Setting(NamedTuple):
    key: str
    value: Any
    add: bool = False  # written +key=value: the key need not exist yet


def is_hydra(word: str) -> bool:
    """Whether a word sets one of Hydra's own keys, such as the launcher."""
    return word.lstrip("+~").startswith(("hydra.", "hydra/"))


def parse(words: Iterable[str]) -> list[Setting]:
    """The settings of one run."""
    settings = []
    for first, *others in map(choices, words):
        if others:
            raise InputError(f"{first.key} has several values: use 'khorder sweep' for that")
        settings.append(first)
    return settings


def expand(words: Iterable[str]) -> tuple[list[str], list[list[Setting]]]:
    """The swept keys, and the settings of every combination. A repeated key keeps its last word."""
    axes: dict[str, list[Setting]] = {}
    for axis in map(choices, words):
        axes.pop(axis[0].key, None)
        axes[axis[0].key] = axis
    jobs = list(itertools.islice(itertools.product(*axes.values()), MAX_JOBS + 1))
    if len(jobs) > MAX_JOBS:
        raise InputError(f"the sweep has more than {MAX_JOBS:,} jobs")
    return [key for key, axis in axes.items() if len(axis) > 1], [list(job) for job in jobs]


def choices(word: str) -> list[Setting]:
    """A setting for each distinct value in `key=a,b,c`."""
    key, text = split(word)
    name = key.lstrip("+")
    values = {repr(value): value for value in _values(name, text)}
    if not values:
        raise InputError(f"{word} gives no values")
    return [Setting(name, value, key != name) for value in values.values()]


def _values(key: str, text: str) -> list[Any]:
    if key == "out":
        return [unquoted(text)]
    if key.startswith("slice.") and not text.startswith("["):
        text = f"[{text}]"  # slice.t=0,1 is two panels of one picture, and no sweep
    if key == "problem" and not text.startswith(("'", '"', "glob(", "choice(")):
        return [text] if os.path.isfile(text) else text.split(",")
    try:
        override = _parse(text)
    except HydraException:
        if key.startswith("problem.") or text.startswith("${"):
            return [text]  # a formula or a nested interpolation, which Hydra's grammar lacks
        if key == "slice":
            return [text]  # refused later, with the form that it takes
        raise InputError(f"{key}: cannot read the value '{text}'") from None
    if not override.is_sweep_override():
        return [override.value()]
    if glob := glob_of(override):
        return glob.filter(names(key))
    if not override.is_discrete_sweep():
        raise InputError(f"{key}: a sweep takes a list such as 1,3,5 or range(1,10,2), not {text}")
    values = itertools.islice(override.sweep_iterator(Transformer.identity), MAX_JOBS + 1)
    return [plain_value(value) for value in values]


@cache
def _parse(text: str) -> Override:
    return OverridesParser.create().parse_overrides([f"key={text}"])[0]
