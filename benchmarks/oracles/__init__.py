"""Solutions of the benchmark problems by classical methods, which share no code with khorder."""

import hashlib
import inspect
import os
from pathlib import Path

import numpy as np

from . import examples, fields, fooling, further, hard, many, methods
from .oracle import ORACLES, Array, names_in

ROOT = Path(__file__).parents[2]
CACHE = ROOT / "outputs" / "oracles"
EXAMPLES, HARD, FIELDS, FURTHER, FOOLING = map(names_in, (examples, hard, fields, further, fooling))
MANY = names_in(many)
FOLDERS = {
    "examples": EXAMPLES,
    "examples/hard": HARD,
    "examples/fields": FIELDS,
    "examples/many": MANY,
    "benchmarks/further": FURTHER,
    "benchmarks/fooling": FOOLING,
}


def problem_file(name: str) -> Path:
    for folder, names in FOLDERS.items():
        if name in names:
            return ROOT / folder / f"{name}.yaml"
    raise KeyError(f"no oracle is named {name}; there are {', '.join(ORACLES)}")


def truth(name: str) -> tuple[Array, Array, float]:
    """Points [N, d], the solution there ([N], or [N, fields]), and that solution's own error.

    Columns follow the file's `variables` and `unknowns`; a complex field is two, re and im. The own
    error is the change from a coarser resolution, relative to the worst field's variation.
    """
    oracle = ORACLES[problem_file(name).stem]
    modules = inspect.getmodule(oracle.solve), inspect.getmodule(type(oracle)), methods
    version = hashlib.sha256("".join(map(inspect.getsource, modules)).encode()).hexdigest()[:8]
    path = CACHE / f"{name}-{version}.npz"
    if not path.exists():
        x = oracle.points()
        coarse, fine = oracle.solve(x, 1), oracle.solve(x, 2)
        own_error = oracle.errors(coarse, fine)[1].max()
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, x=x, u=fine, own_error=own_error)
        partial.replace(path)
    with np.load(path) as stored:
        return stored["x"], stored["u"], float(stored["own_error"])


def errors(name: str, values: Array) -> tuple[Array, Array]:
    """Each field's relative L2 error, and that relative to its variation, at the truth's points."""
    return ORACLES[name].errors(np.asarray(values), truth(name)[1])
