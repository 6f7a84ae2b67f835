"""The tables and the figure of docs/benchmarks.md, from the rows that refine.py records."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import ROOT, hardware, markdown, publish
from oracles import EXAMPLES, FIELDS, FURTHER, HARD

PAGE, PICTURE = "benchmarks.md", "figures/estimate-against-truth.png"
NOT_MEASURED = "Not measured yet."
LINES_ONLY = ("cavity",)  # its true error is taken on two lines, and its estimate over the square
SOLVED = 1e-3  # a further problem with this error or less is counted
WRONG = 1e-2  # a larger error should come with a warning
ROUNDING = 1e-9  # smaller errors are near the floor that rounding sets
ORACLE_MARGIN = 3  # an error must be so many times the oracle's own to judge an estimate by


def figure(value: float | None, form: str = ".1e") -> str:
    return "none" if pd.isna(value) else format(value, form)


def of(runs: pd.DataFrame, group: str) -> pd.DataFrame:
    return runs[runs.group == group].set_index("problem")


def cells(run: pd.Series) -> list[str]:
    error = run.status if pd.isna(run.rel_l2) else figure(run.rel_l2)
    if "," in str(run.by_field):
        error += f" ({run.by_field})"
    if pd.notna(run["keys"]):
        error += f" with `{run['keys']}`"
    return [
        error,
        figure(run.rel_l2_variation),
        figure(run.error_estimate),
        figure(run.seconds, ".0f"),
        figure(run.threads, ".0f"),
        figure(run.gigabytes, ".1f"),
        f"{figure(run.model, 's')}, {figure(run.params, ',.0f')}",
        "yes" if pd.notna(run.warnings) else "",
    ]


def table(runs: pd.DataFrame, names: tuple[str, ...]) -> str:
    if runs.empty:
        return NOT_MEASURED
    header = ["problem", "error", "of the variation", "estimate", "seconds", "threads"]
    header += ["peak GB", "model, parameters", "warning"]
    absent = ["not run", *[""] * (len(header) - 2)]
    rows = [[name, *(cells(runs.loc[name]) if name in runs.index else absent)] for name in names]
    return markdown(header, rows)


def within(runs: pd.DataFrame, factor: float) -> int:
    """The runs whose estimate is within this factor of their true error."""
    return int((runs.error_estimate / runs.rel_l2).between(1 / factor, factor).sum())


def with_count(runs: pd.DataFrame) -> str:
    if runs.empty:
        return NOT_MEASURED
    count = f"{(runs.rel_l2 <= SOLVED).sum()} of the {len(runs)} that were run"
    rows = [
        [model, str(len(own)), str((own.rel_l2 <= SOLVED).sum()), str(within(own, 3))]
        for model, own in runs.groupby("model")
    ]
    header = ["method", "problems", f"reached {SOLVED:g}", "estimates within a factor of 3"]
    by_method = markdown(header, rows)
    return f"{count} reached {SOLVED:g}.\n\n{by_method}\n\n{table(runs, FURTHER)}"


def beside_the_release(ours: pd.DataFrame, release: pd.DataFrame) -> str:
    both = ours.join(release, how="inner", rsuffix="_then").dropna(subset=["rel_l2", "rel_l2_then"])
    both = both[both.threads == both.threads_then]
    if both.empty:
        return NOT_MEASURED
    both = both.assign(gain=both.seconds_then / both.seconds)
    rows = [
        [
            run.Index,
            *map(figure, (run.rel_l2, run.rel_l2_then)),
            *(f"{seconds:.0f}" for seconds in (run.seconds, run.seconds_then)),
            f"{run.gain:.1f}",
        ]
        for run in both.sort_index().itertuples()
    ]
    header = ["problem", "error", "the release's", "seconds", "the release's", "times sooner"]
    return f"{markdown(header, rows)}\n\nThe median ratio is {both.gain.median():.1f}."


def plot(runs: pd.DataFrame) -> None:
    picture, axes = plt.subplots(figsize=(5.5, 5), layout="constrained")
    values = runs[["rel_l2", "error_estimate"]]
    ends = np.array([values[values > 0].min().min() / 10, values.max().max() * 10])
    for factor, shade in ((10, "0.93"), (3, "0.83")):
        label = f"within a factor of {factor}"
        axes.fill_between(ends, ends / factor, ends * factor, color=shade, label=label)
    for (group, rows), marker in zip(runs.groupby("group"), "os^vDP", strict=False):
        axes.loglog(rows.rel_l2, rows.error_estimate, marker, ms=5, label=group.replace("_", " "))
    axes.set(xlim=ends, ylim=ends, xlabel="true relative $L_2$ error", ylabel="error_estimate")
    axes.legend(frameon=False)
    picture.savefig(ROOT / "docs" / PICTURE, dpi=130)


def estimates(runs: pd.DataFrame) -> str:
    repeated = (runs.group == "first_try") & runs.problem.isin(of(runs, "further").index)
    runs = runs[~repeated & (runs.group != "release")].dropna(subset="rel_l2")
    unwarned = runs[(runs.rel_l2 > WRONG) & runs.warnings.isna()]
    resolved = runs.rel_l2_variation > ORACLE_MARGIN * runs.oracle_error
    judged = runs[resolved & ~runs.problem.isin(LINES_ONLY)]
    if judged.error_estimate.isna().all():
        return NOT_MEASURED
    plot(judged)
    rows = []
    for label, chosen in (
        ("all", judged),
        (f"with an error above {ROUNDING:g}", judged[judged.rel_l2 > ROUNDING]),
        ("cut short", judged[judged.group == "short"]),
    ):
        for model, own in chosen.groupby("model"):
            counts = len(own), own.error_estimate.isna().sum(), within(own, 3), within(own, 10)
            rows.append([label, model, *map(str, counts)])
    header = ["runs", "method", "number", "without an estimate", "within a factor of 3", "of 10"]
    names = ", ".join(f"{run.problem} ({run.group})" for run in unwarned.itertuples())
    return (
        f"![The estimate against the true error]({PICTURE})\n\n{markdown(header, rows)}\n\n"
        f"Runs left out: {len(runs) - len(judged)}. Of the {(runs.rel_l2 > WRONG).sum()} runs with "
        f"an error above {WRONG:g}, those without a warning: {names or 'none'}."
    )


def report(runs: pd.DataFrame) -> None:
    short = of(runs, "short")
    sections = {
        "hardware": f"{hardware()}." if len(runs) else NOT_MEASURED,
        "examples": table(of(runs, "examples"), EXAMPLES),
        "release": beside_the_release(of(runs, "examples"), of(runs, "release")),
        "hard": table(of(runs, "hard"), HARD),
        "fields": table(of(runs, "fields"), FIELDS),
        "first_try": with_count(of(runs, "first_try")),
        "further": with_count(of(runs, "further")),
        "estimates": estimates(runs),
        "short": table(short, tuple(sorted(short.index))),
    }
    for section, text in sections.items():
        publish(PAGE, section, text)
