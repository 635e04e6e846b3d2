"""The solver on several ranks, some of them without a cell."""

from pathlib import Path

import pytest


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_and_fail_together(mpirun, ranks):
    script = Path(__file__).with_name("mpi_solver.py")
    assert "ranks agree" in mpirun(ranks, "-m", "mpi4py", script, timeout=600).stdout


@pytest.mark.mpi
def test_dense_matrices_on_more_ranks_than_rows(mpirun):
    code = """if True:
        import vms_fenicsx as vms
        from problems import distance, paper_case
        for cells in (2, 5):
            problem, _ = paper_case("1d", cells)
            pair = [vms.solve(problem, degree=1, strategy=s) for s in ("assembled", "condensed")]
            assert distance(pair[0].resolved, pair[1].resolved, problem.domain) < 1e-10
        print("strategies agree")
    """
    assert "strategies agree" in mpirun(5, "-W", "ignore", "-c", code, timeout=120).stdout
