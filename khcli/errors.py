"""The errors that a user can cause, and that the commands print without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message is one line that names the cause; the exit status is 2."""


class Intractable(InputError):
    """A model too large to build. In a sweep this marks a cell, and is no failure."""

    def __init__(self, message: str, params: int) -> None:
        super().__init__(message)
        self.params = params

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return type(self), (str(self), self.params)


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: its nearest match, or else the choices."""
    names = {name.lower(): name for name in known}
    if match := get_close_matches(word.lower(), names, n=1):
        return f"did you mean '{names[match[0]]}'?"
    choices = list(names.values())
    return f"choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}"
