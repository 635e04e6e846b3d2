"""The errors and the warnings of the package."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """An argument or a file is wrong. Raised on every rank."""


class SolverError(RuntimeError):
    """A factorisation or an iteration failed, or an accuracy was missed. Raised on every rank.

    Attributes:
        solution: From `adapt`, the best `Solution` that it found; otherwise `None`.
        estimate: That solution's estimated error, in the measure of `accuracy`.
    """

    solution: Any = None
    estimate: float | None = None


class AccuracyWarning(UserWarning):
    """The result may be far from what the user meant to compute. Given on every rank."""


class ResolutionWarning(AccuracyWarning):
    """The fine space or the quadrature misses a layer or a source."""


def unknown_name(what: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among `valid`, suggesting the nearest one."""
    names = [str(item) for item in valid]
    by_case = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(names)}." if names else " There is none to choose from."
    return InputError(f"Unknown {what} {name!r}.{hint}{choices}")
