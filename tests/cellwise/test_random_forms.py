"""Random bilinear forms: the batched evaluator gives DOLFINx's matrix."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from cell_matrices import assert_same_matrix, random_function, scrambled_mesh
from dolfinx import fem, mesh
from meshes import CELLS


def pick(random, choices):
    return choices[random.integers(len(choices))]


def random_element(random, cell, dim):
    degree = int(random.integers(1, 3 if dim == 3 else 4))
    plain = [
        basix.ufl.element("P", cell, degree),
        basix.ufl.element("DG", cell, degree - 1),
        basix.ufl.element("P", cell, min(degree, 2), shape=(2,)),
    ]
    if dim > 1:
        plain += [basix.ufl.element(family, cell, min(degree, 2)) for family in ("RT", "N1curl")]
    if dim == 2:
        plain += [basix.ufl.element("P", cell, 1, shape=(2, 2), symmetry=True)]
    if cell == "triangle":
        plain += [basix.ufl.element(family, cell, 1) for family in ("BDM", "CR", "Regge")]
    return pick(random, [*plain, basix.ufl.mixed_element([pick(random, plain[:5]), plain[0]])])


def entry(random, expression):
    return expression[tuple(int(random.integers(n)) for n in expression.ufl_shape)]


def derivative(random, function):
    plain = function.ufl_element().pullback == ufl.identity_pullback
    for _ in range(random.integers(3 if plain else 2)):
        function = ufl.grad(function)
    return entry(random, function)


def factor(random, leaves, depth=2):
    if depth == 0:
        return entry(random, pick(random, leaves))
    a, b = (factor(random, leaves, depth - 1) for _ in "ab")
    choices = [
        *(a + b, a * b, a / (2 + b**2), ufl.sin(a) - b, ufl.sqrt(1 + a**2), ufl.tanh(a * b)),
        *(ufl.max_value(a, b), ufl.conditional(a < 0.4321, b, 2.0), (1.5 + ufl.cos(a)) ** 1.5),
    ]
    return pick(random, choices)


def random_measure(random, domain, kind, tags):
    rules = [{"degree": int(random.integers(1, 7))}, {"scheme": "vertex", "degree": 1}]
    rules += [{"scheme": "Gauss-Jacobi", "degree": 4}]
    if not domain.ufl_cell().is_simplex:
        rules += [{"scheme": "GLL", "degree": 5}]
    if kind == "ds" and domain.topology.dim == 1:
        rules = rules[:1]
    measure = ufl.Measure(kind, domain=domain, subdomain_data=tags)
    return measure(pick(random, ["everywhere", 1, (0, 2)]), **pick(random, rules))


def every_third(domain, dim):
    domain.topology.create_connectivity(dim, domain.topology.dim)
    entities = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return mesh.meshtags(domain, dim, entities, entities % 3)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(15)]
)
def test_a_random_form(seed):
    random, cell = np.random.default_rng(seed), CELLS[seed % len(CELLS)]
    domain = scrambled_mesh(cell, straight=bool(random.integers(2)))
    dim = domain.topology.dim
    space = fem.functionspace(domain, random_element(random, cell, dim))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    field = random_function(fem.functionspace(domain, random_element(random, cell, dim)))
    leaves = [ufl.SpatialCoordinate(domain), fem.Constant(domain, random.random(2)), field]
    tags = {"dx": every_third(domain, dim), "ds": every_third(domain, dim - 1)}
    form = ufl.inner(u, v) * ufl.Measure("dx", subdomain_data=tags["dx"])(degree=2)
    for kind in ("dx", "dx", "ds"):
        own = [*leaves, ufl.FacetNormal(domain)] if kind == "ds" else leaves
        integrand = factor(random, own) * derivative(random, u) * derivative(random, v)
        form += integrand * random_measure(random, domain, kind, tags[kind])
    # FFCx 0.11 is wrong where a rule of one point shares a form with another rule.
    assert_same_matrix(form, space, by_terms=True)
