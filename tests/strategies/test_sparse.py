"""Own forms that only DOLFINx assembles, against plain DOLFINx of degree p + k."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import distance
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import vms_fenicsx as vms

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def plain(problem, degree, load=None, bcs=lambda space: []):
    """The Galerkin solution; or with `load`, that of the symmetric part."""
    space = fem.functionspace(problem.domain.mesh, problem.element(degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = problem.symmetric(u, v) + (0 if load else problem.remainder(u, v))
    options = {"petsc_options": MUMPS, "petsc_options_prefix": "plain_", "bcs": bcs(space)}
    return LinearProblem(a, (load or problem.load)(v), **options).solve()


def interior_penalty(domain):
    n, h = ufl.FacetNormal(domain.mesh), ufl.CellDiameter(domain.mesh)
    x, c = ufl.SpatialCoordinate(domain.mesh), ufl.as_vector([1.0, 0.4])
    outflow = (dot(c, n) + abs(dot(c, n))) / 2

    def symmetric(u, v):
        across = -dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))
        wall = -dot(grad(u), n) * v - dot(grad(v), n) * u + 90 / h * u * v
        inside = dot(grad(u), grad(v)) * dx + (across + 90 / avg(h) * jump(u) * jump(v)) * dS
        return 0.02 * (inside + wall * ds)

    def remainder(u, v):
        upwind = jump(outflow * u) * jump(v) * dS + outflow * u * v * ds
        return upwind - u * dot(c, grad(v)) * dx

    return vms.VariationalProblem(
        domain,
        element=lambda degree: basix.ufl.element("DG", "triangle", degree),
        symmetric=symmetric,
        remainder=remainder,
        load=lambda v: (1 + x[1]) * v * dx,
    )


@pytest.mark.parametrize("strategy", ["auto", "assembled"])
def test_interior_penalty(strategy):
    problem = interior_penalty(vms.rectangle((0, 0), (2, 1), (4, 3), "triangle"))
    solution = vms.solve(problem, degree=1, enrichment=2, strategy=strategy)
    assert solution.report.strategy == strategy.replace("auto", "sparse")
    total = plain(problem, 3)
    assert distance(solution.total, total, problem.domain) < 1e-9
    resolved = plain(problem, 1, lambda v: problem.symmetric(total, v))
    assert distance(solution.resolved, resolved, problem.domain) < 1e-9
    assert vms.errors(solution, total).error_projection < 1e-9


@pytest.mark.parametrize("strategy", ["auto", "assembled"])
def test_taylor_hood(strategy):
    domain = vms.rectangle((0, 0), (2, 1), (4, 3), "triangle")
    x, walls = ufl.SpatialCoordinate(domain.mesh), ["left", "top", "bottom"]

    def element(degree):
        velocity = basix.ufl.element("P", "triangle", degree + 1, shape=(2,))
        return basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", degree)])

    def stokes(trial, test):
        (u, p), (v, q) = parts(trial), parts(test)
        return (0.05 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx

    def parts(w):
        return ufl.as_vector([w[0], w[1]]), w[2]

    def bcs(space):
        velocity = fem.Function(space.sub(0).collapse()[0])
        velocity.interpolate(lambda x: (x[1] * (1 - x[1]), 0 * x[0]))
        pair = (space.sub(0), velocity.function_space)
        dofs = fem.locate_dofs_topological(pair, 1, domain.facets(walls))
        return [fem.dirichletbc(velocity, dofs, space.sub(0))]

    problem = vms.VariationalProblem(
        domain,
        element=element,
        symmetric=stokes,
        remainder=lambda u, v: dot(parts(u)[0].dx(0), parts(v)[0]) * dx,
        load=lambda v: x[0] * x[1] * v[1] * dx,
        bcs=[
            vms.Dirichlet((x[1] * (1 - x[1]), None, None), walls),
            vms.Dirichlet((None, 0, None), walls),
        ],
    )
    solution = vms.solve(problem, degree=1, enrichment=1, strategy=strategy)
    assert solution.report.strategy == strategy.replace("auto", "sparse")
    total = plain(problem, 2, bcs=bcs)
    assert distance(solution.total, total, domain) < 1e-9
    assert (
        distance(solution.resolved, plain(problem, 1, lambda v: stokes(total, v), bcs), domain)
        < 1e-9
    )


def reaction(domain, measure, load=lambda v: v * dx, family="P"):
    return vms.VariationalProblem(
        domain,
        element=lambda degree: basix.ufl.element(family, domain.mesh.basix_cell(), degree),
        symmetric=lambda u, v: 0.1 * dot(grad(u), grad(v)) * dx + u * v * measure,
        remainder=lambda u, v: u.dx(0) * v * dx,
        load=load,
    )


CUSTOM = {
    "quadrature_rule": "custom",
    "quadrature_points": np.array([[0.5, 0.0], [0.1, 0.6]]),
    "quadrature_weights": np.array([0.2, 0.3]),
}


@pytest.mark.parametrize(
    ("measure", "family", "condenses"),
    [
        (dx(scheme="vertex", degree=1), "P", True),
        (dx(metadata=CUSTOM), "P", False),
        (dx, "iso", False),
    ],
    ids=["lumped", "custom", "macro"],
)
def test_rules_and_macro_elements(measure, family, condenses):
    domain = vms.unit_square(3, "triangle")
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = reaction(domain, measure, lambda v: x[0] ** 2 * v * dx, family)
    solution, total = vms.solve(problem, degree=1, enrichment=1), plain(problem, 2)
    assert (solution.report.strategy, solution.report.assembler) == ("sparse", "dolfinx")
    assert distance(solution.total, total, domain) < 1e-10
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(total.function_space) * dx)).array
    assert solution.integral("total") == pytest.approx(weights @ total.x.array, rel=1e-10)
    options = {"degree": 1, "enrichment": 1, "strategy": "condensed"}
    if condenses:
        assert distance(vms.solve(problem, **options).total, total, domain) < 1e-10
    else:
        with pytest.raises(vms.InputError, match='strategy="sparse"'):
            vms.solve(problem, **options)


@pytest.mark.parametrize("strategy", ["sparse", "condensed"])
def test_a_function_of_high_degree_is_integrated_exactly(strategy):
    domain = vms.unit_interval(3)
    wave = fem.Function(fem.functionspace(domain.mesh, ("P", 14)))
    wave.interpolate(lambda x: np.sin(40 * x[0]))
    problem = reaction(domain, dx(degree=-1), lambda v: wave**2 * v * dx)
    solution = vms.solve(problem, degree=1, enrichment=1, strategy=strategy)
    assert distance(solution.total, plain(problem, 2), domain) < 1e-8


def test_measures_may_differ_in_tags_and_rules():
    domain = vms.unit_square(3, "triangle")
    other = domain.with_boundaries({"lid": "top"})
    one, two = (ufl.Measure("ds", subdomain_data=each.facet_tags) for each in (domain, other))
    problem = reaction(
        domain, dx(degree=1), lambda v: v * one(1) + 2 * v * two(other.boundaries["lid"])
    )
    pair = [vms.solve(problem, degree=1, enrichment=1, strategy=s) for s in ("sparse", "condensed")]
    assert distance(pair[0].total, pair[1].total, domain) < 1e-10


@pytest.mark.mpi
def test_on_three_ranks(mpirun):
    assert "own forms agree" in mpirun(3, "-m", "mpi4py", __file__).stdout


if __name__ == "__main__":
    import quick_compiles  # noqa: F401

    for strategy in ("auto", "assembled"):
        test_interior_penalty(strategy)
        test_taylor_hood(strategy)
    bare = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=mesh.GhostMode.none)
    with pytest.raises(vms.InputError, match="ghost"):
        vms.solve(interior_penalty(vms.Domain(bare)), degree=1, enrichment=2)
    print("own forms agree")
