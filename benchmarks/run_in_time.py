"""One run of the rotating Gaussian: run_in_time.py KIND CELLS DEGREE STEPS TURNS

The peers factorise once, and then take one product and one back-substitution for each
Crank-Nicolson step. DOLFINx's kernels come from its cache. Zero steps ask for error control.
"""

import sys
from collections.abc import Callable

import numpy as np
from processes import clock, publish

kind, cells, degree, steps = sys.argv[1], *map(int, sys.argv[2:5])
END, KAPPA = float(sys.argv[5]) * np.pi / 2, 1e-4
centre = -np.array([np.cos(4 * END), np.sin(4 * END)]) / 4
POINTS = centre + np.random.default_rng(0).uniform(-0.12, 0.12, (2000, 2))

type Outcome = tuple[float, int, np.ndarray]


def hill(library, x, y, t: float):
    width = 0.004 + 4 * KAPPA * t
    distance = (x + np.cos(4 * t) / 4) ** 2 + (y + np.sin(4 * t) / 4) ** 2
    return 0.004 / width * library.exp(-distance / width)


def with_vms() -> Outcome:
    import vms_fenicsx as vms

    import ufl  # isort: skip

    domain = vms.rectangle((-0.5, -0.5), (0.5, 0.5), cells)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    fixed = {"step": END / steps, "petsc_options": {"ts_type": "theta"}} if steps else {}
    start = clock()
    problem = vms.AdvectionDiffusion(
        domain, velocity=(-4 * y, 4 * x), diffusivity=KAPPA, bcs=[vms.Dirichlet(0)]
    )
    _, last = vms.evolve(
        problem,
        initial=hill(ufl, x, y, 0),
        times=[0, END],
        degree=2,
        enrichment=degree - 2,
        **fixed,
    )
    return clock() - start, last.report.steps, last.evaluate(POINTS, "total")


def with_dolfinx() -> Outcome:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, geometry, mesh
    from dolfinx.fem.petsc import assemble_matrix
    from petsc4py import PETSc

    corners, shape = [(-0.5, -0.5), (0.5, 0.5)], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), shape)
    domain.topology.create_connectivity(1, 2)
    start = clock()
    space = fem.functionspace(domain, ("Lagrange", degree))
    u, v, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    c, dx = ufl.as_vector([-4 * y, 4 * x]), ufl.dx(degree=2 * degree + 1)
    step, size = fem.Constant(domain, END / steps), fem.Constant(domain, 1 / (cells * degree))
    mass = u * v * dx
    operator = (ufl.dot(c, ufl.grad(u)) * v + KAPPA * ufl.dot(ufl.grad(u), ufl.grad(v))) * dx
    if kind == "supg":
        rates = 4 / step**2 + 4 * ufl.dot(c, c) / size**2 + (12 * KAPPA / size**2) ** 2
        upwind = ufl.dot(c, ufl.grad(v)) / ufl.sqrt(rates)
        mass += u * upwind * dx
        operator += (ufl.dot(c, ufl.grad(u)) - KAPPA * ufl.div(ufl.grad(u))) * upwind * dx
    walls = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    bcs, tuned = (
        [fem.dirichletbc(0.0, walls, space)],
        {"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    new, old = (
        assemble_matrix(fem.form(mass + sign * step * operator, jit_options=tuned), bcs)
        for sign in (0.5, -0.5)
    )
    new.assemble(), old.assemble()
    factors = PETSc.PC().create()
    factors.setOperators(new)
    factors.setType("lu")
    factors.setFactorSolverType("mumps" if kind == "mumps" else "petsc")
    phi, load = fem.Function(space), new.createVecLeft()
    phi.interpolate(lambda x: hill(np, x[0], x[1], 0))
    phi.x.array[walls] = 0
    for _ in range(steps):
        old.mult(phi.x.petsc_vec, load)
        factors.apply(load, phi.x.petsc_vec)
    seconds, points = clock() - start, np.pad(POINTS, ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    found = geometry.compute_colliding_cells(domain, near, points)
    return seconds, steps, phi.eval(points, found.array[found.offsets[:-1]]).ravel()


def with_ngsolve() -> Outcome:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    ng.SetNumThreads(1)
    mesh = MakeStructured2DMesh(True, cells, cells, mapping=lambda x, y: (x - 0.5, y - 0.5))
    start = clock()
    space = ng.H1(mesh, order=degree, dirichlet=".*")
    (u, v), c, dx = space.TnT(), ng.CF((-4 * ng.y, 4 * ng.x)), ng.dx(bonus_intorder=1)
    operator = c * ng.grad(u) * v + KAPPA * ng.grad(u) * ng.grad(v)
    form = ng.BilinearForm((u * v + END / steps / 2 * operator).Compile() * dx, condense=True)
    form.Assemble()
    mass = ng.BilinearForm(u * v * dx).Assemble().mat
    inverse = form.mat.Inverse(space.FreeDofs(True), "umfpack")
    phi = ng.GridFunction(space)
    phi.Set(hill(ng, ng.x, ng.y, 0), bonus_intorder=4)
    ng.Projector(space.FreeDofs(), True).Project(phi.vec)
    load, middle = phi.vec.CreateVector(), phi.vec.CreateVector()
    for _ in range(steps):
        load.data = mass * phi.vec
        load.data += form.harmonic_extension_trans * load
        middle.data = inverse * load
        middle.data += form.harmonic_extension * middle
        middle.data += form.inner_solve * load
        phi.vec.data *= -1
        phi.vec.data += 2 * middle
    return clock() - start, steps, phi(mesh(*POINTS.T.copy())).ravel()


runners: dict[str, Callable[[], Outcome]] = {"vms": with_vms, "ngsolve": with_ngsolve}
seconds, taken, values = runners.get(kind, with_dolfinx)()
error = np.abs(values - hill(np, *POINTS.T, END)).max()
publish(seconds=seconds, steps=taken, error=error, values=values.tolist())
