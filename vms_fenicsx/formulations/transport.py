"""What the direct and the mixed formulation of advection-diffusion share."""

from abc import abstractmethod
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from vms_fenicsx.formulations.base import Form, Formulation
from vms_fenicsx.mesh.geometry import bounding_box
from vms_fenicsx.problem import advection_diffusion
from vms_fenicsx.problem.advection_diffusion import AdvectionDiffusion, patches
from vms_fenicsx.problem.validation import inputs_of


class FluxTerms(NamedTuple):
    """The outward flux through a facet, consistent with the discrete equations.

    It is the facet's share of `functional`, plus, on the (cell, local facet) pairs `owners`,
    its share of `residual` tested with `weights` on the facet's own dofs.
    """

    functional: Form
    residual: Form
    weights: np.ndarray
    owners: np.ndarray


class ErrorDensities(NamedTuple):
    """Squared densities of the paper's norms of an error."""

    exact: Expr
    projection: Expr
    fine: Expr


class Transport(Formulation):
    """A formulation of `AdvectionDiffusion`.

    Attributes:
        cure: The options that end its oscillations at an unresolved layer, if it has any.
    """

    cure: str | None

    def __init__(self, problem: AdvectionDiffusion, degree: int, enrichment: int) -> None:
        super().__init__(problem.domain, degree, enrichment)
        self.problem = problem
        self.dim: int = self.mesh.topology.dim
        self.normal = ufl.FacetNormal(self.mesh)
        self.ds = ufl.Measure("ds", domain=self.mesh)
        kappa = problem.diffusivity
        self.kappa = kappa if kappa.ufl_shape else kappa * ufl.Identity(self.dim)

    @abstractmethod
    def scalar(self, u: Expr) -> Expr:
        """phi, of the unknown `u`."""

    @abstractmethod
    def gradient(self, u: Expr) -> Expr:
        """grad(phi), of the unknown `u`."""

    @abstractmethod
    def flux_terms(self, total: fem.Function, v: Expr) -> FluxTerms:
        """How to get the boundary flux of a fine-space solution. Collective."""

    @abstractmethod
    def error_densities(self, error: Expr) -> ErrorDensities:
        """The paper's norms."""

    def strong_operator(self, u: Expr) -> Expr:
        """The left-hand side of the differential equation, inside a cell."""
        return self._differential_operator(self.scalar(u))

    def mismatch(self, u: Expr) -> tuple[Expr, Expr]:
        """Squared densities of what `u` leaves of the equation pointwise, and of its terms."""
        c, f, phi = self.problem.velocity, self.problem.source, self.scalar(u)
        # The scalar is judged alone, unless it is constant in each cell and has no gradient.
        if self.fine_degree > 1:
            operator, gradient = self._differential_operator(phi), ufl.grad(phi)
        else:
            operator, gradient = self.strong_operator(u), self.gradient(u)
        floor = (1e-6 * phi / self.length) ** 2  # A constant solution leaves only round-off.
        return (operator - f) ** 2, ufl.dot(c, c) * (ufl.dot(gradient, gradient) + floor) + f**2

    def _differential_operator(self, phi: Expr) -> Expr:
        c = self.problem.velocity
        advection = ufl.div(c * phi) if self.problem.conservative else ufl.dot(c, ufl.grad(phi))
        return advection - ufl.div(self.kappa * ufl.grad(phi)) + self.problem.reaction * phi

    @property
    def metric(self) -> Expr:
        """M, such that a cell's length along a unit vector e is 2 / sqrt(e . M e)."""
        inverse = ufl.JacobianInverse(self.mesh)
        if not self.mesh.ufl_cell().is_simplex:
            return 4 * inverse.T * inverse
        # The sum over all barycentric gradients does not depend on the order of the vertices.
        last = ufl.dot(ufl.as_vector([1.0] * self.dim), inverse)
        return 2 * (inverse.T * inverse + ufl.outer(last, last))

    def peclet(self) -> Expr:
        """The cell Péclet number |c| h / (2 kappa), with h and kappa taken along the flow."""
        c = self.problem.velocity
        speed_squared = ufl.dot(c, c)
        along = ufl.sqrt(ufl.dot(c, self.metric * c)) * ufl.dot(c, self.kappa * c)
        return ufl.conditional(ufl.gt(along, 0), speed_squared**2 / along, 0.0)

    @cached_property
    def length(self) -> float:
        """The largest extent of the domain. Collective at first use."""
        return float(np.ptp(bounding_box(self.mesh), axis=0).max())

    def inputs(self) -> list[Any]:
        problem = self.problem
        boundary = [value for patch in patches(problem) for value in patch.data.values()]
        volume = (problem.velocity, problem.diffusivity, problem.source, problem.reaction)
        return inputs_of(*volume, *boundary)

    def data_degree(self) -> int:
        functions = [item for item in self.inputs() if isinstance(item, fem.Function)]
        return max((f.ufl_element().embedded_superdegree or 0 for f in functions), default=0)

    def update(self, quadrature_degree: int, changed: Collection[Any] | None) -> None:
        try:
            advection_diffusion.check_solvable(self.problem, quadrature_degree, changed)
        except ValueError:
            self.explain_non_finite(quadrature_degree)
            raise

    def explain_non_finite(self, quadrature_degree: int) -> None:
        advection_diffusion.check_finite(self.problem, quadrature_degree)
