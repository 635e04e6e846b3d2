import json

import gmsh_models
import mesh_checks
import pytest


@pytest.mark.mpi
@pytest.mark.slow
def test_domains_and_files_on_three_ranks(mpirun, tmp_path):
    for index, (version, binary) in enumerate(gmsh_models.FORMATS):
        with gmsh_models.model():
            gmsh_models.two_rooms(z=-3, mixed=binary, order=1 + index % 3)
            data = gmsh_models.save(tmp_path / f"rooms{index}.msh", version, binary).read_bytes()
        (tmp_path / f"bad{index}.msh").write_bytes(data[: len(data) // 2])
    (tmp_path / "bad-empty.msh").touch()
    (tmp_path / "bad-type.xdmf").write_bytes(b"\x89PNG\r\n")
    (tmp_path / "bad-data.xdmf").write_text(
        '<Xdmf><Domain><Grid><Topology/><Geometry><DataItem Format="HDF">gone.h5:/x</DataItem>'
        "</Geometry></Grid></Domain></Xdmf>"
    )
    expected = {}
    for cell, dim in gmsh_models.DIMENSIONS.items():
        with gmsh_models.model():
            gmsh_models.warped_block(cell, 3)
            gmsh_models.save(tmp_path / f"{cell}.msh")
            inlet = gmsh_models.measure(dim - 1, 2) if dim > 1 else 1
            expected[f"{cell}.msh"] = [gmsh_models.measure(dim, 1), inlet]
    (tmp_path / "measures.json").write_text(json.dumps(expected))

    assert mpirun(3, mesh_checks.__file__, tmp_path, timeout=120).stdout.count("checked") == 3
