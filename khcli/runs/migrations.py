"""Brings what an earlier release stored up to today's format, in memory. Files stay as they are.

To change the format, raise FORMAT, add a step for each file that changed, and keep a small run of
the new format in tests/.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from khcli.errors import InputError
from khcli.runs.format2 import checkpoint_of_one_driver

Stored = dict[str, Any]

FORMAT = 3


def _result_with_estimate(result: Stored) -> Stored:
    """Format 2 has an error estimate and rounds of refinement, and format 1 had neither."""
    return {**result, "error_estimate": None, "accuracy": None, "rounds": []}


def _checkpoint_with_method(state: Stored) -> Stored:
    """Format 2 has several methods. A run of format 1 trained a network, on one plan."""
    plan = {**state["plan"], "method": "network", "accuracy": None}
    return {**state, "plan": plan, "progress": {**state["progress"], "rounds": []}}


STEPS: dict[tuple[str, int], Callable[[Stored], Stored]] = {
    ("result.json", 1): _result_with_estimate,
    ("checkpoint.pt", 1): _checkpoint_with_method,
    ("checkpoint.pt", 2): checkpoint_of_one_driver,
}
"""(a file's name, n) -> what turns its content of format n into that of format n + 1."""


def upgrade(path: Path, content: Stored) -> Stored:
    """The content of a run's file, of any released format, in today's format."""
    version = content["format"]
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this khorder reads up to {FORMAT}: upgrade khorder"
        )
    try:
        for number in range(version, FORMAT):
            if step := STEPS.get((path.name, number)):
                content = step(content)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged: it is not what format {version} holds") from None
    return {**content, "format": FORMAT}
