"""Problems in time. Only the total is stepped; it is projected at the output times."""

from vms_fenicsx.transient.evolution import evolve

__all__ = ["evolve"]
