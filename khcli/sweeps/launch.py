"""Runs a sweep's jobs: one after another, or through one of Hydra's launchers.

The jobs of a launch are listed in a ticket, a file in the sweep's folder. Removing the ticket
stops them all at a checkpoint, also on a cluster's nodes, which no signal from here can reach.
"""

import json
import os
import secrets
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from khcli.config.compose import compose, initialize
from khcli.config.hydra_private import make_launcher
from khcli.config.options import split
from khcli.config.overrides import is_hydra
from khcli.config.ranks import is_distributed
from khcli.config.schema import Config
from khcli.config.validate import first_line
from khcli.engine.observer import Observer
from khcli.errors import InputError, suggest
from khcli.runs.folder import write_atomic
from khcli.sweeps.worker import Worker

EXTRAS = {
    "basic": None,
    "joblib": "joblib",
    "submitit_local": "submitit",
    "submitit_slurm": "submitit",
}
REQUEUES = 100  # submitit's default of none would lose every job that outlasts its time limit


def split_launcher(words: list[str]) -> tuple[list[str], list[str]]:
    """The words that choose and set the launcher, and the others."""
    launcher = [word for word in words if is_hydra(word) or word.startswith("jobs=")]
    return launcher, [word for word in words if word not in launcher]


def cancel(folder: Path) -> None:
    """Stops every job that was launched from a folder."""
    for ticket in folder.glob(".ticket-*"):
        ticket.unlink(missing_ok=True)


@dataclass
class Task:
    """What a launcher calls for each job, in whatever process it has chosen."""

    ticket: Path
    parent: int | None = None  # under joblib: the sweep's process, which no job outlives

    def __call__(self, node: DictConfig) -> None:
        if self.parent != os.getpid():
            # Ctrl-C reaches the whole process group, but it is for the sweep to act on.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_IGN if self.parent else lambda *_: None)
        if self.run(node.job, Observer()) and self.parent is None:
            _requeue()

    def run(self, index: int, observer: Observer) -> bool:
        """Returns whether a signal interrupted the job although the sweep still wants it."""
        try:
            folder, config = json.loads(self.ticket.read_text(encoding="utf-8"))[index]
        except FileNotFoundError:
            return False
        job = Config.from_stored(config)
        return (
            Worker.shared().train(Path(folder), job, observer, self._stopped)
            and not self._stopped()
        )

    def _stopped(self) -> bool:
        if self.parent not in (None, os.getpid(), os.getppid()):
            os._exit(1)
        return not self.ticket.exists()


def _requeue() -> None:
    """Under submitit: has the job queued again, by the signal that warns of a time limit.

    A scheduler that preempts a job sends SIGTERM to all of its processes. The worker then saves and
    leaves, and submitit would take the task's return for success.
    """
    from submitit import JobEnvironment

    signal.raise_signal(signal.Signals[f"SIG{JobEnvironment.USR_SIG}"])


class Launcher:
    """The launcher that the words `jobs=N`, `hydra/launcher=NAME` and `hydra.launcher.*` give."""

    def __init__(self, words: list[str]) -> None:
        if is_distributed():
            raise InputError("torchrun spreads one run over processes; a sweep takes jobs=N")
        counts = [word for word in words if not is_hydra(word)]
        if any("," in word for word in counts):
            raise InputError("jobs takes one value: how many runs train at once")
        self.jobs: int = compose(counts).jobs if counts else 1
        self.name = "joblib" if self.jobs > 1 else "basic"
        settings = []
        for word in filter(is_hydra, words):
            if word.startswith("hydra/launcher="):
                self.name = split(word)[1]
            elif word.lstrip("+").startswith("hydra.launcher."):
                settings.append(word)
            else:
                raise InputError(f"{word}: of Hydra's keys only the launcher's apply; see out=DIR")
        if self.name not in EXTRAS:
            raise InputError(f"unknown launcher '{self.name}'; {suggest(self.name, EXTRAS)}")
        extra = EXTRAS[self.name]
        if extra and not find_spec(f"hydra_plugins.hydra_{extra}_launcher"):
            raise InputError(f"this launcher needs an extra: pip install hydra-{extra}-launcher")
        defaults = {
            "joblib": [f"n_jobs={self.jobs if counts else -1}", "batch_size=1"],
            "submitit_slurm": [f"max_num_timeout={REQUEUES}"]
            + [f"array_parallelism={self.jobs}"] * bool(counts),
        }
        self.words = [f"hydra/launcher={self.name}"]
        self.words += [f"hydra.launcher.{word}" for word in defaults.get(self.name, [])]
        with initialize():
            node = self._compose([]).hydra.launcher
            known = [f"hydra.launcher.{key}" for key in node]
            for key in (split(word)[0] for word in settings):
                if key.count(".") == 2 and key not in known:
                    raise InputError(f"unknown key '{key}'; {suggest(key, known)}")
            self.words += settings
            self.node = node = self._compose([]).hydra.launcher
        if self.name == "joblib":
            self.jobs = node.n_jobs if node.n_jobs > 0 else max(1, _cores() + 1 + node.n_jobs)
        elif self.name == "basic":
            self.jobs = 1
        self.remote = self.name == "submitit_slurm"

    def _compose(self, words: list[str]) -> DictConfig:
        try:
            return hydra.compose("launch", self.words + words, return_hydra_config=True)
        except HydraException as error:
            raise InputError(first_line(error)) from None

    def issue(self, folder: Path, jobs: dict[Path, Config]) -> Path:
        """Writes a ticket for the jobs, with this machine's cores shared out among them."""
        share = None if self.jobs == 1 or self.remote else max(1, _cores() // self.jobs)
        listed = [
            (str(path), replace(config, threads=config.threads or share).stored())
            for path, config in jobs.items()
        ]
        ticket = folder.absolute() / f".ticket-{secrets.token_hex(4)}"
        write_atomic(ticket, json.dumps(listed))
        return ticket

    def launch(self, ticket: Path, count: int, observer: Observer) -> None:
        """Returns when the ticket's jobs have ended; raises if the launcher loses a process."""
        if self.name == "basic":
            for index in range(count):
                Task(ticket).run(index, observer)
            return
        logs = QuotedString(str(ticket.parent).replace("${", r"\${"), Quote.single).with_quotes()
        with initialize(), _away_from_shadowing_modules(ticket.parent):
            config = self._compose([f"hydra.sweep.dir={logs}"])
            OmegaConf.set_readonly(config.hydra, False)
            task = Task(ticket, os.getpid() if self.name == "joblib" else None)
            launcher = make_launcher(task, config)
            # Submitit's local mode starts all that it is given at once.
            size = self.jobs if self.name == "submitit_local" else count
            for first in range(0, count, size):
                if ticket.exists():
                    batch = [[f"job={index}"] for index in range(count)[first : first + size]]
                    for ended in launcher.launch(batch, first):
                        _ = ended.return_value  # raises what the task raised


@contextmanager
def _away_from_shadowing_modules(sweep_folder: Path) -> Iterator[None]:
    """Leaves the working folder if it holds a file such as random.py.

    joblib and submitit start their processes by `python -m`, which would import that file in place
    of the module of its name.
    """
    here, modules = Path.cwd(), {*sys.stdlib_module_names, *sys.modules}
    if any(path.stem in modules for path in here.glob("*.py")):
        empty = sweep_folder / ".launch"
        empty.mkdir(exist_ok=True)
        os.chdir(empty)
    try:
        yield
    finally:
        os.chdir(here)


def _cores() -> int:
    """What one job would use, if it had the machine to itself."""
    from khcli.engine.machine import allowed_threads

    return allowed_threads()
