"""The parts of a picture that Matplotlib draws: lines, titles and colour bars."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from vms_fenicsx.results.plots.scene import Scale, Scene
from vms_fenicsx.results.plots.surfaces import Surface

type Rectangle = tuple[float, float, float, float]  # Left, bottom, width, height in the figure.

INK = "#1a1a1a"
_DPI = 100
# In pixels.
_MAX_WIDTH, _GAP, _TITLE, _BAR, _BAR_LABELS, _NARROWEST = 1800, 30, 46, 16, 44, 260
_LINE_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_LINE_STYLES = ("-", (0, (5, 2)), (0, (6, 1.5, 1, 1.5)), (0, (1, 1.2)))


def pixels(figure: Figure) -> list[int]:
    """The width and height of `figure`."""
    return [round(side) for side in figure.get_size_inches() * figure.dpi]


def _figure(width: float, height: float, layout: Any = "none") -> Figure:
    figure = Figure((width / _DPI, height / _DPI), dpi=_DPI, layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def line_figure(
    line: Surface,
    groups: Sequence[Sequence[str]],
    limits: tuple[float, float] | None,
    edges: bool,
    columns: int | None,
) -> Figure:
    """A graph for each group, with its fields overlaid."""
    columns = min(columns or (2 if len(groups) == 4 else 3), len(groups))
    rows = math.ceil(len(groups) / columns)
    figure = _figure(1000 if columns == 1 else 680 * columns, 540 * rows, "constrained")
    x = line.points
    # The line breaks at a hole in the mesh. A jump is drawn as a vertical step.
    holes = x.shape[1] * (1 + np.flatnonzero(x[1:, 0] - x[:-1, -1] > 1e-6 * np.ptp(x[1:], axis=1)))
    for index, titles in enumerate(groups):
        axes = figure.add_subplot(rows, columns, index + 1)
        looks = zip(itertools.cycle(_LINE_COLORS), itertools.cycle(_LINE_STYLES))
        curves = []
        for title, (color, style) in zip(titles, looks, strict=False):
            data = (np.insert(a.ravel(), holes, np.nan) for a in (x, line.values[title]))
            curves += axes.plot(*data, color=color, linestyle=style, linewidth=2.2, label=title)
        if edges:
            across = axes.get_xaxis_transform()
            vertices = np.union1d(x[:, 0], x[:, -1])
            axes.vlines(vertices, 0, 1, transform=across, colors="0.86", linewidth=0.9, zorder=0)
        values = np.concatenate([line.values[title].ravel() for title in titles])
        if limits is not None:
            axes.set_ylim(limits)
        elif values[0] and np.allclose(values, values[0], rtol=1e-11, atol=0):
            axes.set_ylim(*sorted(values[0] * np.array([0.9, 1.1])))
        axes.set_xlim(x.min(), x.max())
        axes.set_xlabel("x", fontsize=14)
        axes.tick_params(labelsize=13)
        axes.spines[["top", "right"]].set_visible(False)
        for text in axes.legend(curves, titles, fontsize=13, loc="best").get_texts():
            text.set(parse_math=False, usetex=False)
    return figure


def frame(scene: Scene, columns: int | None) -> tuple[Figure, list[Rectangle]]:
    """A figure with the titles and colour bars, and where its panels go."""
    titles = list(scene.scales)
    _, (wide, tall, _) = scene.view
    aspect = float(np.clip(wide / tall, 0.25, 16.0))
    columns = min(columns or _columns(len(titles), aspect), len(titles))
    rows = math.ceil(len(titles) / columns)
    side = 720 if len(titles) == 1 else 500
    width = min(side * math.sqrt(aspect), max(_MAX_WIDTH / columns - _GAP, _NARROWEST))
    height, width = round(width / aspect), round(max(width, _NARROWEST))
    row_height = _TITLE + height + 10 + _BAR + _BAR_LABELS
    total = np.array([columns * (width + _GAP) + _GAP, rows * row_height] * 2)
    figure, panels = _figure(*total[:2]), []
    for row in range(rows):
        in_row = titles[row * columns : (row + 1) * columns]
        left = _GAP + (columns - len(in_row)) * (width + _GAP) // 2
        bottom = total[1] - row * row_height - _TITLE - height
        for _, sharing in itertools.groupby(in_row, key=lambda title: id(scene.scales[title])):
            start = left
            for title in sharing:
                panels.append(tuple(np.array([left, bottom, width, height]) / total))
                at = np.array([left + width / 2, bottom + height + 11]) / total[:2]
                _title(figure, title, at, width)
                left += width + _GAP
            span = left - _GAP - start
            bar = np.array([start + 4, bottom - 10 - _BAR, span - 8, _BAR])
            _color_bar(figure, scene.scales[title], tuple(bar / total), span)
    return figure, panels


def _columns(count: int, aspect: float) -> int:
    """The number of columns that leaves few holes and makes a picture shaped like a screen."""

    def cost(columns: int) -> float:
        rows = math.ceil(count / columns)
        shape = columns * math.sqrt(aspect) / (rows * (1 / math.sqrt(aspect) + 0.23))
        return abs(math.log(shape / 1.8)) + 0.3 * (rows * columns - count)

    return min(range(1, count + 1), key=cost)


def _title(figure: Figure, title: str, at: np.ndarray, width: float) -> None:
    x, y = at
    text = figure.text(x, y, title, ha="center", fontsize=17, color=INK, parse_math=False)
    text.set_usetex(False)
    extent = text.get_window_extent()
    text.set_fontsize(17 * min(1.0, width / max(extent.width, 1), 34 / max(extent.height, 1)))


def _color_bar(figure: Figure, scale: Scale, rectangle: Rectangle, width: float) -> None:
    colors = ScalarMappable(Normalize(scale.low, scale.high), scale.colors)
    bar = figure.colorbar(colors, cax=figure.add_axes(rectangle), orientation="horizontal")
    bar.locator = MaxNLocator(int(np.clip(width // 85, 3, 10)), steps=[1, 2, 2.5, 5, 10])
    is_plain = scale.high - scale.low > 1e-3 * max(-scale.low, scale.high)
    if is_plain:  # Else an offset is clearer.
        bar.formatter = FuncFormatter(lambda value, _: _tick(value, scale))
    inset = 0.03 * (scale.high - scale.low)  # A long label at an end would overhang the panel.
    ticks = np.asarray(bar.locator.tick_values(scale.low, scale.high))
    inner = (ticks > scale.low + inset) & (ticks < scale.high - inset)
    short = np.array([len(_tick(tick, scale)) <= 4 for tick in ticks]) & is_plain
    bar.locator = FixedLocator(ticks[inner | short].tolist())
    bar.ax.tick_params(labelsize=13, colors=INK, length=3, pad=2)
    bar.ax.xaxis.get_offset_text().set_fontsize(11)
    bar.ax.xaxis.OFFSETTEXTPAD = 0
    bar.ax.spines["outline"].set_linewidth(0.6)


def _tick(value: float, scale: Scale) -> str:
    size = max(-scale.low, scale.high)
    if abs(value) < 1e-9 * size:
        return "0"
    plain = 2e-3 <= size < 1e5
    text = f"{value:g}" if plain else np.format_float_scientific(value, 5, trim="-", exp_digits=1)
    return text.replace("+", "").replace(".e", "e").replace("-", "\N{MINUS SIGN}")


def paint_panels(figure: Figure, panels: list[Rectangle], scene: Scene) -> None:
    """Draw the panels without OpenGL: far triangles first, and cell edges only if flat."""
    centre, (wide, tall, _) = scene.view
    for (title, scale), rectangle in zip(scene.scales.items(), panels, strict=True):
        seen = (scene.points(title) - centre) @ scene.axes.T / scene.size
        triangles = scene.surface.triangles
        axes = figure.add_axes(rectangle, aspect="equal")
        axes.tripcolor(
            seen[:, 0],
            seen[:, 1],
            scene.surface.values[title],
            triangles=triangles[np.argsort(seen[triangles, 2].sum(axis=1))],
            shading="gouraud",
            cmap=scale.colors,
            vmin=scale.low,
            vmax=scale.high,
        )
        if scene.edges and scene.flat:
            lines = list(seen[scene.surface.edges, :2])
            axes.add_collection(LineCollection(lines, colors=INK, lw=0.5, alpha=scene.edge_opacity))
        half = np.array([-0.5, 0.5]) / scene.size
        axes.set(xlim=wide * half, ylim=tall * half)
        axes.set_axis_off()
