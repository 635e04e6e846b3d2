import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import pytest
import quick_compiles  # noqa: F401
from exhaustive import is_exhaustive
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

HELPERS = Path(__file__).parent / "helpers"
# The tests start more ranks than there are cores, so a rank of MPICH that waits must not spin.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
}


def pytest_itemcollected(item):
    if is_exhaustive(item.name):
        item.add_marker("exhaustive")


@pytest.fixture(autouse=True)
def no_slow_progress(monkeypatch):
    """What a test prints must not depend on how busy the machine is."""
    monkeypatch.setattr("vms_fenicsx.progress._DELAY_SECONDS", 600)


@pytest.fixture
def no_compiler(monkeypatch):
    """The batched evaluator stands in for DOLFINx, so that a sweep need not compile."""
    monkeypatch.setenv("CC", "no-such-compiler")


@pytest.fixture(scope="session")
def mpirun():
    """Run `python *arguments` on some ranks; a hang fails the test. Scripts can import helpers/."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpirun", path=search)
    assert launcher, "mpirun is missing: install the fenicsx extra, or an MPI library"

    def run(ranks, *arguments, check=True, timeout=300, cwd=None):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        paths = os.pathsep.join(filter(None, [str(HELPERS), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"} | YIELDING
        with subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            cwd=cwd,
            env=environment,
        ) as process:
            try:
                output, errors = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.terminate()  # Unlike a kill, this lets the launcher stop its ranks.
                raise
        assert not check or process.returncode == 0, output + errors
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    return run
