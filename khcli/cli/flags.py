"""Hydra's flags on train and sweep: --cfg, --help, --hydra-help, --info and tab completion."""

import contextlib
import io
import os
import re
from typing import Any, NoReturn

import yaml
from hydra.errors import HydraException

from khcli.cli.help import print_help
from khcli.cli.main import COMMANDS
from khcli.config import catalog
from khcli.config.compose import compose, initialize
from khcli.config.hydra_private import application, flag_parser
from khcli.config.overrides import is_hydra
from khcli.config.validate import first_line
from khcli.errors import InputError, suggest


def main(arguments: list[str]) -> int:
    def refuse(message: str) -> NoReturn:
        raise InputError(message)

    parser, known = flag_parser()
    parser.error = refuse  # type: ignore[method-assign]
    for word in arguments:
        if word.startswith("--") and word.partition("=")[0] not in known:
            key = word[2:] if "=" in word else f"{word[2:]}=VALUE"
            raise InputError(f"unknown flag '{word}'; a key is set without dashes, as in {key}")
    flags = parser.parse_intermixed_args(arguments)
    words = flags.overrides
    if flags.help:
        print_help([word for word in words if _is_choice(word)])
        return 0
    if flags.cfg == "job":
        _print_config([word for word in words if not is_hydra(word)], flags.package)
        return 0
    try:
        with initialize():
            hydra = application()
            if flags.shell_completion:
                _complete(hydra, words)
            elif flags.hydra_help:
                hydra.hydra_help("config", parser, flags)
            elif flags.cfg:
                hydra.show_cfg("config", words, flags.cfg, flags.package, flags.resolve)
            elif flags.info:
                hydra.show_info(flags.info, "config", words)
            else:
                raise InputError("the flags are --cfg, --help, --hydra-help, --info and -sc")
    except (HydraException, ValueError) as error:
        raise InputError(first_line(error)) from None
    return 0


def _print_config(words: list[str], package: str | None) -> None:
    """Hydra's own --cfg would know nothing of a problem file, and would check no value."""
    node: Any = compose(words).values()
    for key in package.split(".") if package else ():
        if not isinstance(node, dict) or key not in node:
            known = node if isinstance(node, dict) else ()
            raise InputError(f"--package: unknown key '{key}'; {suggest(key, known)}")
        node = node[key]
    text = yaml.safe_dump(node, sort_keys=False, allow_unicode=True, width=1000)
    print(text.removesuffix("...\n"), end="")


def _is_choice(word: str) -> bool:
    """Whether a word chooses an option of a group, which is all that changes the set of keys."""
    group, _, name = word.partition("=")
    return group in catalog.GROUPS and name in catalog.names(group)


def _is_packaged(word: str) -> bool:
    """Whether a word chooses an option that Hydra knows."""
    group, _, name = word.partition("=")
    return group in catalog.GROUPS and name in catalog.packaged(group)


def _complete(hydra: Any, words: list[str]) -> None:
    """Completes the command's name here, and passes the rest of the line to Hydra."""
    if not any(word.startswith("query=") for word in words):
        hydra.shell_completion("config", words)
        return
    _, *done, last = re.split(r"\s+", os.environ.get("COMP_LINE", "khorder ").lstrip() or " ")
    if not done:
        matches = [name for name in COMMANDS if name.startswith(last)]
    elif done[0] == "reproduce" and last.startswith("tables="):
        start = last[: max(last.rfind(","), last.find("=")) + 1]
        matches = [
            start + name for name in catalog.names("table") if (start + name).startswith(last)
        ]
    elif done == ["example"]:
        matches = [name for name in catalog.names("example") if name.startswith(last)]
    elif done[0] in ("train", "sweep", "reproduce", "check") and not last.startswith("-"):
        os.environ["COMP_LINE"] = " ".join(["khorder", *filter(_is_packaged, done), last])
        with contextlib.redirect_stdout(io.StringIO()) as answer:
            hydra.shell_completion("config", words)
        matches = [
            word for word in answer.getvalue().split() if not re.search("=base_|^table=", word)
        ]
        others = [f"model={name}" for name in catalog.plugins()]
        others += [f"problem={name}" for name in catalog.names("example")]
        matches += [word for word in others if "=" in last and word.startswith(last)]
    else:
        matches = []  # the shell then offers files
    print(*matches, sep=" " if "query=bash" in words or "query=zsh" in words else "\n")
