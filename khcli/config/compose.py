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
from khcli.config.examples import same_problem
from khcli.config.overrides import Setting, is_hydra, parse
from khcli.config.problem_file import POINT_FILES, read_spec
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
    model = groups.get("model")
    is_plugin = model not in (None, *catalog.packaged("model")) and model in catalog.names("model")
    if is_plugin:
        del groups["model"]
    for group, name in groups.items():
        catalog.find(group, name)
    default_problem, base = _merge_groups(tuple(sorted(groups.items())))
    problem = _read_problem(default_problem if chosen is None else chosen)
    node = copy.deepcopy(base)
    if is_plugin:
        node.model = schema.Model(str(model), f"plugin:{model}")
    for setting in settings:
        if setting.key.startswith("problem."):
            _set_in_problem(problem, setting)
        elif setting.key.partition(".")[0] != "slice" and setting.key not in (
            *catalog.GROUPS,
            "out",
        ):
            _set(node, setting)
    try:
        values = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {first_line(error).split(': ')[-1]}") from None
    config = schema.Config.from_stored(cast(dict[str, Any], values))
    config.problem, config.slice = problem, slice_of(settings)
    for key, value, _ in settings:
        if key == "out" and value is not None:
            config.out = str(value)
    last = {key: value for key, value, _ in settings}
    config.typed = sorted(key for key, value in last.items() if value is not None)
    if config.model.name == schema.AUTO and any(key.startswith("model.") for key in config.typed):
        config.model.name = schema.KHORDER.name  # keys under `model` ask for a network
    validate(config)
    return config


def slice_of(settings: Iterable[Setting]) -> Any:
    """The value of `slice` that the settings `slice={...}` and `slice.NAME=...` add up to."""
    chosen = None
    for key, value, _ in settings:
        if key == "slice":
            chosen = value
        elif key.startswith("slice.") and isinstance(chosen, dict | None):
            chosen = {**(chosen or {}), key.removeprefix("slice."): value}
    return chosen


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
    if text in catalog.packaged("problem"):
        return read_spec(catalog.find("problem", text))
    if not os.path.isfile(path) and (example := catalog.example(text)):
        own = Path(f"{text}.yaml")
        if os.path.isfile(own) and not same_problem(example, own):
            raise InputError(
                f"problem={text} is an installed example, and {own} here differs from it: "
                f"write problem={own} for yours, or problem={example}"
            )
        return read_spec(example)
    is_path = path.suffix or path.name != text or os.path.isfile(path)
    return read_spec(path if is_path else catalog.find("problem", text))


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
    if parents and parents[0] in POINT_FILES and isinstance(problem.get(parents[0]), str):
        problem[parents[0]] = {"file": problem[parents[0]]}  # so that `columns` can be added
    for parent in parents:
        problem = problem.setdefault(parent, {})
        if not isinstance(problem, dict):
            raise InputError(f"{key}: '{parent}' has no keys of its own")
    if value is None:
        problem.pop(last, None)
    elif isinstance(value, dict) and "file" in value:
        problem[last] = {**value, "file": _from_here(value["file"])}
    elif last in (("file",) if parents else POINT_FILES) and not isinstance(value, dict):
        problem[last] = _from_here(value)
    else:
        problem[last] = value


def _from_here(name: object) -> str:
    """A point file on the command line is relative to the working folder, not to the problem."""
    return os.path.abspath(os.path.expanduser(str(name)))
