"""What can be chosen by name: packaged configs, examples, and other packages' networks."""

from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

import yaml

from khcli.errors import InputError, suggest

CONF = Path(str(files("khcli.conf")))
GROUPS = ("problem", "model", "recipe", "optimizer", "sampler")
NETWORKS = "khorder.networks"  # the group of entry points


def packaged(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def names(group: str) -> list[str]:
    """The options of a group, or for "example" the examples."""
    if group == "example":
        return list(examples())
    return packaged(group) + (list(plugins()) if group == "model" else [])


def plugins() -> dict[str, str]:
    """Name -> class, of the networks that other packages declare. None of them is imported."""
    found = {entry.name: entry.value for entry in entry_points(group=NETWORKS)}
    return {name: found[name] for name in sorted(found.keys() - set(packaged("model")))}


def examples_folder() -> Path:
    try:
        return Path(str(files("khcli.examples")))
    except ModuleNotFoundError:  # an editable install that maps only conf/
        return CONF.parent / "examples"


def examples() -> dict[str, Path]:
    """Name -> file. The name is the file's stem, or its whole path if that stem is taken."""
    folder, taken = examples_folder(), packaged("problem")
    found: dict[str, Path] = {}
    for path in sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path)):
        is_free = path.stem not in found and path.stem not in taken
        found[path.stem if is_free else _long_name(path)] = path
    return found


def example(name: str) -> Path | None:
    """The file of an example, given by its name or by its path in examples/ without a suffix."""
    found = examples()
    return found.get(name) or {_long_name(path): path for path in found.values()}.get(name)


def _long_name(path: Path) -> str:
    return path.relative_to(examples_folder()).with_suffix("").as_posix()


def find(group: str, name: object) -> Path:
    """The file of one option of a group. An example counts as a problem."""
    if name in packaged(group):
        return CONF / group / f"{name}.yaml"
    if group in ("problem", "example") and (path := example(str(name))):
        return path
    known = names(group) + (names("example") if group == "problem" else [])
    raise InputError(f"unknown {group} '{name}'; {suggest(str(name), known)}")


def describe(group: str, name: str) -> str:
    """An option's `description`; or its first comment, up to a line that ends a sentence."""
    if group == "model" and name not in packaged(group):
        return f"From another package: {plugins()[name]}"
    text, parts = find(group, name).read_text(encoding="utf-8"), []
    if group == "example" and (description := yaml.load(text, yaml.BaseLoader).get("description")):
        return str(description)
    for line in text.splitlines():
        if line.startswith("#") and "@package" not in line:
            parts.append(line[1:].strip())
        if parts and (line.endswith(".") or not line.startswith("#")):
            break
    return " ".join(parts)
