"""How inverse problems and families reach a method. One that offers `Forward` serves them both.

A study sees a method's solutions only as `Fields`, and never a mesh or a basis.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from khcli.engine.meter import Meter
from khcli.engine.method import Method
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

COARSE = 1e-3  # the accuracy of a study's first solves, and what accuracy=null stands for

Sizes = tuple[Tensor, Tensor]
"""About the offset and the scale of each field, [F] each."""
Function = Callable[[Tensor], Tensor]
"""Points [N, d] -> values [N]."""
Slopes = Callable[[Term, Tensor, Callable[[Term], Tensor]], Tensor]
"""(a term, points x [N, d], a way to evaluate any term at the solution there) -> the slopes [K, N]
of the term's residual in K unknowns."""


class Fields(ABC):
    """K sets of a problem's F fields, in a method's own form."""

    @abstractmethod
    def __len__(self) -> int:
        """K."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The numbers that one set takes."""

    @abstractmethod
    def at(self, x: Tensor) -> Tensor:
        """[N, d] -> [K, F, N]."""

    @abstractmethod
    def mixed(self, amounts: Tensor) -> "Fields":
        """The M linear combinations [M, K] of the sets."""

    @abstractmethod
    def joined(self, others: Sequence["Fields"]) -> "Fields":
        """These sets and then the others', which have come of the same `Forward.solve`."""

    @abstractmethod
    def model(self, given: dict[int, Function] | None = None, **options: Any) -> Solution:
        """A model of all K·F fields, with the `given` ones put in at their indices among them."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """Tensors and plain values, for `Forward.restore`."""


@dataclass(frozen=True)
class Solved:
    """One set of fields, about offsets ± scales, and wrong by `errors` in the root mean square.

    cost:   in seconds of work
    doubts: of an anchored solve, the method's own record of where it is wrong
    """

    fields: Fields
    offsets: Tensor
    scales: Tensor
    errors: Tensor
    cost: float = 0.0
    doubts: Tensor | None = None


@dataclass(frozen=True)
class Anchors:
    """n measured values, which pull on the solution with a weight of `pull` beside the equations.

    field:    [n], the solved field that each is of, or -1
    weights:  [n], relative to the others of its field
    floating: the fields whose level neither a condition nor a value fixes
    """

    x: Tensor
    field: Tensor
    values: Tensor
    weights: Tensor
    pull: float
    floating: list[int]


class Forward(ABC):
    """A method's solves of problems that differ from `problem` only in their terms' constants.

    A field whose level nothing fixes is given a mean of zero.
    """

    def __init__(self, problem: Problem, meter: Meter) -> None:
        self.problem, self.meter = problem, meter

    @abstractmethod
    def zero(self, fields: int) -> Fields:
        """One set of so many."""

    @abstractmethod
    def restore(self, stored: dict[str, Any]) -> Fields: ...

    @abstractmethod
    def solve(
        self,
        problem: Problem,
        sizes: Sizes,
        accuracy: float,
        seconds: float = math.inf,
        like: Fields | None = None,
        guess: Fields | None = None,
        close: bool = False,
    ) -> Solved | None:
        """To `accuracy`, or as far as `seconds` of work allow; None if it cannot be solved at all.

        It may begin as finely as `like` was solved, and from `guess`, which is `close` if it may
        be followed through time.
        """

    @abstractmethod
    def solve_like(self, problem: Problem, sizes: Sizes, similar: Fields) -> Fields | None:
        """Quickly, as finely as `similar` was solved and with no estimate, so that the two can be
        mixed. None if it cannot be solved."""

    @abstractmethod
    def sensitivities(
        self, problem: Problem, solved: Solved, slopes: Slopes, anchors: Anchors | None
    ) -> Fields:
        """∂u/∂θ for K unknowns θ. If r(u, θ) = 0, then s = ∂u/∂θ solves r_u s = −r_θ."""

    # Optional. Without them an inverse problem has no second search from a poor first guess, and
    # its conditions must determine its solution.

    def solve_anchored(
        self,
        problem: Problem,
        sizes: Sizes,
        anchors: Anchors,
        last: Solved | None,
        tolerance: float | None = None,
    ) -> Solved | None:
        """As finely as `last`; or more so where that is wrong by more than `tolerance`, and then
        None if it is so nowhere. None also if it cannot be solved."""
        return None

    def echoes(self, problem: Problem, solved: Solved, anchors: Anchors, noise: Tensor) -> Fields:
        """How an anchored solution changes with K changes [K, n] of the measured values."""
        raise NotImplementedError


class ServesStudies(Method):
    @abstractmethod
    def forward(self, problem: Problem, meter: Meter) -> Forward:
        """`problem` may still have symbols for its constants."""
