"""Pictures of a run in time: the graph of its numbers, and its animation. Runs on rank 0."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from vms_fenicsx.results.plots import figures
from vms_fenicsx.results.plots.lettering import write
from vms_fenicsx.results.plots.output import image_of, save_image
from vms_fenicsx.results.plots.scales import with_unit
from vms_fenicsx.storage import SIGNATURE

_MOST_CURVES = 8
_MILLISECONDS = 6000, 40, 400  # For the whole animation, and the limits for one frame.


def save_course(
    path: Path, title: str, rows: Sequence[Mapping[str, float]], units: Mapping[str, str]
) -> None:
    """Draw the values and the fluxes of a history against its time."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def starting(*words: str) -> list[str]:
        return [n for n in columns if n.startswith(words) and np.isfinite(columns[n]).any()]

    values = starting("total at", "flow-weighted", "maximum in", "mean in", "mean on")
    panels = [("Value", units["value"], values or ["maximum", "mean", "minimum"])]
    if fluxes := starting("flux "):
        panels.append(("Flux", units["flux"], fluxes))
    figure = figures.new_figure(900, 100 + 300 * len(panels), "constrained")
    every = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (quantity, unit, names) in zip(every, panels, strict=True):
        lines = [axes.plot(columns["time"], columns[n], ".-")[0] for n in names[:_MOST_CURVES]]
        legend = axes.legend(
            lines, [""] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, name in zip(legend.get_texts(), names, strict=False):
            write(text, name.removeprefix("total "))
        write(axes.set_ylabel("", fontsize=14), with_unit(quantity, unit))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.3)
    write(every[0].set_title("", fontsize=15), title)
    write(every[-1].set_xlabel("", fontsize=14), with_unit("Time", units["time"]))
    save_image(image_of(figure), path)


def save_animation(path: Path, frames: Sequence[Path]) -> None:
    """Join pictures into a GIF file that repeats."""
    whole, least, most = _MILLISECONDS

    def opened(file: Path) -> Image.Image:
        with Image.open(file) as image:
            return image.convert("RGB")

    first = opened(frames[0])
    first.save(
        path,
        save_all=True,
        append_images=(opened(file).resize(first.size) for file in frames[1:]),
        duration=min(max(whole // len(frames), least), most),
        loop=0,
        comment=SIGNATURE,
    )
