"""Sees a set of jobs through: progress, signals, and a new launch if the launcher breaks."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from khcli.config.schema import Config
from khcli.config.validate import first_line
from khcli.engine.observer import Observer
from khcli.errors import InputError
from khcli.runs.folder import RESULT, locked, read_result
from khcli.sweeps.launch import Launcher, cancel
from khcli.sweeps.state import SETTLED, status

LAUNCHES = 3
POLL_SECONDS = 0.5


class SweepObserver(Observer):
    """Hears of a sweep's jobs; under the basic launcher, also of each job's steps."""

    def waiting_for(self, folder: Path) -> None:
        """Another process is still writing a job's folder."""

    def job_ended(self, name: Path, result: dict[str, Any], ended: int, total: int) -> None:
        """A job has a new result. It is number `ended` to end."""

    def jobs_progress(self, ended: int, total: int, seconds: float) -> None:
        """Called now and then, with the time since the launch."""

    def launcher_stopped(self, cause: str) -> None:
        """The launcher lost a process."""


def execute(
    root: Path, jobs: dict[Path, Config], launcher: Launcher, observer: SweepObserver
) -> int | None:
    """Trains the jobs, given as folder -> config. Returns the signal that stopped them, if any."""
    root = root.absolute()
    with _stopping(root, launcher.remote) as signals:
        cancel(root)  # the jobs of an earlier launch can outlive the command that launched them
        _wait_for(list(jobs), signals, observer)
        with _Watch(root, list(jobs), observer) as watch:
            for _ in range(LAUNCHES):
                if signals or not (waiting := watch.update()):
                    break
                try:
                    ticket = launcher.issue(root, {folder: jobs[folder] for folder in waiting})
                    if not signals:
                        launcher.launch(ticket, len(waiting), observer)
                    break
                except KeyboardInterrupt:
                    break
                except Exception as error:
                    if not signals:
                        observer.launcher_stopped(first_line(error))
                    _wait_for(waiting, signals, observer)
                finally:
                    cancel(root)
    return signals[0] if signals else None


@contextmanager
def _stopping(root: Path, remote: bool) -> Iterator[list[int]]:
    """Turns SIGINT and SIGTERM into an orderly stop, and yields the list of those that came."""
    signals: list[int] = []

    def stop(number: int, _: Any) -> None:
        signals.append(number)
        cancel(root)
        if remote:
            raise KeyboardInterrupt  # a queued job may not start, and so not end, for days

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _wait_for(folders: list[Path], signals: list[int], observer: SweepObserver) -> None:
    """Waits until no other process is writing any of the folders."""
    for folder in folders:
        if _is_busy(folder):
            observer.waiting_for(folder)
            while not signals and _is_busy(folder):
                time.sleep(POLL_SECONDS)


def _is_busy(folder: Path) -> bool:
    if status(folder) not in ("interrupted", "failed"):  # what a running job's result.json says
        return False
    with suppress(InputError), locked(folder):
        return False
    return True


class _Watch:
    """Tells of each job that ends. It reads the folders, so any launcher will do."""

    def __init__(self, root: Path, folders: list[Path], observer: SweepObserver) -> None:
        self.root, self.observer, self.total = root, observer, len(folders)
        # An earlier attempt's failure is no news, so a result counts only once it is rewritten.
        self.waiting = {folder: _written(folder) for folder in folders}
        self.began = time.monotonic()
        self.guard, self.done = threading.Lock(), threading.Event()
        self.thread = threading.Thread(target=self._poll, daemon=True)

    def __enter__(self) -> "_Watch":
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.done.set()
        self.thread.join()
        self.update()

    def _poll(self) -> None:
        while not self.done.wait(POLL_SECONDS):
            self.update()

    def update(self) -> list[Path]:
        """Reports the jobs that have ended since the last call, and returns the others."""
        with self.guard:
            for folder, written in list(self.waiting.items()):
                state = status(folder)
                if state in SETTLED or (state == "failed" and _written(folder) != written):
                    del self.waiting[folder]
                    self._report(folder, read_result(folder) or {})
            ended = self.total - len(self.waiting)
            self.observer.jobs_progress(ended, self.total, time.monotonic() - self.began)
            return list(self.waiting)

    def _report(self, folder: Path, result: dict[str, Any]) -> None:
        name = folder.relative_to(self.root) if folder.is_relative_to(self.root) else folder
        self.observer.job_ended(name, result, self.total - len(self.waiting), self.total)


def _written(folder: Path) -> int | None:
    try:
        return (folder / RESULT).stat().st_mtime_ns
    except OSError:
        return None
