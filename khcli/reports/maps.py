"""Values over a plane: colours that show their bulk, the domain's outline, and a flow's lines."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from khcli.reports.shown import Array

SWINGS = 0.25  # a range whose smaller side is this share of the larger gets colours about zero
BULK = 0.5, 99.5  # percentiles
SPIKED = 10.0  # times the bulk's range: a few values beyond it would leave the rest one colour
DECADES = 1e-10  # the most of an error's range that a logarithmic scale spans
OUTSIDE = "0.88"
ARROWS = 16  # along each axis


def colours(values: Array) -> dict[str, Any]:
    """With `extend`, for the colour bar, if a singular point is left off the scale."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([0, 1])
    low, high, style = finite.min(), finite.max(), dict[str, Any]()
    first, last = np.percentile(finite, BULK)
    # A narrow source on a level ground is no spike: there, the middle half hardly varies.
    is_level = np.ptp(np.percentile(finite, (25, 75))) < 1e-2 * (last - first)
    if high - low > SPIKED * (last - first) > 0 and not is_level:
        low, high, style = first, last, {"extend": "both"}
    if min(-low, high) > SWINGS * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high), **style}
    return {"cmap": "viridis", "vmin": low, "vmax": high, **style}


def error_colours(values: Array) -> dict[str, Any]:
    """Logarithmic, if the error gathers in so little of the domain that the rest would be black."""
    finite = values[np.isfinite(values)]
    if not finite.size or not (high := finite.max()) > 0:
        return {"cmap": "magma", "vmin": 0}
    low, most = np.percentile(finite, (25, 95))
    if high < 2 * SPIKED * most:
        return {"cmap": "magma", "vmin": 0, "vmax": high}
    return {"cmap": "magma", "norm": LogNorm(max(low, DECADES * high), high, clip=True)}


def draw_image(axes: Any, x: Array, y: Array, values: Array, style: dict[str, Any]) -> Any:
    """Values [len(x), len(y)], which are NaN outside the domain."""
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy)
    style = {key: value for key, value in style.items() if key != "extend"}
    shown = values.clip(min=style["norm"].vmin) if "norm" in style else values
    image = axes.imshow(
        shown.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
    )
    if (outside := np.isnan(values)).any() and not outside.all():
        axes.set_facecolor(OUTSIDE)
        axes.contour(x, y, outside.T, [0.5], colors="k", linewidths=0.7)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return image


def draw_vectors(axes: Any, x: Array, y: Array, vectors: Array, flows: bool, turn: float) -> None:
    """Vectors [len(x), len(y), 2] as streamlines or as arrows. `turn` is the panel's stretch."""
    if not np.nan_to_num(vectors).any():
        return
    if flows:
        u, v = np.ma.masked_invalid(vectors.T)
        x, y = (np.linspace(each[0], each[-1], len(each)) for each in (x, y))
        density = 0.9, 0.9 * min(1.0, 2 * axes.get_box_aspect())
        axes.streamplot(x, y, u, v, density, 0.6, "white", arrowsize=0.6)
        return
    step = max(1, len(x) // ARROWS)
    every = slice(step // 2, None, step)
    along_x, along_y = vectors[every, every].T
    axes.quiver(x[every], y[every], along_x, along_y * turn, color="white", pivot="middle")
