"""Counts work without a clock, so that a run repeats exactly, and stops what is too large."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from khcli.engine.stopping import Stop, Stopped

PRODUCTS = 1.6e10  # multiply-adds a second, in factorisations and on small blocks
MOVED = 2.4e8  # numbers a second, that are gathered or scattered in memory
CALL = 8e-6  # seconds of Python, for each operation on a tensor
MOST_NUMBERS = 3e8  # in a factor and its largest front: 2.4 GB


@dataclass
class Meter:
    """`spent` and `limit` are seconds of a two-core laptop. `poll` may raise, to stop a solve."""

    limit: float = math.inf
    spent: float = 0.0
    overdraft: float = 0.0  # beyond the limit, for work that has to be finished
    poll: Callable[[], None] = lambda: None

    def spend(self, products: float = 0, moved: float = 0, calls: float = 0) -> None:
        self.spent += float(products / PRODUCTS + moved / MOVED + calls * CALL)
        self.poll()
        self.require_time(0)

    def require_time(self, products: float) -> None:
        if self.spent + products / PRODUCTS > self.limit + self.overdraft:
            raise Stopped(Stop.BUDGET)

    def require_room(self, numbers: float) -> None:
        if numbers > MOST_NUMBERS:
            most = f"{8 * MOST_NUMBERS / 1e9:.1f} GB"
            raise Stopped(Stop.MEMORY, f"a further round needs over {most} of memory")
