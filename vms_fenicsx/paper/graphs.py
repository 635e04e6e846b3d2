"""The common look of the graphs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLORS = ("#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#d55e00")
MARKERS = "os^Dvp"
EXACT: dict[str, Any] = {"color": "0.65", "linewidth": 3.5}
PROJECTION: dict[str, Any] = {"color": "black", "linestyle": "--"}
GALERKIN: dict[str, Any] = {"color": "#d55e00"}

_STYLE: Any = {"font.size": 12, "legend.fontsize": 10.5, "axes.titlesize": 13, "grid.color": "0.9"}


@contextmanager
def panels(
    path: Path,
    count: int,
    *,
    columns: int = 2,
    size: tuple[float, float] = (5.6, 4.0),
    **sharing: Any,
) -> Iterator[list[Axes]]:
    """Yield `count` graphs, each `size` inches, and save them as one picture."""
    from matplotlib import style  # Slow to import.
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    with style.context(["default", _STYLE]):
        figure = Figure((size[0] * columns, size[1] * rows), dpi=100, layout="constrained")
        yield list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
        figure.savefig(path)


def cell_points(cells: int, each: int = 100) -> np.ndarray:
    """Points of the unit interval that come close to both sides of each vertex."""
    return ((np.arange(cells)[:, None] + np.linspace(1e-4, 1 - 1e-4, each)) / cells).ravel()


def mark_cells(axes: Axes, cells: int) -> None:
    """Make the horizontal axis the unit interval, with its vertices."""
    for vertex in np.arange(1, cells) / cells:
        axes.axvline(vertex, color="0.88", linewidth=1, zorder=0)
    axes.set(xlim=(0, 1), xlabel="x")
