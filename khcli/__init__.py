"""Solve high-frequency PDEs in high dimensions with Kolmogorov high-order networks."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from khcli.runs.loaded import LoadedSolution

__version__ = "0.1.0"
__all__ = ["load", "train"]


def train(*overrides: str, **keys: Any) -> dict[str, Any]:
    """One silent run. Returns the content of its result.json, and its path under "folder".

    Keys are those of the command line: `train("optimizer.lr=1e-3", problem="fit2d", p=7)`.
    `problem` may also be a dict in the format of a problem file. Bad input raises `InputError`.
    """
    from khcli.config.compose import build
    from khcli.config.overrides import Setting, parse
    from khcli.config.python_values import as_plain
    from khcli.errors import InputError

    if not all(isinstance(word, str) for word in overrides):
        raise InputError("train takes words such as 'p=7', and keywords such as problem={...}")
    named = [Setting(key, as_plain(key, value)) for key, value in keys.items()]
    config = build([*parse(overrides), *named])

    from khcli.reports.run import write_run_report
    from khcli.runs.folder import output_folder
    from khcli.runs.run import run

    folder = output_folder(config.out, config.problem["name"])
    result = run(config, folder, write_run_report)
    if result["status"] == "interrupted":
        # A script that trains in a loop must stop at Ctrl-C, not go on to its next run.
        raise KeyboardInterrupt(f"continue with: khorder resume {folder}")
    return {**result, "folder": str(folder)}


def load(folder: str | Path, mode: int | None = None) -> LoadedSolution:
    """The solution in a run folder: a torch module from points [N, d] to values, in your units.

    The values are [N] for one field and [N, fields] for several. A tensor gives a tensor, and a
    NumPy array or a list gives a NumPy array. `.contains(points)` tells which are in the domain.
    A family's points have a column for each parameter, after the variables. `mode` chooses among
    an eigenvalue problem's modes, from 1.
    """
    from khcli.runs import loaded

    return loaded.load(Path(folder), mode)
