from pathlib import Path

import pytest


@pytest.mark.mpi
def test_three_ranks_agree_with_one(mpirun):
    assert mpirun(3, "-m", "mpi4py", Path(__file__).with_name("mpi_stepping.py")).returncode == 0
