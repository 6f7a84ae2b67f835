"""An evolution as an animated GIF: each field on a line or a plane, under one scale throughout."""

from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from khcli.reports.maps import colours, draw_image
from khcli.reports.shown import Array, Quantity, quantities, ticks
from khcli.reports.style import Heading, panels, plain

MOST_FIELDS = 6
DPI, SECONDS = 110, 5.0


def write_animation(file: IO[bytes], stored: Mapping[str, Any], name: str) -> None:
    """`stored` is as in solution.npz, with a panel for each frame."""
    shown = [each for each in quantities(stored) if not each.is_angle][:MOST_FIELDS]
    heading = Heading(", at ".join(filter(None, [name, str(stored["note"])])))
    with panels(None, len(shown), 2 if len(shown) == 4 else 3, 4.4, 3.4, heading) as all_axes:
        updates = [_start(axes, each, stored) for axes, each in zip(all_axes, shown, strict=True)]
    all_axes[0].figure.set_dpi(DPI)
    canvas, frames = FigureCanvasAgg(all_axes[0].figure), []
    for k, label in enumerate(stored["panels"]):
        for axes, each, update in zip(all_axes, shown, updates, strict=True):
            update(each.computed[k])
            axes.title.set_text(plain(label))
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    timing = {"duration": 1000 * SECONDS / len(frames), "loop": 0}
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], **timing)


def _start(axes: Any, q: Quantity, stored: Mapping[str, Any]) -> Callable[[Array], None]:
    """Draws the first frame, and gives what puts another's values in its place."""
    (x, *others), names = ticks(stored), [*map(plain, stored["names"]), plain(q.name)]
    axes.set(title=plain(stored["panels"][0]), xlabel=names[0], ylabel=names[1])
    if not others:
        axes.plot(x, q.computed.T, lw=0)  # so that the axes hold every frame
        axes.grid()
        return axes.plot(x, q.computed[0], "C0")[0].set_ydata
    style = colours(q.computed)
    image = draw_image(axes, x, others[0], q.computed[0], style)
    axes.set_box_aspect(float(np.clip(np.ptp(others[0]) / np.ptp(x), 0.25, 2)))
    bar = axes.inset_axes((1.04, 0, 0.05, 1))
    axes.figure.colorbar(image, cax=bar, label=names[2], extend=style.get("extend", "neither"))
    return lambda values: image.set_data(values.T)
