"""Turning samples with timestamps into an evenly sampled signal with gaps.

A timestamp is late by some jitter, and after dropped samples all that follow are late. So samples
were dropped where the least lateness of the next seconds is above that of the past.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

HELD_S = 2
"""Samples wait so long for later timestamps. A sender that stalls for longer seems to drop some."""
_FILLED_UP_TO_S = 0.5  # A gap ends any event, so a brief drop must not be one.
_MOST_JITTER_S = 0.1  # Of the least lateness in some seconds. A longer drop is always seen.
_OUTLIER_S = 0.25
_CLOCK_STEP_S = 0.002  # Synchronising two clocks moves the timestamps by less than this.
_JITTER_MARGIN = 4  # A short drop must be so many times the jitter that has been seen.
_OFF_GRID = 0.03  # In samples.
_DRIFT = 0.005  # An amplifier may run slower than its nominal rate by this fraction.


class Piece(NamedTuple):
    gap_s: float | None
    """The signal that was lost just before it, or None if it goes on from the last piece.

    After a `cut` it is negative if the sender's clock has gone back."""
    signal: np.ndarray
    """Shape (channels, samples)."""


class Regularizer:
    """Finds dropped samples. It interpolates up to 0.5 s of them, and more are a gap."""

    def __init__(self, sfreq: float, channels: int) -> None:
        self._sfreq, self._ahead = sfreq, math.ceil(HELD_S * sfreq)
        self._signal, self._times = np.empty((channels, 0), np.float32), np.empty(0)
        self._last: np.ndarray | None = None
        self._due = math.inf
        """The timestamp that the next sample would have with no jitter and no drop."""
        self._jitter_s, self._is_cut = 0.0, False
        self.interpolated = 0
        """How many samples were filled in."""
        self.went_back = 0
        """How often the timestamps went back for good, by more than any jitter."""

    def begin(self, time_s: float) -> None:
        """Give the timestamp at which the signal is due, unless that is known already."""
        self._due = time_s if math.isinf(self._due) else self._due

    def push(self, signal: np.ndarray, times: np.ndarray) -> list[Piece]:
        """Take samples, shape (channels, n), and their timestamps in seconds."""
        self._signal, self._times = np.hstack([self._signal, signal]), np.r_[self._times, times]
        return list(self._release(len(self._times) - self._ahead))

    def cut(self) -> list[Piece]:
        """Return the samples that wait. Whatever comes later has a gap before it."""
        pieces = list(self._release(len(self._times)))
        self._is_cut = True
        return pieces

    def _release(self, count: int) -> Iterator[Piece]:
        from scipy.ndimage import minimum_filter1d

        if count <= 0:
            return
        late = self._lateness()
        size = self._ahead + 1
        least = minimum_filter1d(late, size, mode="nearest", origin=-(size // 2))[:count]
        # Past jitter fades by half in a minute.
        self._jitter_s = max(self._jitter(late), self._jitter_s * 0.5 ** (count / self._sfreq / 60))
        unsure_s = min(_JITTER_MARGIN * self._jitter_s, _MOST_JITTER_S)
        tolerance_s = max(0.75 / self._sfreq, _CLOCK_STEP_S, unsure_s)
        at, level = 0, least[0] if math.isinf(self._due) else self._due
        gap_s = float(least[0] - level) if self._is_cut or least[0] - level > tolerance_s else None
        while at < count:
            level = level if gap_s is None else least[at]
            drift = np.arange(count - at + 1) * _DRIFT / self._sfreq
            floor = np.minimum.accumulate(np.r_[level, late[at:count]] - drift) + drift
            drops = np.flatnonzero(least[at + 1 :] - floor[1:-1] > tolerance_s)
            length = int(drops[0]) + 1 if len(drops) else count - at
            self.went_back += int(np.sum(np.diff(floor[: length + 1]) < -HELD_S))
            yield self._piece(gap_s, self._signal[:, at : at + length])
            at, level = at + length, floor[length]
            gap_s = float(least[at] - level) if at < count else None
        self._due = level + count / self._sfreq
        self._signal, self._times = self._signal[:, count:], self._times[count:]

    def _lateness(self) -> np.ndarray:
        """Return each timestamp less its place. A few that are far too early are mended."""
        from scipy.ndimage import grey_closing

        places = np.arange(len(self._times)) / self._sfreq
        late, is_known = self._times - places, not (self._is_cut or math.isinf(self._due))
        size = self._ahead // 4 * 2 + 1
        padded = np.r_[[self._due if is_known else late[0]] * size, late, [late[-1]] * size]
        around = grey_closing(padded, size)[size:-size]  # This fills each dip of under a second.
        late = np.where(around - late > _OUTLIER_S, around, late)
        self._times = late + places
        return late

    def _jitter(self, late: np.ndarray) -> float:
        """Return the largest step that is no drop, since a drop adds a whole number of samples."""
        steps = np.diff(late)
        is_off = np.abs(steps * self._sfreq - np.rint(steps * self._sfreq)) > _OFF_GRID
        forward = steps[is_off & (steps < _MOST_JITTER_S)].max(initial=0)
        return float(max(forward, (np.maximum.accumulate(late) - late).max()))

    def _piece(self, gap_s: float | None, signal: np.ndarray) -> Piece:
        missing = round((gap_s or 0) * self._sfreq)
        last, self._last, is_cut, self._is_cut = self._last, signal[:, -1], self._is_cut, False
        if is_cut or missing > _FILLED_UP_TO_S * self._sfreq:
            return Piece(missing / self._sfreq, signal)
        if not missing or last is None:
            return Piece(None, signal)
        self.interpolated += missing
        filled = np.linspace(last, signal[:, 0], missing + 2, axis=1, dtype=np.float32)[:, 1:-1]
        return Piece(None, np.hstack([filled, signal]))
