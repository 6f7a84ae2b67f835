"""The words `key=value` of every command.

A run's keys follow Hydra's grammar, made safe for paths and formulas. A command's own options,
such as predict's `points=FILE`, are text.
"""

import itertools
import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer
from hydra.errors import HydraException

from khcli.config.catalog import names
from khcli.config.hydra_private import glob_of, plain_value
from khcli.errors import InputError, suggest

MAX_JOBS = 10_000


class Setting(NamedTuple):
    key: str
    value: Any
    add: bool = False  # written +key=value: the key need not exist yet


def is_hydra(word: str) -> bool:
    """Whether a word sets one of Hydra's own keys, such as the launcher."""
    return word.lstrip("+~").startswith(("hydra.", "hydra/"))


def split(word: str) -> tuple[str, str]:
    """A word's key and the text of its value."""
    key, equals, text = word.partition("=")
    if not equals or not key.lstrip("+"):
        raise InputError(f"expected key=value, not '{word}'")
    if not text:
        raise InputError(f"{key} has no value")
    return key, text


def folders_and_words(arguments: Iterable[str]) -> tuple[list[Path], list[str]]:
    """The folders among a command's arguments, and its `key=value` words."""
    folders, words = [], []
    for word in arguments:
        if "=" not in word or os.path.isdir(word):  # a folder's name may hold '='
            folders.append(Path(os.path.expanduser(word)))
        else:
            words.append(word)
    return folders, words


def options(words: Iterable[str], known: Iterable[str] | None = None) -> dict[str, str]:
    """A command's own options, as key -> text. If `known` is given, other keys are refused."""
    given = {key: _unquoted(text) for key, text in map(split, words)}
    for key in given:
        if known is not None and key not in known:
            raise InputError(f"unknown key '{key}'; {suggest(key, known)}")
    return given


def folder_and_options(arguments: list[str], usage: str) -> tuple[Path, dict[str, str]]:
    """The one run folder among the arguments, and the options."""
    folders, words = folders_and_words(arguments)
    if len(folders) != 1:
        raise InputError(f"expected one run folder and key=value words: {usage}")
    return folders[0], options(words)


def switch(given: dict[str, str], key: str) -> bool:
    """An option that is true or false, and false if it is absent."""
    text = given.get(key, "false")
    if text.lower() not in ("true", "false"):
        raise InputError(f"{key} must be true or false, not '{text}'")
    return text.lower() == "true"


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
        return [_unquoted(text)]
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


def _unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"'.*'|\".*\"", text) else text


@cache
def _parse(text: str) -> Override:
    return OverridesParser.create().parse_overrides([f"key={text}"])[0]
