"""Inverse problems, families and eigenvalues against classical solvers and closed forms.

python benchmarks/inverse.py [CASE ...]

It measures the cases that results/inverse.json lacks, or else those named, and rewrites the tables
in docs/inverse.md, families.md and eigenvalues.md. Times are of the process's CPU, on one thread.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import inverse_oracles as oracles
import numpy as np
from common import RESULTS, ROOT, gigabytes, hardware, markdown, publish
from scipy import special

import khcli
from khcli.config.compose import compose
from khcli.solving.prepare import prepare
from khcli.solving.solve import solve

FILE = RESULTS / "inverse.json"
DRAWS, MEMBERS = 100, 20
WHOLE = {"variables": {"x": ["-inf", "inf"]}, "eigenvalue": "L"}
WALLS = {"eigenvalue": "L", "equation": "-laplace(u) = L*u", "conditions": {"rest": "u = 0"}}
SQUARES = "sum(x[i]^2, i, 1, d)"
SPRINGS = "sum((x[i] - x[i+1])^2, i, 1, d - 1)/2"


def run(problem: str | dict, *keys: str) -> dict:
    """A whole run, with its checks and pictures; its solution is under "solution".

    The folder of an example that is run as it stands is kept, for the gallery.
    """
    with tempfile.TemporaryDirectory() as scratch:
        kept = isinstance(problem, str) and not keys
        folder = str(ROOT / "outputs" / "inverse" / problem) if kept else scratch
        began = time.process_time()
        result = khcli.train(*keys, problem=problem, out=folder, overwrite=True, threads=1)
        return {**result, "cpu": time.process_time() - began, "solution": khcli.load(folder)}


def constants(name: str, truth: dict, classical: Callable[[], dict], guesses: dict) -> dict:
    result, peer = run(name, *(f"problem.infer.{k}={v}" for k, v in guesses.items())), classical()
    guesses = compose([f"problem={name}"]).problem["infer"] | guesses
    rows = [
        {"name": k, "guess": guesses[k], "truth": truth[k], **each, "scipy": peer[k]}
        for k, each in result["inferred"].items()
    ]
    return {"problem": name, "constants": rows, "cpu": result["cpu"]}


def tangled() -> dict:
    result = run("tangled")
    k, c = (result["inferred"][name]["value"] for name in "kc")
    warned = bool(result["warnings"])
    return {"ratio": k / c, "truth": oracles.SPREADING["D"], "warned": warned, "cpu": result["cpu"]}


def coverage() -> dict:
    """u_t = D u_xx - r u from two sines, with 30 values at fresh noise each time."""
    rng, truth, began = np.random.default_rng(0), {"D": 0.05, "r": 0.7}, time.process_time()
    x, t = rng.random((2, 30))
    u = sum(
        np.exp(-(truth["D"] * (n * np.pi) ** 2 + truth["r"]) * t) * np.sin(n * np.pi * x)
        for n in (1, 2)
    )
    covered = dict.fromkeys(truth, 0)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "decay.yaml"
        file.write_text(
            "variables: {x: [0, 1], t: [0, 1]}\ninfer: {D: 0.1, r: 1}\ndata: decay.npy\n"
            "equation: u_t = D*u_xx - r*u\n"
            "conditions: {t_min: u = sin(pi*x) + sin(2*pi*x), rest: u = 0}\n"
        )
        config, warned = compose([f"problem={file}"]), 0
        for _ in range(DRAWS):
            np.save(Path(folder) / "decay.npy", np.c_[x, t, u + 0.02 * rng.normal(size=len(u))])
            solver = solve(*prepare(config)[:2])
            warned += bool(solver.warnings())
            for name, each in solver.findings()["inferred"].items():
                covered[name] += each["low"] <= truth[name] <= each["high"]
    return {"covered": covered, "warned": warned, "cpu": time.process_time() - began}


def conductivity() -> dict:
    result = run("conductivity")
    error, estimate = (result[f"{key}_fields"]["k"] for key in ("rel_l2", "error_estimate"))
    return {
        "error": error,
        "estimate": estimate,
        "noise": result["noise"]["u"],
        "cpu": result["cpu"],
    }


def aquifer(*keys: str) -> dict:
    """The peer is the coarsest finite-element mesh that is as accurate."""
    result, rng = run("aquifer", *keys), np.random.default_rng(0)
    points, members = rng.random((500, 2)), rng.uniform(-1, 1, (MEMBERS, 6))
    truth = np.array([oracles.aquifer(a, 6)(points) for a in members])

    def measured(member: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
        began, values = time.process_time(), np.array([member(a) for a in members])
        errors = np.linalg.norm(values - truth, axis=1) / np.linalg.norm(truth, axis=1)
        return errors, (time.process_time() - began) / MEMBERS

    errors, each = measured(
        lambda a: result["solution"](np.c_[points, np.tile(a, (len(points), 1))])
    )
    for level in range(2, 6):
        peer_errors, peer = measured(lambda a, level=level: oracles.aquifer(a, level)(points))
        if np.linalg.norm(peer_errors) <= np.linalg.norm(errors):
            break
    return {
        "estimate": result["error_estimate"],
        **{key: result[key] for key in ("accuracy", "solves", "cpu")},
        "error": float(np.sqrt(np.mean(errors**2))),
        "worst": float(errors.max()),
        "each": each,
        "peer": peer,
        "peer_error": float(np.sqrt(np.mean(peer_errors**2))),
    }


def modes(problem: str | dict, truth: list[float], *keys: str) -> dict:
    result = run(problem, *keys)
    errors = np.abs(np.array(result["eigenvalues"]) / truth - 1)
    estimate = max(np.array(result["eigenvalue_errors"]) / np.abs(truth))
    return {"modes": len(truth), "error": errors.max(), "estimate": estimate, "cpu": result["cpu"]}


def chain(d: int) -> list[float]:
    """The normal modes' frequencies give the three lowest levels."""
    frequencies = np.sqrt(2 - np.cos(np.pi * np.arange(d) / d))
    return list(frequencies.sum() + 2 * np.r_[0, frequencies[:2]])


SPREADING = partial(
    constants,
    "spreading",
    oracles.SPREADING,
    partial(oracles.classical_fit, oracles.spreading, "spreading.csv", 2, oracles.SPREADING),
)
LORENZ = partial(
    constants,
    "lorenz",
    oracles.LORENZ,
    partial(oracles.classical_fit, oracles.lorenz, "lorenz.csv", 1, oracles.LORENZ),
)
DISC = {"variables": {"x": [-1, 1], "y": [-1, 1]}, "shape": {"center": 0, "radius": 1}}
HYDROGEN = {"variables": {"r": [0, "inf"]}, "equation": "-u_rr/2 - u_r/r - u/r = L*u"}
CHAIN = {**WHOLE, "modes": 3, "equation": f"-laplace(u) + ({SQUARES} + {SPRINGS})*u = L*u"}
CONSTANTS = {
    **{
        f"spreading {D} {rate}": partial(SPREADING, {"D": D, "rate": rate})
        for D in (0.002, 0.2)
        for rate in (0.3, 30)
    },
    "lorenz": partial(LORENZ, {}),
}
FAMILIES = {"aquifer": aquifer, "aquifer coarse": partial(aquifer, "accuracy=3e-4")}
MODES = {
    "`drum`": partial(modes, "drum", [9.6397238440, 15.1972519265, 2 * np.pi**2]),
    "`oscillator`": partial(modes, "oscillator", [10]),
    "`oscillator`, 12 modes": partial(
        modes, "oscillator", [10, *[12] * 10, 14], "problem.modes=12"
    ),
    "`oscillator`, d=50": partial(modes, "oscillator", [50], "problem.d=50"),
    "`oscillator`, d=50, 3 modes": partial(
        modes, "oscillator", [50, 52, 52], "problem.d=50", "problem.modes=3"
    ),
    "the unit cube, d=10": partial(
        modes, {**WALLS, "d": 10, "variables": {"x": [0, 1]}}, [10 * np.pi**2]
    ),
    "a disc": partial(
        modes,
        {**WALLS, **DISC, "modes": 6},
        sorted(
            special.jn_zeros(n, k)[-1] ** 2
            for n, k in ((0, 1), (1, 1), (1, 1), (2, 1), (2, 1), (0, 2))
        ),
    ),
    "hydrogen, radial": partial(
        modes, {**WHOLE, **HYDROGEN, "modes": 4}, [-0.5 / n**2 for n in range(1, 5)]
    ),
    "oscillators joined by springs, d=10": partial(modes, {**CHAIN, "d": 10}, chain(10)),
    "oscillators joined by springs, d=30": partial(modes, {**CHAIN, "d": 30}, chain(30)),
}
CASES = {
    **CONSTANTS,
    "spreading from its file": partial(SPREADING, {}),
    "tangled": tangled,
    "coverage": coverage,
    "conductivity": conductivity,
    **FAMILIES,
    **MODES,
}


def report(found: dict[str, dict]) -> None:
    most = max(each["gigabytes"] for each in found.values())
    note = (
        "\n\nMeasured by `python benchmarks/inverse.py`. Seconds are the process's CPU time on one "
        f"thread, for a whole run with its pictures ({hardware()}). None took over {most:.1f} GB."
    )
    rows = [
        [
            f"`{case['problem']}`" * (k == 0),
            each["name"],
            *(f"{each[key]:.5g}" for key in ("guess", "truth")),
            f"{each['value']:.5g} ± {(each['high'] - each['low']) / 2:.2g}",
            "{:.5g} ± {:.2g}".format(*each["scipy"]),
            f"{case['cpu']:.0f}" * (k == 0),
        ]
        for case in (found[name] for name in CONSTANTS)
        for k, each in enumerate(case["constants"])
    ]
    header = [
        "problem",
        "constant",
        "first guess",
        "truth",
        "khorder, 95%",
        "scipy, 95%",
        "seconds",
    ]
    covered, field = found["coverage"], found["conductivity"]
    counts = " and ".join(f"{name} {n} times" for name, n in covered["covered"].items())
    text = (
        f"\n\n- In {DRAWS} draws of the noise on 30 values of `u_t = D*u_xx - r*u`, the intervals "
        f"covered the true {counts}. Runs with a warning: {covered['warned']}.\n"
        f"- `conductivity` finds k to {field['error']:.1%}, and estimates {field['estimate']:.1%}, "
        f"in {field['cpu']:.0f} s. It finds a noise of {field['noise']:.4f}; 0.005 was added."
    )
    publish("inverse.md", "measured", markdown(header, rows) + text + note)

    rows = [
        [
            f"{case['accuracy']:g}",
            *(f"{case[key]:.1e}" for key in ("error", "worst", "estimate")),
            f"{case['solves']:,}",
            f"{case['cpu']:.0f}",
            f"{1000 * case['each']:.0f} ms",
            f"{1000 * case['peer']:.0f} ms, to {case['peer_error']:.1e}",
            f"{case['cpu'] / (case['peer'] - case['each']):,.0f}"
            if case["peer"] > case["each"]
            else "never",
        ]
        for case in (found[name] for name in FAMILIES)
    ]
    header = [
        "accuracy",
        "error",
        "worst",
        "estimate",
        "solves",
        "seconds",
        "one evaluation",
        "one scikit-fem solve",
        "pays after",
    ]
    publish("families.md", "measured", markdown(header, rows) + note)

    rows = [
        [
            name,
            str(case["modes"]),
            f"{case['error']:.1e}",
            f"{case['estimate']:.1e}",
            f"{case['cpu']:.0f}",
        ]
        for name, case in ((name, found[name]) for name in MODES)
    ]
    header = ["problem", "modes", "largest relative error", "its estimate", "seconds"]
    publish("eigenvalues.md", "measured", markdown(header, rows) + note)


def main(names: list[str]) -> None:
    found = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name in names or [name for name in CASES if name not in found]:
        found[name] = CASES[name]()
        found[name]["gigabytes"] = gigabytes(resource.getrusage(resource.RUSAGE_SELF))
        print(name, json.dumps(found[name]), flush=True)
        FILE.write_text(json.dumps(found, indent=1) + "\n")
    if found.keys() >= CASES.keys():
        report(found)


if __name__ == "__main__":
    main(sys.argv[1:])
