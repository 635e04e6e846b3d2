"""Results of real solves, for a problem whose solution x^2 + y lies in the coarse space."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import pyvista
from vtk_files import vtk_samples

import vms_fenicsx as vms

METHODS = [{}, {"formulation": "mixed"}, {"formulation": "mixed", "scalar_map": "piola"}]


def solved(**method):
    problem = vms.AdvectionDiffusion(
        vms.unit_square(2, "triangle"),
        velocity=(1.0, 0.0),
        diffusivity=0.5,
        source=lambda x: 2 * x[0] - 1,
        bcs=[vms.Dirichlet(lambda x: x[0] ** 2 + x[1])],
    )
    return vms.solve(problem, degree=3, enrichment=1, **method)


@pytest.mark.parametrize("method", METHODS)
def test_numbers_survive_a_checkpoint(method, tmp_path):
    solution = solved(**method)
    solution.save(tmp_path / "a.vms")
    loaded = vms.load_solution(tmp_path / "a.vms")
    assert loaded.report == solution.report
    for result in (solution, loaded):
        assert result.evaluate([0.3, 0.5]) == pytest.approx([0.59])
        assert result.mean() == pytest.approx(5 / 6)
        assert tuple(result.extrema()) == pytest.approx((0, 2), abs=1e-9)
        assert result.boundary_flux("right") == pytest.approx(1.5 - 1)
    points, values = vtk_samples(pyvista.read(loaded.write(tmp_path / "a")))
    np.testing.assert_allclose(values["total"], points[:, 0] ** 2 + points[:, 1], atol=1e-9)
    if method:
        np.testing.assert_allclose(values["total_flux"][:, 0], points[:, 0], atol=1e-9)


def test_closure_data_go_with_the_fields(tmp_path):
    solution = solved()
    closure = solution.closure()
    with np.load(solution.write(tmp_path / "a.npz", extra=closure)) as data:
        assert np.sort(data["peclet"][:, 0]) == pytest.approx(np.sort(closure.peclet.x.array))
    for extra in ({"total": closure.tau}, {"a/b": closure.tau}, {"a": "tau"}, [1]):
        with pytest.raises(vms.InputError, match="extra"):
            solution.write(tmp_path / "b.vtu", extra=extra)
