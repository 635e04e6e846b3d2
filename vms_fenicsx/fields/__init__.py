"""Coefficients from other programs' files, and the mending of imported velocities."""

from vms_fenicsx.fields.reading import read_field
from vms_fenicsx.fields.solenoidal import divergence_free

__all__ = ["divergence_free", "read_field"]
