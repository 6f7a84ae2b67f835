"""Runs in memory, for the solvers that solve a problem many times."""

import io

import torch

from khcli.config.compose import build
from khcli.config.overrides import Setting
from khcli.engine.solver import Setup
from khcli.solving.prepare import prepare
from khcli.solving.solve import begin, restore, solve


def planned(spec, **keys):
    settings = [Setting(key, value) for key, value in {"problem": spec, **keys}.items()]
    return prepare(build(settings))[:2]


def solved(spec, **keys):
    return solve(*planned(spec, **keys))


def through_checkpoints(spec, **keys):
    """As if the process were killed after every step, and resumed."""
    problem, plan = planned(spec, **keys)
    driver, resumed = begin(problem, plan, Setup()), 0
    while True:
        solver = driver.solver
        state = solver.working_state
        if not driver.advance(
            lambda: None, lambda s=solver, last=state: s.working_state is not last
        ):
            assert resumed
            return driver.solver
        torch.save(driver.state(), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        driver, resumed = restore(problem, state, Setup()), resumed + 1
