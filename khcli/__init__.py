"""Solve high-frequency PDEs in high dimensions with Kolmogorov high-order networks."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from khcli.reports.interactive import RunSolution

__version__ = "0.1.0"
__all__ = ["load", "train"]


def train(*overrides: str, progress: bool | None = None, **keys: Any) -> dict[str, Any]:
    """One run. Returns the content of its result.json, and its path under "folder".

    Keys are those of the command line: `train("optimizer.lr=1e-3", problem="fit2d", p=7)`.
    `problem` may also be a dict in the format of a problem file, with arrays or data frames in
    place of point files. It shows its `progress` in a notebook, and is silent elsewhere, unless
    told otherwise. Bad input raises `InputError`.
    """
    from khcli.config.compose import build
    from khcli.config.in_memory import as_files
    from khcli.config.overrides import Setting, parse
    from khcli.config.python_values import as_plain
    from khcli.errors import InputError

    if not all(isinstance(word, str) for word in overrides):
        raise InputError("train takes words such as 'p=7', and keywords such as problem={...}")
    with as_files(keys) as plain:
        named = [Setting(key, as_plain(key, value)) for key, value in plain.items()]
        config = build([*parse(overrides), *named])

        from khcli.reports.notebook import Result, Status, in_notebook
        from khcli.reports.run import write_run_report
        from khcli.runs.folder import output_folder
        from khcli.runs.run import run

        status = Status() if (in_notebook() if progress is None else progress) else None
        folder = output_folder(config.out, config.problem["name"])
        result = run(config, folder, write_run_report, status)
    if status:
        status.say(f"{result['status']}, in {folder}")
    if result["status"] == "interrupted":
        # A script that trains in a loop must stop at Ctrl-C, not go on to its next run.
        raise KeyboardInterrupt(f"continue with: khorder resume {folder}")
    return Result(result, folder=str(folder))


def load(folder: str | Path | Mapping[str, Any], mode: int | None = None) -> RunSolution:
    """The solution in a run folder, or of what `train` returned: a torch module, in your units.

    Call it as `u(points)`, with points [N, d], or as `u(x=…, t=…)`. The values are [N] for one
    field and [N, fields] for several. A tensor gives a tensor, and anything else a NumPy array.
    It also has `evaluate`, `plot`, `animate` and `contains`. A family's points have a column for
    each parameter, after the variables. `mode` chooses among an eigenvalue problem's modes, from 1.
    """
    from khcli.reports.interactive import RunSolution
    from khcli.runs import loaded

    path = Path(folder["folder"] if isinstance(folder, Mapping) else folder)
    return cast(RunSolution, loaded.load(path, mode, RunSolution))
