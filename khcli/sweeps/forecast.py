"""Checks every job before the first one trains, and adds up the time that they will take."""

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path

from khcli.engine.plan import Plan
from khcli.errors import InputError, Intractable
from khcli.solving.prepare import prepare
from khcli.sweeps.jobs import label
from khcli.sweeps.manifest import Job


@dataclass
class Forecast:
    seconds: list[float] = field(default_factory=list)  # of each job that will train
    refining: bool = False  # whether some of those are budgets, which a job need not use up
    intractable: dict[Path, Intractable] = field(default_factory=dict)  # too large to build


def forecast(jobs: dict[Path, Job]) -> Forecast:
    """Raises InputError for the first bad job, and names it."""
    found = Forecast()
    verdicts: dict[str, Plan | Intractable] = {}
    for folder, job in jobs.items():
        any_seed = json.dumps(replace(job.config, seed=0).stored())
        if any_seed not in verdicts:
            verdicts[any_seed] = _verdict(job)
        if isinstance(verdict := verdicts[any_seed], Intractable):
            found.intractable[folder] = verdict
        else:
            found.seconds.append(min(verdict.work, 60 * (verdict.minutes or math.inf)))
            found.refining |= verdict.accuracy is not None
    return found


def _verdict(job: Job) -> Plan | Intractable:
    try:
        return prepare(job.config)[1]
    except Intractable as error:
        return error
    except InputError as error:
        where = label([*job.values], [*job.values.values()])
        raise InputError(f"job {where}: {error}" if where else str(error)) from None
