"""The evidence on each of the paper's claims, as a Markdown table, from the tables' cells."""

from pathlib import Path

import pandas as pd
from common import markdown

from khcli.reports.results import Row
from khcli.solving.evaluation import FREQUENCIES
from khcli.sweeps.jobs import label

ERRORS = ("rel_l2", "paper_rel_l2")
LEARNT = 0.2  # the relative error at which a frequency counts as learnt


def standing(cells: pd.DataFrame) -> str:
    """Our errors against the paper's, table by table."""
    rows = []
    for name, part in [*cells.groupby("table"), ("all", cells)]:
        ratio = part.rel_l2 / part.paper_rel_l2
        counts = len(part), (ratio < 1).sum(), (ratio > 3).sum() + ratio.isna().sum()
        rows.append([name, *map(str, counts), f"{ratio.median():.2g}"])
    header = ["cells", "below the paper's error", "over 3 times it", "median of ours / the paper's"]
    return markdown(["table", *header], rows)


def orders(cells: pd.DataFrame) -> str:
    """What p gains, in each series of cells that differ in p alone."""
    keys = [key for key in ("table", "problem", "model", "hd", "hw", "gd", "gw") if key in cells]
    series = cells.dropna(subset="p").set_index([*keys, "p"])[list(ERRORS)].unstack("p").dropna()
    kinds = series.index.to_frame()
    kinds["d"] = kinds.problem.str.contains("2d|lshape").map({True: "2D", False: "5D to 50D"})
    rows = []
    for (d, model), part in series.groupby([kinds.d, kinds.model]):
        row = [f"{model}, {d}", str(len(part))]
        for errors in (part[name] for name in ERRORS):
            for low in (1, 5):
                gain = errors[low] / errors[9]
                row.append(f"{(gain > 1).sum()} ({gain.median():.1f}×)")
        rows.append(row)
    header = [f"{who}p=9 beats p={low}" for who in ("", "the paper: ") for low in (1, 5)]
    return markdown(["", "series", *header], rows)


def models(cells: pd.DataFrame) -> str:
    """Each model's best cell, on each problem with a pinn, at the paper's size of network."""
    rows, names = [], ("pinn", "horder", "khorder")
    for problem, part in cells[~cells.table.str.match("fit2d_outer|kan")].groupby("problem"):
        part = part[(part.hd == 3) & (part.hw == 45)] if problem == "fit2d" else part
        best = part.sort_values("rel_l2").groupby("model").head(1).set_index("model")
        if "pinn" not in best.index:
            continue
        winner, printed = best.rel_l2.idxmin(), part.sort_values("paper_rel_l2").model.iloc[0]
        row = [
            f"{best.rel_l2[name]:.1e} ({best.params[name] / 1000:.0f}k)"
            if name in best.index
            else ""
            for name in names
        ]
        rows.append([problem, *row, winner if best.rel_l2[winner] < 0.9 else "none", printed])
    return markdown(["problem", *names, "best", "best in the paper"], rows)


def kan(cells: pd.DataFrame) -> str:
    """The best KAN, and khorder at p=9."""
    rows = []
    for problem, part in cells[cells.table.str.match("kan|poisson2d")].groupby("problem"):
        kans, ours = part[part.model == "kan"], part[(part.model == "khorder") & (part.p == 9)]
        if len(kans) and len(ours):
            rows.append(_beside(problem, kans, ours))
    return markdown(_header("kan"), rows)


def tnn(cells: pd.DataFrame) -> str:
    """The tensor network, and the best khorder."""
    rows = [
        _beside(problem, part[part.model == "tnn"], part[part.model == "khorder"])
        for problem, part in cells[cells.table == "poisson_tensor"].groupby("problem")
    ]
    return markdown(_header("tnn"), rows)


def _header(other: str) -> list[str]:
    errors = [f"{who}{model}" for who in ("", "the paper's ") for model in (other, "khorder")]
    return ["problem", *errors, f"time of a step, {other} / khorder"]


def _beside(problem: str, *parts: pd.DataFrame) -> list[str]:
    errors = [f"{part[name].min():.1e}" for name in ERRORS for part in parts]
    other, ours = (part.sort_values("rel_l2").seconds_per_step.iloc[0] for part in parts)
    return [problem, *errors, f"{other / ours:.2g}"]


def learnt(folder: Path) -> dict[str, float]:
    """For each frequency of a run with spectrum=true, the step at which it was first learnt."""
    spectrum = pd.read_csv(folder / "spectrum.csv")
    first = spectrum[spectrum.error < LEARNT].groupby("frequency").step.min()
    return {f"learnt_{k}": step for k, step in first.reindex(FREQUENCIES).items()}


def frequencies(rows: list[Row]) -> str:
    lines = [
        [label(["model", "p"], [row["model"], row["p"]])]
        + [f"{step:.0f}" if (step := row[f"learnt_{k}"]) else "never" for k in FREQUENCIES]
        for row in rows
    ]
    return markdown(["", *(f"frequency {k}" for k in FREQUENCIES)], lines)
