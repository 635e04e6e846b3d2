"""Loads MPI before DOLFINx and PETSc, and says how to get them if they are missing."""

_CURE = (
    "vms_fenicsx needs DOLFINx 0.11 with real-valued PETSc. On Linux x86_64, run "
    'pip install ".[fenicsx]" in its source folder, or pip install dolfinx-solver-real. '
    "Elsewhere, use conda-forge's fenics-dolfinx or the official DOLFINx image."
)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    raise ImportError(f"{_CURE} ({error})") from None

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise ImportError(f"{_CURE} (found DOLFINx {dolfinx.__version__})")
if PETSc.ScalarType.__name__ != "float64":
    raise ImportError(f"{_CURE} (found PETSc with {PETSc.ScalarType.__name__} scalars)")
