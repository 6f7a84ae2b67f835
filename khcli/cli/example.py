"""Copies an example, or a packaged problem, with its point files, for you to
edit. Without a name, it lists the examples.

  out=DIR|FILE.yaml   where to; by default the working folder
  overwrite=true      replaces files that are there
"""

import os
import shlex
from pathlib import Path

from khcli.cli import list as list_command
from khcli.cli.display import say, say_command
from khcli.config.examples import copy_example
from khcli.config.options import options, switch
from khcli.errors import InputError


def main(arguments: list[str]) -> int:
    if not arguments:
        return list_command.main(["examples"])
    names = [word for word in arguments if "=" not in word]
    given = options((word for word in arguments if word not in names), ("out", "overwrite"))
    if len(names) != 1:
        raise InputError("expected one example's name: khorder example NAME [out=DIR]")
    out = Path(os.path.expanduser(given.get("out", ".")))
    files = copy_example(names[0], out, switch(given, "overwrite"))
    if written := [str(path) for path, is_new in files.items() if is_new]:
        say(f"Wrote {', '.join(written)}")
    if kept := [str(path) for path, is_new in files.items() if not is_new]:
        say(f"Kept {', '.join(kept)}: the same as the example's")
    say_command("Solve it with:", f"khorder train {shlex.quote(f'problem={next(iter(files))}')}")
    return 0
