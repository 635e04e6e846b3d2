import html
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from case_files import READY_MADE

import vms_fenicsx as vms
from vms_fenicsx import progress
from vms_fenicsx.cases import load_problem


def rows(thing):
    return [" ".join(line.split()) for line in str(thing).splitlines()]


def test_a_problem_and_its_domain_show_what_was_given():
    problem = load_problem(READY_MADE / "cooled_chip.toml")
    assert rows(problem)[0].endswith("m c . grad(phi) - div(kappa grad(phi)) = f")
    assert "Diffusivity kappa water: 0.6; plate: 400; chip: 150; board: 0.3" in rows(problem)
    assert "Robin on bottom coefficient 10, ambient 293.15" in rows(problem)
    assert "Volume 2.4e-07" in rows(problem.domain)


def test_a_checkpoint_of_the_first_release_prints():
    path = Path(__file__).parents[1] / "data" / "release-0.1.0" / "results" / "checkpoint.npz"
    solution = vms.load_solution(path)
    assert f"{solution.extrema('total').maximum:.7g}" in str(solution)


def test_a_solution_tells_where_its_extrema_lie():
    name = "<b>[red]"
    line = vms.interval(0.0, 4.0, 3)
    domain = vms.Domain(line.mesh, None, line.facet_tags, {name: line.boundaries["left"]})
    bcs = [vms.Dirichlet(300.0), vms.Dirichlet(300.0, on=name)]
    problem = vms.AdvectionDiffusion(domain, velocity=0, diffusivity=1, source=2, bcs=bcs)
    solution = vms.solve(problem, degree=2, enrichment=1)
    at = rows(solution).index("maximum 304 304")
    assert rows(solution)[at + 1] == "at (2) (2)"
    assert "total is the most accurate" in str(solution) == str(solution.describe())
    assert "Dirichlet on the whole boundary value 300" in rows(problem)
    assert "Size 3 cells, 7 coarse and 10 fine unknowns" in rows(solution.report)
    for thing in (domain, problem):
        assert name in str(thing)
        assert html.escape(name) in thing._repr_html_()


@pytest.mark.parametrize(
    ("call", "wrong", "right"),
    [
        (vms.solve, "stabilisation", "stabilization"),
        (vms.evolve, "intial", "initial"),
        (vms.Solver, "enrichement", "enrichment"),
        (vms.AdvectionDiffusion, "diffusion", "diffusivity"),
        (vms.VariationalProblem, "bc", "bcs"),
    ],
)
def test_a_misspelt_option_gets_a_suggestion(call, wrong, right):
    with pytest.raises(vms.InputError, match=f"Did you mean '{right}'") as caught:
        call(None, **{wrong: 1})
    assert isinstance(caught.value, TypeError)


def test_progress_names_each_slow_stage_once(capsys):
    comm = MPI.COMM_SELF
    with progress.progress(comm, "Solving", expect_long=True):
        with progress.progress(comm, "Quick"):
            time.sleep(0.01)
        for _ in range(2):
            with (
                progress.progress(comm, "Slow", expect_long=True, alone=True),
                progress.progress(comm, "Hidden", expect_long=True),
            ):
                pass
    assert capsys.readouterr().err == "Solving ...\n  Slow ...\n"
