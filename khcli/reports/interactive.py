"""A stored solution that can draw itself."""

from pathlib import Path
from typing import Any

import numpy as np

from khcli.config.python_values import as_plain
from khcli.runs.folder import PICTURE, read_result
from khcli.runs.loaded import LoadedSolution


class RunSolution(LoadedSolution):
    """`where` is as the key `slice`: `axes=["x", "z"]`, `y=0.5` or `t=[0, 0.5, 1]`."""

    def plot(self, /, **where: Any) -> Any:
        """The figure of solution.png, as a matplotlib Figure. A notebook shows it."""
        from khcli.reports.run import heading_of
        from khcli.reports.solution import draw_solution
        from khcli.runs.picture import picture
        from khcli.solving.evaluation import as_solved

        path = self.folder / PICTURE
        mode: int = getattr(self.network, "mode", 0)
        if where or mode or not path.exists():
            stored = picture(as_solved(self.problem, self), self, _slice(where))
        else:  # it has the estimated error too
            with np.load(path) as file:
                stored = dict(file)
        return draw_solution(stored, None, heading_of(read_result(self.folder)))

    def animate(self, path: str | Path, /, frames: int | None = None, **where: Any) -> None:
        """Writes the evolution as a GIF."""
        from khcli.reports.animation import write_animation
        from khcli.runs.picture import frames_of

        stored = frames_of(self.problem, self, _slice(where), frames)
        with open(path, "wb") as file:
            write_animation(file, stored, self.problem.name)

    def extra_repr(self) -> str:
        return repr(str(self.folder))

    def _repr_html_(self) -> str | None:
        from khcli.reports.summary import summarise

        result = read_result(self.folder)
        return summarise(result, short=True).html() if result else None


def _slice(where: dict[str, Any]) -> dict[str, Any]:
    chosen = as_plain("slice", where)
    if isinstance(chosen.get("axes"), str):
        chosen["axes"] = chosen["axes"].replace(",", " ").split()
    return chosen
