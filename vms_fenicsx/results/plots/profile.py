"""The graph of fields along a line. Runs on rank 0."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from vms_fenicsx.results.plots import figures
from vms_fenicsx.results.plots.lettering import write
from vms_fenicsx.results.plots.output import image_of, save_image
from vms_fenicsx.results.plots.scales import Ruler, with_unit


def save_profile(
    path: Path,
    name: str,
    points: np.ndarray,
    values: Mapping[str, np.ndarray],
    unit: str,
    length_unit: str,
) -> None:
    """Draw `values` against the distance from the first of the `points`."""
    ruler = Ruler.of(points, length_unit)
    figure = figures.new_figure(860, 440, "constrained")
    axes, distance = figure.add_subplot(), np.linalg.norm(points - points[0], axis=1)
    figures.draw_curves(axes, distance / ruler.factor, values)
    title = f"{name}: from {ruler.point(points[0])} to {ruler.point(points[-1])}"
    write(axes.set_title("", fontsize=15), title)
    write(axes.set_xlabel("", fontsize=14), with_unit("Distance", ruler.unit))
    write(axes.set_ylabel("", fontsize=14), with_unit("Value", unit))
    save_image(image_of(figure), path)
