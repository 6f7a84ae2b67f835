"""A picture of a problem's domain, with the parts of its boundary and their normals."""

from itertools import combinations, cycle
from pathlib import Path
from typing import Any

import numpy as np

from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.reports.style import COLOURS, panels, plain

ARROWS = 60  # on the whole boundary
COORDINATES = 2_000_000  # of the points that are drawn at once, at most
LABELS = 14  # in the legend
REGION_COLOURS = ("#f6d9a8", "#b9dcf2", "#bfe5d2", "#e8c6dc", "#d9d2a0")


def draw_domain(problem: Problem, path: Path) -> None:
    """Above two variables: projections on the planes of three of them, time among them."""
    time = [] if problem.time is None else [problem.time]
    shown = problem.domain.spatial[: 3 - len(time)] + time
    planes = list(combinations(shown, min(2, len(shown))))
    with panels(path, len(planes), width=3.8) as all_axes:
        for axes, plane in zip(all_axes, planes, strict=True):
            _draw_plane(axes, problem, plane)
        figure, (handles, labels) = all_axes[0].figure, all_axes[0].get_legend_handles_labels()
        if labels:  # the whole space has no boundary
            figure.set_figwidth(figure.get_figwidth() + 0.6 + 0.065 * max(map(len, labels)))
            figure.legend(handles, labels, loc="center right")
        note = ", projected" if len(problem.variables) > 2 else ""
        note += ", a window on its infinite ranges" * problem.domain.unbounded
        figure.suptitle(f"{plain(problem.name)}{note}", fontsize=10)


def _draw_plane(axes: Any, problem: Problem, plane: tuple[int, ...]) -> None:
    domain, boundary, source = problem.domain, problem.boundary, seeded()
    most = COORDINATES // len(problem.variables)

    def flat(vectors: Any) -> np.ndarray:
        """[N, d] -> [N, 2]; a single variable lies along the horizontal."""
        return np.pad(vectors.numpy()[:, plane], ((0, 0), (0, 2 - len(plane))))

    points_inside = domain.sample(min(100_000, most), source).x
    inside = flat(points_inside)
    axes.plot(*inside.T, ".", color="0.9", markersize=3, markeredgewidth=0, zorder=0)
    _draw_regions(axes, problem, points_inside, inside)
    extent = np.ptp(inside, axis=0)
    to_scale = len(plane) == 2 and problem.time not in plane and extent.max() < 6 * extent.min()
    if to_scale:
        axes.set_aspect("equal", adjustable="datalim")
    else:
        axes.set_box_aspect(0.75 if len(plane) == 2 else 0.3)

    colours: dict[str, str] = {}
    palette = cycle(COLOURS[:6])
    for name, part in boundary.parts.items():
        label = _label(problem, name)
        if label not in colours:
            colours[label] = next(palette) if problem.conditions[name] else "0.45"
            if len(colours) <= LABELS:
                axes.plot([], [], color=colours[label], label=plain(label)[:40] or "hole")
        if part.axis is not None and part.axis not in plane:
            continue  # it would cover the whole plane
        points = boundary.region([name]).sample(min(3000, most), source)
        x, normal = flat(points.x), flat(points.normal)
        lengths = np.hypot(*normal.T)
        outline = lengths >= min(0.95, np.quantile(lengths, 0.9))
        x, normal = x[outline], normal[outline]
        axes.plot(*x.T, ".", color=colours[label], markersize=6 if len(plane) == 1 else 1.5)
        # A normal is a gradient: it stays perpendicular on stretched axes if it scales inversely.
        normal = normal if to_scale else normal * extent / [1, 0.75]
        normal /= np.hypot(*normal.T)[:, None].clip(1e-300)
        chosen = _spread(x / extent.clip(1e-300), max(4, round(ARROWS * boundary.shares[name])))
        style = {"scale": 8, "scale_units": "inches", "units": "inches", "width": 0.008}
        axes.quiver(*x[chosen].T, *normal[chosen].T, color=colours[label], zorder=3, **style)
    for key, marker in (("reference", "+"), ("data", "x")):
        if (known := getattr(problem, key)) is not None:
            x = flat(known.x[:: 1 + len(known) // 1500])
            axes.plot(*x.T, marker, color="0.3", markersize=2, markeredgewidth=0.3, label=key)
    axes.margins(0.12)
    axes.locator_params(nbins=5)
    axes.set_xlabel(plain(problem.variables[plane[0]]))
    if len(plane) == 2:
        axes.set_ylabel(plain(problem.variables[plane[1]]))
    else:
        axes.set_yticks([])


def _draw_regions(axes: Any, problem: Problem, x: Any, projected: np.ndarray) -> None:
    """Tints those of the points x [N, d] that lie in a region."""
    domain = problem.domain
    for number, (name, colour) in enumerate(zip(domain.regions, cycle(REGION_COLOURS)), 1):
        within = projected[(domain.region_at(x[:, domain.spatial]) == number).numpy()]
        axes.plot(*within.T, ".", color=colour, markersize=3, markeredgewidth=0, zorder=0.5)
        axes.plot([], [], "s", color=colour, markersize=7, label=plain(f"region {name}")[:40])


def _label(problem: Problem, part: str) -> str:
    terms = problem.conditions[part]
    if not terms:
        return f"{part} (free)"
    return terms[0].name if terms[0].paired or terms[0].name == "rest" else part


def _spread(x: np.ndarray, count: int) -> list[int]:
    """Rows of x [N, 2] that are far apart: each is the farthest from those before it."""
    chosen, distance = [0], np.hypot(*(x - x[0]).T)
    while len(chosen) < count and distance.max() > 0.03:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.hypot(*(x - x[chosen[-1]]).T))
    return chosen
