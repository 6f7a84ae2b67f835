"""docs/gallery.md, from the runs that `make bench-refine` has made."""

from pathlib import Path

import pandas as pd
from common import ROOT, publish
from oracles import problem_file
from PIL import Image

from khcli.config import catalog
from khcli.reports.tables import escape_markdown

PICTURES = ROOT / "docs" / "figures" / "gallery"
GROUPS = {"examples": "First examples", "hard": "Hard problems", "fields": "Several fields"}
LARGEST = (1000, 800)  # pixels


def entry(run: pd.Series, folders: Path) -> str:
    file, drawn = problem_file(run.problem), folders / f"{run.group}-{run.problem}" / "solution.png"
    if drawn.exists():  # otherwise the picture of an earlier run stays
        with Image.open(drawn) as image:
            image.thumbnail(LARGEST)
            image.convert("RGB").quantize().save(PICTURES / f"{run.problem}.png", optimize=True)
    description = escape_markdown(catalog.describe("example", run.problem))
    figures = f"Error {run.rel_l2:.1e}, estimate {run.error_estimate:.1e}, {run.seconds:.0f} s"
    return (
        f"### [{run.problem}](../{file.relative_to(ROOT).as_posix()})\n\n"
        f"{description} {figures} with {run.model}.\n\n"
        f"![{run.problem}](figures/gallery/{run.problem}.png)"
    )


def report(runs: pd.DataFrame, folders: Path) -> None:
    PICTURES.mkdir(exist_ok=True)
    sections = []
    for group, title in GROUPS.items():
        own = runs[(runs.group == group) & runs.rel_l2.notna()].sort_values("problem")
        entries = [entry(run, folders) for _, run in own.iterrows()]
        sections += [f"## {title}", *entries] if entries else []
    publish("gallery.md", "gallery", "\n\n".join(sections))
