"""The public call that makes a picture, and the checks of its options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from vms_fenicsx import storage
from vms_fenicsx.exceptions import InputError, unknown_name
from vms_fenicsx.mesh import geometry as shapes
from vms_fenicsx.mesh.domain import Domain, as_domain
from vms_fenicsx.parallel import together
from vms_fenicsx.progress import progress
from vms_fenicsx.results.fields import as_expression
from vms_fenicsx.results.plots.scene import Scale, Scene, color_scale
from vms_fenicsx.results.plots.surfaces import Plane, Surface, gather_surface

if TYPE_CHECKING:
    import pyvista

    from vms_fenicsx.results.plots.output import Picture

type Slices = str | Mapping[str, float | Sequence[float]]

_MOST_EDGED_CELLS = (64, 5000, 5000)  # By dimension.
_WARP_HEIGHT = 0.55


def plot_fields(
    domain: Domain,
    fields: Mapping[str, Any],
    *,
    groups: Sequence[Sequence[str]] | None = None,
    screenshot: storage.PathLike | None = None,
    show: bool | None = None,
    warp: bool | float = False,
    slices: Slices | None = None,
    edges: bool | None = None,
    columns: int | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    overwrite: bool = False,
) -> pyvista.Plotter | None:
    """Draw fields side by side, or in 1D as lines with a legend. Collective.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        fields: Title to `Function` or UFL expression. A vector is drawn as its magnitude.
        groups: Lists of the titles that share a colour scale, or in 1D a graph. A title in no
            list stands alone. By default all share one.
        screenshot: A `.png` or `.jpg` file to save the picture in. Needs no display.
        show: Open a window, or draw in the notebook. By default only without `screenshot`.
        warp: In 2D, draw values as heights. A number is the height of a full colour scale
            as a fraction of the size of the mesh.
        slices: In 3D, the axes to cut across at the centre, by default `"xyz"`, or the
            positions of the cuts, as in `{"z": 0.25, "x": [0.1, 0.9]}`.
        edges: Draw the edges of the cells. By default only if they are few enough to see.
        columns: The number of panels in a row.
        limits: The lowest and the highest value of all scales.
        cmap: The name of a Matplotlib colour map.
        overwrite: Replace a file that this package did not write.

    Returns:
        On rank 0 an off-screen plotter, with panel i in `subplot(0, i)`; `close()` frees it.
        `None` on other ranks, and where there is no OpenGL.
    """
    mesh = as_domain(domain).mesh
    comm, dim = mesh.comm, mesh.topology.dim
    if not isinstance(fields, Mapping) or not fields or not all(isinstance(t, str) for t in fields):
        raise InputError('fields must be a dict by title, such as {"VMS": solution.resolved}.')
    expressions = {t: as_expression(field, mesh, f"fields[{t!r}]") for t, field in fields.items()}
    sharing, height = _groups(groups, list(fields)), _height(warp, dim)
    with together(comm):
        _check_looks(columns, limits, cmap if comm.rank == 0 else None)
    path = None if screenshot is None else _picture_path(comm, screenshot, overwrite)
    box = shapes.bounding_box(mesh)
    planes = _planes(slices, box, dim)

    def draw(surface: Surface) -> Picture:
        from vms_fenicsx.results.plots import figures, output  # Slow to import.

        lined = surface.cells <= _MOST_EDGED_CELLS[dim - 1] if edges is None else bool(edges)
        if dim == 1:
            figure = figures.line_figure(surface, sharing, limits, lined, columns)
            return output.Picture(figure, [], None)
        scales: dict[str, Scale] = {}
        for titles in sharing:
            scale = color_scale([surface.values[title] for title in titles], limits, cmap)
            scales |= dict.fromkeys(titles, scale)
        normal = 2 if dim == 2 else planes[0][0] if len(planes) == 1 else None
        scene = Scene(surface, {t: scales[t] for t in fields}, box, normal, height, lined)
        return output.Picture(*figures.frame(scene, columns), scene)

    with progress(comm, "Drawing"):
        surface = gather_surface(mesh, expressions, planes)
        with together(comm):
            picture = None if surface is None else draw(surface)
        if path is not None:
            with storage.replacing_file(comm, path, overwrite=overwrite) as staged:
                if picture is not None:
                    picture.save(staged)
    if show or (show is None and path is None):
        with together(comm):
            if picture is not None:
                picture.show()
    return None if picture is None else picture.plotter


def _groups(groups: Sequence[Sequence[str]] | None, titles: list[str]) -> list[list[str]]:
    if groups is None:
        return [titles]
    if not isinstance(groups, list | tuple) or not all(isinstance(g, list | tuple) for g in groups):
        raise InputError('groups must be lists of titles, such as [["Exact", "VMS"], ["Fine"]].')
    listed = [title for group in groups for title in group]
    for title in listed:
        if title not in titles:
            raise unknown_name("title in groups", title, titles)
        if listed.count(title) > 1:
            raise InputError(f"groups lists {title!r} twice. A panel has one scale.")
    every = [list(group) for group in groups if group] + [[t] for t in titles if t not in listed]
    return sorted(every, key=lambda group: min(map(titles.index, group)))


def _height(warp: bool | float, dim: int) -> float:
    if not isinstance(warp, Real) or not 0 <= float(warp) < np.inf:
        raise InputError(f"warp must be True, False or a positive number, not {warp!r}.")
    if warp and dim == 3:
        raise InputError("warp is for 2D meshes. In 3D, choose slices instead.")
    return _WARP_HEIGHT if warp is True else float(warp)


def _check_looks(columns: int | None, limits: Any, cmap: str | None) -> None:
    if columns is not None and (not isinstance(columns, int | np.integer) or columns < 1):
        raise InputError(f"columns must be a positive integer, not {columns!r}.")
    if limits is not None:
        ends = _numbers(limits)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"limits must be a low and a higher number, not {limits!r}.")
    if cmap is not None:
        from matplotlib import colormaps

        if not isinstance(cmap, str) or cmap not in colormaps:
            raise InputError(f"cmap must name a Matplotlib colour map like 'magma', not {cmap!r}.")


def _numbers(given: Any) -> list[float]:
    """One or more finite numbers as a list, and anything else as an empty one."""
    items = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    valid = all(isinstance(item, Real) and np.isfinite(float(item)) for item in items)
    return [float(item) for item in items] if valid else []


def _picture_path(
    comm: MPI.Comm, screenshot: storage.PathLike, overwrite: bool
) -> storage.PathLike:
    path = storage.as_path(screenshot, "screenshot")
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"screenshot must end in .png or .jpg, unlike {str(path)!r}.")
    storage.check_file(comm, path, overwrite=overwrite)
    return path


def _planes(slices: Slices | None, box: np.ndarray, dim: int) -> list[Plane]:
    if dim < 3:
        if slices is not None:
            raise InputError(f"slices is for 3D meshes, and this one is {dim}D. Leave it out.")
        return []
    centres = dict(zip("xyz", box.mean(axis=0), strict=True))
    if slices is None or isinstance(slices, str):
        slices = {axis: centres.get(axis, 0.0) for axis in slices or "xyz"}
    if not isinstance(slices, Mapping) or not slices or not all(map(_numbers, slices.values())):
        raise InputError(f"slices must be like 'xy' or {{'z': [0.25, 0.75]}}, not {slices!r}.")
    planes = []
    for name, positions in slices.items():
        if name not in centres:
            raise unknown_name("axis in slices", name, centres)
        axis = "xyz".index(name)
        low, high = box[:, axis]
        # A plane along faces of cells is nudged into the cells on one side.
        nudge = 1e-9 * (high - low) + 64 * np.spacing(max(abs(low), abs(high)))
        for position in _numbers(positions):
            if not low - nudge <= position <= high + nudge:
                raise InputError(
                    f"The slice {name} = {position} misses the mesh, which spans {low} to {high}."
                )
            planes.append((axis, float(np.clip(position - nudge, low + nudge, high - nudge))))
    return planes
