"""How far a sequence of solutions still has to go, when it converges slowly.

If each change is q times the one before, those still to come add up to q/(1 − q) times the last.
For q near 1 that is many times the last change, which alone would pass for convergence.
"""

from collections.abc import Sequence
from itertools import pairwise

SLOWEST = 0.95  # the largest q that three changes can tell from no progress at all
FAST, STEADY = 0.5, 1.3  # the least and the most that a change may be of the one before, to creep


def tail(changes: Sequence[float]) -> float:
    """The sum of the changes to come, after these distances between successive solutions.

    It is 0 unless the last three creep in step. One that stands out marks a jump and no trend, and
    after a sequence that falls fast, a method's own estimate says more.
    """
    last = changes[-3:]
    if len(last) < 3 or min(last) <= 0 or not all(FAST < b / a < STEADY for a, b in pairwise(last)):
        return 0.0
    q = min((last[2] / last[0]) ** 0.5, SLOWEST)
    return last[2] * q / (1 - q)
