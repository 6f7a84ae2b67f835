"""sums.png: a solution in many variables against its sums, of which it is a function."""

from pathlib import Path
from typing import Any

import numpy as np

from khcli.reports.style import COLOURS, Heading, panels, plain

SHOWN = 3  # sums


def draw_sums(picture: dict[str, Any], path: Path, heading: Heading) -> None:
    """A panel for each of the sums that go most closely with u, once time is allowed for."""
    sums, u, times = picture["sums"], picture["sums_u"], picture["sums_time"]
    trend = np.vander(times - times.mean(), 3) if len(times) else np.ones((len(u), 1))
    both = np.column_stack([u, sums])
    left = both - trend @ np.linalg.lstsq(trend, both, rcond=None)[0]
    closeness = np.abs(left[:, 0] @ left[:, 1:]) / np.linalg.norm(left[:, 1:], axis=0).clip(1e-300)
    order, wanted = np.argsort(-closeness)[:SHOWN], slice(-int(picture["sums_wanted"]), None)
    name = plain(picture["fields"][0])
    with panels(path, len(order), width=3.4, heading=heading) as all_axes:
        for axes, k in zip(all_axes, order, strict=True):
            dots = axes.scatter(sums[:, k], u, 3, times if len(times) else "0.6", linewidths=0)
            axes.scatter(sums[wanted, k], u[wanted], 5, COLOURS[1], linewidths=0, label="wanted")
            axes.set_xlabel(f"sum {k + 1}")
        all_axes[0].set_ylabel(f"log {name}" if picture["sums_logarithm"] else name)
        all_axes[0].legend(markerscale=2)
        if len(times):
            all_axes[-1].figure.colorbar(dots, ax=all_axes[-1], label=plain(picture["time"]))
