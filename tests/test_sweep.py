"""Sweeps through the real command: launchers, signals and jobs that go wrong."""

import os
import signal
import sys
from pathlib import Path

import pytest
from runs import (
    PLATE,
    SMALL,
    TINY,
    end,
    parent,
    result,
    rows,
    wait_for,
    wait_for_step,
    weights,
    writer,
)

from khcli.cli.main import main
from khcli.errors import InputError
from khcli.runs.folder import locked, remove_run
from khcli.sweeps.launch import Launcher
from khcli.sweeps.state import status
from khcli.sweeps.worker import Worker

FIT = ["problem=fit2d", *SMALL, "p=3"]  # whose error is estimated at no cost
SEEDS = [*FIT, "steps=60", "seed=0,1,2"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="finds a job's process in /proc")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert main(["sweep", *SEEDS, f"out={folder}"]) == 0
    return folder


def statuses(folder):
    return [row["status"] for row in rows(Path(folder) / "results.csv")]


def assert_same(folder, serial, seeds=(0, 1, 2)):
    for seed in seeds:
        assert weights(Path(folder) / f"seed{seed}") == weights(serial / f"seed{seed}")


def test_a_grid_gives_a_pivoted_table_and_plots(khorder, tmp_path):
    answer = khorder("sweep", *FIT, "p=1,3", "-m", "hw=2,3", "gw=2hw", "steps=2", "out=s")
    assert answer.status == 0 and max(map(len, answer.out.splitlines())) <= 80
    found = rows("s/results.csv")
    assert [(row["p"], row["hw"], row["gw"]) for row in found] == [
        *(("1", "2", "4"), ("1", "3", "6"), ("3", "2", "4"), ("3", "3", "6"))
    ]
    errors = [f"{result(tmp_path / 's' / row['folder'])['rel_l2']:.2e}" for row in found]
    assert f"| 3 | {errors[2]} ! | {errors[3]} ! |" in Path("s/table.md").read_text()
    assert rf"1 & {errors[0]} ! & {errors[1]} ! \\" in Path("s/table.tex").read_text()
    assert ["p", "hw=2", "hw=3"] in [line.split() for line in answer.out.splitlines()]
    figures = {"error_vs_p", "error_vs_hw", "error_vs_params", "convergence"}
    assert {path.stem for path in Path("s").glob("*.png")} == figures

    assert khorder("train", *TINY, "p=5", "steps=2", "out=s").status == 2
    assert "overwrite=true" in khorder("sweep", *TINY, "p=5,7", "out=s").err
    (tmp_path / "s" / "notes.txt").touch()
    assert khorder("sweep", *TINY, "p=5", "steps=0", "out=s", "overwrite=true").status == 0
    left = {path.name for path in Path("s").iterdir()}
    assert {"notes.txt", "run"} <= left and not {"p1_hw2", "error_vs_hw.png"} & left


def test_every_job_is_checked_before_the_first_trains(khorder, tmp_path):
    answer = khorder("sweep", *TINY, "activation=tanh,relu", "out=s")
    assert answer.status == 2 and "job activation=relu" in answer.err
    assert not (tmp_path / "s").exists()


def test_an_intractable_cell_is_no_failure(khorder):
    words = ["problem=fit10d", *SMALL, "p=9", "model=horder,khorder", "steps=1", "out=s"]
    assert khorder("sweep", *words).status == 0
    assert statuses("s") == ["intractable", "finished"]
    assert result("s/horder")["params"] > 10**10


def test_a_diverged_job_is_marked_and_the_others_finish(khorder):
    words = [*TINY, "optimizer=adam", "optimizer.lr=1e30,1e-3", "steps=9", "out=s"]
    answer = khorder("sweep", *words)
    assert answer.status == 1 and "1 diverged" in answer.err
    assert statuses("s") == ["diverged", "finished"]
    assert "| diverged |" in Path("s/table.md").read_text()


def test_a_sweep_over_files_with_no_known_solution(khorder, tmp_path):
    for name in ("a plate", "=Wärme"):
        (tmp_path / f"{name}.yaml").write_text(PLATE)
    words = ["problem=a plate.yaml,=Wärme.yaml", *SMALL, "p=2", "steps=1", "then=[]", "out=s"]
    answer = khorder("sweep", *words)
    assert answer.status == 0 and "The error is unknown" in answer.out
    assert [row["problem"] for row in rows("s/results.csv")] == ["a plate", "'=Wärme"]


def test_report_joins_folders(khorder, serial):
    assert khorder("train", *FIT, "p=5", "steps=60", "out=lone").status == 0
    assert khorder("report", serial, "lone", "out=both").status == 0
    found = [(row["p"], row["seed"]) for row in rows("both/results.csv")]
    assert found == [("3", "0"), ("3", "1"), ("3", "2"), ("5", "0")]
    low, middle, high = sorted(result(serial / f"seed{seed}")["rel_l2"] for seed in range(3))
    assert rf"{middle:.2e} \[{low:.2e}, {high:.2e}\]" in Path("both/table.md").read_text()
    assert khorder("report", serial, "out=lone").status == 2


@linux
def test_a_killed_job_is_marked_and_resume_runs_only_what_is_left(start, khorder, tmp_path, serial):
    folder, process = tmp_path / "s", start("sweep", *SEEDS, "out=s")
    wait_for_step(folder / "seed0", 3, process)
    os.kill(writer(folder / "seed0"), signal.SIGKILL)
    wait_for_step(folder / "seed2", 3, process)
    assert "another process" in khorder("resume", "s").err
    process.send_signal(signal.SIGTERM)
    code, output = end(process)
    assert code == 143 and "killed by SIGKILL" in output and "khorder resume s" in output
    assert statuses(folder) == ["failed", "finished", "interrupted"]
    finished = (folder / "seed1" / "result.json").stat().st_mtime_ns
    folder.rename("moved")
    assert khorder("resume", "moved").status == 0
    assert Path("moved/seed1/result.json").stat().st_mtime_ns == finished
    assert_same("moved", serial)


@linux
def test_joblib_survives_a_killed_job_and_a_killed_worker(start, tmp_path, serial):
    folder = tmp_path / "s"
    process = start("sweep", *SEEDS, "jobs=2", "out=s", OMP_NUM_THREADS="2")
    wait_for_step(folder / "seed0", 3, process)
    os.kill(writer(folder / "seed0"), signal.SIGKILL)
    wait_for_step(folder / "seed2", 3, process)
    os.kill(parent(writer(folder / "seed2")), signal.SIGKILL)
    code, output = end(process)
    assert code == 1 and "the launcher stopped early" in output
    assert statuses(folder) == ["failed", "finished", "finished"]
    assert result(folder / "seed1")["threads"] == 1
    assert_same(folder, serial, (1, 2))


def test_ctrl_c_stops_every_job_of_a_parallel_sweep(start, khorder, tmp_path, serial):
    folder, process = tmp_path / "s", start("sweep", *SEEDS, "jobs=2", "out=s")
    wait_for_step(folder / "seed0", 3, process)
    os.killpg(process.pid, signal.SIGINT)
    code, output = end(process)
    assert code == 130 and "Traceback" not in output
    assert statuses(folder)[::2] == ["interrupted", "pending"]
    assert khorder("resume", "s", "jobs=1").status == 0
    assert_same(folder, serial)


@linux
def test_submitit_requeues_a_job_from_its_checkpoint(start, tmp_path, serial):
    folder = tmp_path / "it's a=b"
    words = [*SEEDS, "seed=0,1", "hydra/launcher=submitit_local", "jobs=2", f"out={folder}"]
    process = start("sweep", *words)
    wait_for_step(folder / "seed0", 3, process)
    os.kill(parent(writer(folder / "seed0")), signal.SIGUSR2)  # Slurm's warning of the time limit
    wait_for(lambda: result(folder / "seed0").get("signal") == signal.SIGTERM, process)
    assert status(folder / "seed0") == "interrupted"
    code, output = end(process)
    assert code == 0 and "stopped early" not in output, output
    assert_same(folder, serial, (0, 1))


@linux
def test_submitit_requeues_a_job_whose_processes_all_get_sigterm(start, tmp_path, serial):
    folder = tmp_path / "s"
    process = start("sweep", *SEEDS, "seed=0", "hydra/launcher=submitit_local", "out=s")
    wait_for_step(folder / "run", 3, process)
    worker = writer(folder / "run")
    for pid in (parent(worker), worker):
        os.kill(pid, signal.SIGTERM)
    code, output = end(process)
    assert code == 0 and "stopped early" not in output, output
    logs = "".join(path.read_text() for path in folder.glob(".submitit/*/*_log.*"))
    assert "this job is" in logs and logs.count("Job completed successfully") == 1
    assert weights(folder / "run") == weights(serial / "seed0")


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_a_module_in_the_working_folder_is_not_imported(khorder, tmp_path, monkeypatch, launcher):
    (tmp_path / "random.py").write_text("raise SystemExit('the wrong random.py')")
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)  # which Python 3.10 lacks
    monkeypatch.setattr(Worker, "current", None)
    answer = khorder("sweep", *FIT, "steps=1", f"hydra/launcher={launcher}", "out=s")
    assert answer.status == 0, answer.err
    assert statuses("s") == ["finished"] and Path.cwd() == tmp_path


@linux
def test_a_run_is_removed_without_deleting_an_open_file(tmp_path, monkeypatch):
    """NFS would keep such a file under another name, and its folder could not be removed."""
    folder, unlink, deleted = tmp_path / "run", os.unlink, []

    def unlink_if_closed(path, **keys):
        assert not any(os.path.realpath(fd) == str(path) for fd in Path("/proc/self/fd").iterdir())
        deleted.append(Path(path).name)
        unlink(path, **keys)

    with locked(folder):
        (folder / "result.json").touch()
        with pytest.raises(InputError, match="another process"):
            remove_run(folder)
    monkeypatch.setattr(Path, "unlink", unlink_if_closed)
    remove_run(folder)
    assert deleted == ["result.json", ".lock"] and not folder.exists()


def test_slurm_requeues_unless_told_otherwise():
    words = ["hydra/launcher=submitit_slurm", "hydra.launcher.partition=gpu", "jobs=8"]
    node = Launcher(words).node
    assert (node.partition, node.array_parallelism) == ("gpu", 8) and node.max_num_timeout > 0
    assert Launcher([*words, "hydra.launcher.max_num_timeout=0"]).node.max_num_timeout == 0
