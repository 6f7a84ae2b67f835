"""The program of the process in which a sweep's jobs train. sweeps/worker.py drives it."""

import json
import os
import sys
import traceback
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from khcli.cli.startup import loading_libraries
from khcli.config.schema import Config
from khcli.engine.observer import Observer
from khcli.errors import InputError
from khcli.runs.folder import CONFIG
from khcli.sweeps.state import fail
from khcli.sweeps.worker import read_lines


class _Relay(Observer):
    def __init__(self, stream: IO[str]) -> None:
        self.stream = stream

    def send(self, *event: Any) -> None:
        print(json.dumps(event), file=self.stream, flush=True)

    def start(self, plan: dict[str, Any]) -> None:
        self.send("start", plan)

    def progress(self, row: dict[str, Any], fraction: float) -> None:
        self.send("progress", row, fraction)


def serve() -> None:
    relay = _Relay(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)  # a library's prints must not mix with the events
    # The input ends when the launcher dies, and no orphan may go on holding a folder.
    jobs = read_lines(sys.stdin.buffer, lambda _: os._exit(0))

    with loading_libraries():
        from khcli.reports.run import write_run_report
        from khcli.runs.run import resume, run

    while True:
        name, stored = jobs.get()
        folder, config, result = Path(name), Config.from_stored(stored), dict[str, Any]()
        try:
            if (folder / CONFIG).exists():
                result = resume(folder, write_run_report, relay)
            else:
                result = run(replace(config, overwrite=True), folder, write_run_report, relay)
            if result["status"] == "failed":
                fail(folder, config, result["message"])
        except Exception as error:
            expected = isinstance(error, InputError | OSError)
            if not expected:
                traceback.print_exc()
            fail(folder, config, error if expected else f"{type(error).__name__}: {error}")
        if result.get("signal"):
            os._exit(128 + result["signal"])
        relay.send("done")
