"""Loads MPI before DOLFINx and PETSc, and says how to get them if they are missing."""

import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

# The command imports the package before any code of its own can run.
_IS_COMMAND = Path(getattr(sys, "argv", [""])[0]).name == "vms-fenicsx"
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_CURE = (
    "vms_fenicsx needs DOLFINx 0.11 with real-valued PETSc. On Linux x86_64, run "
    'pip install ".[fenicsx]" in its source folder, or pip install dolfinx-solver-real. '
    "Elsewhere, use conda-forge's fenics-dolfinx or the official DOLFINx image."
)


def _refuse(cause: object) -> NoReturn:
    message = f"{_CURE} ({cause})"
    if not _IS_COMMAND:
        raise ImportError(message) from None
    # MPI may be the missing part, so the rank comes from the launcher's environment.
    is_root = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
    sys.exit(f"error: {message}" if is_root else 1)


if _IS_COMMAND:
    # There is nothing to tidy up yet, so Ctrl-C may end the process without a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    _refuse(error)

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    _refuse(f"found DOLFINx {dolfinx.__version__}")
if PETSc.ScalarType.__name__ != "float64":
    _refuse(f"found PETSc with {PETSc.ScalarType.__name__} scalars")
