"""Reading meshes from Gmsh and XDMF files."""

from vms_fenicsx.problem.mesh_files.reading import read_mesh

__all__ = ["read_mesh"]
