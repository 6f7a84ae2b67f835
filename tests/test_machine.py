"""The choice of threads, on a machine whose load the test makes up."""

import sys

import pytest

from khcli.engine import machine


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
