"""The workloads of the speed benchmark, written once for UFL and for NGSolve.

Velocity all ones, source 1 + x, zero Dirichlet data, and the paper's tensor with nu = 0.01 and
epsilon = 0.1; in 3D its first entry as a scalar. A `uniform` workload has kappa = 0.01 instead.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Workload:
    formulation: str
    dim: int
    cells: int
    degree: int
    enrichment: int
    stabilization: str | None = None
    simplices: bool = False
    uniform: bool = False

    @property
    def cell(self) -> str:
        """The cell type. `cells` counts blocks along a side, of 2 triangles or 6 tetrahedra."""
        names = ("triangle", "tetrahedron") if self.simplices else ("quadrilateral", "hexahedron")
        return names[self.dim - 2]

    @property
    def quadrature_degree(self) -> int | None:
        """`None` where the data are polynomials, which each contender's own rule gets exactly."""
        return None if self.uniform else 2 * (self.degree + self.enrichment) + 2

    @property
    def points(self) -> np.ndarray:
        """Where the answers are compared."""
        return np.random.default_rng(0).random((50, self.dim))

    def diffusivity(self, library: ModuleType, x: Any, y: Any) -> Any:
        """A scalar, or the rows of a tensor, in the functions of `library`."""
        if self.uniform:
            return 0.01
        sin, cos, turn = library.sin, library.cos, 2 * math.pi
        first = 0.01 * (1 + 0.9 * sin(turn * x) * cos(turn * y))
        if self.dim == 3:
            return first
        second = 0.01 * (1 + 0.9 * cos(turn * x) * sin(turn * y))
        cross = library.sqrt(first * second) / 2
        return ((first, cross), (cross, second))


WORKLOADS = {
    "direct-2d": Workload("direct", 2, 64, 3, 4),
    "mixed-2d": Workload("mixed", 2, 48, 3, 4),
    "stabilized-2d": Workload("direct", 2, 64, 3, 4, "supg"),
    "triangles-p1-k0": Workload("direct", 2, 500, 1, 0, simplices=True, uniform=True),
    "triangles-p1-k2": Workload("direct", 2, 160, 1, 2, simplices=True, uniform=True),
    "triangles-p2-k4": Workload("direct", 2, 80, 2, 4, simplices=True),
    "quadrilaterals-p1-k1": Workload("direct", 2, 250, 1, 1, uniform=True),
    "direct-3d": Workload("direct", 3, 8, 2, 3),
    "hexahedra-p2-k3": Workload("direct", 3, 8, 2, 3, uniform=True),
    "tetrahedra-p1-k4": Workload("direct", 3, 10, 1, 4, simplices=True, uniform=True),
    "tetrahedra-p1-k2": Workload("direct", 3, 16, 1, 2, simplices=True, uniform=True),
}
