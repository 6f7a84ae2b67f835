"""The `khorder` command. It imports only what a command needs, so that mistakes answer at once."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module

from khcli import __version__
from khcli.errors import InputError, suggest

COMMANDS = {
    "train": ("[key=value ...]", "One run"),
    "sweep": ("[-m] key=a,b,c ...", "A run for each combination, and a table"),
    "reproduce": ("[tables=a,b] [recipe=...]", "The paper's tables and figures"),
    "resume": ("DIR [threads=N]", "Finish an interrupted run or sweep"),
    "predict": ("DIR points=FILE out=FILE", "The solution at your points"),
    "evaluate": ('DIR "integral(u)" ...', "Integrals, extremes and values at points"),
    "export": ("DIR out=FILE", "The solution as .pt2, .npz, .vtk or .gif"),
    "spread": ("DIR [points=FILE out=FILE]", "A family's mean, spread and shares"),
    "report": ("DIR ... [out=DIR]", "Tables and plots from finished runs"),
    "check": ("problem=FILE", "Read a problem, and name what is wrong"),
    "example": ("[NAME] [out=DIR]", "Copy an example problem out, to edit"),
    "list": ("[KIND ...]", "Problems, examples, models and the rest"),
}
"""Each is the `main(arguments) -> int` of the module of that name in this package."""

EXAMPLES = """
  khorder train problem=hot_plate
  khorder train problem=my_plate.yaml recipe=precise
  khorder sweep p=1,3,5 hw=10,25 gw=2hw

'khorder train --help' explains every key.
For tab completion: eval "$(khorder -sc install=bash)"
Exit status: 0 done, 1 failed or diverged, 2 bad input, 130 or 143 interrupted."""


def main(arguments: list[str] | None = None) -> int:
    if arguments is None:  # the process is the command's own
        atexit.register(gc.freeze)  # or Python would look for garbage once more as it ends
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
        return 1
    except OSError as error:
        return _fail(str(error), 1)


def _fail(message: str, status: int) -> int:
    from khcli.cli.display import complain

    complain(message, on_every_rank=True)  # the others may know nothing of it
    return status


def _fitted(text: str) -> str:
    from khcli.cli.display import wrapped

    return wrapped(text.rstrip())


def _dispatch(arguments: list[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        print("Solve PDEs with Kolmogorov high-order networks.\n\nusage: khorder COMMAND ...\n")
        for name, (usage, purpose) in COMMANDS.items():
            print(f"  {name + ' ' + usage:<37}{purpose}")
        print(EXAMPLES)
        return 0
    if "--version" in arguments:
        print(f"khorder {__version__}")
        return 0
    if arguments[0] in ("-sc", "--shell-completion", "--hydra-help"):
        arguments = ["train", *arguments]
    if arguments[0] in ("-m", "--multirun") and len(arguments) > 1:
        arguments = [arguments[1], arguments[0], *arguments[2:]]
    command, *rest = arguments
    if command not in COMMANDS:
        hint = f"did you mean 'train {command}'?" if "=" in command else suggest(command, COMMANDS)
        raise InputError(f"unknown command '{command}'; {hint}")
    if command in ("train", "sweep"):
        words = [word for word in rest if word not in ("-m", "--multirun")]
        command, rest = "sweep" if words != rest else command, words
        if any(word.startswith("-") for word in rest):
            command = "flags"
    elif {"-h", "--help"} & set(rest):
        print(f"usage: khorder {command} {COMMANDS[command][0]}\n")
        print(_fitted(import_module(f"khcli.cli.{command}").__doc__ or ""))
        return 0
    return int(import_module(f"khcli.cli.{command}").main(rest))
