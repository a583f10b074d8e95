"""Scoring samples that come with timestamps, and accounting for those that do not come."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ictal.api.corpora import checked
from ictal.api.detection import notes_on_unscored
from ictal.api.live import CHECK_AFTER_S, LiveOutput, OnAlarm
from ictal.core.files import atomic
from ictal.core.messages import IctalError, counted, say, some
from ictal.dataset.limits import Validation
from ictal.detector.detection import Detection, timed_table, write_rows
from ictal.detector.detector import Detector
from ictal.detector.stream import Stream
from ictal.signals.channels import microvolts_per
from ictal.signals.recording import ArrayRecording, Recording, Segment
from ictal.signals.timeline import Timeline
from ictal.signals.timestamps import HELD_S, Piece, Regularizer

_RATE_TOLERANCE = 0.05
_LONG_ENOUGH_S = 3600


class SampleScorer:
    """Takes samples as they come, mends or reports what is missing, and keeps the outputs."""

    def __init__(
        self,
        detector: Detector,
        like: Recording,
        limits: Validation,
        files: dict[str, Path],
        source: str,
        on_alarm: OnAlarm,
    ) -> None:
        self._like, self._limits, self._setup = like, limits, detector._setup(like)
        self._picks, self._sfreq = list(self._setup.derivation.picks), like.channels[0].sfreq
        gains = [microvolts_per(channel.unit) for channel in like.channels]
        if unknown := [like.channels[at].label for at in self._picks if not gains[at]]:
            raise IctalError(f"{like.name} gives no voltage unit for {some(unknown)}. Give --unit.")
        self._gains = np.array([gain or 1 for gain in gains], np.float32)[:, None]
        self._stream, self._output = Stream(self._setup, like), LiveOutput(files, source, on_alarm)
        self._regularizer = Regularizer(self._sfreq, len(gains))
        self._latest, self._held_values = np.zeros(len(gains), np.float32), 0
        self._first: list[np.ndarray] | None = []
        """The first seconds of signal that is not flat, until they have been checked."""
        self._segments, self._is_lost = [Segment(0, 0)], False
        self._stamps: np.ndarray | None = np.empty(0)
        """The first timestamps, until they have been checked."""
        self._files, self._is_refused = files, False
        self._heard, self._away_s = time.monotonic(), 0.0
        """When the last sample came, and the longest wait for one since the last gap."""
        self.delay_s = self._stream.delay_s + HELD_S
        self._write_lost()

    @property
    def _now_s(self) -> float:
        return sum(self._segments[-1])

    def push(self, samples: np.ndarray, times: np.ndarray) -> bool:
        """Take a chunk, and return whether it had any signal. NaN in every channel is none."""
        self._check_rate(times)
        self._regularizer.begin(times[0])
        if not (arrived := np.isfinite(samples[self._picks]).any(axis=0)).any():
            return False
        self._away_s = max(self._away_s, time.monotonic() - self._heard)
        self._heard, went_back = time.monotonic(), self._regularizer.went_back
        signal = np.c_[self._latest, samples[:, arrived] * self._gains]
        if not (known := np.isfinite(signal)).all():  # A channel that stays so is flat, and masked.
            self._held_values += int(np.sum(~known[self._picks]))
            last_known = np.maximum.accumulate(known * np.arange(known.shape[1]), axis=1)
            signal = np.take_along_axis(signal, last_known, axis=1)
        self._latest = signal[:, -1]
        self._score(self._regularizer.push(signal[:, 1:], times[arrived]))
        if self._regularizer.went_back > went_back:
            self._warn_of_clock("so any signal that was lost there is not counted")
        return True

    def lose(self) -> None:
        """Score what has come to its end, since no more is coming for now."""
        self._score(self._regularizer.cut())
        self._end_segment()

    def close(self) -> None:
        if not self._is_refused:
            self._score(self._regularizer.cut())
            self._check_channels()
            self._add_last(self._stream.close())

    def report(self) -> None:
        """Say what was lost or mended, or raise an error if nothing could be scored."""
        if not self._now_s:
            raise IctalError(f"No sample came from {self._like.name}. Start its amplifier.")
        self._like.segments = self._segments
        notes = notes_on_unscored(self._like, self._output.unscored)
        if self._is_lost:
            notes.append(f"{self._like.name} was lost at {self._now_s:g} s, and did not come back.")
        if filled := self._regularizer.interpolated:
            notes.append(f"{self._like.name}: interpolated {counted(filled, 'dropped sample')}.")
        if self._held_values:
            count = counted(self._held_values, "value")
            notes.append(f"{self._like.name}: {count} were NaN, and took the value before.")
        for note in notes:
            say(f"warning: {note}")

    def _score(self, pieces: Iterable[Piece]) -> None:
        for gap_s, signal in pieces:
            if gap_s is not None:
                self._skip(gap_s)
            onset_s, so_far_s = self._segments[-1]
            self._segments[-1] = Segment(onset_s, so_far_s + signal.shape[1] / self._sfreq)
            if self._first is not None and np.ptp(signal[self._picks], axis=1).any():
                self._first.append(signal)
                if sum(one.shape[1] for one in self._first) >= CHECK_AFTER_S * self._sfreq:
                    self._check_channels()
            self._add(self._stream.push(signal))

    def _skip(self, gap_s: float) -> None:
        """Move on past a gap."""
        if gap_s < -HELD_S:
            gap_s = round(self._away_s, 3)
            self._warn_of_clock(f"so the gap is taken to be the {gap_s:g} s that nothing came")
        self._end_segment()
        self._stream.gap(gap_s := max(gap_s, 0))
        if gap_s:
            self._output.lost = np.vstack([self._output.lost, [self._now_s, self._now_s + gap_s]])
        self._segments.append(Segment(self._now_s + gap_s, 0))
        self._is_lost, self._away_s = False, 0
        self._write_lost()
        self._output.announce(self._output.alarm("back", self._now_s))

    def _warn_of_clock(self, outcome: str) -> None:
        where = f"{self._like.name}: its timestamps went back at about {self._now_s:.0f} s"
        say(f"warning: {where}, {outcome}.")

    def _end_segment(self) -> None:
        if not self._is_lost:
            self._is_lost = True
            self._add_last(self._stream.gap(0))
            self._write_lost()
            self._output.announce(self._output.alarm("lost", self._now_s))

    def _add_last(self, found: Detection) -> None:
        """Add a segment's last seconds. One that is too short for any event is no background."""
        if len(found.scores):
            timeline = Timeline([Segment(0, min(self._segments[-1].duration_s, _LONG_ENOUGH_S))])
            if not self._setup.postprocess.flags(np.ones(len(timeline)), timeline).any():
                found = replace(found, scores=found.scores.assign(score=np.nan))
        self._add(found, [self._now_s])

    def _add(self, found: Detection, ends_s: Sequence[float] = ()) -> None:
        self._output.add(replace(found, _start=self._like.start), found.events, ends_s)

    def _write_lost(self) -> None:
        going_on = [[self._now_s, np.nan]] * self._is_lost
        with atomic(self._files["lost"]) as draft:
            write_rows(draft, timed_table(np.vstack([self._output.lost, *going_on])))

    def _check_channels(self) -> None:
        if not (first := self._first):
            return
        self._first, channels = None, self._like.channels
        so_far = ArrayRecording(np.hstack(first), self._sfreq, [one.label for one in channels])
        so_far.name, so_far.channels = self._like.name, channels
        try:
            checked(so_far, self._limits, self._setup.manifest.montage)
        except IctalError as error:
            self._is_refused = True
            for file in self._files.values():
                file.unlink(missing_ok=True)
            raise IctalError(f"{error} For a stream, give the right --unit instead.") from None

    def _check_rate(self, times: np.ndarray) -> None:
        """Warn once if the first timestamps show another sampling rate."""
        if self._stamps is None:
            return
        self._stamps = np.r_[self._stamps, times]
        if len(self._stamps) > CHECK_AFTER_S * self._sfreq:
            lag = len(self._stamps) // 4  # The median over such stretches passes over a gap.
            period_s = float(np.median(self._stamps[lag:] - self._stamps[:-lag])) / lag
            self._stamps = None
            if abs(period_s * self._sfreq - 1) > _RATE_TOLERANCE:
                say(
                    f"warning: {self._like.name} is taken to be at {self._sfreq:g} Hz, but its "
                    f"timestamps show {1 / max(period_s, 1e-9):.4g} Hz. Check --sfreq."
                )
