"""The memory and the processors that Linux's control groups leave to this process.

Containers and Slurm set their limits there, in version 1 or 2, and the system's own figures do not
show them. The limit of every group above this process's own holds too.
"""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEMBERSHIP, MOUNTS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = (_numbers(group / name) for group in _groups("memory") for name in names)
    return min((found[0] for found in limits if found), default=math.inf)


def processor_quota() -> float:
    """The processor time that may be used in each period, over that period; or infinite."""
    quotas = (
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return min((found[0] / found[1] for found in quotas if len(found) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders that may hold a limit. A container often sees its own group as the top one."""
    yield from (MOUNTS, MOUNTS / controller)
    for line in _text(MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2 names none
            own = PurePosixPath(path.lstrip("/"))
            for mount in (controllers, controller) if controllers else ("",):
                yield from (MOUNTS / mount / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. No limit is written as max, or as -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
