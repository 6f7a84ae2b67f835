"""Lists the configs that ship with khorder, a line each."""

from khcli.config import catalog
from khcli.errors import InputError, suggest


def main(arguments: list[str]) -> int:
    groups = {f"{group}s": group for group in (*catalog.GROUPS, "table")}
    chosen = [f"{word.removesuffix('s')}s" for word in arguments]
    for word in chosen:
        if word not in groups:
            raise InputError(f"cannot list '{word}'; {suggest(word, groups)}")
    for heading in chosen or groups:
        print(heading)
        for name in catalog.names(groups[heading]):
            print(f"  {name:<20}{catalog.describe(groups[heading], name)}")
    return 0
