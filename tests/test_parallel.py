"""The solver on several ranks, some of them without a cell."""

from pathlib import Path

import pytest


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_and_fail_together(mpirun, ranks):
    script = Path(__file__).with_name("mpi_solver.py")
    assert "ranks agree" in mpirun(ranks, "-m", "mpi4py", script, timeout=600).stdout
