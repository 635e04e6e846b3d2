"""The result of a solve."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from vms_fenicsx.exceptions import InputError, unknown_name
from vms_fenicsx.results.fields import Field

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from vms_fenicsx.problem.domain import Domain
    from vms_fenicsx.results.report import Report

_FLUXES = ("resolved_flux", "fine_flux", "total_flux")


class Origin(Protocol):
    """What only the equations behind a solution can tell."""

    def facet_fluxes(self) -> np.ndarray:
        """The total outward flux through each of `domain.facets(None)`. Collective."""

    def balance(self) -> dict[str, float]:
        """Outflow, source, reaction and their imbalance. Collective."""

    def closure(self) -> Any:
        """Closure data per cell. Collective."""


class NoFluxError(InputError, AttributeError):
    """A flux field was asked of a solution that has none. `hasattr` sees it as missing."""


class Solution:
    """The resolved and fine scales of one solve. A later solve never changes them.

    Attributes:
        domain: The mesh with its named boundaries and regions.
        fields: The fields by name.
        report: How the solve went: method, sizes and timings.
        degree: The degree p of the resolved scales.
        enrichment: The extra degree k of the fine scales.
        origin: The equations that were solved; `None` after `load_solution`.
    """

    def __init__(
        self,
        domain: Domain,
        fields: Mapping[str, Field],
        report: Report,
        *,
        degree: int,
        enrichment: int,
        origin: Origin | None = None,
    ) -> None:
        self.domain = domain
        self.fields = MappingProxyType(dict(fields))
        self.report = report
        self.degree = degree
        self.enrichment = enrichment
        self.origin = origin

    @property
    def resolved(self) -> Expr:
        """The resolved scales: a `Function`, or with `scalar_map="piola"` a UFL expression."""
        return self._field("resolved").expression

    @property
    def fine(self) -> Expr:
        """The fine scales."""
        return self._field("fine").expression

    @property
    def total(self) -> Expr:
        """Resolved plus fine scales."""
        return self._field("total").expression

    @property
    def resolved_flux(self) -> Expr:
        """The resolved scales of kappa grad(phi), in the mixed formulation."""
        return self._field("resolved_flux").expression

    @property
    def fine_flux(self) -> Expr:
        """The fine scales of kappa grad(phi), in the mixed formulation."""
        return self._field("fine_flux").expression

    @property
    def total_flux(self) -> Expr:
        """Resolved plus fine scales of kappa grad(phi), in the mixed formulation."""
        return self._field("total_flux").expression

    def balance(self) -> dict[str, float]:
        """The outflow, source and reaction of the whole domain, and their imbalance. Collective."""
        return self._origin("balance()").balance()

    def closure(self) -> Any:
        """The fine-scale energy and the effective tau of each cell. Collective."""
        return self._origin("closure()").closure()

    def _field(self, name: str) -> Field:
        if isinstance(name, str) and name in self.fields:
            return self.fields[name]
        if isinstance(name, str) and name in _FLUXES:
            raise NoFluxError(
                f'This solution has no {name}: only formulation="mixed" solves for the flux. '
                f"Use that, or diffusivity * ufl.grad(solution.{name.removesuffix('_flux')}), "
                "or solution.boundary_flux()."
            )
        raise unknown_name("field", name, self.fields)

    def _origin(self, wanted: str) -> Origin:
        if self.origin is None:
            raise InputError(
                f"{wanted} needs the equations, which this solution does not hold. "
                "Call it on the result of solve()."
            )
        return self.origin
