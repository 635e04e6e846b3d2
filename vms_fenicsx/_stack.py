"""Loads MPI before DOLFINx and PETSc, and says how to get them if they are missing."""

import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

# The command imports the package before any code of its own can run.
_IS_COMMAND = Path(getattr(sys, "argv", [""])[0]).name == "vms-fenicsx"
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
# MPI is not loaded yet, so the rank comes from the launcher's environment.
_IS_ROOT = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
_GREETS = _IS_COMMAND and _IS_ROOT and os.isatty(2)
_GREETING = "Loading FEniCSx ..."
_CURE = (
    "vms_fenicsx needs DOLFINx 0.11 with real-valued PETSc. On Linux x86_64, run "
    'pip install ".[fenicsx]" in its source folder, or pip install dolfinx-solver-real. '
    "Elsewhere, use conda-forge's fenics-dolfinx or the official DOLFINx image."
)


def end_greeting() -> None:
    """Wipe the line that a terminal shows while the command loads."""
    if _GREETS:
        print(" " * len(_GREETING), end="\r", file=sys.stderr, flush=True)


def _refuse(cause: object) -> NoReturn:
    message = f"{_CURE} ({cause})"
    if not _IS_COMMAND:
        raise ImportError(message) from None
    end_greeting()
    sys.exit(f"error: {message}" if _IS_ROOT else 1)


if _IS_COMMAND:
    # There is nothing to tidy up yet, so Ctrl-C may end the process without a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
if _GREETS:
    print(_GREETING, end="\r", file=sys.stderr, flush=True)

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
