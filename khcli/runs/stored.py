"""The config and the problem that a run folder holds. It imports none of the solvers."""

from pathlib import Path

import yaml

from khcli.config.schema import Config
from khcli.errors import InputError
from khcli.problems.problem import Problem, build_problem
from khcli.runs.folder import CONFIG, read_result


def load_problem(folder: Path | str) -> Problem:
    return build_problem(read_config(Path(folder)).problem, Path(folder))


def read_config(folder: Path) -> Config:
    path = folder / CONFIG
    try:
        config = Config.from_stored(yaml.safe_load(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{folder} is no run folder: {CONFIG}: {error.strerror}") from error
    except (yaml.YAMLError, KeyError, TypeError):
        config = None
    if config is None or not isinstance(config.problem, dict):
        read_result(folder)  # refuses a newer format by its name
        raise InputError(f"{path} is damaged, or is no run's config")
    return config
