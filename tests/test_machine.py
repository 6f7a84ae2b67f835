"""The threads and the memory, on a machine whose load and control groups the test makes up."""

import sys

import pytest
import torch

from khcli.engine import cgroups, machine


@pytest.fixture(autouse=True)
def groups(monkeypatch, tmp_path):
    monkeypatch.setattr(cgroups, "MOUNTS", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "files", "threads", "memory"),
    [
        ("", {}, 8, None),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 8, None),
        ("0::/", {"cpu.max": "250000 100000", "memory.max": 10**8}, 2, 10**8),
        ("0::/job/step", {"job/cpu.max": "5000 10000", "job/step/memory.max": 10**8}, 1, 10**8),
        ("0::/job/step", {"job/memory.max": 10**8, "job/step/memory.max": 10**9}, 8, 10**8),
        (  # version 1 in a container, which sees its own group as the top one
            "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
            {"memory/memory.limit_in_bytes": 10**8, **quota("cpu", 300_000)},
            3,
            10**8,
        ),
        (
            "4:memory:/slurm/job\n3:cpu,cpuacct:/slurm/job\n2:cpuset:/other\n0::/",
            {
                "memory/slurm/memory.limit_in_bytes": 10**8,
                **quota("cpu,cpuacct/slurm/job", 400_000),
            },
            4,
            10**8,
        ),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096, **quota("cpu", -1)}, 8, None),
    ],
)
def test_control_groups_limit_threads_and_memory(monkeypatch, membership, files, threads, memory):
    physical = machine.memory(torch.device("cpu"))
    cgroups.MEMBERSHIP.write_text(membership)
    for name, content in files.items():
        (cgroups.MOUNTS / name).parent.mkdir(parents=True, exist_ok=True)
        (cgroups.MOUNTS / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "DEFAULT_THREADS", 8)
    monkeypatch.setattr(machine, "PROCESSOR_TIMES", cgroups.MOUNTS / "absent")
    assert machine.free_threads() == 8  # OMP_NUM_THREADS is set, and is the user's word
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert machine.free_threads() == threads
    assert machine.memory(torch.device("cpu")) == (memory or physical)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells its load")
@pytest.mark.parametrize(("busy", "threads"), [(0, 4), (1, 3), (4, 1)])
def test_busy_processors_get_no_thread(monkeypatch, tmp_path, busy, threads):
    def write(ticks):
        working = [ticks if k < busy or k > 3 else 0 for k in range(6)]  # the last two are not ours
        lines = (f"cpu{k} {7 + w} 0 0 {9 + ticks - w} 0 0 0 0" for k, w in enumerate(working))
        (tmp_path / "stat").write_text("\n".join(["cpu 1 1 1 1 1 1 1", *lines, "ctxt 5"]))

    write(0)
    monkeypatch.setattr(machine, "PROCESSOR_TIMES", tmp_path / "stat")
    monkeypatch.setattr(machine, "DEFAULT_THREADS", 4)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: {0, 1, 2, 3})
    monkeypatch.setattr(machine.time, "sleep", lambda _: write(20))
    assert machine.free_threads() == 4  # OMP_NUM_THREADS is set, and is the user's word
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert machine.free_threads() == threads
