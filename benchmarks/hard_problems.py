"""Ordinary 3D problems that are hard for an iteration, and the cube, which is not.

Each takes a refinement. With p = 2 and k = 2 it has about 40,000 times the refinement's cube in
fine unknowns. The last two need Gmsh.
"""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

import vms_fenicsx as vms
from vms_fenicsx import AdvectionDiffusion, Dirichlet


def cube(refinement: float) -> AdvectionDiffusion:
    """A uniform flow at a moderate Péclet number."""
    domain = vms.unit_cube(round(8 * refinement), "tetrahedron")
    data = {"velocity": (1, 0.7, 0.4), "diffusivity": 1e-2, "source": 1.0}
    return AdvectionDiffusion(domain, bcs=[Dirichlet(0.0)], **data)


def vortex(refinement: float) -> AdvectionDiffusion:
    """Closed streamlines at a Péclet number of 1e5."""
    domain = vms.unit_cube(round(8 * refinement), "tetrahedron")
    x, y, _ = np.pi * ufl.SpatialCoordinate(domain.mesh)
    velocity = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y), 0])
    bcs = [Dirichlet(0.0, "left"), Dirichlet(1.0, "right")]
    return AdvectionDiffusion(domain, velocity=velocity, diffusivity=1e-5, bcs=bcs)


def aquifer(refinement: float, cell: str = "tetrahedron") -> AdvectionDiffusion:
    """A plume in cells that are 100 times wider than high, with anisotropic dispersion."""
    domain = vms.box((0, 0, 0), (1000, 1000, 10), round(8 * refinement), cell)
    inlet = Dirichlet(lambda x: np.exp(-(((x[1] - 400) / 100) ** 2)) * (1 + x[2] / 10), "left")
    dispersion = np.diag([1e-4, 1e-5, 1e-6]).tolist()
    return AdvectionDiffusion(domain, velocity=(1e-5, 2e-6, 0), diffusivity=dispersion, bcs=[inlet])


def graded_duct(refinement: float) -> AdvectionDiffusion:
    """Laminar flow through long cells, which are 10 times thinner at the walls."""
    walls = dict.fromkeys(["top", "bottom", "front", "back"], 10)
    blocks = [round(count * refinement) for count in (16, 6, 6)]
    domain = vms.box((0, 0, 0), (20, 1, 1), blocks, "tetrahedron", grading=walls)
    _, y, z = ufl.SpatialCoordinate(domain.mesh)
    velocity = ufl.as_vector([36 * y * (1 - y) * z * (1 - z), 0, 0])
    bcs = [Dirichlet(1.0, ["top", "bottom"]), Dirichlet(0.0, "left")]
    return AdvectionDiffusion(domain, velocity=velocity, diffusivity=1e-3, bcs=bcs)


def cooled_block(refinement: float) -> AdvectionDiffusion:
    """Aluminium, heated from above, around water in a quarter turn. SI units and kelvin."""
    side, height, bend, radius = 0.04, 0.012, 0.025, 0.004

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        block = occ.addBox(0, 0, -height / 2, side, side, height)
        channel = occ.addTorus(0, 0, 0, bend, radius, angle=np.pi / 2)
        _, (both, (water,)) = occ.fragment([(3, block)], [(3, channel)])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [water[1]], name="water")
        gmsh.model.addPhysicalGroup(3, [v[1] for v in both if v != water], name="metal")
        near = 1.1 * radius
        _name_faces(gmsh, "inlet", (bend - near, -1e-5, -near), (bend + near, 1e-5, near))
        _name_faces(gmsh, "top", (-1, -1, 0.49 * height), (1, 1, 1))
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.00335 / refinement**1.04)

    domain = _meshed(build, f"block-{refinement}")
    heat_capacity, in_water = 4.2e6, 0.6  # The equation is divided by water's heat capacity.
    flow = _bent_poiseuille(domain, bend, radius, 0.05)
    return AdvectionDiffusion(
        domain,
        velocity={"water": flow, "metal": (0, 0, 0)},
        diffusivity={"water": in_water / heat_capacity, "metal": 237 / heat_capacity},
        bcs=[vms.Inflow(293.15, "inlet"), vms.Neumann(1e4 / heat_capacity, "top")],
    )


def bent_pipe(refinement: float) -> AdvectionDiffusion:
    """A solute that enters water from the wall of a bend, with thin layers of cells there."""
    bend, radius = 0.05, 0.005

    def build(gmsh: Any) -> None:
        occ, field = gmsh.model.occ, gmsh.model.mesh.field
        disk = occ.addDisk(bend, 0, 0, radius, radius, zAxis=[0, 1, 0], xAxis=[1, 0, 0])
        layers = [round(9 * refinement)]
        made = occ.revolve([(2, disk)], 0, 0, 0, 0, 0, 1, np.pi / 2, numElements=layers)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [made[1][1]], name="water")
        gmsh.model.addPhysicalGroup(2, [disk], name="inlet")
        gmsh.model.addPhysicalGroup(2, [made[2][1]], name="wall")
        wall = field.add("BoundaryLayer")
        field.setNumbers(wall, "CurvesList", [gmsh.model.getBoundary([(2, disk)])[0][1]])
        field.setNumber(wall, "Size", 0.02 * radius / refinement)
        field.setNumber(wall, "Ratio", 2.2 ** (1 / refinement))
        field.setNumber(wall, "Thickness", 0.2 * radius)
        field.setAsBoundaryLayer(wall)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.45 * radius / refinement)

    domain = _meshed(build, f"pipe-{refinement}")
    flow = _bent_poiseuille(domain, bend, radius, 0.01)
    bcs = [Dirichlet(1.0, "wall"), Dirichlet(0.0, "inlet")]
    return AdvectionDiffusion(domain, velocity=flow, diffusivity=1e-9, bcs=bcs)


def _bent_poiseuille(domain: vms.Domain, bend: float, radius: float, mean: float) -> Any:
    """A parabolic profile that follows a circle around the z axis. It has no divergence."""
    x, y, z = ufl.SpatialCoordinate(domain.mesh)
    distance = ufl.sqrt(x**2 + y**2 + (1e-9 * bend) ** 2)
    speed = 2 * mean * ufl.max_value(1 - ((distance - bend) ** 2 + z**2) / radius**2, 0)
    return speed / distance * ufl.as_vector([-y, x, 0])


def _name_faces(gmsh: Any, name: str, lower: tuple, upper: tuple) -> None:
    faces = gmsh.model.getEntitiesInBoundingBox(*lower, *upper, dim=2)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)


def _meshed(build: Callable[[Any], None], name: str) -> vms.Domain:
    """Gmsh's wall layers differ from run to run, so runs share the folder BENCHMARK_MESHES."""
    with tempfile.TemporaryDirectory() as own:
        folder = MPI.COMM_WORLD.bcast(os.environ.get("BENCHMARK_MESHES", own))
        path = Path(folder) / f"{name}.msh"
        if MPI.COMM_WORLD.rank == 0 and not path.exists():
            import gmsh

            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            build(gmsh)
            gmsh.model.mesh.generate(3)
            gmsh.write(str(path))
            gmsh.finalize()
        return vms.read_mesh(path)


PROBLEMS: dict[str, Callable[[float], AdvectionDiffusion]] = {
    "cube": cube,
    "vortex": vortex,
    "aquifer": aquifer,
    "aquifer-of-hexahedra": partial(aquifer, cell="hexahedron"),
    "graded-duct": graded_duct,
    "cooled-block": cooled_block,
    "bent-pipe": bent_pipe,
}
