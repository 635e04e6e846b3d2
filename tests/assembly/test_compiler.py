"""Compiling forms: the user's options, a missing compiler and a broken cache."""

import logging
import os
import shutil

import pytest
import ufl
from problems import distance

import vms_fenicsx as vms

DOMAIN = vms.unit_interval(4)


def solve(diffusivity=0.1, **options):
    data = {"velocity": 1, "diffusivity": diffusivity, "source": 1, "bcs": [vms.Dirichlet(0)]}
    problem = vms.AdvectionDiffusion(DOMAIN, **data)
    solution = vms.solve(problem, degree=1, enrichment=1, strategy="assembled", **options)
    expected = vms.solve(problem, degree=1, enrichment=1, strategy="condensed")
    assert distance(solution.resolved, expected.resolved, DOMAIN) < 1e-12
    return solution.report.assembler


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    assert solve(jit_options={"cache_dir": folder}) == "dolfinx"
    return folder


def test_options_reach_dolfinx(filled, tmp_path):
    assert len(list(filled.glob("*.so"))) == 3
    solve(jit_options={"cache_dir": tmp_path}, form_compiler_options={"epsilon": 2.5e-14})
    assert all("2.5e-14" in path.read_text() for path in tmp_path.glob("*.c"))


def test_a_callable_is_assembled_in_batches(caplog):
    with caplog.at_level(logging.INFO, "vms_fenicsx"):
        assert solve(lambda x: 0.1 + x[0]) == "batched"
    assert "NumPy callable" in caplog.text


@pytest.mark.usefixtures("no_compiler")
def test_without_a_compiler_it_says_so(caplog):
    assert solve() == "batched"
    assert "no C compiler" in caplog.text
    with pytest.raises(vms.InputError, match=r"no C compiler.*dS"):
        solve(projector=lambda u, v: u * v * ufl.dx + u("+") * v("+") * ufl.dS)


def test_a_failed_compilation_is_named(caplog, tmp_path):
    handlers = list(logging.root.handlers)
    options = {"cffi_extra_compile_args": ["--no-such-flag"], "cache_dir": tmp_path}
    assert solve(jit_options=options) == "batched"
    assert "did not compile" in caplog.text
    assert logging.root.handlers == handlers


@pytest.mark.parametrize("fault", ["unwritable", "locked", "damaged", "abandoned"])
def test_a_broken_cache_is_recovered_from(fault, filled, tmp_path, caplog):
    folder = shutil.copytree(filled, tmp_path / "cache")
    source = next(folder.glob("*.c"))
    if fault == "unwritable":
        folder = source / "below a file"
    elif fault == "damaged":
        next(folder.glob("*.so")).write_text("no library")
    else:
        source.with_suffix(".c.cached").unlink()
    if fault == "abandoned":
        os.utime(source, (0, 0))
    assert solve(jit_options={"cache_dir": folder, "timeout": 1}) == "dolfinx"
    assert caplog.text.count(str(folder)) == (fault != "abandoned")
