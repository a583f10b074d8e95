"""A recording: channels that can be read piece by piece, on a time axis that may have gaps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ictal.core.errors import IctalError
from ictal.signals.channels import Channel, in_context


class Segment(NamedTuple):
    """A stretch recorded without a break. Times count from the recording's start."""

    onset_s: float
    duration_s: float


class Annotation(NamedTuple):
    """A note stored in the signal file. The duration is None where the file gives none."""

    onset_s: float
    duration_s: float | None
    text: str


class Recording(ABC):
    """Signals in microvolts. Opening one reads no samples."""

    name: str
    """What error messages call it."""
    channels: Sequence[Channel]
    segments: Sequence[Segment]
    start: datetime | None = None
    """The wall clock at time 0, if the file has a valid one."""
    notes: Sequence[str] = ()
    """Oddities that were put right while reading."""
    side_files: Sequence[str] = ()
    """The names of other files, beside the one that was opened, that hold its samples."""

    @abstractmethod
    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        """Read samples `start:stop` of a segment, for channels that share a rate.

        Returns
        -------
        ndarray of float32, shape (len(picks), stop - start)
        """

    def annotations(self) -> list[Annotation]:
        return []

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        """The lowest and highest values that the channel can store."""
        return -math.inf, math.inf

    def n_samples(self, pick: int, segment: int) -> int:
        return round(self.segments[segment].duration_s * self.channels[pick].sfreq)

    @property
    def duration_s(self) -> float:
        """Recorded time, gaps not counted."""
        return math.fsum(segment.duration_s for segment in self.segments)

    @property
    def end_s(self) -> float:
        return sum(self.segments[-1]) if self.segments else 0.0


class ArrayRecording(Recording):
    """A signal held in memory: shape (channels, samples), in microvolts."""

    def __init__(self, signal_uv: ArrayLike, sfreq: float, ch_names: Sequence[str]) -> None:
        self.name = "the signal"
        try:
            self._signal = np.asarray(signal_uv, dtype=np.float32)
        except (TypeError, ValueError):
            raise IctalError("The signal must be numbers, with one row a channel.") from None
        shape = self._signal.shape
        if len(shape) != 2 or shape[0] != len(ch_names) or not shape[1]:
            raise IctalError(
                f"The signal has shape {shape}, but {len(ch_names)} channel names call for "
                f"({len(ch_names)}, samples). Give one row a channel."
            )
        if not (math.isfinite(sfreq) and sfreq > 0):
            raise IctalError(f"sfreq is {sfreq}. Give the sampling rate in Hz.")
        self.channels = in_context([Channel.from_label(str(label), sfreq) for label in ch_names])
        self.segments = [Segment(0.0, shape[1] / sfreq)]

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        return self._signal[list(picks), start:stop]
