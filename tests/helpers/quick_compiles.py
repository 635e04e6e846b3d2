"""Importing this turns the C optimiser off. On tiny meshes, compiling is what takes long."""

from mpi4py import MPI  # noqa: F401

from dolfinx import jit

jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0", "-w"], "")
