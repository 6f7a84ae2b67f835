"""Counts work without a clock, so that a run repeats exactly, and stops what is too large."""

import math
from collections.abc import Callable
from dataclasses import dataclass

PRODUCTS = 1.6e10  # multiply-adds a second, in factorisations and on small blocks
MOVED = 2.4e8  # numbers a second, that are gathered or scattered in memory
CALL = 8e-6  # seconds of Python, for each operation on a tensor
MOST_NUMBERS = 3e8  # in a factor and its largest front: 2.4 GB
BUDGET_SPENT = "the budget is spent"


class Exhausted(Exception):
    """The work or the memory has run out. The message says which."""


@dataclass
class Meter:
    """`spent` and `limit` are seconds of a two-core laptop. `poll` may raise, to stop a solve."""

    limit: float = math.inf
    spent: float = 0.0
    overdraft: float = 0.0  # beyond the limit, for work that has to be finished
    poll: Callable[[], None] = lambda: None

    def spend(self, products: float = 0, moved: float = 0, calls: float = 0) -> None:
        self.spent += products / PRODUCTS + moved / MOVED + calls * CALL
        self.poll()
        self.require_time(0)

    def require_time(self, products: float) -> None:
        if self.spent + products / PRODUCTS > self.limit + self.overdraft:
            raise Exhausted(BUDGET_SPENT)

    def require_room(self, numbers: float) -> None:
        if numbers > MOST_NUMBERS:
            raise Exhausted(f"a finer mesh needs over {8 * MOST_NUMBERS / 1e9:.1f} GB of memory")
