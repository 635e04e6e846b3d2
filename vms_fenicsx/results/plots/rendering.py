"""The PyVista plotter of a picture, and whether this machine can draw it."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pyvista
from matplotlib import colormaps
from matplotlib.figure import Figure

from vms_fenicsx.results.plots.figures import INK, Rectangle, pixels
from vms_fenicsx.results.plots.scene import Scene

_WINDOW_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_OFF_SCREEN_WINDOWS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")
_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
if window.SupportsOpenGL():
    print(window.GetClassName())
"""


@cache
def window_class() -> str | None:
    """The kind of VTK window that works here, if any.

    Without OpenGL, VTK ends the process that tries to draw. So a child process tries first.
    """
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
            check=True,
        )
        words = trial.stdout.decode(errors="replace").split()
    except (OSError, subprocess.SubprocessError):
        words = []
    if words and words[-1].endswith("RenderWindow"):
        return words[-1]
    logging.getLogger(__name__).warning(
        "PyVista finds no OpenGL, so pictures are drawn by Matplotlib and can only be saved. "
        "On Debian or Ubuntu, install libegl1 and libgl1-mesa-dri."
    )
    return None


def has_display() -> bool:
    """Whether a window can open."""
    return window_class() not in (None, *_OFF_SCREEN_WINDOWS) and not pyvista.OFF_SCREEN


@contextmanager
def _working_window() -> Iterator[None]:
    """Keep VTK from trying, and warning of, a display that is not there."""
    kind = window_class() or ""
    steer = kind in _OFF_SCREEN_WINDOWS and _WINDOW_VARIABLE not in os.environ
    if steer:
        os.environ[_WINDOW_VARIABLE] = kind
    try:
        yield
    finally:
        if steer:
            del os.environ[_WINDOW_VARIABLE]


def build_plotter(
    figure: Figure, panels: list[Rectangle], scene: Scene | None, *, off_screen: bool
) -> pyvista.Plotter:
    """A plotter with a subplot (0, i) for each panel, and a last one that carries `figure`."""
    size = pixels(figure)
    with _working_window():
        plotter = pyvista.Plotter(
            shape=(1, len(panels) + 1),
            window_size=size,
            off_screen=off_screen,
            border=False,
            title="vms_fenicsx",
            theme=pyvista.themes.DocumentTheme(),
        )
    *renderers, backdrop = plotter.renderers
    backdrop.SetViewport(0.0, 0.0, 1.0, 1.0)
    backdrop.SetInteractive(False)
    backdrop.add_chart(pyvista.ChartMPL(figure, redraw_on_render=False))
    window: Any = plotter.render_window
    for renderer in renderers:  # VTK draws in order, and the backdrop belongs behind.
        window.RemoveRenderer(renderer)
        window.AddRenderer(renderer)
    if scene is not None:
        for index, (title, panel) in enumerate(zip(scene.scales, panels, strict=True)):
            plotter.subplot(0, index)
            left, bottom, width, height = panel
            plotter.renderer.SetViewport(left, bottom, left + width, bottom + height)
            _draw_panel(plotter, scene, title, width * size[0] / (height * size[1]))
    plotter.subplot(0, 0)
    return plotter


def _draw_panel(plotter: pyvista.Plotter, scene: Scene, title: str, aspect: float) -> None:
    centre, (wide, tall, _) = scene.view
    # OpenGL works in single precision, so an extreme mesh is drawn at unit size at the origin.
    extreme = not 1e-3 < scene.size < 1e6 or np.abs(centre).max() > 100 * scene.size
    origin, unit = (centre, scene.size) if extreme else (np.zeros(3), 1.0)
    points, scale = (scene.points(title) - origin) / unit, scene.scales[title]
    mesh = pyvista.PolyData.from_regular_faces(points, scene.surface.triangles)
    mesh.point_data["values"] = scene.surface.values[title]
    actor = plotter.add_mesh(
        mesh,
        name="field",
        scalars="values",
        clim=(scale.low, scale.high),
        cmap=colormaps[scale.colors],
        nan_color="gray",
        show_scalar_bar=False,
        lighting=bool(scene.warp),  # Shading shows a shape, but bends the colours.
        ambient=0.55 if scene.warp else 0.0,
        diffuse=0.5 if scene.warp else 1.0,
        specular=0.0,
        render=False,
    )
    # Push the surface back a little, or it hides half of each line that lies in it.
    actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
    actor.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(1.0, 1.0)
    lines = {"edges": (points[scene.surface.edges], scene.edge_opacity)} if scene.edges else {}
    if scene.normal is None:
        lines["box"] = ((scene.box_edges - origin) / unit, 0.35)
    for name, (ends, opacity) in lines.items():
        segments = pyvista.line_segments_from_points(ends.reshape(-1, 3))
        plotter.add_mesh(
            segments, name=name, color=INK, opacity=opacity, lighting=False, render=False
        )
    focus = (centre - origin) / unit
    _, up, towards = scene.axes
    plotter.renderer.enable_parallel_projection()
    plotter.camera_position = [focus + 4 * scene.size / unit * towards, focus, up]
    plotter.camera.parallel_scale = 0.5 * max(tall, wide / aspect) / unit
    plotter.renderer.reset_camera_clipping_range()
