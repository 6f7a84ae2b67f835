"""All that khorder takes from Hydra's private API, so that an upgrade has one file to check.

Hydra offers its flags, completion and launchers only through `@hydra.main`, which owns the command
line, the output folder and the exit status, and would interpolate a user's formulas. khorder has
several commands, and folders of its own. setup.cfg holds Hydra to the 1.3 series for this reason.
"""

from argparse import ArgumentParser
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Glob, Override
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig


def flag_parser() -> tuple[ArgumentParser, set[str]]:
    """The parser of Hydra's flags, and their names."""
    parser = get_args_parser()
    return parser, set(parser._option_string_actions)


def application() -> Any:
    """The object that answers --info, --hydra-help and completion. Hydra must be initialised."""
    return GlobalHydra.instance().hydra


def make_launcher(task: Any, config: DictConfig) -> Any:
    """The launcher that `config.hydra.launcher` describes. Hydra must be initialised."""
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))
    return Plugins.instance().instantiate_launcher(context, task, config)


def glob_of(override: Override) -> Glob | None:
    """The pattern of `key=glob(...)`. Hydra itself matches one only against its config groups."""
    return override._value if isinstance(override._value, Glob) else None


def plain_value(element: Any) -> Any:
    """One value of a sweep as Python data, without Hydra's wrapper for quoted text."""
    return Override._convert_value(element)
