"""Pictures of fields: lines in 1D, surfaces in 2D, and slices, surfaces and isosurfaces in 3D."""

from vms_fenicsx.results.plots.plot import plot_fields

__all__ = ["plot_fields"]
