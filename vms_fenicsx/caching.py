"""Keeping an expensive value for as long as its inputs stay the same."""

from collections.abc import Callable, Iterable
from typing import Any


def are_same(ones: Iterable[Any], others: Iterable[Any]) -> bool:
    """Whether two lists hold the very same objects."""
    return list(map(id, ones)) == list(map(id, others))


class Cached[T]:
    """A value that is computed again only when the objects it was made from are replaced."""

    def __init__(self) -> None:
        self._entry: tuple[tuple[Any, ...], T] | None = None

    def get(self, make: Callable[[], T], *sources: Any) -> T:
        """The kept value if `sources` are the very objects they were, or else a new one."""
        if self._entry is None or not are_same(sources, self._entry[0]):
            self._entry = None  # Free the old value before making the new one.
            self._entry = (sources, make())
        return self._entry[1]
