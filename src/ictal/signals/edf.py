"""EDF, EDF+ and BDF recordings, read in pieces so that memory does not grow with length."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.text import decode
from ictal.signals.channels import Channel, in_context
from ictal.signals.edf_header import MAX_DURATION_S, read_header
from ictal.signals.recording import Annotation, Recording, Segment
from ictal.signals.units import microvolts_per

_SCAN_BYTES = 2**24
_SECONDS = rb"\d{1,12}(?:\.\d*)?"
# A time-stamped annotation list: onset, optional duration, then texts that each end in 0x14.
_TAL = re.compile(rb"([+-]%s)(?:\x15(%s)?)?\x14([^\0]*)" % (_SECONDS, _SECONDS))


class EdfRecording(Recording):
    def __init__(self, path: Path, *, growing: bool = False) -> None:
        self.name = str(path)
        self._path = path
        self._header = header = read_header(path, growing=growing)
        self._signals = [s for s in header.signals if s.samples and not s.holds_annotations]
        self._tracks = [s for s in header.signals if s.samples and s.holds_annotations]
        self.channels = in_context(
            [
                Channel.from_label(s.label, round(s.samples / header.record_s, 9), s.unit)
                for s in self._signals
            ]
        )
        self.start = header.start
        self.notes = list(header.notes)
        self._origin_s = self._time_of_first_sample()
        self._first_records, self.segments = self._find_segments()

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        out = np.empty((len(picks), stop - start), np.float32)
        if not out.size:
            return out
        width, per_record = self._header.sample_bytes, self._signals[picks[0]].samples
        first, skip = divmod(start, per_record)
        count = -(-stop // per_record) - first
        records = self._records(self._first_records[segment] + first, count)
        for row, pick in zip(out, picks, strict=True):
            at = self._signals[pick].first_byte
            raw = records[:, at : at + per_record * width].reshape(-1)
            gain, offset = self._scale(pick)
            digital = _integers(raw[skip * width : (skip + len(row)) * width], width)
            row[:] = digital * gain + offset
        return out

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        gain, offset = self._scale(pick)
        low, high = sorted(self._signals[pick].digital_range)
        limits = (low + 0.5) * gain + offset, (high - 0.5) * gain + offset
        return min(limits), max(limits)

    def annotations(self) -> list[Annotation]:
        found = []
        for track in range(len(self._tracks)):
            for raw in self._track_bytes(track, self._header.n_records):
                for onset, duration, texts in _TAL.findall(raw):
                    onset_s = float(onset) - self._origin_s
                    duration_s = float(duration) if duration else None
                    for text in filter(None, texts.split(b"\x14")):
                        found.append(Annotation(onset_s, duration_s, decode(text)))
        return sorted(found, key=lambda annotation: annotation.onset_s)

    def _scale(self, pick: int) -> tuple[float, float]:
        signal = self._signals[pick]
        factor = microvolts_per(signal.unit) or 1.0
        return signal.gain * factor, signal.offset * factor

    def _records(self, first: int, count: int) -> np.ndarray:
        """Map some records. The pages are released as soon as the caller drops the array."""
        size = self._header.record_bytes
        offset = self._header.header_bytes + first * size
        try:
            return np.asarray(np.memmap(self._path, np.uint8, "r", offset, (count, size)))
        except (OSError, ValueError) as error:
            raise IctalError(f"{self.name} changed or vanished while open ({error}).") from None

    def _track_bytes(self, track: int, n_records: int) -> Iterator[bytes]:
        signal, step = self._tracks[track], max(1, _SCAN_BYTES // self._header.record_bytes)
        span = slice(
            signal.first_byte, signal.first_byte + signal.samples * self._header.sample_bytes
        )
        for first in range(0, n_records, step):
            yield from map(bytes, self._records(first, min(step, n_records - first))[:, span])

    def _time_of_first_sample(self) -> float:
        """Where the first record lies on the file's own clock, if that is taken as time 0.

        A discontinuous file that begins a second or more after its start time begins with a gap.
        """
        match = (
            _TAL.match(next(self._track_bytes(0, 1))) if self._tracks and self._signals else None
        )
        onset_s = float(match[1]) if match else 0.0
        return 0.0 if self._header.discontinuous and onset_s >= 1 else onset_s

    def _find_segments(self) -> tuple[list[int], list[Segment]]:
        header = self._header
        if not self._signals:
            return [], []
        if not header.discontinuous:
            return [0], [Segment(0.0, round(header.n_records * header.record_s, 9))]
        if not self._tracks:
            raise IctalError(f"{self.name} is EDF+D, but has no record times. Export it again.")
        # Writers round record times. Less than half a sample, or a millisecond, is not a gap.
        slack_s = max(0.5 / max(channel.sfreq for channel in self.channels), 1e-3)
        firsts: list[int] = []
        onsets: list[float] = []
        expected_s = -np.inf
        for record, raw in enumerate(self._track_bytes(0, header.n_records)):
            match = _TAL.match(raw)
            onset_s = float(match[1]) - self._origin_s if match else np.nan
            if not expected_s - slack_s <= onset_s <= MAX_DURATION_S:
                raise IctalError(
                    f"{self.name} is EDF+D, but the time of record {record + 1} is missing, "
                    "impossible or before the end of the record ahead of it. Export it again."
                )
            if onset_s > expected_s + slack_s:
                firsts.append(record)
                onsets.append(round(onset_s, 9))
            expected_s = onsets[-1] + (record + 1 - firsts[-1]) * header.record_s
        lengths = np.diff([*firsts, header.n_records]) * header.record_s
        return firsts, [
            Segment(t, round(float(n), 9)) for t, n in zip(onsets, lengths, strict=True)
        ]


def _integers(raw: np.ndarray, width: int) -> np.ndarray:
    """Decode little-endian signed samples of two or three bytes."""
    if width == 2:
        return raw.view("<i2")
    padded = np.zeros((len(raw) // 3, 4), np.uint8)
    padded[:, 1:] = raw.reshape(-1, 3)
    return padded.view("<i4")[:, 0] >> 8
