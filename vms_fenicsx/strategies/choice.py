"""The strategies by name, and the choice between them by their estimated costs."""

from mpi4py import MPI

from vms_fenicsx.exceptions import InputError
from vms_fenicsx.memory import available_memory, describe_memory
from vms_fenicsx.strategies.assembled import Assembled
from vms_fenicsx.strategies.condensed import Condensed
from vms_fenicsx.strategies.iterative import Iterative
from vms_fenicsx.strategies.protocol import Cost, Strategy
from vms_fenicsx.strategies.sizes import Sizes
from vms_fenicsx.strategies.sparse import Sparse

STRATEGIES: dict[str, type[Strategy]] = {
    "assembled": Assembled,
    "sparse": Sparse,
    "condensed": Condensed,
    "iterative": Iterative,
}

_PATIENCE_SECONDS = 10.0


def choose(name: str, sizes: Sizes, comm: MPI.Comm) -> tuple[str, Cost]:
    """The strategy `name` stands for, and its cost. Collective.

    Raises:
        InputError: If it would not fit in the memory.
    """
    memory = available_memory(comm)
    if name == "auto":
        direct, krylov = Condensed.cost(sizes), Iterative.cost(sizes)
        # A factorisation cannot stall and is cheap to use again, so it wins close calls.
        slow = direct.seconds > max(_PATIENCE_SECONDS, 2 * krylov.seconds)
        large = direct.memory > max(0.7 * memory, krylov.memory)
        name = "iterative" if slow or large else "condensed"
    cost = STRATEGIES[name].cost(sizes)
    if cost.memory > memory:
        fits = name != "iterative" and Iterative.cost(sizes).memory <= memory
        cure = 'Use strategy="iterative"' if fits else "Use more machines"
        raise InputError(
            f"{sizes.fine.unknowns:,} fine unknowns need about {cost.memory / 1e9:,.1f} GB with "
            f'strategy="{name}", and {describe_memory(memory)}. {cure}, or fewer cells, '
            "a lower `degree` or a lower `enrichment`."
        )
    return name, cost
