"""What a picture shows, apart from how it is drawn: colour scales, heights and the view."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vms_fenicsx.results.plots.surfaces import Surface

_OBLIQUE = np.array([0.62, -1.0, 0.72])  # Towards the camera.


@dataclass(frozen=True)
class Scale:
    """The values at the ends of a colour map."""

    low: float
    high: float
    colors: str


def color_scale(
    arrays: list[np.ndarray], limits: tuple[float, float] | None, colors: str | None
) -> Scale:
    """One scale for `arrays`. It centres on zero if both signs are common, as in fine scales."""
    if limits is not None:
        return Scale(*limits, colors or "viridis")
    finite = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    size = max(-low, high)
    if high - low <= 1e-11 * size:  # Round-off on a constant is not worth a colour.
        margin = 0.1 * size or 1.0
        return Scale(low - margin, high + margin, colors or "viridis")
    signs = np.sign(finite[np.abs(finite) > 1e-3 * size])
    if colors is None and abs(signs.mean()) < 0.6:
        return Scale(-size, size, "RdBu_r")
    return Scale(low, high, colors or "viridis")


@dataclass
class Scene:
    """The panels of a 2D or 3D picture.

    Attributes:
        surface: The sampled fields.
        scales: By title. Panels that share a scale hold the same object.
        box: The lowest and the highest corner of the mesh.
        normal: The axis that a flat picture is seen along; `None` for several slices.
        warp: The height of a full scale, as a fraction of the size of the mesh.
        edges: Whether to draw the edges of the cells.
    """

    surface: Surface
    scales: dict[str, Scale]
    box: np.ndarray
    normal: int | None
    warp: float
    edges: bool

    @property
    def flat(self) -> bool:
        """Whether the picture is a plane seen face on."""
        return self.normal is not None and not self.warp

    @cached_property
    def size(self) -> float:
        """The longest side of the mesh."""
        return float(np.ptp(self.box, axis=0).max())

    @cached_property
    def axes(self) -> np.ndarray:
        """The directions right, up and towards the camera."""
        if self.normal is not None and self.flat:
            right, up = np.delete(np.eye(3), self.normal, axis=0)
            return np.array([right, up, np.cross(right, up)])
        towards = _OBLIQUE / np.linalg.norm(_OBLIQUE)
        right = np.cross([0.0, 0.0, 1.0], towards)
        right /= np.linalg.norm(right)
        return np.array([right, np.cross(towards, right), towards])

    def points(self, title: str) -> np.ndarray:
        """The points of a panel in 3D, raised by its values if the scene is warped."""
        points = np.pad(self.surface.points, ((0, 0), (0, 3 - self.surface.points.shape[1])))
        if self.warp:
            scale, values = self.scales[title], self.surface.values[title]
            ground = np.clip(0.0, scale.low, scale.high)
            level = (np.clip(values, scale.low, scale.high) - ground) / (scale.high - scale.low)
            points[:, 2] = self.warp * self.size * np.nan_to_num(level)
        return points

    @cached_property
    def box_edges(self) -> np.ndarray:
        """The twelve edges of the box round the mesh, of shape (12, 2, 3)."""
        corners = np.array(list(itertools.product(*self.box.T)))
        pairs = [(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit]
        return corners[np.array(pairs)]

    @cached_property
    def view(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre of all panels, and their extent along `axes`."""
        if self.normal is None:
            clouds = [self.box_edges.reshape(-1, 3)]
        else:
            clouds = [self.points(title) for title in self.scales]
        seen = np.concatenate([(cloud - self.box[0]) @ self.axes.T for cloud in clouds])
        low, high = seen.min(axis=0), seen.max(axis=0)
        return self.box[0] + 0.5 * (low + high) @ self.axes, 1.015 * (high - low)

    @property
    def edge_opacity(self) -> float:
        """Edges fade as they crowd, so that they never hide the field."""
        return float(np.clip(5.0 / np.sqrt(self.surface.cells), 0.18, 0.7))
