import os
import signal
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest
from forks import Forked, start_parent

# Tiny networks gain nothing from threads, and bit-for-bit comparisons need the same number.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["OMP_WAIT_POLICY"] = "passive"  # a test of two threads has no two cores to itself
# Or each process that a test starts would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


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


@pytest.fixture(scope="session")
def parent_of_commands():
    with start_parent() as parent:
        yield parent


@pytest.fixture
def start(tmp_path, tmp_path_factory, request):
    """Starts the real command in a process group of its own, as a shell would.

    It is forked, unless it has an environment or a module of its own, which a fork would not see.
    """
    processes = []

    def call(*words, module=("khcli",), **environment):
        words = list(map(str, words))
        env = {**os.environ, "KHORDER_CHECKPOINT_SECONDS": "0", **environment}
        if environment or module != ("khcli",) or sys.platform != "linux":
            process = subprocess.Popen(
                [sys.executable, "-m", *module, *words],
                cwd=tmp_path,
                env=env,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                start_new_session=True,
            )
        else:
            parent = request.getfixturevalue("parent_of_commands")
            pipe = tmp_path_factory.mktemp("command") / "output"
            process = Forked(parent, words, tmp_path, env, pipe)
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
