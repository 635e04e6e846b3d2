"""The graph of how refining brought the error down. Runs on rank 0."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from vms_fenicsx.results.plots.figures import new_figure
from vms_fenicsx.results.plots.output import image_of, save_image

_WIDTH, _LEAST_HEIGHT = 620, 480


def add_history(path: Path, history: list[dict[str, Any]], accuracy: float) -> None:
    """Put the graph of the estimate against the unknowns beside the picture in a file."""
    with Image.open(path) as opened:
        picture = opened.convert("RGB")
    height = max(picture.height, _LEAST_HEIGHT)
    figure = new_figure(_WIDTH, height, "constrained")
    axes = figure.add_subplot()
    unknowns, errors, trusted = (
        np.array([step[name] for step in history]) for name in ("unknowns", "estimate", "trusted")
    )
    errors = np.maximum(errors, 1e-16)
    axes.loglog(unknowns, errors, "o-", color="#0072b2", label="estimate")
    if not trusted.all():
        hollow = {"color": "#0072b2", "markerfacecolor": "white"}
        axes.loglog(unknowns[~trusted], errors[~trusted], "o", label="not trusted", **hollow)
    axes.axhline(accuracy, color="#d55e00", linestyle="--", label="accuracy")
    of_goal = history[0]["goal_value"] is not None
    axes.set_ylabel("Relative error of the goal" if of_goal else "Error over range", fontsize=14)
    axes.set_xlabel("Unknowns", fontsize=14)
    axes.tick_params(labelsize=13)
    margin = max(1.2, 3.5 * np.sqrt(unknowns.min() / unknowns.max()))  # Over a decade in all.
    axes.set_xlim(unknowns.min() / margin, unknowns.max() * margin)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(fontsize=13)
    both = Image.new("RGB", (picture.width + _WIDTH, height), "white")
    both.paste(picture, (0, (height - picture.height) // 2))
    both.paste(image_of(figure), (picture.width, 0))
    save_image(both, path)
