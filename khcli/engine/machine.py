"""The device, the threads and the memory that a run may use."""

import ctypes
import os
import platform
import time
from pathlib import Path

import torch

from khcli.engine import cgroups
from khcli.errors import InputError

ASSUMED_MEMORY = 16e9  # bytes, where the system does not tell
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # mallopt's parameters, from glibc's malloc.h
KEPT_FREE, LARGEST_ON_HEAP = 2**28, 2**25  # bytes
DEFAULT_THREADS = torch.get_num_threads()
PROCESSOR_TIMES = Path("/proc/stat")  # on Linux
WATCHED = 0.2  # seconds, to see which processors are busy


def choose_device(name: str, double: bool) -> torch.device:
    """`auto` takes a CUDA device if there is one: under torchrun, one for each process."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    kind, _, index = name.partition(":")
    if kind == "cuda" and int(index) >= torch.cuda.device_count():
        found = torch.cuda.device_count() or "no"
        raise InputError(f"device={name}: PyTorch finds {found} CUDA devices here; try device=cpu")
    if kind == "mps" and not torch.backends.mps.is_available():
        raise InputError("device=mps: PyTorch finds no Apple GPU here; try device=cpu")
    if kind == "mps" and double:
        raise InputError("device=mps has no float64, which this run needs; try device=cpu")
    return torch.device(name)


def allowed_threads() -> int:
    """PyTorch's own choice, within a CPU quota, unless the user has set OMP_NUM_THREADS."""
    if "OMP_NUM_THREADS" in os.environ:
        return DEFAULT_THREADS
    return max(int(min(DEFAULT_THREADS, cgroups.processor_quota())), 1)


def free_threads() -> int:
    """The allowed threads, less the processors that are busy now.

    Threads wait for each other by spinning, so one that shares a processor holds up all the rest.
    """
    allowed = allowed_threads()
    if allowed == 1 or "OMP_NUM_THREADS" in os.environ or not PROCESSOR_TIMES.exists():
        return allowed
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    before = _idle_and_all_ticks(ours)
    time.sleep(WATCHED)
    idle, ticks = (now - then for now, then in zip(_idle_and_all_ticks(ours), before, strict=True))
    return min(max(round(len(ours) * idle / ticks), 1), allowed) if ticks else allowed


def _idle_and_all_ticks(processors: set[str]) -> tuple[int, int]:
    lines = (line.split() for line in PROCESSOR_TIMES.read_text().splitlines())
    # The columns: user, nice, system, idle, waiting for input, and two kinds of interrupt.
    rows = [[int(word) for word in words[1:8]] for words in lines if words[0] in processors]
    return sum(row[3] + row[4] for row in rows), sum(map(sum, rows))


def tune(threads: int | None) -> None:
    """Sets the threads, and tells glibc to keep freed memory, since page faults are slow."""
    torch.set_num_threads(threads or free_threads())
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_FREE)
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_ON_HEAP)


def memory(device: torch.device) -> float:
    """In bytes."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_MEMORY
    return min(physical, cgroups.memory_limit())
