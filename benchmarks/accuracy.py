"""`make bench-accuracy`: recipe=precise against its targets, and against DeepXDE in equal time.

It takes some hours. Run it again to go on: finished runs are rows of results/accuracy.csv, and an
interrupted one resumes from its checkpoint. Arguments choose runs by a part of their name, and
a key=value among them goes to each run.
It rewrites the tables and the figure of docs/accuracy.md.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from common import RESULTS, ROOT, append, hardware, in_new_process, markdown, publish, read, train

# The paper's best K-HOrderDNN error, and ours to beat.
TARGETS: dict[str, tuple[float | None, float]] = {
    "helmholtz2d": (7.07e-3, 5e-7),
    "fit2d": (3.97e-3, 1e-5),
    "poisson2d": (1.91e-2, 1e-5),
    "poisson_lshape": (2.70e-3, 2.7e-4),
    "helmholtz10d_chain": (4.40e-3, 4.4e-4),
    "fit10d": (2.78e-2, 2.78e-3),
    "fit20d": (9.00e-2, 9.00e-3),
    "fit50d": (3.46e-1, 3.46e-2),
    "poisson10d_low": (3.37e-2, 3.37e-3),
    "poisson10d_sum": (1.16e-3, 1.16e-4),
    "poisson10d_triple": (3.09e-2, 3.09e-3),
    "poisson10d_chain": (1.27e-2, 1.27e-3),
    "helmholtz10d_low": (5.73e-2, 5.73e-3),
    "poisson5d_tensor": (3.12e-3, 3.12e-4),
    "poisson10d_tensor": (9.85e-3, 9.85e-4),
    "poisson5d_coupled": (2.54e-2, 1.27e-2),
    "poisson10d_coupled": (8.85e-2, 4.425e-2),
    **dict.fromkeys(("duct", "plane_wave", "hot_plate", "struck_string", "channel"), (None, 1e-5)),
}
DEFAULT_TARGETS = {
    "helmholtz2d": 2e-3,
    **dict.fromkeys(("hot_plate", "struck_string", "channel", "duct", "plane_wave"), 1e-3),
    "heat6d": 5e-3,
    "chain10d": 1e-2,
}
HEADLINE = ("helmholtz2d", "helmholtz10d_chain")
RUNS, CURVES = RESULTS / "accuracy.csv", RESULTS / "curves.csv"
RUN = ("problem", "recipe", "seed")


def wanted() -> list[tuple[str, str, int]]:
    runs = [(problem, "fast", 0) for problem in DEFAULT_TARGETS]
    runs += [("helmholtz2d", "fast", seed) for seed in (1, 2)]
    runs += [(problem, "precise", 0) for problem in TARGETS]
    runs += [(problem, "precise", seed) for problem in HEADLINE for seed in (1, 2)]
    runs += [(HEADLINE[1], "fast", 0)]
    return runs + [(problem, recipe, 0) for problem in HEADLINE for recipe in ("paper", "DeepXDE")]


def of(table: pd.DataFrame, problem: str, recipe: str) -> pd.DataFrame:
    return table[(table.problem == problem) & (table.recipe == recipe)]


def measure(problem: str, recipe: str, seed: int, keys: list[str]) -> None:
    if recipe in ("paper", "DeepXDE"):  # these get the time that precise took
        seconds = of(read(RUNS, *RUN), problem, "precise").seconds.median()
        if pd.isna(seconds):
            sys.exit(f"run {problem}-precise first: it sets the time for {recipe}")
    if recipe == "DeepXDE":
        peer = in_new_process("peer.py", "train", problem, seconds)
        curve, error = (
            pd.DataFrame(peer["curve"], columns=["seconds", "rel_l2"]),
            peer["curve"][-1][1],
        )
        result = {**peer, "train_seconds": peer["curve"][-1][0]}
    else:
        folder = ROOT / "outputs" / "accuracy" / f"{problem}-{recipe}-{seed}"
        file = ROOT / "examples" / f"{problem}.yaml"
        start = [
            f"problem={file if file.exists() else problem}",
            f"recipe={recipe}",
            f"seed={seed}",
        ]
        start += [f"minutes={seconds / 60}"] if recipe == "paper" else []
        result = train(folder, start + keys)
        curve = pd.read_csv(folder / "history.csv")[["seconds", "rel_l2"]].dropna()
        error = result["rel_l2_variation"] if problem == "hot_plate" else result["rel_l2"]
    run = {"problem": problem, "recipe": recipe, "seed": seed}
    if problem in HEADLINE and seed == 0:
        append(CURVES, curve[:: -max(len(curve) // 60, 1)][::-1].assign(**run))
    figures = {"rel_l2": error, "seconds": round(result["train_seconds"])}
    figures |= {key: result[key] for key in ("params", "threads")}
    append(RUNS, pd.DataFrame([run | figures | {"keys": " ".join(keys)}]))


def cells(runs: pd.DataFrame, target: float) -> list[str]:
    if runs.empty:
        return ["not run", f"{target:.2e}", "", "", "", "", ""]
    error, worst = f"{runs.rel_l2.median():.1e}", runs.rel_l2.max()
    error += f" (worst of {len(runs)}: {worst:.1e})" if len(runs) > 1 else ""
    sizes = f"{runs.seconds.median():.0f}", str(runs.threads.max()), f"{runs.params.max():,}"
    keys = " ".join(f"`{keys}`" for keys in runs["keys"].dropna().unique())
    return [error, f"{target:.2e}", "met" if worst <= target else "**missed**", *sizes, keys]


def report() -> None:
    runs = read(RUNS, *RUN)
    header = ["problem", "error", "target", "", "seconds", "threads", "parameters", "further keys"]
    rows = [
        [name, *cells(of(runs, name, "precise"), target), f"{paper:.2e}" if paper else ""]
        for name, (paper, target) in TARGETS.items()
    ]
    table = markdown([*header, "the paper's best"], rows)
    publish("accuracy.md", "precise", f"{table}\n\n{hardware()}.")
    rows = [
        [name, *cells(of(runs, name, "fast"), target)] for name, target in DEFAULT_TARGETS.items()
    ]
    publish("accuracy.md", "fast", markdown(header, rows))

    curves = read(CURVES, *RUN)
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for panel, problem in zip(panels, HEADLINE, strict=True):
        for number, recipe in enumerate(("paper", "fast", "precise", "DeepXDE")):
            if len(curve := of(curves, problem, recipe)):
                label = recipe if recipe == "DeepXDE" else f"recipe={recipe}"
                panel.semilogy(curve.seconds, curve.rel_l2, f"C{number}", label=label)
        panel.axhline(TARGETS[problem][0], color="gray", ls=":", label="the paper's best")
        panel.set(title=problem, xlabel="seconds", ylabel="relative $L_2$ error")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(ROOT / "docs" / "figures" / "error-against-time.png", dpi=130)


if __name__ == "__main__":
    keys = [word for word in sys.argv[1:] if "=" in word]
    names = [word for word in sys.argv[1:] if "=" not in word] or [""]
    for problem, recipe, seed in wanted():
        chosen = any(name in f"{problem}-{recipe}-{seed}" for name in names)
        if chosen and seed not in set(of(read(RUNS, *RUN), problem, recipe).seed):
            measure(problem, recipe, seed, keys)
    report()
