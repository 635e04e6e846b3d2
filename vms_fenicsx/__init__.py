"""Steady advection-diffusion by the algebraic Variational Multiscale method."""

from mpi4py import MPI  # noqa: F401

from vms_fenicsx.exceptions import InputError, ResolutionWarning, SolverError

__all__ = ["InputError", "ResolutionWarning", "SolverError"]
