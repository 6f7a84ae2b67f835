"""One run through the real command, with real signals."""

import os
import pty
import resource
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import torch
from runs import PLATE, SMALL, TINY, end, history, result, wait_for_step, weights

import khcli
from khcli.config.compose import compose
from khcli.errors import InputError
from khcli.solving.prepare import prepare

STAGES = [*TINY, "steps=120", "then=[{name:lbfgs,steps:40},{name:gauss_newton,steps:40}]"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's process controls")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return khcli.train(*STAGES, out=tmp_path_factory.mktemp("unbroken"))["folder"]


def test_a_run_writes_its_folder_and_a_closing_table(khorder, tmp_path):
    answer = khorder("train", *TINY, "steps=5", "spectrum=true")
    (folder,) = (tmp_path / "outputs").iterdir()
    assert (answer.status, answer.err) == (0, "")
    assert {path.name for path in folder.iterdir()} >= {
        *("result.json", "config.yaml", "history.csv", "table.md", "checkpoint.pt"),
        *("convergence.png", "solution.png", "spectrum.png"),
    }
    error = f"{result(folder)['rel_l2']:.2e}"
    assert error in answer.out and error in (folder / "table.md").read_text()
    assert "soap 1/5" in answer.out and folder.name in answer.out and "\x1b" not in answer.out


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "khcli", "train", *TINY, "steps=20"]
    environment = {**os.environ, "TERM": "xterm", "PYTHONUTF8": "1"}
    process = subprocess.Popen(command, cwd=tmp_path, stdout=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as screen:
        while chunk := screen.read(4096):
            shown += chunk
    assert process.wait() == 0
    assert "━" in shown.decode() and b"soap 20/20  loss" in shown
    assert b"\x1b[2Ksoap stopped" in shown  # a note first wipes the bar off its line


def test_a_moved_folder_predicts_without_its_problem_file(khorder, tmp_path):
    problem = tmp_path / "[red] $a_{ plate.yaml"
    problem.write_text(PLATE)
    answer = khorder("train", f"problem={problem}", *SMALL, "p=3", "steps=3", "then=[]", "out=a")
    assert answer.status == 0
    for text in ("error unknown", "Warning: ", problem.stem):
        assert text in answer.out
    assert "relative residual: equation" in (tmp_path / "a" / "table.md").read_text()
    expected = khcli.load("a")(torch.tensor([[0.25, 1.5]], dtype=torch.float64)).item()
    problem.unlink()
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "points.csv").write_text("x,y\n0.25,1.5\n")
    assert khorder("predict", "b", "points=points.csv", "out=u.csv").status == 0
    assert np.loadtxt("u.csv", delimiter=",", skiprows=1)[-1] == pytest.approx(expected, rel=1e-6)


def test_python_takes_the_keys_of_the_command_line(tmp_path, unbroken):
    other = khcli.train(*STAGES, seed=np.int64(1), out=tmp_path)
    assert (other["status"], other["seed"], other["p"]) == ("finished", 1, 3)
    assert weights(tmp_path) != weights(unbroken)
    with pytest.raises(InputError, match="did you mean 'steps'"):
        khcli.train(step=3)


def test_interruptions_in_every_stage_change_nothing(start, khorder, tmp_path, unbroken):
    folder, words = tmp_path / "run", ["train", *STAGES, "out=run"]
    for stage, step, number, status in [
        ("soap", 3, signal.SIGINT, 130),
        ("lbfgs", 43, signal.SIGKILL, -9),
        ("gauss_newton", 82, signal.SIGTERM, 143),
        ("gauss_newton", 95, signal.SIGKILL, -9),
    ]:
        process = start(*words)
        wait_for_step(folder, step, process)
        os.killpg(process.pid, number)
        code, output = end(process)
        assert (code, result(folder)["status"]) == (status, "interrupted"), output
        assert history(folder)[-1]["stage"] == stage
        assert number == signal.SIGKILL or "khorder resume run" in output
        words = ["resume", "run"]
    assert khorder("resume", "run").status == 0
    assert weights(folder) == weights(unbroken)
    assert history(folder) == history(unbroken)
    assert [int(row["step"]) for row in history(folder)] == list(range(1, 121))


@linux
def test_a_second_writer_and_a_full_disk_lose_nothing(start, khorder, tmp_path, unbroken):
    process = start("train", *STAGES, "out=run")
    wait_for_step(tmp_path / "run", 2, process)
    process.send_signal(signal.SIGSTOP)
    for words in (["train", *TINY, "out=run", "overwrite=true"], ["resume", "run"]):
        answer = khorder(*words)
        assert answer.status == 2 and "another process" in answer.err
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1000, 1000))
    process.send_signal(signal.SIGCONT)
    code, output = end(process)
    assert code == 1 and "cannot write" in output and "Traceback" not in output
    assert khorder("resume", "run").status == 0
    assert weights("run") == weights(unbroken)


def test_a_run_is_replaced_only_on_request(khorder, tmp_path):
    words = ["train", *TINY, "steps=0", "out=run"]
    assert khorder(*words).status == 0
    first = weights("run")
    answer = khorder(*words, "seed=1")
    assert answer.status == 2 and "overwrite=true" in answer.err
    assert khorder("sweep", *words[1:], "seed=1,2", "overwrite=true").status == 2
    (tmp_path / "run" / "table.md").unlink()
    assert khorder("resume", "run").status == 0
    assert weights("run") == first and (tmp_path / "run" / "table.md").exists()
    assert khorder(*words, "seed=1", "overwrite=true").status == 0
    assert weights("run") != first


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([*TINY, "out=file/run"], "cannot write"),
        (["problem=fit10d", "model=horder", "p=9"], "khorder"),
        ([*TINY, "device=cuda:99"], "CUDA"),
    ],
)
def test_what_cannot_run_is_refused_before_training(khorder, tmp_path, words, cause):
    (tmp_path / "file").touch()
    answer = khorder("train", *words)
    assert (answer.status, answer.out) == (2, "") and cause in answer.err.removeprefix("khorder")
    assert os.listdir(tmp_path) == ["file"]


def test_a_damaged_or_newer_checkpoint_is_named(khorder, tmp_path, unbroken):
    folder = tmp_path / "run"
    folder.mkdir()
    shutil.copy(f"{unbroken}/config.yaml", folder)
    state = torch.load(f"{unbroken}/checkpoint.pt", weights_only=True)
    path = folder / "checkpoint.pt"
    torch.save({**state, "format": 99}, path)
    answer = khorder("resume", "run")
    assert answer.status == 2 and "format 99" in answer.err
    path.write_bytes(path.read_bytes()[:-200])
    answer = khorder("resume", "run")
    assert answer.status == 2 and "checkpoint.pt is damaged" in answer.err


def test_divergence_names_the_term_and_keeps_a_good_checkpoint(khorder):
    answer = khorder("train", *TINY, "optimizer=adam", "optimizer.lr=1e30", "steps=50", "out=run")
    assert answer.status == 1 and "equation" in answer.err and "optimizer.lr" in answer.err
    assert result("run")["status"] == "diverged"
    assert np.isfinite(weights("run")).all()


@pytest.fixture
def torchrun(start):
    def call(*words):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        module = ["torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
        module += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "khcli"]
        return start(*words, module=module, GLOO_SOCKET_IFNAME="lo")

    return call


@linux
def test_torchrun_gives_one_folder_and_the_steps_of_one_process(torchrun, khorder, tmp_path):
    # Adam is blind to a gradient's length, and L-BFGS is not. There are fewer residuals than
    # parameters, so Gauss-Newton factors JJᵀ.
    then = "then=[{name:lbfgs,steps:3},{name:gauss_newton,steps:3}]"
    words = ["train", *TINY, "optimizer=adam", then, "steps=9", "dtype=float64"]
    process = torchrun(*words)
    assert khorder(*words, "out=one").status == 0
    code, output = end(process)
    assert code == 0 and output.count("Run folder") == output.count("adam 1/9") == 1, output
    (folder,) = (tmp_path / "outputs").iterdir()
    assert len(weights(folder)) > 32 + 16
    assert weights(folder) == pytest.approx(weights("one"), rel=1e-7, abs=1e-10)


def test_resume_keeps_the_threads_unless_told(khorder, interrupt_newton):
    interrupt_newton(1, 3, 5)
    assert khorder("train", *TINY, "optimizer=gauss_newton", "steps=8", "out=run").status == 130
    assert "threads must be positive" in khorder("resume", "run", "threads=0").err
    try:
        for words, threads in ([], 1), (["threads=2"], 2), ([], 2):
            khorder("resume", "run", *words)
            assert result("run")["threads"] == threads
    finally:
        torch.set_num_threads(1)
    assert result("run")["status"] == "finished"


@linux
def test_torchrun_resumes_gauss_newton_as_one_process_would(torchrun, khorder, interrupt_newton):
    # There are more residuals than parameters, so Gauss-Newton factors JᵀJ.
    words = ["train", *TINY, "points=300", "optimizer=gauss_newton", "steps=8"]
    assert khorder(*words, "out=one").status == 0
    interrupt_newton(2)
    assert khorder(*words, "out=run").status == 130
    code, output = end(torchrun("resume", "run"))
    assert code == 0 and result("run")["status"] == "finished", output
    assert len(weights("run")) < 300
    assert weights("run") == pytest.approx(weights("one"), rel=1e-7, abs=1e-10)
    losses = [[float(row["loss"]) for row in history(name)] for name in ("run", "one")]
    assert losses[0] == pytest.approx(losses[1])


@linux
def test_torchrun_refines_as_one_process_would(torchrun, khorder, tmp_path):
    (tmp_path / "fit.yaml").write_text(
        "d: 4\nvariables: {x: [0, 1]}\nequation: u = exp(x1*x2*x3*x4)"
    )
    words = ["train", "model=khorder", "problem=fit.yaml", "accuracy=0.1"]
    process = torchrun(*words, "out=two")
    assert khorder(*words, "out=one").status == 0
    code, output = end(process)
    assert code == 0 and "the accuracy is met" in output, output
    assert result("two")["steps"] == result("one")["steps"]
    assert result("two")["error_estimate"] == pytest.approx(result("one")["error_estimate"], 1e-3)


def test_the_plan_is_the_same_under_torchrun(monkeypatch, tmp_path):
    (tmp_path / "plate.yaml").write_text(PLATE)
    config = compose([f"problem={tmp_path / 'plate.yaml'}", "model=khorder"])
    alone = prepare(config)[1]
    for name, value in {"LOCAL_RANK": "0", "RANK": "0", "WORLD_SIZE": "2"}.items():
        monkeypatch.setenv(name, value)
    assert prepare(config)[1] == alone
    assert alone.stages[-1].name == "gauss_newton"
