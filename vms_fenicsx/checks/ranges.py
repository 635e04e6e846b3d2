"""The range that the maximum principle gives a solution, and how far the total leaves it."""

from typing import NamedTuple

import numpy as np
import ufl

from vms_fenicsx.cellwise import WHOLE_CELL
from vms_fenicsx.checks.evidence import Evidence
from vms_fenicsx.problem.advection_diffusion import (
    coefficients,
    exchange,
    interior_patches,
    patches,
)
from vms_fenicsx.problem.conditions import Dirichlet, Inflow, Neumann, Robin

# Shares of the range. A layer's overshoot stays below the last two.
_NOTICEABLE = 0.02
_GROSS_AT_NODES, _GROSS_IN_MEANS = 1.5, 0.35
_FACET_DEGREE = 7
_FACET_RULES = ((_FACET_DEGREE, "default"), (1, "vertex"))


class Breach(NamedTuple):
    """A total outside the range of its data.

    Attributes:
        is_gross: Whether that is by far more than a layer's overshoot.
    """

    text: str
    is_gross: bool


class RangeCheck:
    """The bounds on phi that the data imply, or infinity where they imply none. Collective."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        boundary = [value for patch in patches(evidence.problem) for value in patch.data.values()]
        boundary += [patch.value for patch in interior_patches(evidence.problem)]
        self._of_conditions = evidence.kept(
            "range", self._conditions, evidence.transport.velocity, *boundary
        )
        if evidence.past:
            lows, highs = zip(self._of_conditions, evidence.past.limits, strict=True)
            self._of_conditions = min(lows), max(highs)

    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that the data allow."""
        return self._with_sources(self._evidence.discretization.quadrature_degree)

    def is_closed(self) -> bool:
        """Whether the data bound phi on both sides."""
        return bool(np.isfinite(self._with_sources(2)).all())

    def breach(self) -> Breach | None:
        """How the total leaves the range, if it does so noticeably."""
        evidence = self._evidence
        # Sources only widen the range, so the cheap answers come first.
        for degree in (None, 1, evidence.discretization.quadrature_degree):
            low, high = self._of_conditions if degree is None else self._with_sources(degree)
            least, greatest = (value + evidence.transport.level for value in evidence.extremes)
            ends = [
                end if np.isfinite(end) else own for end, own in ((low, least), (high, greatest))
            ]
            span = max(ends[1] - ends[0], 1e-7 * max(map(abs, ends)))
            excess = max(low - least, greatest - high)
            if not excess > _NOTICEABLE * span:
                return None
        if not evidence.transport.has_constants:
            return None
        means = evidence.cell_means(evidence.vectors.total)[0] + evidence.transport.level
        outside = np.maximum(low - means, means - high)
        gross = (
            excess > _GROSS_AT_NODES * span or evidence.greatest(outside) > _GROSS_IN_MEANS * span
        )
        allowed = f"between {low:.6g} and {high:.6g}"
        if not np.isfinite([low, high]).all():
            allowed = f"above {low:.6g}" if np.isfinite(low) else f"below {high:.6g}"
        return Breach(
            f"The data keep the solution {allowed}, but `total` runs from {least:.6g} to "
            f"{greatest:.6g}, and is worst near {evidence.place(outside)}.",
            gross,
        )

    def _conditions(self) -> tuple[float, float]:
        evidence, transport = self._evidence, self._evidence.transport
        problem, values = evidence.problem, [np.empty(0)]
        for patch in patches(problem, Dirichlet):
            for rule in _FACET_RULES:
                values.append(evidence.on_facets(patch.data["value"], patch.owners, *rule))
        for held in interior_patches(problem):
            whole = held.owners[:, 1] == WHOLE_CELL
            values.append(evidence.in_cells(held.value, _FACET_DEGREE, held.owners[whole, 0]))
            values.append(evidence.on_facets(held.value, held.owners[~whole], _FACET_DEGREE))
        for patch in patches(problem, Neumann):
            flux = evidence.on_facets(
                patch.data["flux"], patch.owners, evidence.discretization.quadrature_degree
            )
            values.append(np.copysign(np.inf, flux[flux != 0]))
        for patch in patches(problem, Robin, Inflow):
            pair = ufl.as_vector(exchange(patch, transport.velocity, transport.normal))
            beta, ambient = evidence.on_facets(pair, patch.owners, _FACET_DEGREE).T
            values.append(ambient[beta > 0])
            if evidence.greatest(-beta) > 1e-6 * evidence.greatest(np.abs(beta)):
                values.append(np.array([-np.inf, np.inf]))
        every = np.concatenate([value.ravel() for value in values])
        return -evidence.greatest(-every), evidence.greatest(every)

    def _with_sources(self, degree: int) -> tuple[float, float]:
        evidence, transport = self._evidence, self._evidence.transport

        def sample() -> tuple[float, float]:
            c, rate, noise = transport.velocity, evidence.problem.reaction, 0.0
            # A formula that compresses the flow means it. Data from a flow solver do not.
            if evidence.problem.conservative and not evidence.velocity_is_data:
                rate, noise = (
                    rate + transport.body.div(c),
                    1e-7 * ufl.sqrt(ufl.dot(c, transport.metric * c)),
                )
            values = evidence.in_cells(ufl.as_vector([transport.source, rate, noise]), degree)
            source, rates = (
                values[..., 0],
                np.where(abs(values[..., 1]) > values[..., 2], values[..., 1], 0.0),
            )
            if evidence.greatest(-rates) > 0:
                return -np.inf, np.inf
            with np.errstate(all="ignore"):
                resting = source / rates  # Where the reaction takes up the source; NaN for neither.
            return -evidence.greatest(-resting), evidence.greatest(resting)

        low, high = evidence.kept(f"sources {degree}", sample, *coefficients(evidence.problem))
        return min(low, self._of_conditions[0]), max(high, self._of_conditions[1])
