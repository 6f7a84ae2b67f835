"""A stored solution, for use from Python."""

from pathlib import Path

from khcli.models.solution import Solution
from khcli.runs import checkpoint
from khcli.solving.solve import stored_solution


def load(folder: Path | str) -> Solution:
    return stored_solution(checkpoint.read(Path(folder))).eval()
