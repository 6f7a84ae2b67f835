"""The configs that ship with the package."""

from importlib.resources import files
from pathlib import Path

from khcli.errors import InputError, suggest

CONF = Path(str(files("khcli.conf")))
GROUPS = ("problem", "model", "recipe", "optimizer", "sampler")


def names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def find(group: str, name: object) -> Path:
    """The file of one option of a group."""
    if name not in names(group):
        raise InputError(f"unknown {group} '{name}'; {suggest(str(name), names(group))}")
    return CONF / group / f"{name}.yaml"


def describe(group: str, name: str) -> str:
    """An option's first comment."""
    lines = find(group, name).read_text(encoding="utf-8").splitlines()
    comments = (line[1:].strip() for line in lines if line.startswith("#"))
    return next((text for text in comments if not text.startswith("@package")), "")
