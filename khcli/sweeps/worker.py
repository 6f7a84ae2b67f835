"""The handle on the process in which a sweep's jobs train.

A job trains apart from its launcher so that a kill, by the out-of-memory killer for one, costs
only that job. The process serves job after job, because importing torch takes seconds.
Jobs go in on its standard input and the observer's calls come out, as a line of JSON each.
"""

import json
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, ClassVar

from khcli.config.schema import Config
from khcli.engine.observer import Observer
from khcli.sweeps.state import SETTLED, fail, status

POLL_SECONDS = 0.1
STOPS = (signal.SIGINT, signal.SIGTERM)
INTERRUPTED = (*(128 + n for n in STOPS), *(-n for n in STOPS))  # at a checkpoint; or not training

# The program is a command, since it also draws each run's figures. Python would look for modules
# in the working folder first, where a user's random.py would replace the standard one.
PROGRAM = (
    "import sys; sys.path[:] = filter(None, sys.path); from khcli.cli.worker import serve; serve()"
)


class Worker:
    current: ClassVar["Worker | None"] = None

    def __init__(self) -> None:
        # In its own session it gets no Ctrl-C: one signal, from `train`, stops it cleanly.
        self.process = subprocess.Popen(
            [sys.executable, "-c", PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self.events = read_lines(self.process.stdout, lambda events: events.put(["died"]))

    @classmethod
    def shared(cls) -> "Worker":
        if cls.current is None or cls.current.process.poll() is not None:
            cls.current = cls()
        return cls.current

    def train(
        self, folder: Path, config: Config, observer: Observer, stop: Callable[[], bool]
    ) -> bool:
        """Starts or continues a job, until it ends or `stop()` holds.

        Returns whether a signal from elsewhere interrupted it.
        """
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps([str(folder), config.stored()]).encode() + b"\n")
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
                self._end(event)
        code = self.process.returncode
        if event[0] != "died" or status(folder) in SETTLED:
            return False
        if code not in INTERRUPTED:
            cause = f"killed by {signal.Signals(-code).name}" if code < 0 else f"exit status {code}"
            hint = ", perhaps for lack of memory" if cause.endswith("SIGKILL") else ""
            fail(folder, config, f"the job's process ended: {cause}{hint}")
        return code in INTERRUPTED

    def _end(self, event: list[Any]) -> None:
        """Stops the process at its job's next checkpoint.

        A job that has passed its last one runs to its end, and the process then awaits another.
        """
        self.process.terminate()
        while event[0] not in ("done", "died"):
            event = self.events.get()
        self.process.terminate()
        self.process.wait()


def read_lines(stream: IO[bytes] | None, at_end: Callable[[Any], Any]) -> "queue.Queue[Any]":
    """A queue that a thread fills with the stream's lines of JSON."""
    lines: queue.Queue[Any] = queue.Queue()

    def read() -> None:
        for line in stream or ():
            if line.endswith(b"\n"):  # a kill can cut the last line short
                lines.put(json.loads(line))
        at_end(lines)

    threading.Thread(target=read, daemon=True).start()
    return lines
