"""Reading EDF, EDF+ and BDF files in pieces, so that memory does not grow with their length.

`EdfRecording` is the reader, and the functions below it parse the header. The header's patient and
recording fields are never decoded, so no name or birth date can leave the file. "Record" here is
EDF's data record: a block with a fixed number of samples from every signal.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NoReturn

import numpy as np

from ictal.core.files import decode
from ictal.core.messages import IctalError
from ictal.signals.channels import Channel, in_context, microvolts_per
from ictal.signals.recording import Annotation, Recording, Segment, annotation_text

MAX_CHANNELS = 2048
_MAX_RECORD_BYTES = 2**30
_MAX_SFREQ = 1e6
_MAX_DURATION_S = 366 * 86400
_HEADER_BLOCK_BYTES = 256
_NO_DATE = datetime(1985, 1, 1)  # What EDF+ writes for a date that is withheld.
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
}

_SCAN_BYTES = 2**24
_SECONDS = rb"\d{1,12}(?:\.\d*)?"
# A time-stamped annotation list: onset, optional duration, then texts that each end in 0x14.
_TAL = re.compile(rb"([+-]%s)(?:\x15(%s)?)?\x14([^\0]*)" % (_SECONDS, _SECONDS))
# Nihon Kohden ends a list with no zero byte, so that the next one's time looks like a text.
_UNENDED_TAL = re.compile(rb"(?<=\x14)(?=[+-]%s(?:\x15%s)?\x14[^\0])" % (_SECONDS, _SECONDS))


@dataclass(frozen=True)
class _Signal:
    """One signal's entry in the header. A physical value is `digital * gain + offset`."""

    label: str
    unit: str
    gain: float
    """Physical units per digital step."""
    offset: float
    digital_range: tuple[float, float]
    samples: int
    """The number of samples in each record."""
    first_byte: int
    """Where the signal's samples begin within each record."""

    @property
    def holds_annotations(self) -> bool:
        return _is_annotations(self.label)


@dataclass(frozen=True)
class _Header:
    """A parsed header. `notes` lists the departures from the standard that were tolerated."""

    signals: tuple[_Signal, ...]
    sample_bytes: int
    header_bytes: int
    record_bytes: int
    n_records: int
    record_s: float
    discontinuous: bool
    start: datetime | None
    notes: tuple[str, ...]


class EdfRecording(Recording):
    """An EDF, EDF+ or BDF file. An EDF+D file has one segment for each continuous stretch.

    Set `growing` for a file that is still being written. Its length is then taken from its size,
    and the header's record count is ignored.
    """

    def __init__(self, path: Path, *, growing: bool = False) -> None:
        self.name = str(path)
        self._path = path
        self._header = header = _read_header(path, growing=growing)
        self._signals = [s for s in header.signals if s.samples and not s.holds_annotations]
        self._annotation_signals = [s for s in header.signals if s.samples and s.holds_annotations]
        self.channels = in_context(
            [
                Channel.from_label(s.label, round(s.samples / header.record_s, 9), s.unit)
                for s in self._signals
            ]
        )
        self.start = header.start
        self.notes = [n for n in header.notes if not (growing and n.startswith("the record count"))]
        self._origin_s = self._time_of_first_sample()
        self._first_records, self.segments = self._find_segments()

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        if stop == start or not len(picks):
            return np.empty((len(picks), stop - start), np.float32)
        width, per_record = self._header.sample_bytes, self._signals[picks[0]].samples
        first, skip = divmod(start, per_record)
        count = -(-stop // per_record) - first
        records = self._records(self._first_records[segment] + first, count)
        if count == 1:  # A record may be far longer than what is asked for.
            records, per_record, skip = records[:, skip * width :], stop - start, 0
        out = np.empty((len(picks), count, per_record), np.float32)
        for row, pick in zip(out, picks, strict=True):
            at = self._signals[pick].first_byte
            gain, offset = self._scale(pick)
            # In float64, as MNE does. A tree's score can jump where the last bit differs.
            scaled = _decode_samples(records[:, at : at + per_record * width], width) * gain
            np.add(scaled, offset, out=row, casting="same_kind")
        return out.reshape(len(picks), -1)[:, skip : skip + stop - start]

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        gain, offset = self._scale(pick)
        low, high = sorted(self._signals[pick].digital_range)
        limits = (low + 0.5) * gain + offset, (high - 0.5) * gain + offset
        return min(limits), max(limits)

    def annotations(self) -> list[Annotation]:
        found = []
        for track in range(len(self._annotation_signals)):
            for raw in self._annotation_bytes(track, self._header.n_records):
                for onset, duration, texts in _TAL.findall(_UNENDED_TAL.sub(b"\0", raw)):
                    onset_s = float(onset) - self._origin_s
                    duration_s = float(duration) if duration else None
                    for text in filter(None, texts.split(b"\x14")):
                        found.append(Annotation(onset_s, duration_s, annotation_text(text)))
        return sorted(found, key=lambda annotation: annotation.onset_s)

    def _scale(self, pick: int) -> tuple[float, float]:
        signal = self._signals[pick]
        factor = microvolts_per(signal.unit) or 1.0
        return signal.gain * factor, signal.offset * factor

    def _records(self, first: int, count: int) -> np.ndarray:
        """Memory-map `count` records as bytes: shape (count, record_bytes).

        The pages are released as soon as the caller drops the array.
        """
        size = self._header.record_bytes
        offset = self._header.header_bytes + first * size
        try:
            return np.asarray(np.memmap(self._path, np.uint8, "r", offset, (count, size)))
        except (OSError, ValueError) as error:
            raise IctalError(f"{self.name} changed or vanished while open ({error}).") from None

    def _annotation_bytes(self, track: int, n_records: int) -> Iterator[bytes]:
        """Yield one annotation signal's bytes from each of the first `n_records` records."""
        signal, step = (
            self._annotation_signals[track],
            max(1, _SCAN_BYTES // self._header.record_bytes),
        )
        span = slice(
            signal.first_byte, signal.first_byte + signal.samples * self._header.sample_bytes
        )
        for first in range(0, n_records, step):
            yield from map(bytes, self._records(first, min(step, n_records - first))[:, span])

    def _time_of_first_sample(self) -> float:
        """Return the time in the file's annotations, in seconds, that is taken as time 0.

        This is the first record's onset, with one exception. If a discontinuous file's first record
        comes a second or more after its start time, the recording is taken to begin with a gap.
        """
        match = (
            _TAL.match(next(self._annotation_bytes(0, 1)))
            if self._annotation_signals and self._signals
            else None
        )
        onset_s = float(match[1]) if match else 0.0
        return 0.0 if self._header.discontinuous and onset_s >= 1 else onset_s

    def _find_segments(self) -> tuple[list[int], list[Segment]]:
        """Return the index of each continuous segment's first record, and the segments."""
        header = self._header
        if not self._signals:
            return [], []
        if not header.discontinuous:
            return [0], [Segment(0.0, round(header.n_records * header.record_s, 9))]
        if not self._annotation_signals:
            raise IctalError(f"{self.name} is EDF+D, but has no record times. Export it again.")
        # Writers round record times. Less than half a sample, or a millisecond, is not a gap.
        tolerance_s = max(0.5 / max(channel.sfreq for channel in self.channels), 1e-3)
        firsts: list[int] = []
        onsets: list[float] = []
        expected_s = -np.inf
        for record, raw in enumerate(self._annotation_bytes(0, header.n_records)):
            match = _TAL.match(raw)
            onset_s = float(match[1]) - self._origin_s if match else np.nan
            if not expected_s - tolerance_s <= onset_s <= _MAX_DURATION_S:
                raise IctalError(
                    f"{self.name} is EDF+D, but the time of record {record + 1} is missing, "
                    "impossible or before the end of the record ahead of it. Export it again."
                )
            if onset_s > expected_s + tolerance_s:
                firsts.append(record)
                onsets.append(round(onset_s, 9))
            expected_s = onsets[-1] + (record + 1 - firsts[-1]) * header.record_s
        lengths = np.diff([*firsts, header.n_records]) * header.record_s
        return firsts, [
            Segment(t, round(float(n), 9)) for t, n in zip(onsets, lengths, strict=True)
        ]


def _decode_samples(raw: np.ndarray, width: int) -> np.ndarray:
    """Decode rows of little-endian signed samples of two or three bytes."""
    if width == 2:
        return raw.view("<i2")
    padded = np.zeros((len(raw), raw.shape[1] // 3, 4), np.uint8)
    padded[..., 1:] = raw.reshape(len(raw), -1, 3)
    return padded.view("<i4")[..., 0] >> 8


def _read_header(path: Path, *, growing: bool = False) -> _Header:
    """Parse the header and check it against the file's size."""
    try:
        with path.open("rb") as file:
            fixed = file.read(_HEADER_BLOCK_BYTES)
            count = _channel_count(path, fixed)
            fixed = fixed[:236] + b"-1".ljust(8) + fixed[244:] if growing else fixed
            return _parse_header(
                path, fixed, file.read(count * _HEADER_BLOCK_BYTES), count, path.stat().st_size
            )
    except OSError as error:
        raise IctalError(f"{path} cannot be read: {error.strerror}.") from None


def _channel_count(path: Path, fixed: bytes) -> int:
    if fixed.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise IctalError(f"{path} is a Git LFS or git-annex pointer. Download the file itself.")
    if len(fixed) < _HEADER_BLOCK_BYTES:
        _refuse(
            path, f"it holds {len(fixed)} bytes, and a header alone takes {_HEADER_BLOCK_BYTES}"
        )
    if _text_field(fixed[:8]) != "0" and fixed[:8] != b"\xffBIOSEMI":
        _refuse(path, "it does not begin as EDF and BDF files do")
    count = _integer_field(path, "channel count", fixed[252:], 1)
    if count > MAX_CHANNELS:
        _refuse(path, f"it claims {count} channels, above the limit of {MAX_CHANNELS}")
    return count


def _parse_header(path: Path, fixed: bytes, rest: bytes, count: int, size: int) -> _Header:
    if len(rest) < count * _HEADER_BLOCK_BYTES:
        _refuse(path, f"it ends inside the header of its {count} channels")
    notes: list[str] = []
    header_bytes = (count + 1) * _HEADER_BLOCK_BYTES
    if (stated := _number_field(path, "header size", fixed[184:192])) != header_bytes:
        _refuse(path, f"its header size is {stated:g}, but {count} channels take {header_bytes}")
    sample_bytes = 3 if fixed[0] == 0xFF else 2
    signals = _parse_signals(path, rest, count, sample_bytes, notes)
    record_bytes = sum(signal.samples for signal in signals) * sample_bytes
    if not 0 < record_bytes <= _MAX_RECORD_BYTES:
        _refuse(path, f"a record takes {record_bytes:,} bytes; the limit is {_MAX_RECORD_BYTES:,}")
    record_s = _number_field(path, "record duration", fixed[244:252])
    fastest = max((s.samples for s in signals if not s.holds_annotations), default=0)
    if record_s < 0 or fastest > record_s * _MAX_SFREQ:
        _refuse(path, f"its records last {record_s:g} s and hold {fastest} samples a channel")
    claimed = _integer_field(path, "record count", fixed[236:244], -1)
    n_records = _record_count(path, claimed, size - header_bytes, record_bytes, notes)
    if claimed > n_records:
        notes.append(
            f"it is cut short: {(claimed - n_records) * record_s:g} s are missing. The header "
            f"claims {claimed} records, but only {n_records} are whole"
        )
    if n_records * record_s > _MAX_DURATION_S:
        _refuse(path, f"it claims to last {n_records * record_s:g} s, more than a year")
    return _Header(
        signals=signals,
        sample_bytes=sample_bytes,
        header_bytes=header_bytes,
        record_bytes=record_bytes,
        n_records=n_records,
        record_s=record_s,
        discontinuous=fixed[192:197] in (b"EDF+D", b"BDF+D"),
        start=_parse_start(fixed[168:176], fixed[176:184], notes),
        notes=tuple(notes),
    )


def _parse_signals(
    path: Path, raw: bytes, count: int, sample_bytes: int, notes: list[str]
) -> tuple[_Signal, ...]:
    columns, at = {}, 0
    for field, width in _SIGNAL_FIELDS.items():
        columns[field] = [raw[at + i * width : at + (i + 1) * width] for i in range(count)]
        at += count * width
    if not b"".join(columns["label"] + columns["unit"]).isascii():
        notes.append("a channel's label or unit is not ASCII; it was read as UTF-8 or Latin-1")
    signals, first_byte = [], 0
    for i in range(count):
        label = _text_field(columns["label"][i])
        samples = _integer_field(
            path, f"sample count of {label!r}", columns["samples per record"][i], 0
        )
        low, high, digital_low, digital_high = (
            0.0
            if _is_annotations(label)
            else _number_field(path, f"{f} of {label!r}", columns[f][i])
            for f in ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
        )
        # A channel with no digital range has no scale. It reads as flat, which validation reports.
        steps = digital_high - digital_low
        gain = (high - low) / steps if abs(steps) >= 1 else 0.0
        unit, limits = _text_field(columns["unit"][i]), (digital_low, digital_high)
        signals.append(
            _Signal(label, unit, gain, low - gain * digital_low, limits, samples, first_byte)
        )
        first_byte += samples * sample_bytes
    return tuple(signals)


def _record_count(
    path: Path, claimed: int, data_bytes: int, record_bytes: int, notes: list[str]
) -> int:
    """Return how many records to read, with a note if the header gives none, or too few."""
    held = data_bytes // record_bytes
    if held == 0:
        _refuse(path, f"it holds no whole record ({data_bytes:,} of {record_bytes:,} bytes)")
    if claimed <= 0:
        notes.append(f"the record count is {claimed}; the file holds {held} whole records")
    elif (extra := data_bytes - claimed * record_bytes) > 0:
        notes.append(f"{extra} bytes after the last record were ignored")
    return claimed if 0 < claimed < held else held


def _parse_start(date: bytes, time: bytes, notes: list[str]) -> datetime | None:
    try:
        hour, minute, second = map(int, re.findall(rb"\d+", time))
        start = _NO_DATE.replace(hour=hour, minute=minute, second=second)
    except ValueError:
        notes.append("the start time is impossible, so it is taken as unknown")
        return None
    try:
        day, month, year = map(int, re.findall(rb"\d+", date))
        century = 0 if year > 99 else 1900 if year >= 85 else 2000
        start = start.replace(century + year, month, day)
    except ValueError:
        notes.append(f"the start date is impossible, so it is taken as {_NO_DATE.date()}")
    if not re.fullmatch(rb"(\d\d\.\d\d\.\d\d){2}", date + time):
        notes.append("the start date or time is not written as dd.mm.yy and hh.mm.ss")
    return start


def _refuse(path: Path, reason: str) -> NoReturn:
    raise IctalError(f"{path} is not a readable EDF file: {reason}. Copy or export it again.")


def _text_field(raw: bytes) -> str:
    return decode(raw.replace(b"\0", b" ")).strip()


def _is_annotations(label: str) -> bool:
    return label.lower() in ("edf annotations", "bdf annotations")


def _number_field(path: Path, field: str, raw: bytes) -> float:
    try:
        value = float(_text_field(raw).replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e20:
        _refuse(path, f"its {field} is {_text_field(raw)!r}, which is not a usable number")
    return value


def _integer_field(path: Path, field: str, raw: bytes, lowest: int) -> int:
    value = _number_field(path, field, raw)
    if value < lowest or value % 1:
        _refuse(path, f"its {field} is {value:g}, not a whole number from {lowest} up")
    return int(value)
