"""Mesh files made by Gmsh, with the measures that Gmsh itself finds in them."""

from contextlib import contextmanager

import gmsh
import numpy as np

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
FORMATS = [(2.2, False), (2.2, True), (4.1, False), (4.1, True)]


@contextmanager
def model():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh.model
    finally:
        gmsh.finalize()


def save(path, version=4.1, binary=False, **options):
    for name, value in {"MshFileVersion": version, "Binary": binary, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    return path


def measure(dim, tag):
    """The measure of a physical group, from Gmsh's own Jacobians."""
    total = 0.0
    for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, tag):
        for kind in gmsh.model.mesh.getElementTypes(dim, entity):
            points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "CompositeGauss16")
            determinants = gmsh.model.mesh.getJacobians(kind, points, entity)[1]
            total += (abs(determinants).reshape(-1, len(weights)) @ weights).sum()
    return total


def warped_block(cell, order, incomplete=False, warp=np.sin):
    """A curved block with the region 1, "body", and the boundary 2, "inlet"."""
    dim, occ, mesh = DIMENSIONS[cell], gmsh.model.occ, gmsh.model.mesh
    if dim == 1:
        occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
    elif dim == 2:
        occ.addRectangle(0, 0, 0, 1, 1)
    else:
        occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        mesh.setTransfiniteCurve(curve, 3)
    if cell in ("quadrilateral", "hexahedron"):
        for _, surface in gmsh.model.getEntities(2):
            mesh.setTransfiniteSurface(surface)
            mesh.setRecombine(2, surface)
    if cell == "hexahedron":
        mesh.setTransfiniteVolume(1)
    gmsh.model.addPhysicalGroup(dim, [1], 1, "body")
    gmsh.model.addPhysicalGroup(dim - 1, [2], 2, "inlet")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    mesh.generate(dim)
    mesh.setOrder(order)
    numbers, points, _ = mesh.getNodes()
    for number, point in zip(numbers, points.reshape(-1, 3), strict=True):
        shift = 0.08 * warp([[1, 2, 3], [3, 1, 2], [2, 3, 1]] @ point + 1) * (np.arange(3) < dim)
        mesh.setNode(number, point + shift, [])


def two_rooms(z=0.0, mixed=False, order=1):
    """The rectangle (0, 2) x (0, 1), halved at x = 1, with awkward groups, nodes and cells."""
    geo = gmsh.model.geo
    for x, y in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]:
        geo.addPoint(x, y, z, 0.5)
    for start, end in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
        geo.addLine(start, end)
    geo.addPlaneSurface([geo.addCurveLoop([1, 7, 5, 6])])
    geo.addPlaneSurface([geo.addCurveLoop([7, -4, -3, -2])])  # Clockwise.
    spare = geo.addPoint(9, 9, 9)
    geo.synchronize()
    if mixed:
        gmsh.model.mesh.setRecombine(2, 2)
    for dim, entities, tag, name in [
        (0, [spare], 9, "entrée"),
        (1, [6], 1, "entrée"),
        (1, [6, 1, -2], 2, "壁 [1]"),
        (1, [7], 3, "door"),
        (1, [3, 7], 4, ""),
        (2, [1], 1, "entrée"),
        (2, [1, 2], 5, "house"),
        (2, [2], 6, ""),
    ]:
        gmsh.model.addPhysicalGroup(dim, entities, tag, name)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    numbers = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(numbers, 1000 + 7 * numbers[::-1])
