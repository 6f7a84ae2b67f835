"""What `train --help` prints: the groups' options, and each key with its value and meaning."""

from khcli.cli.display import say, say_labelled, wrapped
from khcli.config import catalog
from khcli.config.compose import compose
from khcli.config.meanings import SECTIONS
from khcli.sweeps.jobs import flatten

KEY_WIDTH = 27
USAGE = """\
khorder train [key=value ...]   one run
khorder sweep [key=a,b,c ...]   a run for each combination, and a table"""
FLAGS = """
Flags
  --cfg job      prints the config and stops; with --package KEY, only that part
  --hydra-help   Hydra's own flags, and how to install tab completion"""


def print_help(choices: list[str]) -> None:
    """`choices` are words such as optimizer=lbfgs, which decide what keys there are."""
    values = dict(flatten(compose(choices).values()))
    say(f"{USAGE}\n\nGroups: choose with group=option. 'khorder list' describes the options.")
    for group in catalog.GROUPS:
        say(wrapped(f"  {group}: {', '.join(catalog.names(group))}", indent=4))
    say("  problem also takes a YAML file, or an example ('khorder list examples').")
    say("  problem.KEY=VALUE changes a key of the problem.")
    say("\nKeys: set with key=value. null leaves the choice to the problem or to khorder.")
    say("These are the keys of " + ", ".join(f"{g}={values[g]}" for g in catalog.GROUPS[1:]) + ".")
    for heading, meanings in SECTIONS.items():
        say(f"\n{heading}", "bold")
        for key, meaning in meanings.items():
            for name, value in values.items():
                if name == key or name.startswith(f"{key}."):
                    say_labelled(f"  {name}: {_as_typed(value)}", meaning, KEY_WIDTH)
    say(FLAGS)


def _as_typed(value: object) -> str:
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)
