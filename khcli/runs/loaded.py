"""A stored solution, for use from Python."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models.family import Family
from khcli.models.modes import Modes
from khcli.models.solution import Solution
from khcli.runs import checkpoint
from khcli.runs.coordinates import as_column, as_tensor, is_table, stacked
from khcli.text import counted

if TYPE_CHECKING:
    from khcli.problems.problem import Problem
    from khcli.runs.asking import Asked

TILE = 2**12  # points at once, for a model that needs many numbers for each


class LoadedSolution(Solution):
    """A solution that checks the shape of its points, and can tell which lie in the domain.

    Points are [..., d]. A tensor gives a tensor; a NumPy array or a list gives a NumPy array.
    `term_scales` holds what each term's residual is divided by in the run's closing table.
    """

    def __init__(self, solution: Solution, folder: Path, term_scales: list[float]) -> None:
        # Adopted and not wrapped, so that its attributes and its state_dict keep their names.
        vars(self).update(vars(solution))
        self.folder, self.term_scales = folder.absolute(), term_scales

    def forward(self, x: Any) -> Any:
        """The values [...], or [..., F] for several fields."""
        if not isinstance(x, Tensor):
            if isinstance(self.network, Family) and (points := self._checked(x)).numel():
                u = self.jet(points, Needs()).T  # quicker, as it keeps no graph
                return u.reshape(points.shape[:-1] + u.shape[1:] * (self.fields > 1)).numpy()
            with torch.no_grad():
                return self.forward(self._checked(x)).numpy()
        if self._checked(x).ndim != 2:
            u = self.forward(x.reshape(-1, x.shape[-1]))
            return u.reshape(x.shape[:-1] + u.shape[1:])
        if (
            isinstance(self.network, Family | Modes)
            and not torch.compiler.is_compiling()
            and len(x) > TILE
        ):
            return torch.cat([self.forward(part) for part in x.split(TILE)])
        if x.shape[0] == 0:  # as when a mask selects no point; the networks need at least one
            return super().forward(x.new_tensor([self.center]))[:0]
        return super().forward(x)

    def __call__(self, /, *given: Any, **named: Any) -> Any:
        """u(points), u(x, t) or u(x=…, t=…). Coordinates broadcast, as in NumPy."""
        u = super().__call__(self._points(given, named))
        is_row = len(given) == 1 and not named and not np.isscalar(given[0])
        return u if isinstance(u, Tensor) or is_row else u[()]

    def evaluate(self, formula: str, /, *given: Any, error: bool = False, **named: Any) -> Any:
        """Any formula of the fields, or one of the problem's quantities by name.

        With no points it gives a float that also has `.error` and `.place`. With points, as for a
        call, it gives an array; coordinates that the formula does not vary with may be left out.
        With `error`, it gives the value and its estimated error.
        """
        asked = self.asked
        parts = list(asked.read("", formula).values())
        if not (given or named):
            found = asked.as_python(parts)
            return (found, found.error) if error else found
        x = self._checked(self._points(given, named, asked.unused(parts))).detach().cpu().double()
        rows = x.reshape(-1, x.shape[-1])
        values, errors = torch.stack([asked.at(part, rows, error) for part in parts], 1).numpy()
        values = values[0] + 1j * values[1] if parts[1:] else values[0]
        values, errors = (each.reshape(x.shape[:-1])[()] for each in (values, errors.sum(0)))
        return (values, errors) if error else values

    def _points(
        self, given: tuple[Any, ...], named: dict[str, Any], spare: dict[str, float] | None = None
    ) -> Any:
        d = len(self.center)
        if len(given) == 1 and not named and not is_table(given[0]):
            return as_column(given[0]) if d == 1 else given[0]
        return stacked(self.problem.variables, given, named, spare or {})

    def jet(self, x: Any, needs: Needs) -> Tensor:
        return super().jet(self._checked(x).reshape(-1, len(self.center)), needs)

    def contains(self, x: Any) -> Any:
        """Whether each point is in the domain or on its boundary: booleans [...]."""
        points = self._checked(x := self._points((x,), {}))
        rows = points.detach().reshape(-1, points.shape[-1]).cpu().double()
        inside = self.problem.domain.contains(rows).reshape(points.shape[:-1])
        return inside.to(x.device) if isinstance(x, Tensor) else inside.numpy()

    def is_far(self, x: Any) -> Any:
        """Whether each point is far from where the run has looked: booleans [...].

        Only an infinite domain has parts that are unseen, and the values there are guesses.
        """
        points = self._checked(x := self._points((x,), {}))
        far = torch.zeros(points.shape[:-1], dtype=torch.bool)
        if far.numel():
            rows = self._unit(points.detach().reshape(-1, points.shape[-1]))
            far = self.network.is_far(rows).reshape(far.shape)
        return far.to(x.device) if isinstance(x, Tensor) else far.numpy()

    @cached_property
    def asked(self) -> "Asked":
        from khcli.runs.asking import Asked

        return Asked(self.folder, self.problem, self)

    @cached_property
    def problem(self) -> "Problem":
        """Read when first needed: the values need the checkpoint alone, and no sympy."""
        from khcli.runs.stored import load_problem

        return load_problem(self.folder)

    def _checked(self, x: Any) -> Tensor:
        d = len(self.center)
        if not isinstance(x, Tensor):
            x = as_tensor(x)
        if x.is_complex():
            raise InputError("the points must be real numbers, and are complex")
        if x.ndim == 0 or x.shape[-1] != d:
            raise InputError(
                f"expected points of shape (N, {d}), with a column for each variable, "
                f"and found shape {tuple(x.shape)}"
            )
        return x


def load(
    folder: Path | str, mode: int | None = None, kind: type[LoadedSolution] = LoadedSolution
) -> LoadedSolution:
    """`mode` counts from 1, the lowest."""
    state = checkpoint.read(Path(folder))
    solution, scales = Solution.from_stored(state), list(state["term_scales"])
    if mode is not None:
        if not isinstance(solution.network, Modes):
            raise InputError(f"mode={mode}: {folder} holds no eigenvalue problem")
        count = solution.network.blueprint.options["modes"]
        if isinstance(mode, bool) or mode not in range(1, count + 1):
            raise InputError(f"mode={mode}: the run has {counted(count, 'mode')}, numbered from 1")
        solution.network.mode = int(mode) - 1
    return kind(solution, Path(folder), scales).eval()
