"""An exception in a user's script ends it, and guarding against a hang leaks no communicator."""

import gc
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import fem
from gmsh_models import model, save, two_rooms

import vms_fenicsx as vms


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_an_exception_beside_any_temporary_ends_the_script(ranks, mpirun, tmp_path):
    with model():
        two_rooms()
        save(tmp_path / "rooms.msh")
    script = Path(__file__).with_name("mpi_exceptions.py")
    result = mpirun(ranks, script, tmp_path, check=False, timeout=120)
    assert result.returncode == 1
    assert result.stderr.count("name 'kapa' is not defined") == ranks, result.stderr
    assert not any(word in result.stderr for word in ("SystemError", "leaked", "Abort"))


def test_the_communicator_of_a_mesh_is_freed_after_its_last_user():
    freed = []
    key = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, name: freed.append(name))
    domain = vms.unit_interval(3)
    domain.mesh.comm.Set_attr(key, "in use")
    compiled_space = fem.functionspace(domain.mesh, ("P", 1))._cpp_object
    del domain
    gc.collect()
    for number in range(4):
        vms.unit_interval(3).mesh.comm.Set_attr(key, number)
    assert freed == [0, 1, 2]
    del compiled_space
    gc.collect()
    assert set(freed[3:]) == {3, "in use"}
