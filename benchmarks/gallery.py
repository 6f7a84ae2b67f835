"""`make gallery`: docs/gallery.md, with each example's file, picture, error, estimate and time.

It first runs the examples that have no result or no picture, through the benchmarks that own them.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from common import RESULTS, ROOT, publish, shrink

from khcli.config import catalog
from khcli.reports.tables import escape_markdown

PICTURES, OUTPUTS = ROOT / "docs" / "figures" / "gallery", ROOT / "outputs"
LARGEST = (1000, 800)  # pixels
GROUPS = {"examples": "First examples", "hard": "Hard problems", "fields": "Several fields"}
FLATTERED = 10  # times the error, from which the error against the variation is given too
MANY, WHOLE_SPACE = (
    sorted(path.stem for path in (ROOT / "examples" / folder).glob("*.yaml"))
    for folder in ("many", "whole_space")
)
REPEATED = {  # the case of inverse.py, and the picture
    "spreading": ("spreading from its file", "solution.png"),
    "lorenz": ("lorenz", "solution.png"),
    "tangled": ("tangled", "solution.png"),
    "conductivity": ("conductivity", "solution.png"),
    "aquifer": ("aquifer", "spread.png"),
    "drum": ("`drum`", "modes.png"),
    "oscillator": ("`oscillator`", "solution.png"),
}


class Entry(NamedTuple):
    section: str
    name: str
    figures: str
    drawn: Path  # if that run's folder is gone, the picture that was taken from it stays


def figures(error: float, estimate: float, seconds: float, of_variation: float = 0.0) -> str:
    """A solution that is nearly constant flatters the error, so the stricter figure is added."""
    stricter = f" ({of_variation:.1e} of its variation)" * bool(of_variation > FLATTERED * error)
    return f"Error {error:.1e}{stricter}, estimate {estimate:.1e}, {seconds:.0f} s"


def forward_entries() -> Iterator[Entry]:
    runs = pd.read_csv(RESULTS / "refine.csv").dropna(subset="rel_l2").sort_values("problem")
    for group, title in GROUPS.items():
        for run in runs[runs.group == group].itertuples():
            text = figures(run.rel_l2, run.error_estimate, run.seconds, run.rel_l2_variation)
            text += f" with {run.model}."
            drawn = OUTPUTS / "refine" / f"{group}-{run.problem}" / "solution.png"
            yield Entry(title, run.problem, text, drawn)


def many_entries() -> Iterator[Entry]:
    runs = pd.read_csv(RESULTS / "tensor_train.csv").query("group == 'examples' and at == 0")
    for name, run in runs.set_index("name").loc[MANY].iterrows():
        text = f"{figures(run.error, run.estimate, run.seconds)} with {run.method}."
        yield Entry("Many variables", name, text, OUTPUTS / "tensor_train" / name / "solution.png")


def quantity_entries() -> Iterator[Entry]:
    for run in pd.read_csv(RESULTS / "quantities.csv").groupby("problem").head(1).itertuples():
        text = f"`{run.quantity}` = {run.value:.7g}, with an absolute error of {run.error:.1e} and "
        text += f"an estimate of {run.estimate:.1e}, {run.seconds} s with {run.model}."
        drawn = OUTPUTS / "quantities" / run.problem / "solution.png"
        yield Entry("Quantities", run.problem, text, drawn)


def whole_space_entries() -> Iterator[Entry]:
    runs = pd.read_csv(RESULTS / "whole_space.csv").set_index("case")
    for name, run in runs.loc[WHOLE_SPACE].iterrows():
        text = figures(run.error, run.estimate, run.seconds, run.of_variation)
        text += ", with a warning" * bool(run.warnings)
        yield Entry(
            "The whole space", name, f"{text}.", OUTPUTS / "whole_space" / name / "solution.png"
        )


def repeated_entries() -> Iterator[Entry]:
    found = json.loads((RESULTS / "inverse.json").read_text())
    for name, (case, picture) in REPEATED.items():
        run = found[case]
        if "constants" in run:
            constants = "; ".join(
                f"{c['name']} = {c['value']:.4g} ± {(c['high'] - c['low']) / 2:.2g} "
                f"(truly {c['truth']:.4g})"
                for c in run["constants"]
            )
            text = f"{constants}, in {run['cpu']:.0f} s"
        elif "ratio" in run:
            text = f"k/c = {run['ratio']:.4g} (truly {run['truth']:g}), in {run['cpu']:.0f} s"
            text += ", with a warning" * run["warned"]
        else:
            text = figures(run["error"], run["estimate"], run["cpu"])
        title = "Inverse problems, families and eigenvalues"
        yield Entry(title, name, f"{text}.", OUTPUTS / "inverse" / name / picture)


def markdown(entry: Entry) -> str:
    name, file = entry.name, catalog.find("example", entry.name).relative_to(ROOT).as_posix()
    if entry.drawn.exists():
        shrink(entry.drawn, PICTURES / f"{name}.png", LARGEST)
    description = escape_markdown(catalog.describe("example", name))
    return (
        f"### [{name}](../{file})\n\n{description} {entry.figures}\n\n"
        f"![{name}](figures/gallery/{name}.png)"
    )


def report() -> None:
    sections: dict[str, list[str]] = {}
    kinds = forward_entries, many_entries, quantity_entries, whole_space_entries, repeated_entries
    for entry in (entry for kind in kinds for entry in kind()):
        sections.setdefault(entry.section, [f"## {entry.section}"]).append(markdown(entry))
    publish("gallery.md", "gallery", "\n\n".join(map("\n\n".join, sections.values())))


def measure() -> None:
    def run(script: str, *words: str) -> None:
        subprocess.run([sys.executable, Path(__file__).with_name(script), *words], check=True)

    def undrawn(name: str) -> bool:
        return not (PICTURES / f"{name}.png").exists()

    run("refine.py", *GROUPS)
    if names := [entry.name for entry in forward_entries() if undrawn(entry.name)]:
        run("refine.py", *GROUPS, *names, "again=true")
    if any(map(undrawn, MANY)):
        run("tensor_train.py", "examples", "again=true")
    run("quantities.py", *filter(undrawn, (entry.name for entry in quantity_entries())))
    if names := list(filter(undrawn, WHOLE_SPACE)):
        run("whole_space.py", *names)
    if cases := [case for name, (case, _) in REPEATED.items() if undrawn(name)]:
        run("inverse.py", *cases)


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    measure()
    report()
