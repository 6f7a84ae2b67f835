"""Composes a run's config: Hydra merges the groups, then each setting meets the typed schema.

The problem stays outside OmegaConf, so that `${...}` in a user's file is only ever text.
"""

import copy
import os
import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from khcli.config import catalog, schema
from khcli.config.overrides import Setting, is_hydra, parse
from khcli.config.problem_file import read_spec
from khcli.config.validate import first_line, validate
from khcli.errors import InputError, suggest

# `gw=2hw` and `gw=2*hw` are short for the resolver, whose own syntax needs quotes in a shell.
MULTIPLE = re.compile(rf"(\d+)?\*?({'|'.join(schema.COUNTS)})")


def _times(factor: int, count: Any) -> int:
    if not isinstance(count, int):
        raise ValueError("a multiple of another key needs that key set to a number")
    return factor * count


OmegaConf.register_new_resolver("times", _times, replace=True)
ConfigStore.instance().store("base_config", schema.Config)
for _name, _kind in schema.OPTIMIZERS.items():
    ConfigStore.instance().store(f"base_{_name}", _kind, group="optimizer")


def compose(overrides: list[str]) -> schema.Config:
    """The validated config that the words `key=value` give."""
    return build(parse(overrides))


def build(settings: Iterable[Setting]) -> schema.Config:
    """The validated config that the settings give."""
    settings = list(settings)
    groups = {key: value for key, value, _ in settings if key in catalog.GROUPS}
    chosen = groups.pop("problem", None)
    for group, name in groups.items():
        catalog.find(group, name)
    default_problem, base = _merge_groups(tuple(sorted(groups.items())))
    problem = _read_problem(default_problem if chosen is None else chosen)
    node = copy.deepcopy(base)
    for setting in settings:
        if setting.key.startswith("problem."):
            _set_in_problem(problem, setting)
        elif setting.key not in (*catalog.GROUPS, "out"):
            _set(node, setting)
    try:
        config = cast(
            dict[str, Any], OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
        )
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {first_line(error).split(': ')[-1]}") from None
    config["problem"] = problem
    for key, value, _ in settings:
        if key == "out" and value is not None:
            config["out"] = str(value)
    validate(config)
    return schema.Config.from_stored(config)


def initialize() -> Any:
    """A context in which Hydra reads the packaged configs."""
    GlobalHydra.instance().clear()
    return hydra.initialize_config_dir(str(catalog.CONF), job_name="khorder", version_base="1.3")


@cache
def _merge_groups(groups: tuple[tuple[str, str], ...]) -> tuple[str, DictConfig]:
    """The default problem's name, and the config without a problem. Slow, hence the cache."""
    defaults: Any = OmegaConf.load(catalog.CONF / "config.yaml")["defaults"]  # type: ignore[index]
    problem = next(item.problem for item in defaults if "problem" in item)
    with initialize():
        words = ["~problem", *(f"{group}={name}" for group, name in groups)]
        return problem, hydra.compose("config", words)


def _read_problem(chosen: Any) -> dict[str, Any]:
    if isinstance(chosen, dict):
        return {"name": "problem", **copy.deepcopy(chosen)}
    text = str(chosen)
    path = Path(os.path.expanduser(text))
    is_path = path.suffix or path.name != text or os.path.isfile(path)
    if text in catalog.names("problem") or not is_path:
        path = catalog.find("problem", text)
    return read_spec(path)


def _keys(tree: Any, prefix: str = "") -> Iterator[str]:
    """Every dotted key in nested dicts."""
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")


def _set(node: DictConfig, setting: Setting) -> None:
    key, value, add = setting
    if is_hydra(key):
        raise InputError(f"{key}: Hydra's own keys only choose and set a sweep's launcher")
    known = list(_keys(OmegaConf.to_container(node)))
    if key not in known and not (add and key.startswith("model.options.")):
        nested = [name for name in known if name.endswith(f".{key}")]
        hint = f"did you mean '{nested[0]}'?" if nested else suggest(key, known)
        raise InputError(f"unknown key '{key}'; {hint}")
    group, _, field = key.partition(".")
    if field == "name":
        raise InputError(f"{key} cannot be set; write {group}={value}")
    if hasattr(value, "item"):
        value = value.item()  # a NumPy number from a script
    if key in schema.COUNTS and (multiple := MULTIPLE.fullmatch(str(value))):
        value = f"${{times:{multiple[1] or 1},${{{multiple[2]}}}}}"
    elif isinstance(value, float) and value.is_integer() and not field:
        value = int(value)  # steps=1e4
    elif key in schema.COUNTS and value is not None and type(value) is not int:
        value = str(value)  # so that the range check words the refusal
    try:
        with open_dict(node):
            OmegaConf.update(node, key, value, merge=False, force_add=add)
    except OmegaConfBaseException as error:
        raise InputError(f"{key}={value}: {first_line(error)}") from None


def _set_in_problem(problem: dict[str, Any], setting: Setting) -> None:
    key, value, add = setting
    known = list(_keys(problem, "problem."))
    if key not in known and not add:
        raise InputError(f"unknown key '{key}' (+{key}= would add it); {suggest(key, known)}")
    *parents, last = key.split(".")[1:]
    for parent in parents:
        problem = problem.setdefault(parent, {})
        if not isinstance(problem, dict):
            raise InputError(f"{key}: '{parent}' has no keys of its own")
    if value is None:
        problem.pop(last, None)
    elif key in ("problem.data", "problem.reference"):
        problem[last] = os.path.abspath(os.path.expanduser(str(value)))
    else:
        problem[last] = value
