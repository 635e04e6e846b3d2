"""Reading meshes from files."""

from vms_fenicsx.mesh.readers.reading import read_mesh

__all__ = ["read_mesh"]
