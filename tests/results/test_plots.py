import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import pyvista
import ufl
from made_solutions import direct_solution, interpolated, mixed_solution, quadratic
from matplotlib import colormaps
from matplotlib.text import Text
from meshes import annulus, bend, unit
from PIL import Image

from vms_fenicsx import InputError
from vms_fenicsx.mesh.generators import rectangle
from vms_fenicsx.results import plot_fields
from vms_fenicsx.results.plots import figures, lettering, rendering, surfaces


@pytest.fixture
def opengl():
    if rendering.window_class() is None:
        pytest.skip("needs OpenGL")
    yield
    pyvista.close_all()


def drawn(plotter, panel=0, name="field"):
    return plotter.renderers[panel].actors[name].mapper.dataset


def assert_ramp(path):
    """The middle row of the picture runs through the colour map from left to right."""
    image = np.asarray(Image.open(path), dtype=float)
    row = image[len(image) // 2]
    inside = np.flatnonzero(row.min(axis=1) < 200)
    assert len(inside) > 0.85 * len(row)
    for level in (0.1, 0.5, 0.9):
        expected = 255 * np.array(colormaps["viridis"](level)[:3])
        np.testing.assert_allclose(row[inside[int(level * len(inside))]], expected, atol=6)


@pytest.mark.parametrize(("size", "shift"), [(1.0, 0.0), (1e-9, 0.0), (1.0, 1e8), (1e12, 0.0)])
def test_colours_match_the_scale(size, shift, tmp_path):
    domain = rectangle((shift, shift), (shift + size, shift + size), 2)
    solution = direct_solution(domain, 1, lambda x: 300 + (x[0] - shift) / size * 1e-5)
    solution.plot(tmp_path / "a.png", edges=False, axes=False)
    assert_ramp(tmp_path / "a.png")


@pytest.mark.slow
def test_picture_is_saved_without_opengl(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(rendering, "_TRIAL", "raise SystemExit(139)")
    monkeypatch.setattr(rendering, "window_class", cache(rendering.window_class.__wrapped__))
    for cell, options in (("triangle", {}), ("hexahedron", {"slices": "z"})):
        solution = direct_solution(unit(cell), 1, lambda x: x[0])
        assert (
            solution.plot(tmp_path / "a.png", edges=False, axes=False, show=True, **options) is None
        )
        assert_ramp(tmp_path / "a.png")
    everything = {"isosurfaces": 2, "streamlines": (1, 0, 0), "surface": "left", "contours": 3}
    solution.plot(tmp_path / "a.png", **everything)
    assert len(Image.open(tmp_path / "a.png").getcolors(10**7)) > 200
    assert "libegl1" in caplog.text


def test_show_without_a_display_says_so(opengl, monkeypatch, caplog):
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)
    assert isinstance(direct_solution(unit("triangle")).plot(), pyvista.Plotter)
    assert "no display" in caplog.text


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_and_shared_scales(cell, opengl, tmp_path):
    domain = annulus(cell)
    x = ufl.SpatialCoordinate(domain.mesh)
    fields = {"r $^$ |": ufl.sqrt(ufl.dot(x, x)), "b": 2 * x, "c": x[0]}
    groups = [["r $^$ |", "b"]]
    plotter = plot_fields(domain, fields, groups=groups, screenshot=tmp_path / "a.jpg")
    surface = drawn(plotter)
    assert surface.area == pytest.approx(1.5 * np.pi, rel=1e-3)
    np.testing.assert_allclose(surface["values"], np.linalg.norm(surface.points, axis=1))
    ranges = [panel.actors["field"].mapper.scalar_range for panel in plotter.renderers[:3]]
    np.testing.assert_allclose(ranges, [(1, 4), (1, 4), (-2, 2)], rtol=1e-3)
    if cell == "quadrilateral":
        lengths = drawn(plotter, name="edges").compute_cell_sizes()["Length"]
        assert lengths.sum() == pytest.approx(3 * np.pi + 6, rel=1e-3)


def test_warp_keeps_jumps(opengl):
    domain = unit("quadrilateral")
    steps = interpolated(domain, ("DG", 0), lambda x: 1.0 * (x[0] > 0.5))
    surface = drawn(plot_fields(domain, {"steps": steps}, warp=0.3, show=False))
    assert set(surface.points[:, 2]) == {0.0, 0.3}
    assert surface.area == pytest.approx(1)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_slices(cell, opengl):
    solution = direct_solution(unit(cell))
    for slices, area in ((None, 3), ({"z": [0, 0.3, 1], "x": 0.5}, 4)):
        surface = drawn(solution.plot(slices=slices, show=False))
        assert surface.area == pytest.approx(area, rel=1e-6)
    curved = direct_solution(unit(cell).mapped(bend, degree=2))
    surface = drawn(curved.plot(slices={"y": 0.4}, show=False))
    np.testing.assert_allclose(surface.points[:, 1], 0.4, atol=1e-8)
    np.testing.assert_allclose(surface["values"], quadratic(surface.points.T), atol=2e-3)


def texts(plotter):
    figure = plotter.renderers[-1].get_charts()[0].figure
    return {text.get_text(): text for text in figure.findobj(Text) if text.get_visible()}


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_hot_spot_in_3d(cell, opengl):
    domain, spot = unit(cell, 3), (0.4, 0.55, 0.6)
    offset = ufl.SpatialCoordinate(domain.mesh) - ufl.as_vector(spot)
    fields = {"T": 1 - ufl.dot(offset, offset)}
    assert drawn(plot_fields(domain, fields, show=False))["values"].max() > 0.9995
    plotter = plot_fields(domain, fields, surface="top", isosurfaces=[1 - 0.3**2], show=False)
    assert drawn(plotter, name="isosurfaces").area == pytest.approx(4 * np.pi * 0.09, rel=1e-2)
    np.testing.assert_allclose(drawn(plotter).points[:, 1], 1)
    outside = drawn(plot_fields(domain, fields, surface=True, show=False))
    assert outside.area == pytest.approx(6)
    np.testing.assert_allclose(outside["values"], 1 - ((outside.points - spot) ** 2).sum(axis=1))


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_contours_and_streamlines_of_a_vortex(cell, opengl):
    domain = unit(cell)
    x, y, *z = (c - 0.5 for c in ufl.SpatialCoordinate(domain.mesh))
    options = {"contours": [1e-2], "streamlines": (-y, x, *[0] * len(z)), "log": True}
    plotter = plot_fields(domain, {"r2": x**2 + y**2}, show=False, **options)
    assert plotter.renderer.actors["field"].mapper.scalar_range[1] == pytest.approx(np.log10(0.5))
    circle = drawn(plotter, name="contours").points[:, :2] - 0.5
    np.testing.assert_allclose(np.linalg.norm(circle, axis=1), 0.1, rtol=2e-2)
    ends = drawn(plotter, name="streamlines").points[:, :2].reshape(-1, 2, 2) - 0.5
    (px, py), (dx, dy) = ends.mean(axis=1).T, (ends[:, 1] - ends[:, 0]).T
    anticlockwise = (px * dy - py * dx) / (np.hypot(px, py) * np.hypot(dx, dy) + 1e-300)
    assert np.mean(anticlockwise > 0.99) > 0.8  # The rest are arrowheads.


def test_ticks_stand_where_their_values_are(opengl, tmp_path):
    domain = rectangle((0.0, 0.0), (0.004, 0.0001), (4, 1))
    step = interpolated(domain, ("DG", 0), lambda x: 1.0 * (x[0] > 0.003))
    words = {"title": "Mixer", "unit": "K", "length_unit": "m", "edges": False}
    plotter = plot_fields(domain, {"T": step}, screenshot=tmp_path / "a.png", **words)
    assert {"Mixer", "T (K)", "x (mm)", "y is stretched 10 times."} <= texts(plotter).keys()
    image = np.asarray(Image.open(tmp_path / "a.png"), dtype=float)
    yellow = np.abs(image[len(image) // 2] - 255 * np.array(colormaps["viridis"](1.0)[:3])) < 4
    label = texts(plotter)["3"].get_window_extent()
    assert yellow.all(axis=1).argmax() == pytest.approx((label.x0 + label.x1) / 2, abs=2)
    plotter.camera.zoom(2)
    plotter.render()
    assert not texts(plotter)["3"].axes.get_visible()


def test_letters_are_drawn_or_reported(caplog):
    figure = figures.new_figure(200, 50)
    with warnings.catch_warnings(action="error"):  # Matplotlib warns of each box that it draws.
        text = lettering.write(figure.text(0, 0, ""), "Ψύξη Тепло 温度 \U0010fffd")
        figure.canvas.draw()
    assert text.get_text() in ("Ψύξη Тепло 温度 ?", "Ψύξη Тепло ?? ?")
    assert ("温度" in caplog.text) != ("温度" in text.get_text())
    assert "No installed font" in caplog.text


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_draw_what_one_does(mpirun, opengl):
    mpirun(2, "-m", "mpi4py", Path(__file__).with_name("mpi_plots.py"), timeout=200)


def test_lines_are_overlaid(opengl, tmp_path):
    solution = mixed_solution(unit("interval", 3))
    plotter = solution.plot(tmp_path / "a.png", field=list(solution.fields))
    graphs = plotter.renderer.get_charts()[0].figure.axes
    legends = [[text.get_text() for text in graph.get_legend().get_texts()] for graph in graphs]
    assert legends == [["resolved", "total"], ["fine"], ["resolved_flux"]]
    x, values = graphs[0].lines[1].get_data()
    assert np.diff(x).min() > -1e-15
    np.testing.assert_allclose(values, 1 + x - 2 * x**2, atol=1e-13)
    assert np.asarray(Image.open(tmp_path / "a.png")).std() > 10


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("triangle", {"screenshot": "a.txt"}, ".png"),
        ("triangle", {"field": "totl"}, "Unknown field"),
        ("triangle", {"field": []}, "dict by title"),
        ("triangle", {"groups": [["resolvd"]]}, "Did you mean"),
        ("triangle", {"groups": ["resolved"]}, "lists of titles"),
        ("triangle", {"limits": (1, 0)}, "limits"),
        ("triangle", {"cmap": "none"}, "cmap"),
        ("triangle", {"columns": 0}, "columns"),
        ("triangle", {"slices": "x"}, "for 3D"),
        ("hexahedron", {"slices": {"z": 2}}, "misses"),
        ("hexahedron", {"slices": "w"}, "axis"),
        ("hexahedron", {"warp": True}, "for 2D"),
        ("hexahedron", {"slices": "maximal"}, "Did you mean 'maximum'"),
        ("hexahedron", {"surface": "lid"}, "lid"),
        ("hexahedron", {"surface": True, "slices": "x"}, "hide"),
        ("hexahedron", {"isosurfaces": [1e9]}, "no isosurface"),
        ("hexahedron", {"view": (0, 0, 0)}, "direction"),
        ("triangle", {"contours": 0.5j}, "contours"),
        ("triangle", {"streamlines": True}, "problem.velocity"),
        ("triangle", {"log": True, "limits": (0, 1)}, "positive"),
        ("triangle", {"unit": 1}, "text"),
        ("triangle", {"colormap": "magma"}, "Did you mean"),
    ],
)
def test_bad_options(cell, options, message):
    with pytest.raises(InputError, match=message):
        direct_solution(unit(cell), 1).plot(**options)


def test_what_is_gathered_is_bounded(monkeypatch):
    domain = unit("quadrilateral", 100)
    fields = {"a": direct_solution(domain, 5).resolved}
    assert len(surfaces.gather_surface(domain.mesh, fields, []).points) <= 300_000
    monkeypatch.setattr(surfaces, "MAX_CELLS", 9_999)
    with pytest.raises(InputError, match="ParaView"):
        plot_fields(domain, fields)


def test_import_leaves_graphics_unloaded():
    code = "import sys, vms_fenicsx.results; print({'pyvista', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
