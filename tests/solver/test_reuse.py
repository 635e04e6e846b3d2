"""A solver redoes what a change requires, and no more."""

import gc
import logging
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import distance, layers

import vms_fenicsx as vms
from vms_fenicsx.linalg.solvers import LinearSolver


@pytest.fixture
def factorizations(monkeypatch):
    prefixes, set_up = [], LinearSolver._set_up

    def counted(self, configure):
        prefixes.append(self._options.prefix)
        return set_up(self, configure)

    monkeypatch.setattr(LinearSolver, "_set_up", counted)
    return prefixes


def changeable():
    domain = vms.unit_square(3)
    mesh = domain.mesh
    inputs = {
        name: fem.Constant(mesh, 0.5) for name in ("diffusivity", "value", "flux", "reaction")
    }
    inputs["source"] = fem.Function(fem.functionspace(mesh, ("P", 2)))
    inputs["velocity"] = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))))
    inputs["velocity"].x.array[:] = 1.0
    bcs = [vms.Dirichlet(inputs["value"]), vms.Neumann(inputs["flux"], on="top")]
    data = {name: inputs[name] for name in ("diffusivity", "reaction", "source", "velocity")}
    return vms.AdvectionDiffusion(domain, bcs=bcs, conservative=True, **data), inputs


@pytest.mark.parametrize("strategy", ["assembled", "sparse", "condensed", "iterative"])
@pytest.mark.parametrize(
    "method",
    [{}, {"formulation": "mixed"}, {"stabilization": "supg"}],
    ids=["direct", "mixed", "supg"],
)
def test_each_change_gives_a_fresh_solvers_answer(strategy, method, factorizations):
    problem, inputs = changeable()
    options = {"degree": 2, "enrichment": 1, "strategy": strategy, **method}
    redone = {"source": 0, "value": 0, "flux": 0, "diffusivity": 2, "reaction": 2, "mesh": 2}
    redone["velocity"] = int(strategy != "assembled")
    with vms.Solver(problem, **options) as solver:
        solver.solve()
        for name, count in redone.items():
            if name == "mesh":
                problem.domain.mesh.geometry.x[:, 0] *= 1.5
            elif isinstance(inputs[name], fem.Constant):
                inputs[name].value = 0.8
            else:
                inputs[name].x.array[:] += np.linspace(0, 1, len(inputs[name].x.array))
            factorizations.clear()
            again = solver.solve()
            assert len(factorizations) == count, name
            assert (
                distance(again.resolved, vms.solve(problem, **options).resolved, problem.domain)
                < 1e-11
            )


def test_a_solution_outlives_later_changes_and_its_solver():
    problem, inputs = changeable()
    expected = vms.solve(problem, degree=2)
    flux, balance = expected.boundary_flux("left"), expected.balance()
    with vms.Solver(problem, degree=2) as solver:
        first = solver.solve()
        inputs["diffusivity"].value = 3.0
        inputs["source"].x.array[:] = 2.0
        solver.solve()
    np.testing.assert_array_equal(first.total.x.array, expected.total.x.array)
    assert first.boundary_flux("left") == flux
    assert first.balance() == balance
    assert inputs["diffusivity"].value == 3.0


@pytest.mark.parametrize("strategy", ["assembled", "sparse", "condensed", "iterative"])
def test_destroy_frees_the_factorizations_without_the_garbage_collector(strategy, monkeypatch):
    alive, set_up = weakref.WeakSet(), LinearSolver._set_up
    monkeypatch.setattr(LinearSolver, "_set_up", lambda s, c: alive.add(s) or set_up(s, c))
    gc.disable()
    try:
        with vms.Solver(changeable()[0], degree=2, enrichment=1, strategy=strategy) as solver:
            solution = solver.solve()
            assert len(alive) == 2
        assert not alive
    finally:
        gc.enable()
    assert solution.report.residual < 1e-9


def test_condensing_compiles_nothing(tmp_path):
    problem, _ = layers(vms.unit_square(2), 0.1)
    h = ufl.CellDiameter(problem.domain.mesh)
    options = {"projector": lambda u, v: h * u * v * ufl.dx, "jit_options": {"cache_dir": tmp_path}}
    assert (
        vms.solve(problem, degree=2, stabilization="supg", **options).report.assembler == "batched"
    )
    assert not list(tmp_path.iterdir())


def test_auto_logs_its_choice_and_turns_iterative_in_large_3d(caplog):
    def chosen(domain):
        bcs, velocity = [vms.Dirichlet(0)], (1,) * domain.mesh.topology.dim
        problem = vms.AdvectionDiffusion(domain, velocity=velocity, diffusivity=0.1, bcs=bcs)
        return vms.Solver(problem, degree=2, enrichment=2).strategy

    with caplog.at_level(logging.INFO, "vms_fenicsx"):
        assert [chosen(vms.unit_square(128)), chosen(vms.unit_cube(20))] == [
            "condensed",
            "iterative",
        ]
    assert 'chose "iterative"' in caplog.text


def test_a_projection_logs_nothing_about_fine_unknowns(caplog):
    domain = vms.unit_square(2)
    problem = vms.AdvectionDiffusion(domain, velocity=(1, 1), diffusivity=1, bcs=[vms.Dirichlet(0)])
    with caplog.at_level(logging.INFO, "vms_fenicsx"):
        vms.project(problem, ufl.SpatialCoordinate(domain.mesh)[0], degree=1)
    assert not caplog.text


def test_petsc_options_reach_each_solver_and_leave_no_trace(capfd):
    from petsc4py import PETSc

    problem, before = layers(vms.unit_square(4), 0.1)[0], PETSc.Options().getAll()
    options = {"ksp_converged_reason": None, "projection_ksp_converged_reason": None}
    report = vms.solve(
        problem, degree=2, strategy="iterative", petsc_options=options, petsc_options_prefix="heat_"
    ).report
    printed = capfd.readouterr().out
    assert f"heat_ solve converged due to CONVERGED_RTOL iterations {report.iterations}" in printed
    assert "heat_projection_ solve converged" in printed
    assert PETSc.Options().getAll() == before
    assert 0 < report.residual < 1e-9


def test_a_misspelt_petsc_option_is_reported(caplog):
    options = {"ksp_rtol": 1e-8, "projection_ksp_rtol": 1e-8, "ksp_rtoll": 1e-8}
    vms.solve(
        layers(vms.unit_square(4), 0.1)[0], degree=2, strategy="iterative", petsc_options=options
    )
    assert "did not use ksp_rtoll. " in caplog.text
