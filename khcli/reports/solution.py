"""solution.png: the solution beside what is known of it, and its error."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from khcli.reports.maps import colours, draw_image, draw_vectors, error_colours
from khcli.reports.shown import Array, Quantity, quantities, ticks
from khcli.reports.style import Heading, log_ticks, panels, plain

Draw = Callable[[Any], None]  # fills one panel's axes
ERROR, ESTIMATE = "pointwise error", "estimated error"
PROFILES = (0, 0.1, 0.3, 0.6, 1)  # of the time range: uneven, so as not to hide an oscillation
ASPECTS = (0.25, 2.0)  # a domain flatter or taller than this is stretched
FAINT = 0.1  # of the largest range of values among the panels


def draw_solution(stored: Mapping[str, Any], path: Path | None, heading: Heading) -> Any:
    """Gives the figure."""
    figure = _Figure(stored)
    rows = [row for quantity in quantities(stored) for row in figure.rows(quantity)]
    across = max(map(len, rows))
    heading = heading._replace(title=", at ".join(filter(None, [heading.title, figure.note])))
    size = {"width": 4.4} if len(figure.ticks) == 1 else {"width": 3.9, "height": figure.height}
    with panels(path, across * len(rows), across, heading=heading, **size) as all_axes:
        for index, axes in enumerate(all_axes):
            row, column = rows[index // across], index % across
            if column < len(row):
                row[column](axes)
            else:
                axes.set_axis_off()
    return all_axes[0].figure


class _Figure:
    def __init__(self, stored: Mapping[str, Any]) -> None:
        self.ticks, self.note = ticks(stored), str(stored.get("note", ""))
        self.names = [str(name) for name in stored["names"]]
        self.panels = [str(label) for label in stored.get("panels", [])]
        self.flows = bool(stored.get("flows", False))
        self.points: Any = stored.get("reference_x")
        self.known = "exact" if "exact" in stored else "reference"
        time = str(stored.get("time", "t"))
        self.time_axis = self.names.index(time) if time in self.names else None
        self.stretch = np.ptp(self.ticks[-1]) / np.ptp(self.ticks[0])
        self.aspect = float(np.clip(self.stretch, *ASPECTS)) if self.time_axis is None else 1.0
        self.height = 0.9 + 2.2 * min(self.aspect, 1.4)

    def rows(self, q: Quantity) -> list[list[Draw]]:
        """One row; or with several panels, a row of them for the solution and for each error."""
        possible = {ERROR: q.error, ESTIMATE: q.estimate}
        errors = {title: values for title, values in possible.items() if values is not None}
        if len(self.ticks) == 1:
            curves = [
                partial(self._curves, v, f"{title} of {q.name.strip('|')}")
                for title, v in errors.items()
            ]
            return [[partial(self._solution_curves, q), *curves]]
        shown = {self.known: q.known} if q.known is not None and not self.panels else {}
        rows: list[list[Draw]] = []
        for title, values in {**shown, "computed": q.computed, **errors}.items():
            assert values is not None
            label, styles = q.name, _colours(q)
            if title in errors:
                label = f"{title} of {q.name.strip('|')}"
                styles = [error_colours(values)] * len(styles)
            arrows = q.arrows if title == "computed" else None
            rows.append(
                [
                    partial(self._map, values, k, name, label, styles[k], arrows)
                    for k, name in enumerate(self.panels or [title])
                ]
            )
        if self.panels:
            return rows
        has_profiles = self.time_axis is not None and not q.is_angle
        profiles: list[Draw] = [partial(self._profiles, q)] if has_profiles else []
        maps = [draw for (draw,) in rows]
        return [maps[: len(shown) + 1] + profiles + maps[len(shown) + 1 :]]

    def _map(
        self,
        values: Array,
        panel: int,
        title: str,
        label: str,
        style: dict[str, Any],
        arrows: Array | None,
        axes: Any,
    ) -> None:
        x, y = self.ticks
        axes.set_box_aspect(self.aspect)
        if values.ndim == 1:
            size = min(20, 20_000 / len(values))
            own = {key: value for key, value in style.items() if key != "extend"}
            image = axes.scatter(*self.points.T, c=values, s=size, lw=0, **own)
        else:
            image = draw_image(axes, x, y, values[panel], style)
        if arrows is not None:
            draw_vectors(axes, x, y, arrows[panel], self.flows, self.aspect / self.stretch)
        axes.set(title=plain(title), xlabel=plain(self.names[0]), ylabel=plain(self.names[1]))
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        axes.locator_params(nbins=4)
        beside, extend = axes.inset_axes((1.04, 0, 0.05, 1)), style.get("extend", "neither")
        bar = axes.figure.colorbar(image, cax=beside, extend=extend)
        # Beside a flat panel there is room for a short label only.
        bar.set_label(
            plain(label if self.aspect > 0.7 else label.replace(" error of", "\nerror of"))
        )
        if "norm" in style:
            log_ticks(bar.ax.yaxis)
        else:
            bar.formatter.set_useOffset(False)
        bar.ax.yaxis.set_offset_position("left")

    def _profiles(self, q: Quantity, axes: Any) -> None:
        """The map's values along space, at several times."""
        assert self.time_axis is not None
        times, space = self.ticks[self.time_axis], 1 - self.time_axis
        for k in (round(share * (len(times) - 1)) for share in PROFILES):
            label = plain(f"{self.names[self.time_axis]} = {times[k]:.4g}")
            axes.plot(self.ticks[space], q.computed[0].take(k, self.time_axis), label=label, lw=1)
        axes.set(xlabel=plain(self.names[space]), ylabel=plain(q.name))
        axes.grid()
        _legend_above(axes)

    def _solution_curves(self, q: Quantity, axes: Any) -> None:
        self._curves(q.computed, q.name, axes, self.panels or ["computed"])
        if q.known is not None and q.known.ndim == 1:
            axes.plot(self.points[:, 0], q.known, ".", ms=2, color="C1", label=self.known)
        elif q.known is not None:
            lines = axes.plot(self.ticks[0], q.known.T, "--", color="k", lw=0.7)
            lines[0].set_label(self.known)
        if self.panels or q.known is not None:
            _legend_above(axes)

    def _curves(self, values: Array, label: str, axes: Any, names: list[str] | None = None) -> None:
        if values.ndim == 1:
            axes.plot(self.points[:, 0], values, ".", ms=2)
        else:
            lines = axes.plot(self.ticks[0], values.T, lw=1.3 if names else 1)
            for line, name in zip(lines, names or [], strict=False):
                line.set_label(plain(name))
        axes.set(xlabel=plain(self.names[0]), ylabel=plain(label))
        axes.grid()


def _legend_above(axes: Any) -> None:
    axes.legend(
        ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1, handlelength=1.4
    )


def _colours(q: Quantity) -> list[dict[str, Any]]:
    """For each panel. They share one scale, but for any that it would leave blank."""
    if q.is_angle:
        return [{"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}] * len(q.computed)
    shared = colours(q.computed if q.known is None else q.known)
    spans = [np.ptp(own) if (own := each[np.isfinite(each)]).size else 0 for each in q.computed]
    return [
        colours(each) if 0 < span < FAINT * max(spans) else shared
        for each, span in zip(q.computed, spans, strict=True)
    ]
