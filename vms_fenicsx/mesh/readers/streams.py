"""Numbers taken in order from text or from binary data, with every count checked."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vms_fenicsx.mesh.readers.contents import BadMesh, Integers

_FIRST_WINDOW = 16


def parse_numbers(text: bytes | str, dtype: type, where: str) -> NDArray:
    """The numbers in a text, separated by white space."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    try:
        return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        words = (text.decode(errors="replace") if isinstance(text, bytes) else text).split()
    for word in words:
        try:
            dtype(word)
        except (ValueError, OverflowError):
            hint = " Write decimals with a point, and no commas." if "," in word else ""
            wanted = "a number" if dtype is np.float64 else "an integer"
            raise BadMesh(f"{where} holds {word[:40]!r} where {wanted} belongs.{hint}") from None
    raise BadMesh(f"{where} holds something other than plain numbers.")


def whole_numbers(values: NDArray) -> Integers | None:
    """The values as integers, or `None` if some are not."""
    if values.dtype.kind == "f" and not np.all((abs(values) <= 2**53) & (values == values.round())):
        return None
    return values.astype(np.int64)


class Stream(ABC):
    """A position in some numbers. A kind of number is "int", "size" or "real"."""

    def __init__(self, where: str) -> None:
        self.where = where

    @abstractmethod
    def peek(self, count: int, kind: str) -> NDArray:
        """The next `count` numbers, or as many as are left."""

    @abstractmethod
    def skip(self, count: int, kind: str) -> None:
        """Move on by `count` numbers."""

    @abstractmethod
    def numbered_points(self, count: int) -> tuple[Integers, NDArray[np.float64]]:
        """Take `count` records of an "int" and three "real"s."""

    def damaged(self) -> BadMesh:
        """The error for numbers that contradict their own counts."""
        return BadMesh(
            f"{self.where} does not hold what it announces, so the file is cut short or damaged. "
            "Copy or export it again."
        )

    def take(self, count: int, kind: str) -> NDArray:
        """The next `count` numbers, as float64 if they are "real" and otherwise as int64."""
        values = self.peek(max(count, 0), kind)
        if len(values) != count:
            raise self.damaged()
        self.skip(count, kind)
        return values.astype(np.float64) if kind == "real" else self._integers(values)

    def count(self) -> int:
        """The next "size"."""
        if (count := int(self.take(1, "size")[0])) < 0:
            raise self.damaged()
        return count

    def header(self, count: int) -> list[int]:
        """The next `count` "int"s, without moving on."""
        values = self.peek(count, "int")
        if len(values) != count:
            raise self.damaged()
        return self._integers(values).tolist()

    def alike_rows(self, width: int, columns: Sequence[int], limit: int) -> Integers:
        """Take rows of "int"s while they agree with the first in some columns; at most `limit`."""
        window = _FIRST_WINDOW
        while True:
            values = self.peek(min(window, limit) * width, "int")
            if len(values) < width:
                raise self.damaged()
            keys = values[: len(values) // width * width].reshape(-1, width)[:, columns]
            others = np.flatnonzero((keys != keys[0]).any(axis=1))
            if others.size or len(keys) < window:
                rows = int(others[0]) if others.size else len(keys)
                return self.take(rows * width, "int").reshape(rows, width)
            window *= 4

    def _integers(self, values: NDArray) -> Integers:
        if (integers := whole_numbers(values)) is None:
            raise self.damaged()
        return integers


class ArrayStream(Stream):
    """Numbers that are already parsed."""

    def __init__(self, values: NDArray, where: str) -> None:
        super().__init__(where)
        self.rest = values

    def peek(self, count: int, kind: str) -> NDArray:
        return self.rest[:count]

    def skip(self, count: int, kind: str) -> None:
        self.rest = self.rest[count:]

    def numbered_points(self, count: int) -> tuple[Integers, NDArray[np.float64]]:
        records = self.take(4 * count, "real").reshape(count, 4)
        return self._integers(records[:, 0]), records[:, 1:]


class BinaryStream(Stream):
    """Numbers in bytes, whose types `dtypes` gives by kind."""

    def __init__(self, data: bytes, offset: int, dtypes: dict[str, np.dtype], where: str) -> None:
        super().__init__(where)
        self.offset = offset
        self._data = data
        record = np.dtype([("number", dtypes["int"]), ("point", dtypes["real"], 3)])
        self._dtypes = dtypes | {"record": record}

    def peek(self, count: int, kind: str) -> NDArray:
        dtype = self._dtypes[kind]
        left = (len(self._data) - self.offset) // dtype.itemsize
        return np.frombuffer(self._data, dtype, min(count, left), self.offset)

    def skip(self, count: int, kind: str) -> None:
        self.offset += count * self._dtypes[kind].itemsize

    def numbered_points(self, count: int) -> tuple[Integers, NDArray[np.float64]]:
        records = self.peek(count, "record")
        if len(records) != count:
            raise self.damaged()
        self.skip(count, "record")
        return records["number"].astype(np.int64), records["point"].astype(np.float64)
