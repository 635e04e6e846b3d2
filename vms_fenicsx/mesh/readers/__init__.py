"""Reading meshes from Gmsh and XDMF files."""

from vms_fenicsx.mesh.readers.reading import read_mesh

__all__ = ["read_mesh"]
