"""What is known of a formula at N points: a tensor [5, N], whose rows are named here.

VALUE   the formula, for the solution at hand
SHIFT   how far it moves if the solution's estimated error is added, where that has a sign
SPREAD  what the error may add to that, with no sign, so that it never cancels in an integral
RULE    the error of quadratures and searches, which a better solution would not lower
SIZE    what the value would be if nothing in it cancelled

All five are integrated alike.
"""

from collections.abc import Callable

from torch import Tensor

VALUE, SHIFT, SPREAD, RULE, SIZE = ROWS = range(5)

Integrand = Callable[[Tensor], Tensor]
"""The inputs of a formula [N, columns] -> its figures [5, N]."""


def from_solution(figures: Tensor) -> Tensor:
    """The error that the solution causes. An estimate of it is good to a factor of two or three."""
    return 3 * figures[SHIFT].abs() + figures[SPREAD]


def scaled(figures: Tensor, factor: Tensor) -> Tensor:
    """Those of factor × the formula."""
    product = figures * factor
    product[SPREAD:] = product[SPREAD:].abs()
    return product
