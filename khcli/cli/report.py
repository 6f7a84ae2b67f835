"""Writes tables and plots from finished runs, with no training.

One run, sweep or reproduction is reported in its own folder. Several folders,
or one with runs below it, make one table over the keys in which they differ.

  out=DIR           writes there instead

For one run, solution.png can show another slice:
  slice.axes=x,z    the one or two variables that it runs along
  slice.y=0.25      holds a variable at a value
  slice.t=0,0.5,1   a panel for each value
"""

from pathlib import Path
from typing import Any

from khcli.cli.display import say, show
from khcli.config.compose import slice_of
from khcli.config.options import folders_and_words, options
from khcli.config.overrides import parse
from khcli.config.slices import read_slice
from khcli.errors import InputError
from khcli.reports.summary import summarise
from khcli.runs.folder import holds_run, output_folder, read_result
from khcli.sweeps.gather import gather
from khcli.sweeps.manifest import holds_sweep, read_sweeps


def main(arguments: list[str]) -> int:
    folders, words = folders_and_words(arguments)
    slicing = [word for word in words if word.startswith(("slice=", "slice."))]
    named = options((word for word in words if word not in slicing), ("out", "slice")).get("out")
    chosen = slice_of(parse(slicing))
    read_slice(chosen)
    if not folders:
        raise InputError("report needs a folder: khorder report DIR ... [out=DIR]")
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
    source = folders[0]
    alone = len(folders) == 1 and (holds_run(source) or holds_sweep(source))
    result = read_result(source) if alone else None
    if slicing and not result:
        raise InputError("slice redraws the picture of one run; give one run's folder")
    out = source if alone and named is None else output_folder(named, "report")
    if (holds_run(out) or holds_sweep(out)) and not (alone and out.samefile(source)):
        raise InputError(
            f"{out} holds a run or sweep, whose report would be lost; choose another out"
        )

    from khcli.reports.run import write_run_report
    from khcli.reports.sweep import write_sweep_report

    if result:
        picture = _sliced(source, chosen) if slicing else None
        write_run_report(source, _made(out), picture)
        show(summarise(result))
    else:
        for sweep in read_sweeps(source) if alone else [gather(folders, out)]:
            target = out / sweep.path.relative_to(source) if alone else out
            for table in write_sweep_report(sweep, _made(target)):
                show(table)
    say(f"\nTables and plots: {out}")
    return 0


def _sliced(folder: Path, chosen: Any) -> dict[str, Any]:
    from khcli.runs.loaded import load
    from khcli.runs.picture import picture
    from khcli.runs.stored import load_problem

    return picture(load_problem(folder), load(folder), chosen)


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return folder
