"""The size of the steps. TS proposes one after each step, but a change costs a factorisation."""

from dataclasses import dataclass

import numpy as np

from vms_fenicsx.transient.schedule import steps_in

_SAFETY = 0.85  # A step that is to be held needs more room than one that follows each proposal.
_WORTH_AT_ONCE, _WORTH_IN_TIME, _PATIENCE = 4.0, 1.5, 6
_SHARE_OF_RUN = 1e-2
_ROUND_OFF = 1e-8


@dataclass
class StepControl:
    """Chooses equal steps that end on the next stop, and holds them while that pays.

    Attributes:
        wanted: The longest step that is expected to pass; with `is_fixed`, the user's.
        step: The step in use.
        held: How often that has been taken.
    """

    wanted: float
    is_fixed: bool
    step: float = 0.0
    held: int = 0

    def choose(self, remaining: float, slack: float, *, change_is_free: bool) -> float:
        """The next step, for the time that remains up to a stop, known to within `slack`."""
        count = steps_in(remaining - slack, self.wanted * (1 if self.is_fixed else _SAFETY))
        held = round(remaining / self.step) if self.step else 0
        if held and abs(held * self.step - remaining) <= slack + 1e-12 * remaining:
            worth = _WORTH_IN_TIME if self.held >= _PATIENCE else _WORTH_AT_ONCE
            passes = self.step <= self.wanted / _SAFETY
            hold = passes and held < worth * count and not (self.is_fixed or change_is_free)
            if hold or held == count:
                return self.step
        self.step, self.held = remaining / count, 0
        return self.step

    def record(self, accepted: bool, proposal: float) -> None:
        """Take in the outcome of the step that was chosen."""
        self.held += 1
        if self.is_fixed:
            return
        if not accepted:
            self.step = 0.0
        # A step that a stop cut very short says little about a long one.
        cut_short = accepted and 5 * self.step < proposal < self.wanted
        self.wanted = self.wanted if cut_short else proposal


class Scale:
    """The range of each component, of which the tolerance is a share.

    That is its range now, but no less than a hundredth of its range over the whole run. So a
    plume is followed as it thins out, and a solution that levels off or has yet to rise is not
    chased into its last digits.

    Attributes:
        extremes: The least and the greatest value of each component in the run, as two rows.
    """

    def __init__(self, ranges: np.ndarray, level: float) -> None:
        self.extremes, self._level = ranges.copy(), abs(level)

    def include(self, ranges: np.ndarray) -> None:
        """Take in the ranges of a state that the run reaches."""
        both = np.concatenate([self.extremes, ranges])
        self.extremes = np.array([both.min(axis=0), both.max(axis=0)])

    @property
    def is_unknown(self) -> bool:
        """Whether nothing but round-off has varied yet."""
        return bool((np.ptp(self.extremes, axis=0) <= self._noise()).all())

    def spans(self, ranges: np.ndarray) -> np.ndarray:
        """The range that counts for each component, in a state with these `ranges`."""
        spans = np.maximum(np.ptp(ranges, axis=0), _SHARE_OF_RUN * np.ptp(self.extremes, axis=0))
        return np.maximum(spans, np.maximum(self._noise(), 1e-6 * spans.max() + 1e-200))

    def _noise(self) -> np.ndarray:
        return _ROUND_OFF * (np.abs(self.extremes).max(axis=0) + self._level)
