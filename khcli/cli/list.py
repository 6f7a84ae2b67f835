"""Lists what can be chosen by name: all of it, or the kinds that you name."""

from khcli.cli.display import say, say_labelled
from khcli.config import catalog
from khcli.errors import InputError, suggest

KINDS = ("problem", "example", *catalog.GROUPS[1:], "table")
NAME_WIDTH = 20


def main(arguments: list[str]) -> int:
    groups = {f"{group}s": group for group in KINDS}
    chosen = [f"{word.removesuffix('s')}s" for word in arguments]
    for word in chosen:
        if word not in groups:
            raise InputError(f"cannot list '{word}'; {suggest(word, groups)}")
    for heading in chosen or groups:
        say(heading)
        for name in catalog.names(groups[heading]):
            say_labelled(f"  {name}", catalog.describe(groups[heading], name), NAME_WIDTH)
    return 0
