"""The dofs that essential conditions fix, and their values."""

import numpy as np

from vms_fenicsx.cellwise import Interpolant, Space, parts
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.formulations.base import Essential


class Constraints:
    """Essential data on a space. Where conditions meet, the later one wins. Collective.

    Attributes:
        fixed: For each local dof, whether the data fix it.
    """

    def __init__(self, space: Space, data: list[Essential]) -> None:
        self._conditions = []
        self.fixed = np.zeros(space.size, dtype=bool)
        for owners, value, free, _ in data:
            interpolant = Interpolant(space, value, owners)
            held = interpolant.covered & ~_of_components(space, free)
            self._conditions.append((interpolant, held))
            self.fixed |= held

    def values(self) -> np.ndarray:
        """The array with the present data at those dofs, and zero elsewhere. Collective."""
        array = np.zeros(len(self.fixed))
        for interpolant, held in self._conditions:
            array[held] = interpolant()[held[interpolant.covered]]
        return array


def _of_components(space: Space, components: tuple[int, ...]) -> np.ndarray:
    """For each local dof, whether it belongs to one of these components. Collective."""
    if not components:
        return np.zeros(space.size, dtype=bool)
    local = []
    for element, first, dofs in parts(space.element):
        chosen = {first + i in components for i in range(element.reference_value_size)}
        if len(chosen) > 1:
            raise InputError(
                f"`bcs` cannot fix only some components of the element {element}, whose dofs mix "
                "them. Give all of them, or None for all."
            )
        local += list(dofs) if True in chosen else []
    return space.sum_at(space.dofs[:, local], None) > 0
