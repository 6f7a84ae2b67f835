"""Small runs, and ways to look into their folders."""

import csv
import json
import time
from pathlib import Path

SMALL = "hd=1 hw=4 gd=1 gw=5 points=32 boundary_points=16".split()  # noqa: SIM905
TINY = ["problem=poisson2d", *SMALL, "p=3"]
PLATE = """
variables: {x: [0, 1], y: [0, 2]}
define: {k: 2}
equation: -laplace(u) = k
conditions: {rest: u = 0}
"""


def result(folder):
    return json.loads((Path(folder) / "result.json").read_text(encoding="utf-8"))


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def weights(folder):
    import torch

    state = torch.load(Path(folder) / "checkpoint.pt", weights_only=True)["model"]
    return torch.cat([tensor.flatten().double() for tensor in state.values()]).tolist()


def history(folder):
    """The rows without their clock."""
    return [{**row, "seconds": None} for row in rows(Path(folder) / "history.csv")]


def wait_for(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def wait_for_step(folder, step, process):
    """Waits until a checkpoint at `step` or later has been written."""
    path = Path(folder) / "history.csv"
    wait_for(lambda: path.exists() and any(int(r["step"]) >= step for r in rows(path)), process)


def writer(folder):
    """The id of the process that holds a run folder's lock."""
    inode = (Path(folder) / ".lock").stat().st_ino
    locks = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
    return next(int(lock[4]) for lock in locks if lock[5].endswith(f":{inode}"))


def parent(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def end(process):
    """The exit status and all output."""
    output = process.communicate(timeout=300)[0]
    return process.returncode, output
