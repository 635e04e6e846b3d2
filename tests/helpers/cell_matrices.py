"""The batched evaluator's matrices beside DOLFINx's."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import bend

from vms_fenicsx import cellwise

EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}


def scrambled_mesh(cell, straight=False):
    """Curved cells with random vertex numbers, so that every dof transformation occurs."""
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        plain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    elif mesh.cell_dim(kind) == 2:
        plain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, kind)
    else:
        plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, kind)
    dim = plain.topology.dim
    order = np.random.default_rng(0).permutation(len(plain.geometry.x))
    cells = np.argsort(order)[plain.geometry.dofmaps[0]]
    element = basix.ufl.element("P", cell, 1, shape=(dim,))
    linear = mesh.create_mesh(
        MPI.COMM_SELF, cells, ufl.Mesh(element), plain.geometry.x[order, :dim]
    )
    if straight:
        linear.geometry.x[:] = bend(linear.geometry.x.T).T
        return linear
    curved = fem.interpolate_geometry(linear, fem.coordinate_element(kind, 2))
    curved.geometry.x[:] = bend(curved.geometry.x.T).T
    curved.topology.create_entity_permutations()
    return curved


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(1).random(len(function.x.array))
    return function


def assert_same_matrix(form, space, by_terms=False):
    terms = [ufl.Form([integral]) for integral in form.integrals()] if by_terms else [form]
    compiled = fem.form(terms, form_compiler_options=dict(EXACT_TABLES))
    expected = sum(fem.assemble_matrix(term).to_dense() for term in compiled)
    view = cellwise.Space(space)
    integrals = cellwise.CellwiseForm(form, space.mesh, 0).evaluate()
    matrix = np.zeros_like(expected)
    for span, blocks in integrals.matrices(view.element, view.element):
        for _ in range(2):
            blocks = view.transform("T", blocks, span).transpose(0, 2, 1)
        for dofs, block in zip(view.dofs[span], blocks, strict=True):
            matrix[np.ix_(dofs, dofs)] += block
    scale = np.abs(expected).max()
    np.testing.assert_allclose(matrix, expected, atol=1e-11 * scale, rtol=0)
    x = random_function(space).x.array
    action = view.assemble(integrals.apply(view.element, view.element, view.coefficients(x)))
    np.testing.assert_allclose(action, expected @ x, atol=1e-10 * scale, rtol=0)
