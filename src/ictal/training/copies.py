"""Augmentation of the signal itself: altered copies of the recordings, to train on.

A recording's copies are one `Record` like any other, whose features are stored in the cache. Each
of its segments is a short piece of the original, with random changes of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ictal.core.digest import code_digest, digest, seed_from
from ictal.core.settings import Settings
from ictal.corpora.corpus import Event
from ictal.corpora.simulator import patterns
from ictal.corpora.simulator.patterns import log_uniform
from ictal.corpora.simulator.signals import POSITIONS, EegBuffer, Patient, add_background, make_ecg
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.records import Record, Review, spans_of
from ictal.features.preprocessing import Preprocessing
from ictal.signals.channels import Channel, electrode_name, position
from ictal.signals.montages import Derivation
from ictal.signals.recording import Recording, Segment
from ictal.signals.timeline import merge, overlaps

_PIECE_S = 150
_SEIZURE_S = (20, 70)
_ARTEFACTS = (
    *[(patterns.add_artefact, 1, 10)] * 5,
    *[(patterns.add_machine_wave, 1.5, 15)] * 3,
    *[(patterns.add_movement, 4, 80)] * 2,
)
"""Each kind as often as it is drawn, with the range of its size against the EEG's."""
_IN_SEIZURES = 0.6
"""The largest size of an added pattern within a seizure, which it must not hide."""


class Copies(Settings):
    """Altered copies of the training recordings, which are trained on in place of the originals.

    Seizures and background go through the same changes, so that a model cannot tell them apart by
    their amplifier. Each probability is for one piece of up to 150 s.
    """

    count: int = Field(8, ge=1)
    """How many copies are made. Each has all of the seizures, and another part of the rest."""
    recorder: float = Field(0.8, ge=0, le=1)
    """The probability of another recorder: a high-pass at 0.1 to 2 Hz, a low-pass at 20 to 90 Hz
    that may be as steep as that of a slow sampling rate, a tilt of the spectrum, and its noise."""
    reference: float = Field(0.2, ge=0, le=1)
    """The probability that bipolar pairs become longer pairs, or get the average reference."""
    subset: float = Field(0.2, ge=0, le=1)
    """The probability that up to 90% of the channels are masked."""
    speed: float = Field(0.2, ge=0, le=0.5)
    """Each piece is played faster or slower by up to this fraction, which moves every rhythm."""
    sleep: float = Field(0.3, ge=0, le=1)
    """The probability of simulated sleep, or of a simulated resting rhythm such as a child's."""
    artefacts: float = Field(0.5, ge=0, le=1)
    """The probability of a simulated artefact, such as movement, chewing or a machine's wave."""
    seizures: float = Field(0, ge=0, le=1)
    """The probability that a piece of a `background` corpus gets a simulated seizure."""

    def of(self, record: Record, preprocessing: Preprocessing) -> Record:
        """Plan a recording's copies, laid end to end. No signal is read until it is opened."""
        derivation = preprocessing.derive(record.channels, record.id)
        sfreq, names = preprocessing.features.sfreq, np.array(derivation.names)[derivation.present]
        channels = [Channel.from_label(str(name), sfreq) for name in names]
        can_host = record.background and not record.targets and _fields(channels).any()
        # The last bit of a simulated signal depends on the processor, and must not move the draws.
        identity = record.segments, record.id if record.simulated else record.digest
        rng = np.random.default_rng(seed_from(identity))
        pieces, segments, events, onset_s, rejected = [], [], [], 0.0, []
        hard = [Event(low, high - low, "", "") for low, high in record.rejected.tolist()]
        for segment, start_s, stop_s in self._spans(record):
            rate = round(sfreq / (1 + rng.uniform(-self.speed, self.speed)))
            first = math.floor(start_s * rate)
            last = max(math.floor(stop_s * rate), first + 1)
            offset_s, length_s = record.segments[segment].onset_s + start_s, (last - first) / sfreq
            own, simulated = _events_within(record.events, offset_s, rate / sfreq, length_s), None
            own_hard = spans_of(_events_within(hard, offset_s, rate / sfreq, length_s))
            rejected += [(onset_s + low, onset_s + high) for low, high in own_hard.tolist()]
            is_free = can_host and not own and not len(own_hard)
            if is_free and length_s > _SEIZURE_S[0] and rng.random() < self.seizures:
                duration_s = min(rng.uniform(*_SEIZURE_S), length_s)
                simulated = rng.uniform(0, length_s - duration_s), duration_s
                own = [Event(*simulated, "sz", "simulated")]
            ictal = spans_of(event for event in own if is_seizure(event.type)).tolist()
            seed = int(rng.integers(2**31))
            pieces.append(_Piece(segment, rate, first, last, ictal, simulated, seed))
            segments.append(Segment(onset_s, length_s))
            events += [event._replace(onset_s=onset_s + event.onset_s) for event in own]
            onset_s += math.ceil(length_s) + 1
        plan = digest(record.digest, self.dump(), pieces, code_digest(__name__))
        shared = {one.name: getattr(record, one.name) for one in fields(Record)}
        copy = _Copy(**shared, source=_Source(record, derivation, self, pieces))
        name = f"{record.id} (copies)"
        return replace(
            copy,
            id=name,
            digest=plan,
            channels=channels,
            segments=segments,
            events=events,
            spans=(),
            review=Review((), rejected) if rejected else None,
        )

    def _spans(self, record: Record) -> list[tuple[int, float, float]]:
        """Choose the pieces of all copies: each one's segment, and its start and stop in that."""
        ictal: list[tuple[int, float, float]] = []
        # A rejected event is as rare as a seizure, and so is in every copy too.
        seizures, rest = merge([*spans_of(record.seizures), *record.rejected]), ictal.copy()
        for at, (onset_s, duration_s) in enumerate(record.segments):
            edges = np.linspace(0, duration_s, math.ceil(duration_s / _PIECE_S) + 1).tolist()
            for span in pairwise(edges):
                has_seizure = overlaps(onset_s + np.array([span]), seizures)[0]
                (ictal if has_seizure else rest).append((at, *span))
        step = max(1, min(self.count, len(rest)))
        return [span for copy in range(self.count) for span in ictal + rest[copy % step :: step]]


def _events_within(
    events: Sequence[Event], offset_s: float, stretch: float, length_s: float
) -> list[Event]:
    """Move events onto the time axis of a piece that begins at `offset_s`, and cut them to it."""
    found = []
    for event in events:
        times_s = np.array([event.onset_s, event.onset_s + event.duration_s])
        start_s, stop_s = np.clip((times_s - offset_s) * stretch, 0, length_s).round(6).tolist()
        if stop_s > start_s:
            found.append(event._replace(onset_s=start_s, duration_s=stop_s - start_s))
    return found


class _Piece(NamedTuple):
    """The samples `first:last` of a segment of the original, read at `rate` Hz."""

    segment: int
    rate: int
    first: int
    last: int
    seizures: list[list[float]]
    """The start and stop of each, in seconds of the piece. A simulated one is among them."""
    simulated: tuple[float, float] | None
    """The onset and duration of a seizure to simulate."""
    seed: int


class _Source(NamedTuple):
    record: Record
    derivation: Derivation
    settings: Copies
    pieces: list[_Piece]


@dataclass(frozen=True)
class _Copy(Record):
    source: _Source = field(kw_only=True)

    def open(self, data: Path) -> Recording:
        return _AlteredRecording(self, self.source.record.open(data))


class _AlteredRecording(Recording):
    """A copy's signal. A piece is altered as a whole when it is first read."""

    def __init__(self, copy: _Copy, original: Recording) -> None:
        self.name, self.channels, self.segments = copy.id, copy.channels, copy.segments
        self._source, self._original = copy.source, original
        self._latest: dict[int, np.ndarray] = {}

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        if segment not in self._latest:
            _, derivation, settings, pieces = self._source
            piece = pieces[segment]
            signal = derivation.read(self._original, piece.rate, piece.segment, *piece[2:4])
            self._latest = {segment: _altered(signal, self.channels, piece, settings)}
        return self._latest[segment][list(picks), start:stop]


def simulated_background(channels: Sequence[Channel], duration_s: int, seed: int) -> np.ndarray:
    """Simulate a new person with no seizure, altered as a copy is: (channels, samples) in µV."""
    rng, sfreq = np.random.default_rng([seed, 1]), round(channels[0].sfreq)
    patient, weights = replace(Patient.draw(rng), sfreq=sfreq), _fields(channels)
    for row in (row for row in weights if not row.any()):  # Its place is unknown, so any will do.
        row[rng.choice(len(row), 2, replace=False)] = 1, -1
    buffer = EegBuffer(np.zeros((len(POSITIONS), duration_s * sfreq), "f4"), patient, rng)
    add_background(buffer)
    signal = weights @ buffer.eeg * np.float32(patient.amplitude_uv * log_uniform(rng, 0.6, 3))
    if ecg := [at for at, channel in enumerate(channels) if channel.kind == "ecg"]:
        signal[ecg] = make_ecg(buffer, ())
    piece = _Piece(0, sfreq, 0, signal.shape[1], [], None, seed)
    return _altered(signal, channels, piece, Copies(sleep=0.4, artefacts=0.7))


def _altered(
    signal: np.ndarray, channels: Sequence[Channel], piece: _Piece, settings: Copies
) -> np.ndarray:
    rng, sfreq = np.random.default_rng(piece.seed), round(channels[0].sfreq)
    signal = signal - signal.mean(axis=1, keepdims=True)
    mixer = _Mixer(signal, _fields(channels), sfreq, rng)
    if piece.simulated:
        mixer.add_seizure(*piece.simulated)
    if rng.random() < settings.sleep:
        if rng.random() < 2 / 3:
            mixer.add(patterns.add_sleep, np.median, log_uniform(rng, 0.7, 4), piece.seizures)
        else:
            mixer.add(
                patterns.add_resting_rhythm, _strongest, log_uniform(rng, 1, 5), piece.seizures
            )
    if rng.random() < settings.artefacts:
        pattern, low, high = _ARTEFACTS[rng.integers(len(_ARTEFACTS))]
        mixer.add(pattern, _peak, log_uniform(rng, low, high), piece.seizures)
    if rng.random() < settings.reference:
        signal = _another_reference(channels, rng) @ signal
    if rng.random() < settings.recorder:
        signal = _through_a_recorder(signal, sfreq, rng)
    if rng.random() < settings.subset:
        lost = rng.permutation(len(signal))[: int(len(signal) * rng.uniform(0, 0.9))]
        signal[lost] = 0
    return signal.astype(np.float32)


def _fields(channels: Sequence[Channel]) -> np.ndarray:
    """Return the weight of each of the simulator's electrodes in each channel: (channels, 19).

    An electrode takes the nearest one's signal. A channel whose place is unknown gets nothing.
    """
    places = np.array([position(electrode_name(name) or "") for name in POSITIONS])
    weights = np.zeros((len(channels), len(POSITIONS)), np.float32)
    for row, channel in zip(weights, channels, strict=True):
        for sign, end in zip((1, -1), channel.leads or (), strict=False):
            if (place := position(end)) is not None:
                row[np.argmax(places @ place)] += sign
    return weights


def _amplitudes(signal: np.ndarray, sfreq: int) -> np.ndarray:
    """Return the RMS amplitude from 1.5 to 25 Hz of each 2 s: shape (channels, epochs)."""
    from scipy import fft

    width = min(2 * sfreq, signal.shape[1])
    epochs = signal[:, : signal.shape[1] // width * width].reshape(len(signal), -1, width)
    taper, hertz = np.hanning(width + 2)[1:-1].astype(np.float32), fft.rfftfreq(width, 1 / sfreq)
    spectrum = fft.rfft((epochs - epochs.mean(axis=-1, keepdims=True)) * taper)
    power = (np.abs(spectrum[..., (hertz >= 1.5) & (hertz <= 25)]) ** 2).sum(axis=-1)
    return np.sqrt(2 * power / width / (taper @ taper))


def _strongest(amplitudes: np.ndarray) -> float:
    return np.median(amplitudes, axis=1).max()


def _peak(amplitudes: np.ndarray) -> float:
    return np.quantile(amplitudes, 0.9, axis=1).max()


class _Mixer:
    """Adds simulated patterns to a real signal in place, at sizes relative to its own amplitude."""

    def __init__(
        self, signal: np.ndarray, weights: np.ndarray, sfreq: int, rng: np.random.Generator
    ) -> None:
        self._signal, self._weights, self._sfreq, self._rng = signal, weights, sfreq, rng
        self._own_uv = np.median(_amplitudes(signal, sfreq), axis=1)
        self._typical_uv = float(np.median(self._own_uv))

    def _simulate(self, pattern: Callable[[EegBuffer], None], samples: int) -> np.ndarray:
        patient = replace(Patient.draw(self._rng), sfreq=self._sfreq)
        pattern(buffer := EegBuffer(np.zeros((len(POSITIONS), samples), "f4"), patient, self._rng))
        return self._weights @ buffer.eeg

    def add(
        self,
        pattern: Callable[[EegBuffer], None],
        measure: Callable[[np.ndarray], float],
        ratio: float,
        seizures: Sequence[Sequence[float]],
    ) -> None:
        """Add a pattern whose `measure` of amplitude is `ratio` times the signal's own."""
        if (samples := self._signal.shape[1]) < 2 * self._sfreq:
            return
        added, times_s = self._simulate(pattern, samples), np.arange(samples) / self._sfreq
        ratios = np.full(samples, ratio)
        for start_s, stop_s in seizures:
            away = np.clip(np.maximum(start_s - times_s, times_s - stop_s) / 3, 0, 1)
            ratios = np.minimum(ratios, _IN_SEIZURES + away * ratio)
        if (size := measure(_amplitudes(added, self._sfreq))) > 1e-3:
            self._signal += (added * (ratios * self._typical_uv / size)).astype(np.float32)

    def add_seizure(self, onset_s: float, duration_s: float) -> None:
        """Add a seizure of 1.3 to 5 times the background in the channel that shows it best."""
        part = self._signal[:, int(onset_s * self._sfreq) :][:, : int(duration_s * self._sfreq)]
        added = self._simulate(patterns.add_evolving_rhythm, part.shape[1])
        background_uv = np.maximum(self._own_uv, max(self._typical_uv, 1e-3))
        best = (np.median(_amplitudes(added, self._sfreq), axis=1) / background_uv).max()
        part += added * np.float32(log_uniform(self._rng, 1.3, 5) / best)


def _another_reference(channels: Sequence[Channel], rng: np.random.Generator) -> np.ndarray:
    """Return a matrix that gives each bipolar pair's first electrode another reference.

    That is either the average of the electrodes that pairs join it to, or one of them at random.
    """
    pairs = {at: c.leads for at, c in enumerate(channels) if c.leads and "-" in c.name}
    ends = sorted({end for leads in pairs.values() for end in leads})
    incidence, matrix = np.zeros((len(channels), len(ends))), np.eye(len(channels))
    for at, (plus, minus) in pairs.items():
        incidence[at, [ends.index(plus), ends.index(minus)]] = 1, -1
    potentials, to_average = np.linalg.pinv(incidence), rng.random() < 0.5
    for at, (plus, _) in pairs.items():
        matrix[at] = potentials[ends.index(plus)]
        if not to_average:
            matrix[at] -= potentials[rng.choice(np.flatnonzero(matrix[at] @ incidence < -1e-6))]
    return matrix.astype(np.float32)


def _through_a_recorder(signal: np.ndarray, sfreq: int, rng: np.random.Generator) -> np.ndarray:
    from scipy import fft

    margin, samples = 3 * sfreq, signal.shape[1]
    size = fft.next_fast_len(samples + 2 * margin, real=True)
    hertz = np.maximum(fft.rfftfreq(size, 1 / sfreq), 1e-3)
    high_pass_hz, order = log_uniform(rng, 0.1, 2), rng.choice([1, 2, 4])
    # An amplifier's first-order filter shifts the phase. Steeper ones are applied in software.
    analogue = 1j * hertz / (1j * hertz + high_pass_hz)
    response = analogue if order == 1 else (1 + (high_pass_hz / hertz) ** (2 * order)) ** -0.5
    response *= (1 + (hertz / log_uniform(rng, 20, 90)) ** (2 * rng.choice([2, 4, 8, 20]))) ** -0.5
    response *= (np.clip(hertz, 1, 50) / 10) ** rng.uniform(-0.25, 0.25)
    spectrum = fft.rfft(np.pad(signal, ((0, 0), (margin, margin)), "reflect"), size)
    found = fft.irfft(spectrum * response.astype(np.complex64), size)[:, margin : margin + samples]
    amplitudes = _amplitudes(found, sfreq)
    noise_uv = np.median(amplitudes) * log_uniform(rng, 0.003, 0.3)
    live = np.median(amplitudes, axis=1, keepdims=True) > 1e-3  # A dead channel must stay masked.
    found += np.float32(noise_uv) * live * rng.standard_normal(found.shape, np.float32)
    return found * np.exp(rng.normal(0, 0.1, (len(found), 1)))
