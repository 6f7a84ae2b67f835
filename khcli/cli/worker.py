"""The process in which a sweep's jobs train, and the handle by which a launcher drives it.

A job trains apart from its launcher so that a kill, by the out-of-memory killer for one, costs
only that job. The process serves job after job, because importing torch takes seconds.
Jobs go in on its standard input and the observer's calls come out, as a line of JSON each.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, ClassVar

from khcli.config.schema import Config
from khcli.errors import InputError, Intractable
from khcli.runs.folder import CONFIG, RESULT, locked, read_result, write_atomic
from khcli.runs.migrations import FORMAT
from khcli.training.observer import Observer

POLL_SECONDS = 0.1
INTERRUPTED = (128 + signal.SIGINT, 128 + signal.SIGTERM)  # it has saved a checkpoint and left


def status(folder: Path) -> str:
    try:
        return str((read_result(folder) or {"status": "pending"})["status"])
    except InputError:
        return "failed"


def mark(folder: Path, config: dict[str, Any], error: BaseException | str) -> None:
    """Writes the result.json of a job that could not write its own."""
    result = {
        "format": FORMAT,
        "model": config["model"]["name"],
        "problem": config["problem"]["name"],
    }
    result |= {key: config[key] for key in ("recipe", "p", "seed")}
    result |= dict.fromkeys(("params", "steps", "rel_l2", "rel_l2_min"))
    result |= dict.fromkeys(("train_seconds", "seconds_per_step"))
    with locked(folder):
        with suppress(InputError):
            result |= read_result(folder) or {}
        result |= {"status": "failed", "message": str(error)}
        if isinstance(error, Intractable):
            result |= {"status": "intractable", "params": error.params}
        write_atomic(folder / RESULT, json.dumps(result, indent=2))


class Worker:
    current: ClassVar["Worker | None"] = None

    def __init__(self) -> None:
        # In its own session it gets no Ctrl-C: one signal, from `train`, stops it cleanly.
        self.process = subprocess.Popen(
            [sys.executable, "-m", "khcli.cli.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONSAFEPATH": "1"},
            start_new_session=True,
        )
        self.events = _read_lines(self.process.stdout, lambda events: events.put(["died"]))

    @classmethod
    def shared(cls) -> "Worker":
        if cls.current is None or cls.current.process.poll() is not None:
            cls.current = cls()
        return cls.current

    def train(
        self, folder: Path, config: dict[str, Any], observer: Observer, stop: Callable[[], bool]
    ) -> None:
        """Starts or continues a job, until it ends or `stop()` holds."""
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps([str(folder), config]).encode() + b"\n")
            self.process.stdin.flush()
        event = ["begun"]
        try:
            while event[0] not in ("done", "died") and not stop():
                with suppress(queue.Empty):
                    event = self.events.get(timeout=POLL_SECONDS)
                    if event[0] not in ("done", "died"):
                        getattr(observer, event[0])(*event[1:])
        finally:
            # Also reached when submitit leaves by an exception to requeue the job.
            if event[0] != "done":
                self.process.terminate()
                self.process.wait()
        code = self.process.returncode
        if event[0] == "died" and code not in INTERRUPTED and status(folder) != "finished":
            cause = f"killed by {signal.Signals(-code).name}" if code < 0 else f"exit status {code}"
            hint = ", perhaps for lack of memory" if cause.endswith("SIGKILL") else ""
            _fail(folder, config, f"the job's process ended: {cause}{hint}")


def _fail(folder: Path, config: dict[str, Any], error: BaseException | str) -> None:
    try:
        mark(folder, config, error)
    except (InputError, OSError):
        print(f"khorder: {folder}: {error}", file=sys.stderr)


def _read_lines(stream: IO[bytes] | None, at_end: Callable[[Any], Any]) -> "queue.Queue[Any]":
    """A queue that a thread fills with the stream's lines of JSON."""
    lines: queue.Queue[Any] = queue.Queue()

    def read() -> None:
        for line in stream or ():
            if line.endswith(b"\n"):  # a kill can cut the last line short
                lines.put(json.loads(line))
        at_end(lines)

    threading.Thread(target=read, daemon=True).start()
    return lines


class _Relay(Observer):
    def __init__(self, stream: IO[str]) -> None:
        self.stream = stream

    def send(self, *event: Any) -> None:
        print(json.dumps(event), file=self.stream, flush=True)

    def start(self, plan: dict[str, Any]) -> None:
        self.send("start", plan)

    def progress(self, row: dict[str, Any], fraction: float) -> None:
        self.send("progress", row, fraction)


def _serve() -> None:
    relay = _Relay(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)  # a library's prints must not mix with the events
    # The input ends when the launcher dies, and no orphan may go on holding a folder.
    jobs = _read_lines(sys.stdin.buffer, lambda _: os._exit(0))

    from khcli.reports.run import write_run_report
    from khcli.runs.run import resume, run

    while True:
        name, config = jobs.get()
        folder, result = Path(name), dict[str, Any]()
        try:
            if (folder / CONFIG).exists():
                result = resume(folder, write_run_report, relay)
            else:
                result = run(
                    Config.from_stored({**config, "overwrite": True}),
                    folder,
                    write_run_report,
                    relay,
                )
            if result["status"] == "failed":
                _fail(folder, config, result["message"])
        except Exception as error:
            expected = isinstance(error, InputError | OSError)
            if not expected:
                traceback.print_exc()
            _fail(folder, config, error if expected else f"{type(error).__name__}: {error}")
        if result.get("signal"):
            os._exit(128 + result["signal"])
        relay.send("done")


if __name__ == "__main__":
    _serve()
