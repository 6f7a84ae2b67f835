"""`make bench-accuracy`: our errors beside the paper's, and beside DeepXDE's in equal time.

It takes some hours. Run it again to go on: finished runs are rows of results/accuracy.csv, and an
interrupted one resumes from its checkpoint. Arguments choose runs by a part of their name, and
a key=value among them goes to each run.
It rewrites the tables and the figure of docs/accuracy.md.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from common import (
    KEEP_MEMORY,
    RESULTS,
    ROOT,
    append,
    hardware,
    in_new_process,
    markdown,
    publish,
    read,
    train,
)

PAPER = pd.read_csv(ROOT / "conf" / "table" / "paper.csv", comment="#").dropna(
    subset="paper_rel_l2"
)
MODELS = {
    "khorder": "K-HOrderDNN",
    "horder": "HOrderDNN",
    "pinn": "PINN",
    "tnn": "TNN",
    "kan": "KAN",
}
PROBLEMS = tuple(PAPER.problem.unique())
KEYS = {  # of each kind of run
    "paper": "model=khorder recipe=paper",
    "fast": "model=khorder recipe=fast",
    "precise": "model=khorder recipe=precise accuracy=null",
    "refined": "model=khorder recipe=precise",
    "spectral": "recipe=precise",
}
REFINED = ("helmholtz2d", "fit10d", "poisson10d_low")
SPECTRAL = ("helmholtz2d", "poisson2d", "fit2d")
PEERS = ("DeepXDE", "DeepXDE with L-BFGS")
PLOTTED = ("paper", "fast", "precise", *PEERS)
HEADLINE = ("helmholtz2d", "helmholtz10d_chain")
RUNS, CURVES = RESULTS / "accuracy.csv", RESULTS / "curves.csv"
RUN = ("problem", "recipe", "seed")
COSTS = ("seconds", "threads", "parameters", "further keys")
CURVE_POINTS = 60


def wanted() -> list[tuple[str, str, int]]:
    runs = [("helmholtz2d", "fast", seed) for seed in (0, 1, 2)]
    runs += [(problem, "precise", 0) for problem in PROBLEMS]
    runs += [(problem, "spectral", 0) for problem in SPECTRAL]
    runs += [(problem, "refined", 0) for problem in REFINED]
    runs += [(problem, "precise", seed) for problem in HEADLINE for seed in (1, 2)]
    runs += [(HEADLINE[1], "fast", 0)]
    return runs + [(problem, recipe, 0) for problem in HEADLINE for recipe in ("paper", "DeepXDE")]


def of(table: pd.DataFrame, problem: str, recipe: str) -> pd.DataFrame:
    return table[(table.problem == problem) & (table.recipe == recipe)]


def record(run: dict, curve: pd.DataFrame, error: float, result: dict, keys: list[str]) -> None:
    if run["problem"] in HEADLINE and run["seed"] == 0 and run["recipe"] in PLOTTED:
        append(CURVES, curve[:: -max(len(curve) // CURVE_POINTS, 1)][::-1].assign(**run))
    figures = {"rel_l2": error, "seconds": round(result["train_seconds"])}
    figures |= {key: result[key] for key in ("params", "threads")}
    append(RUNS, pd.DataFrame([run | figures | {"keys": " ".join(keys), "steps": result["steps"]}]))


def precise_runs(problem: str) -> pd.DataFrame:
    runs = of(read(RUNS, *RUN), problem, "precise")
    if runs.empty:
        sys.exit(f"run {problem}-precise first: it sets the time for the comparison")
    return runs


def measure_deepxde(problem: str) -> None:
    runs = precise_runs(problem)
    cpu_seconds = (runs.seconds * runs.threads).median()
    peer = in_new_process("peer.py", "train", problem, cpu_seconds, **KEEP_MEMORY)
    for recipe, result in peer.items():
        seconds, error = result["curve"][-1]
        curve = pd.DataFrame(result["curve"], columns=["seconds", "rel_l2"])
        result |= {"train_seconds": seconds, "threads": 1}
        record({"problem": problem, "recipe": recipe, "seed": 0}, curve, error, result, [])


def measure(problem: str, recipe: str, seed: int, keys: list[str]) -> None:
    folder = ROOT / "outputs" / "accuracy" / f"{problem}-{recipe}-{seed}"
    start = [f"problem={problem}", *KEYS[recipe].split(), f"seed={seed}"]
    if recipe == "paper":
        start += [f"minutes={precise_runs(problem).seconds.median() / 60}"]
    result = train(folder, start + keys)
    curve = pd.read_csv(folder / "history.csv")[["seconds", "rel_l2"]].dropna()
    record(
        {"problem": problem, "recipe": recipe, "seed": seed}, curve, result["rel_l2"], result, keys
    )


def cells(runs: pd.DataFrame) -> list[str]:
    if runs.empty:
        return ["not run", "", "", "", ""]
    error = f"{runs.rel_l2.median():.1e}"
    error += f" (worst of {len(runs)}: {runs.rel_l2.max():.1e})" if len(runs) > 1 else ""
    sizes = f"{runs.seconds.median():.0f}", str(runs.threads.max()), f"{runs.params.max():,}"
    return [error, *sizes, " ".join(f"`{keys}`" for keys in runs["keys"].dropna().unique())]


def papers_best(problem: str, *models: str) -> pd.Series:
    """The row of the paper's tables with the lowest error, among `models` or among all."""
    rows = PAPER[(PAPER.problem == problem) & PAPER.model.isin(models or MODELS)]
    return rows.loc[rows.paper_rel_l2.idxmin()]


def beside_the_paper(runs: pd.DataFrame) -> str:
    rows, losses = [], []
    for problem in PROBLEMS:
        ours = of(runs, problem, "precise")
        same, best = papers_best(problem, "khorder"), papers_best(problem)
        theirs = f"{same.paper_rel_l2:.2e}", f"{best.paper_rel_l2:.2e} ({MODELS[best.model]})"
        rows.append([problem, *theirs, *cells(ours)])
        if len(ours) and (ratio := ours.rel_l2.median() / best.paper_rel_l2) > 1:
            losses.append(f"`{problem}` ({ratio:.0f} times {MODELS[best.model]}'s error)")
    header = ["problem", "the paper's K-HOrderDNN", "the paper's best"]
    header += ["ours: a different, tuned network", *COSTS]
    verdict = f"We lose to the paper's best on {' and '.join(losses)}.\n\n" if losses else ""
    return f"{markdown(header, rows)}\n\n{verdict}{hardware()}."


def beside_deepxde(runs: pd.DataFrame, curves: pd.DataFrame) -> str:
    rows = []
    for run in runs[runs.recipe.isin(PEERS)].itertuples():
        lowest = of(curves, run.problem, run.recipe).rel_l2.min()
        errors = f"{run.rel_l2:.2f}", f"{lowest:.2f}"
        rows.append([run.problem, run.recipe, *errors, f"{run.seconds:.0f}", f"{run.steps:.0f}"])
    return markdown(["problem", "run", "last error", "lowest error", "CPU seconds", "steps"], rows)


def plot(curves: pd.DataFrame) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for panel, problem in zip(panels, HEADLINE, strict=True):
        for number, recipe in enumerate(PLOTTED):
            if len(curve := of(curves, problem, recipe)):
                label = recipe if recipe in PEERS else f"recipe={recipe}"
                style = f"C{number}{'--' if recipe == PEERS[1] else '-'}"
                panel.semilogy(curve.seconds, curve.rel_l2, style, label=label)
        best = papers_best(problem).paper_rel_l2
        panel.axhline(best, color="gray", ls=":", label="the paper's best")
        panel.set(title=problem, xlabel="seconds", ylabel="relative $L_2$ error")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(ROOT / "docs" / "figures" / "error-against-time.png", dpi=130)


def report() -> None:
    runs, curves = read(RUNS, *RUN), read(CURVES, *RUN)
    publish("accuracy.md", "paper", beside_the_paper(runs))
    for recipe, names in (("spectral", SPECTRAL), ("refined", REFINED), ("fast", HEADLINE[:1])):
        rows = [[name, *cells(of(runs, name, recipe))] for name in names]
        publish("accuracy.md", recipe, markdown(["problem", "error", *COSTS], rows))
    publish("accuracy.md", "deepxde", beside_deepxde(runs, curves))
    plot(curves)


if __name__ == "__main__":
    keys = [word for word in sys.argv[1:] if "=" in word]
    names = [word for word in sys.argv[1:] if "=" not in word] or [""]
    for problem, recipe, seed in wanted():
        chosen = any(name in f"{problem}-{recipe}-{seed}" for name in names)
        if chosen and seed not in set(of(read(RUNS, *RUN), problem, recipe).seed):
            if recipe == "DeepXDE":
                measure_deepxde(problem)
            else:
                measure(problem, recipe, seed, keys)
    report()
