"""Boundary conditions, and the facets on which each one stands."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import ufl
from ufl.core.expr import Expr

from vms_fenicsx.cellwise import facet_measure, facet_owners
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.mesh.domain import Domain, Selection
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.problem.coefficients import Coefficient, as_expression


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """phi = value, on a name, tag, locator or list of these; `None` is the whole boundary.

    In a `VariationalProblem` of several components, an entry `None` leaves its component free:
    `Dirichlet((0, 0, None))` fixes a velocity and not the pressure.
    """

    value: Coefficient
    on: Selection = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """kappa grad(phi) . n = flux, so a positive flux enters the domain."""

    flux: Coefficient
    on: Selection = None


@dataclass(frozen=True, eq=False)
class Robin:
    """kappa grad(phi) . n = coefficient (ambient - phi)."""

    coefficient: Coefficient
    ambient: Coefficient
    on: Selection = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """(c phi - kappa grad(phi)) . n = (c . n) value: the flow carries `value` in."""

    value: Coefficient
    on: Selection = None


type Condition = Dirichlet | Neumann | Robin | Inflow


@dataclass(frozen=True, eq=False)
class Patch:
    """A condition with its data in UFL, on the facets that no later condition took.

    Attributes:
        kind: The class of the condition.
        name: What messages call it.
        data: Its arguments by name.
        owners: The (cell, local facet) pairs of this rank.
        ds: The measure over them.
    """

    kind: type
    name: str
    data: dict[str, Expr]
    owners: np.ndarray
    ds: ufl.Measure


def boundary_patches(domain: Domain, bcs: Sequence[Condition] | Condition) -> list[Patch]:
    """The conditions in force, and zero diffusive flux on the facets left out. Collective."""
    kinds = (Dirichlet, Neumann, Robin, Inflow)
    conditions = [bcs] if isinstance(bcs, kinds) else bcs
    if not isinstance(conditions, Sequence) or not all(isinstance(bc, kinds) for bc in conditions):
        raise InputError(
            "`bcs` must be a list of Dirichlet, Neumann, Robin and Inflow conditions, such as "
            "[Dirichlet(0.0)]."
        )
    mesh, exterior = domain.mesh, domain.facets(None)
    winner = np.zeros(len(exterior), dtype=int)
    entries: list[tuple[type, str, dict[str, Expr]]] = [
        (Neumann, "the free boundary", {"flux": ufl.zero()})
    ]
    for index, condition in enumerate(conditions):
        name = f"bcs[{index}] ({type(condition).__name__})"
        facets = domain.facets(condition.on, argument=f"{name} on")
        winner[np.searchsorted(exterior, facets)] = len(entries)
        data = {
            item.name: as_expression(
                getattr(condition, item.name), domain, f"{name} {item.name}", ()
            )
            for item in fields(condition)
            if item.name != "on"
        }
        entries.append((type(condition), name, data))
    owners = [facet_owners(mesh, exterior[winner == index]) for index in range(len(entries))]
    ds = facet_measure(mesh, owners)
    return [
        Patch(*entry, owners[index], ds(index))
        for index, entry in enumerate(entries)
        if anywhere(mesh.comm, len(owners[index]))
    ]
