"""From combinations of settings to jobs, and the names that they go by."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from khcli.config.compose import build
from khcli.config.overrides import Setting
from khcli.config.schema import Config
from khcli.errors import InputError
from khcli.runs.folder import slug
from khcli.sweeps.manifest import Job

SWEEP_KEYS = ("out", "overwrite", "jobs")  # they say how to run a sweep, not what to train
NO_EFFECT = (*SWEEP_KEYS, "threads", "slice")  # runs that differ only in these count as equal
LONGEST_NAME = 80  # of a job's folder


def make_jobs(keys: list[str], combinations: Iterable[list[Setting]]) -> list[Job]:
    """A job for each list of settings, in a folder named after its values of `keys`."""
    if fixed := set(keys) & set(SWEEP_KEYS):
        raise InputError(f"{fixed.pop()} cannot be swept")
    jobs = []
    for settings in combinations:
        values = {key: scalar(value) for key, value, _ in settings if key in keys}
        jobs.append(Job("", values, build(settings)))
    # A file goes by its problem's name, unless two files have the same.
    names = {job.values["problem"]: job.config.problem["name"] for job in jobs if "problem" in keys}
    taken: Counter[str] = Counter()
    for job in jobs:
        if names and len(set(names.values())) == len(names):
            job.values["problem"] = names[job.values["problem"]]
        parts = (
            slug(value if isinstance(value, str) else f"{key.rpartition('.')[2]}{value}")
            for key, value in job.values.items()
        )
        name = "_".join(parts)[:LONGEST_NAME].strip("_") or "run"
        taken[name.lower()] += 1
        job.folder = name if taken[name.lower()] == 1 else f"{name}~{taken[name.lower()]}"
    return jobs


def scalar(value: Any) -> Any:
    """A value that can label a row: lists and dicts become text."""
    return json.dumps(value).replace('"', "") if isinstance(value, list | dict) else value


def title(keys: list[str], jobs: list[Job]) -> str:
    """Names whichever of the model, the problem and the recipe all jobs share."""
    shared = group_names(jobs[0].config)
    fixed = [key for key in shared if key not in keys]
    return label(fixed, [shared[key] for key in fixed]) or "sweep"


def group_names(config: Config) -> dict[str, str]:
    return {"model": config.model.name, "problem": config.problem["name"], "recipe": config.recipe}


def label(keys: Sequence[str], values: Sequence[Any]) -> str:
    """As in "khorder, p=7". A model's or problem's name needs no key."""
    pairs = ((key, value) for key, value in zip(keys, values, strict=True) if value is not None)
    return ", ".join(
        str(value)
        if key in ("model", "problem")
        else f"{key.removeprefix('model.options.')}={value}"
        for key, value in pairs
    )


def flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested keys as dotted ones. A group's `name` goes by the group's key."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".removesuffix(".name"), scalar(value)
