"""The ranges of the keys. Their types are the schema's business."""

import math
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from khcli.config.schema import AUTO, CHOICES, COUNTS, OPTIMIZERS, Config
from khcli.config.slices import read_slice
from khcli.errors import InputError, suggest

Range = tuple[str, Callable[[float], bool]]
POSITIVE: Range = ("positive", lambda value: value > 0)
FRACTION: Range = ("from 0 to 1", lambda value: 0 <= value <= 1)
MOMENTUM: Range = ("at least 0 and below 1", lambda value: 0 <= value < 1)
NOT_NEGATIVE: Range = ("zero or more", lambda value: value >= 0)  # any number not named below
RANGES: dict[str, Range] = {
    **dict.fromkeys(("minutes", "budget", "threads", "jobs", "pool", "relax"), POSITIVE),
    **dict.fromkeys(("lr", "decay", "refresh", "history", "resample", "damping"), POSITIVE),
    **dict.fromkeys(("cooldown", "follow", "edges"), FRACTION),
    **dict.fromkeys(("beta1", "beta2", "momentum"), MOMENTUM),
    **dict.fromkeys(("tanh_gain", "accuracy"), POSITIVE),
    "seed": ("from 0 to 2^32 - 1", lambda value: 0 <= value < 2**32),
}


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]


def validate(config: Config) -> None:
    """Refuses a value out of range, and gives the stages in `then` their types."""
    for key in COUNTS:
        value = getattr(config, key)
        if value not in (None, AUTO) and (type(value) is not int or value < 1):
            raise InputError(f"{key} must be a positive integer or auto, not {value}")
    for key, known in CHOICES.items():
        if (value := getattr(config, key)) is not None and value not in known:
            raise InputError(f"unknown {key} '{value}'; {suggest(value, known)}")
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", config.device):
        hint = suggest(config.device, (AUTO, "cpu", "cuda", "cuda:0", "mps"))
        raise InputError(f"unknown device '{config.device}'; {hint}")
    if config.then != AUTO:
        stages = config.then if isinstance(config.then, list) else [config.then]
        config.then = [_stage(stage) for stage in stages]
    read_slice(config.slice)
    _check_numbers(vars(config), "")
    _check_numbers(vars(config.optimizer), "optimizer.")
    _check_numbers(vars(config.sampler), "sampler.")


def _check_numbers(values: dict[str, Any], prefix: str) -> None:
    for key, value in values.items():
        wanted, holds = RANGES.get(key, NOT_NEGATIVE)
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{prefix}{key} must be finite, not {value}")
        if isinstance(value, int | float) and not holds(value):
            raise InputError(f"{prefix}{key} must be {wanted}, not {value}")


def _stage(stage: Any) -> str | dict[str, Any]:
    """An item of `then`: an optimizer's name, or {name, steps, any of that optimizer's keys}."""
    if isinstance(stage, dict) and "name" not in stage:
        raise InputError("then: a stage needs a name, as in then=[{name:lbfgs,steps:200}]")
    name = str(stage["name"] if isinstance(stage, dict) else stage)
    if name not in OPTIMIZERS:
        raise InputError(f"then: unknown optimizer '{name}'; {suggest(name, OPTIMIZERS)}")
    if not isinstance(stage, dict):
        return name
    known = ["steps", *(field.name for field in fields(OPTIMIZERS[name]))]
    typed = OmegaConf.structured(OPTIMIZERS[name])
    for key, value in stage.items():
        if key not in known:
            raise InputError(f"then: {name} has no key '{key}'; {suggest(str(key), known)}")
        if key == "steps":
            if type(value) is not int:
                raise InputError(f"then: {name}.steps must be an integer, not {value}")
            continue
        try:
            typed[key] = value
        except OmegaConfBaseException as error:
            raise InputError(f"then: {name}.{key}: {first_line(error)}") from None
        stage[key] = typed[key]
    _check_numbers(stage, f"then: {name}.")
    return stage
