"""A command's folders and its own options, such as predict's `points=FILE`, all plain text."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from khcli.errors import InputError, suggest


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
    given = {key: unquoted(text) for key, text in map(split, words)}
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


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"'.*'|\".*\"", text) else text
