import os
import signal
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest

# Tiny networks gain nothing from threads, and bit-for-bit comparisons need the same number.
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture
def khorder(capsys, tmp_path, monkeypatch):
    """Calls the command in this process, from an empty folder."""
    from khcli.cli.main import main

    def call(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    monkeypatch.chdir(tmp_path)
    return call


@pytest.fixture
def start(tmp_path):
    """Starts the real command in a process group of its own, as a shell would."""
    processes = []

    def call(*words, module=("khcli",), **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", *module, *map(str, words)],
            cwd=tmp_path,
            env={**os.environ, "KHORDER_CHECKPOINT_SECONDS": "0", **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        processes.append(process)
        return process

    yield call
    for process in processes:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        process.stdout.close()


@pytest.fixture
def interrupt_newton(monkeypatch):
    """From the call on, Ctrl-C comes during Gauss-Newton's steps of the given numbers."""
    from khcli.methods.network.training.gauss_newton import GaussNewton

    step = GaussNewton.step

    def at(*numbers):
        def interrupted(self, number, fraction):
            if number in numbers:
                signal.raise_signal(signal.SIGINT)
            return step(self, number, fraction)

        monkeypatch.setattr(GaussNewton, "step", interrupted)

    return at
