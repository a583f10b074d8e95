"""EEG as clinicians read it: the display montages and filters, for the viewer and the pages."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ictal.signals.channels import Channel, position
from ictal.signals.montages import MONTAGES, Derivation, MissingChannelsError, Terms, Wiring
from ictal.signals.recording import Recording
from ictal.signals.timeline import Timeline, overlaps

DISPLAY_MONTAGES = ("double banana", "transverse", "average", "as recorded")
# The double banana's slots: both temporal chains, both parasagittal ones, and the midline.
_CHAINS = (range(0, 4), range(12, 16), range(4, 8), range(8, 12), range(16, 18))
_TRANSVERSE = ("F7 Fp1 Fp2 F8", "F7 F3 Fz F4 F8", "T7 C3 Cz C4 T8", "P7 P3 Pz P4 P8", "P7 O1 O2 P8")
_ELECTRODES = ("Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "F3 C3 P3", "F4 C4 P4", "Fz Cz Pz")
_MOST_RECORDED = 128
SPECTROGRAM_HZ = np.arange(1, 41) / 2
_EPOCH_S, _FLOOR_DB = 2, -10
_SETTLING_CYCLES, _LEAST_SETTLING_S = 2.5, 1
_CORNER = 2**0.5 - 1

_Group = list[tuple[str, Terms | None]]


class Filters(NamedTuple):
    """Display filters, which shift no phase. A frequency of 0 turns one off."""

    high_pass_hz: float = 0.5
    low_pass_hz: float = 70
    notches_hz: Sequence[float] = ()


class Rows(NamedTuple):
    """The channels from top to bottom. Each has a place, and chains are half a row apart."""

    derivation: Derivation
    places: list[float]
    note: str
    """How they fall short of the montage that was asked for, if they do."""


def rows_of(
    channels: Sequence[Channel], montage: str = DISPLAY_MONTAGES[0], further: Sequence[str] = ()
) -> Rows:
    """Lay out a montage, the `further` channels that it lacks, and any ECG.

    A channel that cannot be derived is left out. The EEG is as recorded if that is all of them, or
    if an average would leave out a recorded electrode, as with bipolar chains that never meet.
    """

    def derived(name: str) -> _Group:
        with suppress(MissingChannelsError):
            found = MONTAGES.create(name).derive(channels, "")
            return list(zip(found.names, found.terms, strict=True))
        return []

    wiring, ecg, groups = Wiring(channels), derived("ecg"), list[_Group]()
    if montage == "double banana" and (banana := derived("nearest")):
        groups = [[banana[at] for at in chain] for chain in _CHAINS]
    elif montage == "transverse":
        pairs = ([f"{a}-{b}" for a, b in pairwise(chain.split())] for chain in _TRANSVERSE)
        groups = [[(name, wiring.terms(name)) for name in chain] for chain in pairs]
    elif montage == "average":
        names = " ".join(_ELECTRODES).split()
        terms = dict(zip(names, wiring.average_referenced(names), strict=True))
        recorded = {lead for one in channels if not one.excluded for lead in one.leads or ()}
        if all(terms[name] for name in recorded.intersection(names)):
            groups = [[(f"{name}-Avg", terms[name]) for name in own.split()] for own in _ELECTRODES]
    missing = [name for group in groups for name, terms in group if name and not terms]
    note = f"These cannot be derived: {', '.join(missing)}." * bool(missing)
    if not any(terms for group in groups for _, terms in group):
        note = f"The {montage} montage cannot be derived, so the channels are as recorded."
        note *= montage != DISPLAY_MONTAGES[-1]
        others = [at for at in range(len(channels)) if {at: 1.0} not in dict(ecg).values()]
        groups = [[(channels[at].label, {at: 1.0}) for at in others[:_MOST_RECORDED]]]
    shown = {name for group in (*groups, ecg) for name, _ in group}
    groups += [[(name, wiring.terms(name)) for name in further if name not in shown], ecg]
    kept = [own for group in groups if (own := [row for row in group if row[1]])]
    labels, weights = zip(*(row for group in kept for row in group), strict=True)
    gaps = np.repeat(np.arange(len(kept)) / 2, [len(group) for group in kept])
    return Rows(Derivation(labels, weights), (np.arange(len(labels)) + gaps).tolist(), note)


def filtered(
    recording: Recording,
    derivation: Derivation,
    sfreq: float,
    segment: int,
    samples: range,
    filters: Filters,
) -> np.ndarray:
    """Read some samples of a segment at `sfreq` Hz, with enough around them for filters to settle.

    The response is that of a first-order high-pass, a second-order low-pass and notches with a Q of
    30, each run forwards and backwards. The two passes together are 3 dB down at a stated corner.
    """
    from scipy import fft

    high, low, notches = filters
    margin = round(sfreq * max(_SETTLING_CYCLES / high if high else 0, _LEAST_SETTLING_S))
    size = fft.next_fast_len(len(samples) + 2 * margin, real=True)
    first = samples.start - margin
    rows = np.nan_to_num(derivation.read(recording, sfreq, segment, first, first + size))
    hertz = np.maximum(fft.rfftfreq(size, 1 / sfreq), 1e-9)
    edges = (high / hertz) ** 2, (hertz / (low or np.inf)) ** 4
    response = 1 / (1 + _CORNER * edges[0]) / (1 + _CORNER * edges[1])
    for notch in notches:
        away = (hertz**2 - notch**2) ** 2
        response *= away / (away + (hertz * notch / 30) ** 2)
    spectrum = fft.rfft(rows - rows.mean(axis=1, keepdims=True)) * response.astype(np.float32)
    return fft.irfft(spectrum, size)[:, margin : margin + len(samples)]


def thinned(rows: np.ndarray, columns: int) -> tuple[np.ndarray, float]:
    """Keep the lowest and highest sample of each column of pixels, so that no spike is lost.

    Returns the points, with each column's two in their own order, and the samples between points.
    """
    if (width := rows.shape[1] // columns) < 3:
        return rows, 1
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % width)), "edge")
    parts = padded.reshape(len(rows), -1, width)
    places = np.sort(np.stack([parts.argmin(axis=2), parts.argmax(axis=2)], axis=2))
    return np.take_along_axis(parts, places, axis=2).reshape(len(rows), -1), width / 2


def spectra_by_side(recording: Recording, edges_s: np.ndarray) -> np.ndarray:
    """Return the mean power between each two times, over the left channels and over the right.

    The shape is (len(edges_s) - 1, 2, len(SPECTROGRAM_HZ)). A value is in quarters of a decibel
    from `_FLOOR_DB`, and 0 means no signal. Where no channel has a side, both have them all.
    """
    from scipy import fft

    derivation = rows_of(recording.channels).derivation
    sfreq = max(recording.channels[pick].sfreq for pick in derivation.picks)
    across = np.array([0 if (xyz := position(n)) is None else xyz[0] for n in derivation.names])
    sides = np.array([across < -0.1, across > 0.1]) | (np.abs(across) <= 0.1).all()
    taper = np.hanning((width := round(_EPOCH_S * sfreq)) + 1)[:-1].astype(np.float32)
    bins = np.rint(SPECTROGRAM_HZ * _EPOCH_S).astype(int).clip(0, width // 2)
    sums, counts = np.zeros((len(edges_s) - 1, 2, len(bins))), np.zeros(len(edges_s) - 1)
    spans = Timeline(recording.segments).segment_spans
    for segment in np.flatnonzero(overlaps(spans, edges_s[None, [0, -1]])).tolist():
        low_s, high_s = np.clip(edges_s[[0, -1]], *spans[segment])
        if not (epochs := int((high_s - low_s) / _EPOCH_S + 1e-6)):
            continue
        first = round((low_s - spans[segment, 0]) * sfreq)
        rows = derivation.read(recording, sfreq, segment, first, first + epochs * width)
        rows = np.nan_to_num(rows).reshape(len(rows), epochs, width)
        power = np.abs(fft.rfft((rows - rows.mean(axis=2, keepdims=True)) * taper)[..., bins]) ** 2
        columns = np.searchsorted(edges_s, low_s + (np.arange(epochs) + 0.5) * _EPOCH_S) - 1
        np.add.at(sums, columns, np.einsum("sc,cef->esf", sides, power))
        np.add.at(counts, columns, 1)
    each = counts[:, None] * sides.sum(axis=1)
    density = sums / np.maximum(each, 1)[..., None] * 2 / (sfreq * (taper @ taper))
    levels = (4 * (10 * np.log10(density + 1e-12) - _FLOOR_DB)).clip(1, 255)
    return (levels * (each > 0)[..., None]).astype(np.uint8)
