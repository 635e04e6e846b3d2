"""The times at which steps must end. Nothing here communicates."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vms_fenicsx.transient.signals import Signals

_NODES = -np.cos(np.linspace(0, np.pi, 7))
_FIT = np.linalg.inv(np.vander(_NODES))
_UNSEEN = 1e-3  # Of a signal's range: what may hide between the stages of a step.
_ROUND_OFF = 16  # Units in the last place, within which two times are one.
_MOST_NOTABLE = 12


class Leg(NamedTuple):
    """A stretch of time over which the data are smooth.

    Attributes:
        earliest: The first time at which to take the data, which is just after `start`.
        latest: Likewise just before `end`. A jump at either end then lies outside.
        after_break: Whether the data jump or bend at `start`.
    """

    start: float
    end: float
    earliest: float
    latest: float
    after_break: bool


class Schedule:
    """Cuts the time between outputs into legs.

    Args:
        times: The output times.
        signals: What the data do.
        step: The fixed step, if there is one.

    Attributes:
        shortest: The shortest time between two outputs.
    """

    def __init__(self, times: np.ndarray, signals: Signals, step: float | None) -> None:
        self.times, self.signals, self._step = times, signals, step
        self.shortest = float(np.diff(times).min())
        self._stops = signals.breaks if step else np.union1d(signals.breaks, signals.centres)
        self._curves = [(t, y / np.ptp(y)) for t, y in signals.curves if np.ptp(y) > 0]

    def margin(self, time: float) -> float:
        """How far a time may be off by round-off."""
        return _ROUND_OFF * float(np.spacing(max(abs(time), self.shortest)))

    def breaks_after(self, time: float) -> bool:
        """Whether the data jump or bend later in the run."""
        return len(self._between(self.signals.breaks, time, self.times[-1])) > 0

    def legs(self, start: float, end: float) -> Iterator[Leg]:
        """The legs from one output time to the next."""
        stops = [start]
        for stop in self._between(self._stops, start, end).tolist():
            if stop - stops[-1] > self.margin(stop):
                stops.append(stop)
        for first, last in pairwise([*stops, end]):
            is_break = bool((np.abs(self.signals.breaks - first) <= self.margin(first)).any())
            for a, b in self._pieces(first, last):
                yield Leg(a, b, *self._inside(a, b), is_break and a == first)

    def notable_times(self) -> tuple[list[float], float]:
        """The times at which signals are extreme, and how long the briefest of them is active."""
        found, brief = [], float(self.times[1] - self.times[0])
        for times, values in self._curves:
            away = np.abs(values - values[0])
            brief = min(brief, float(np.trapezoid(away, times) / away.max()))
            found += [times[away.argmax()], times[values.argmax()], times[values.argmin()]]
        every = np.clip([self.times[0], *found, *self.signals.centres], *self._whole_run())
        return list(dict.fromkeys(every.tolist()))[:_MOST_NOTABLE], brief

    def _whole_run(self) -> tuple[float, float]:
        return self._inside(self.times[0], self.times[-1])

    def _inside(self, start: float, end: float) -> tuple[float, float]:
        middle = (start + end) / 2
        return min(start + 2 * self.margin(start), middle), max(end - 2 * self.margin(end), middle)

    def _between(self, times: np.ndarray, start: float, end: float) -> np.ndarray:
        return times[(start + self.margin(start) < times) & (times < end - self.margin(end))]

    def _pieces(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        if self._step is None or not self._curves:
            yield from self._halved(start, end)
            return
        count = steps_in(end - start, self._step)
        for index in range(count):
            a, b = (start + (end - start) * i / count for i in (index, index + 1))
            yield from self._halved(a, end if index + 1 == count else b)

    def _halved(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        if any(self._hides_something(*curve, start, end) for curve in self._curves):
            yield from self._halved(start, (start + end) / 2)
            yield from self._halved((start + end) / 2, end)
        else:
            yield start, end

    @staticmethod
    def _hides_something(times: np.ndarray, values: np.ndarray, start: float, end: float) -> bool:
        """Whether the samples in between stray from the polynomial through a few of them."""
        inside = slice(times.searchsorted(start, "right") + 1, times.searchsorted(end) - 1)
        if inside.stop - inside.start < 2:
            return False
        times, values = times[inside], values[inside]
        x = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
        fitted = np.polyval(_FIT @ np.interp(_NODES, x, values), x)
        return bool(np.abs(fitted - values).max() > _UNSEEN)


def steps_in(length: float, step: float) -> int:
    """The fewest equal steps of at most `step` that make up a length, but for round-off."""
    return max(1, math.ceil(length / step * (1 - 1e-9)))
