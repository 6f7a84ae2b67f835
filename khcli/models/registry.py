"""From a network's name to its class.

A run folder is data. It may name one of our networks, or one that an installed package offers
through an entry point, and no other code.
"""

from importlib import import_module
from importlib.metadata import entry_points

from khcli.errors import InputError, suggest

PACKAGE = "khcli.models."
PLUGIN = "plugin:"
GROUP = "khorder.networks"


def find(network: str) -> object:
    """What `network` names, which the caller has yet to check; or None."""
    if network.startswith(PLUGIN):
        return _plugin(network.removeprefix(PLUGIN))
    module, _, name = network.rpartition(".")
    try:
        return getattr(import_module(module), name) if module.startswith(PACKAGE) else None
    except (ImportError, AttributeError):
        return None


def _plugin(name: str) -> object:
    installed = entry_points(group=GROUP)
    offers = {entry.value: entry for entry in installed if entry.name == name}
    if not offers:
        hint = f", or {suggest(name, sorted(installed.names))}" if installed else ""
        raise InputError(
            f"the network '{name}' is not installed: install the package that has it among its "
            f"{GROUP} entry points{hint}"
        )
    if len(offers) > 1:
        raise InputError(
            f"several packages offer a network '{name}' ({', '.join(sorted(offers))}): "
            "uninstall all but one"
        )
    (entry,) = offers.values()
    try:
        return entry.load()
    except Exception as error:  # importing another package can raise anything
        raise InputError(
            f"cannot load the network '{name}' from {entry.value}: {type(error).__name__}: {error}"
        ) from error
