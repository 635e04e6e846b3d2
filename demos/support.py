"""What the application demos share: their command line, and meshes from Gmsh."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import vms_fenicsx as vms

CASES = Path(__file__).parent / "cases"
IS_ROOT = MPI.COMM_WORLD.rank == 0


@contextmanager
def meshed(geometry: Path, refinement: float = 1.0) -> Iterator[Path]:
    """A temporary mesh file of a 2D `.geo` file, with cells `refinement` times smaller. Collective.

    Rank 0 alone makes the file, as it alone reads mesh files.
    """
    with TemporaryDirectory() as folder:
        path, failure = Path(folder, f"{geometry.stem}.msh"), None
        if IS_ROOT:
            try:
                _run_gmsh(geometry, refinement, path)
            except (ImportError, OSError) as error:
                failure = (
                    f"This needs Gmsh, which did not load ({error}). Run `pip install gmsh`; "
                    "docs/install.md lists the system libraries it uses."
                )
            except Exception as error:  # Gmsh raises nothing more specific.
                failure = f"Gmsh could not mesh {geometry}: {error}"
        if failure := MPI.COMM_WORLD.bcast(failure):
            raise vms.InputError(failure)
        yield MPI.COMM_WORLD.bcast(path)


def _run_gmsh(geometry: Path, refinement: float, path: Path) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(str(geometry))
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 1 / refinement)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def say(text: str) -> None:
    """Print once, whatever the number of ranks."""
    if IS_ROOT:
        print(text, flush=True)


def new_parser(docstring: str) -> argparse.ArgumentParser:
    """A parser with the options that every demo has."""
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0], allow_abbrev=False)
    add = parser.add_argument
    add("--out", type=Path, default="out", metavar="DIR", help="result folder; default: out")
    add("--overwrite", action="store_true", help="also replace files that are no earlier result")
    return parser


def launch(run: Callable[..., object], parser: argparse.ArgumentParser) -> int:
    """Call `run` with the options as keywords, and return the exit status. Collective."""
    # Rank 0 alone reads the options and prints warnings, so that each message comes once.
    warnings.showwarning = lambda text, *_: IS_ROOT and print("warning:", text, file=sys.stderr)
    try:
        options = vars(parser.parse_args()) if IS_ROOT else None
    except SystemExit as stop:
        options = stop.code
    options = MPI.COMM_WORLD.bcast(options)
    if isinstance(options, int):
        return options
    try:
        run(**options)
    except (vms.InputError, vms.SolverError) as error:  # These are raised on every rank.
        if IS_ROOT:
            print("error:", error, file=sys.stderr, flush=True)
        return 2 if isinstance(error, vms.InputError) else 1
    return 0
