"""`make bench-paper`: the paper's tables under recipe=fast, and a few cells under other keys.

It takes some hours. Run it again to go on: a finished table is a file in results/tables/, and a
finished run a row of results/runs.csv or results/choices.csv. Arguments choose tables and runs by
their names, and jobs=N goes to `khorder reproduce`. It rewrites docs/paper.md and
docs/paper-tables.md.
"""

import sys

import choices
import claims
import pandas as pd
from common import RESULTS, ROOT, append, hardware, khorder, markdown, publish, read, shrink, train

from khcli.config import catalog
from khcli.reports.pivot import tabulate
from khcli.reports.results import Row, read_rows
from khcli.reports.trends import slopes
from khcli.runs.run import read_config
from khcli.sweeps.jobs import group_names
from khcli.sweeps.manifest import Sweep, read_sweeps
from khcli.sweeps.reproduction import PAPER_NOTE, paper_cell, plan

OUT = ROOT / "outputs" / "reproduce_fast"
TABLES, LONG = RESULTS / "tables", RESULTS / "runs.csv"
HELMHOLTZ = "recipe=paper problem=helmholtz2d model=khorder p=7"
CELL = "budget=20 points=1000 boundary_points=200"  # these two as in their tables
CHAIN = "problem=helmholtz10d_chain budget=80"
HEADLINE = "problem=helmholtz10d_chain model=khorder p=7"
START = "steps=4000 optimizer.decays=4"  # the first 4,000 steps of the protocol
TNN = "model=tnn then=[{name:alternating,steps:600}]"
RUNS = {  # the paper's table that has the cell, and the keys
    "protocol-helmholtz2d": ("helmholtz2d", HELMHOLTZ),
    "protocol-no-gain": ("helmholtz2d", f"{HELMHOLTZ} tanh_gain=1"),
    "protocol-pinn": ("helmholtz2d", "recipe=paper problem=helmholtz2d model=pinn"),
    "protocol-poisson2d": ("poisson2d", "recipe=paper problem=poisson2d model=khorder p=9"),
    "protocol-horder": ("poisson2d", "recipe=paper problem=poisson2d model=horder p=9"),
    "protocol-chain": ("helmholtz10d_chain", f"recipe=paper {HEADLINE}"),
    "protocol-steep": ("helmholtz10d_chain", f"recipe=paper {HEADLINE} {START} input_std=3.5"),
    "longer-tnn5d": ("poisson_tensor", f"problem=poisson5d_tensor steps=2000 {TNN}"),
    "longer-tnn10d": ("poisson_tensor", f"problem=poisson10d_tensor steps=4600 {TNN}"),
    "steep-khorder3": ("poisson2d", f"problem=poisson2d model=khorder p=3 {CELL}"),
    "steep-khorder9": ("poisson2d", f"problem=poisson2d model=khorder p=9 {CELL}"),
    "steep-horder9": ("poisson2d", f"problem=poisson2d model=horder p=9 {CELL} input_std=3.6"),
    "steep-pinn": ("poisson2d", f"problem=poisson2d model=pinn {CELL} input_std=3.6"),
    "steep-pinn10d": ("helmholtz10d_chain", f"{CHAIN} model=pinn input_std=3.5"),
    "plain-khorder10d": ("helmholtz10d_chain", f"{CHAIN} model=khorder p=7 input_std=0"),
}
KEPT = ["status", "params", "steps", "points", "boundary_points", "rel_l2", "rel_l2_min"]
FIGURES = {
    "fit2d_inner": ["error_vs_hw"],
    "helmholtz2d": ["convergence", "pointwise_error"],
    "spectrum": ["spectrum"],
    "rates": ["rates"],
}


def measure_table(name: str, keys: list[str]) -> None:
    khorder("reproduce", f"tables={name}", f"out={OUT}", *keys)
    (sweep,) = read_sweeps(OUT / name)
    rows = pd.DataFrame(read_rows(sweep), dtype=object)
    table = rows[[*sweep.keys, *KEPT, *["seconds_per_step"] * sweep.layout.timed]]
    if name == "spectrum":
        table = table.join(pd.DataFrame([claims.learnt(sweep.folder(job)) for job in sweep.jobs]))
    for figure in FIGURES.get(name, []):
        target = ROOT / "docs" / "figures" / f"{name}-{figure}.png"
        shrink(sweep.path / f"{figure}.png", target, (1500, 1500))
    TABLES.mkdir(exist_ok=True)
    short = table.map(lambda x: "" if pd.isna(x) else f"{x:.4g}" if type(x) is float else str(x))
    short.to_csv(TABLES / f"{name}.csv", index=False)


def measure_run(name: str) -> None:
    folder, (table, keys) = ROOT / "outputs" / name, RUNS[name]
    result = train(folder, keys.split())
    figures = {key: result[key] for key in ("rel_l2", "rel_l2_min")}
    paper = paper_cell(table, read_config(folder))["paper_rel_l2"]
    append(LONG, pd.DataFrame([{"run": name, **figures, "paper_rel_l2": paper}]))


def recorded(name: str) -> tuple[Sweep, list[Row]]:
    """A table, and a row for each of its cells with our figures and the paper's."""
    sweep, table = plan(name, OUT, "fast", []), pd.read_csv(TABLES / f"{name}.csv")
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    for job, row in zip(sweep.jobs, rows, strict=True):
        row |= group_names(job.config)
        row |= job.paper | {key: job.values.get(key) for key in sweep.keys}
    return sweep, rows


def section(sweep: Sweep, rows: list[Row]) -> str:
    """The table's errors, and the training that its cells had."""
    sweep.layout.notes = [note for note in sweep.layout.notes if note != PAPER_NOTE]
    trainings = dict.fromkeys(
        f"{row['steps']:,.0f} steps of {row['points']:,.0f}"
        + (f" + {row['boundary_points']:,.0f}" if row["boundary_points"] else "")
        + f" {'nodes for tnn' if row['model'] == 'tnn' else 'points'} on {row['problem']}"
        for row in rows
        if row["status"] == "finished"
    )
    sweep.layout.notes.append(f"Training: {'; '.join(trainings)}.")
    return tabulate(sweep, rows)[0].markdown()


def report() -> None:
    names = [name for name in catalog.names("table") if (TABLES / f"{name}.csv").exists()]
    tables = {name: recorded(name) for name in names}
    of_paper = {name: rows for name, (sweep, rows) in tables.items() if sweep.jobs[0].paper}
    missing = [f"`{name}`" for name in catalog.names("table") if name not in tables]
    sections = [f"Not run: {', '.join(missing)}.\n"] * bool(missing)
    sections += [section(*tables[name]) for name in of_paper]
    publish("paper-tables.md", "tables", "\n".join(sections) + f"\n{hardware()}.")

    if of_paper:
        cells = pd.DataFrame([row | {"table": name} for name in of_paper for row in of_paper[name]])
        computed = cells.dropna(subset="paper_rel_l2")
        for claim in (claims.standing, claims.orders, claims.models, claims.kan, claims.tnn):
            publish("paper.md", claim.__name__, claim(computed))
    if "spectrum" in tables:
        publish("paper.md", "frequencies", claims.frequencies(tables["spectrum"][1]))
    if "rates" in tables:
        publish("paper.md", "rates", slopes(*tables["rates"]).markdown().strip())

    runs = read(LONG, "run").set_index("run")
    for mark, protocol in ("protocol", True), ("runs", False):
        rows = [
            [f"`{keys}`", *(f"{error:.2e}" for error in runs.loc[name])]
            if name in runs.index
            else [f"`{keys}`", "not run", "", ""]
            for name, (_, keys) in RUNS.items()
            if ("recipe=paper" in keys) == protocol
        ]
        publish("paper.md", mark, markdown(["run", "error", "lowest seen", "the paper's"], rows))
    choices.report()


if __name__ == "__main__":
    keys = [word for word in sys.argv[1:] if "=" in word]
    every = [*catalog.names("table"), *RUNS, *choices.RUNS]
    names = [word for word in sys.argv[1:] if "=" not in word and word != "none"]
    if unknown := set(names) - set(every):
        sys.exit(f"unknown: {', '.join(unknown)}; choose among {', '.join(every)}, or none")
    if any(not key.startswith(("jobs=", "hydra")) for key in keys):
        sys.exit("the published tables take no keys but jobs and a launcher")
    for name in names or ([] if "none" in sys.argv else every):
        if name in choices.RUNS:
            choices.measure(name)
        elif name in RUNS and name not in set(read(LONG, "run").run):
            measure_run(name)
        elif name not in RUNS and not (TABLES / f"{name}.csv").exists():
            measure_table(name, keys)
    report()
