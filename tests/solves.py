"""Runs in memory, from a problem as a dict and the keys of the command line."""

import io

import torch

from khcli.config.compose import build
from khcli.config.overrides import Setting
from khcli.engine.solver import Setup
from khcli.solving.prepare import prepare
from khcli.solving.solve import begin, restore, solve


def configured(spec, **keys):
    return build([Setting(key, value) for key, value in {"problem": spec, **keys}.items()])


def planned(spec, **keys):
    return prepare(configured(spec, **keys))[:2]


def solved(spec, **keys):
    return solve(*planned(spec, **keys))


def after_a_step(driver):
    """A signal that comes as soon as the solver has something new to store."""
    solver = driver.solver
    state, step = solver.working_state, solver.progress.step
    return lambda: solver.progress.step > step or solver.working_state is not state


def through_checkpoints(spec, **keys):
    """As if the process were killed after every step, and resumed."""
    problem, plan = planned(spec, **keys)
    driver, resumed = begin(problem, plan, Setup()), 0
    while True:
        if not driver.advance(save=lambda: None, signal=after_a_step(driver)):
            assert resumed
            return driver.solver
        torch.save(driver.state(), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        driver, resumed = restore(problem, state, Setup()), resumed + 1
