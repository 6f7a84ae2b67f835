"""`python -m khcli`, which is also how torchrun starts the command."""

import sys

from khcli.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
