"""The seven seizure types of TUSZ, each with its own spread and evolution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ictal.corpora.simulator.head import Canvas, distances, field

_FRONT = ("F3", "F4")


def _focal(canvas: Canvas, hz: np.ndarray, final_width: float, sharpness: float) -> np.ndarray:
    """A rhythm that builds up and spreads out from the patient's focus."""
    focus, progress = canvas.patient.focus, canvas.progress
    width = 0.4 + (final_width - 0.4) * progress
    reach = np.exp(-((distances(focus)[:, None] / width) ** 2))
    return reach * canvas.rhythm(hz, focus, sharpness) * (0.35 + np.minimum(2 * progress, 1) * 0.65)


def _focal_unspecific(canvas: Canvas) -> np.ndarray:
    return 3.2 * _focal(canvas, canvas.patient.ictal_hz * (1 - 0.5 * canvas.progress), 0.85, 0.4)


def _simple_partial(canvas: Canvas) -> np.ndarray:
    return 2 * _focal(canvas, canvas.patient.ictal_hz * (1.7 - 0.5 * canvas.progress), 0.5, 0.1)


def _complex_partial(canvas: Canvas) -> np.ndarray:
    hz = canvas.patient.ictal_hz * (0.85 - 0.5 * canvas.progress)
    automatisms = np.clip(np.sin(2 * np.pi * 1.3 * canvas.times), 0, 1) * (canvas.progress > 0.4)
    return 4 * _focal(canvas, hz, 1.7, 0.25) + 0.8 * canvas.muscle() * automatisms


def _generalised_unspecific(canvas: Canvas) -> np.ndarray:
    hz = canvas.patient.ictal_hz * (0.7 - 0.35 * canvas.progress)
    return 2.6 * field(1.3, *_FRONT) * canvas.rhythm(hz, "Fz", 0.5)


def _absence(canvas: Canvas) -> np.ndarray:
    return 6 * field(1.1, *_FRONT) * canvas.rhythm(3.4 - 0.7 * canvas.progress, "Fz", 1)


def _tonic(canvas: Canvas) -> np.ndarray:
    np.multiply(canvas.eeg, 0.55, out=canvas.eeg)
    fast = field(1.2, *_FRONT) * canvas.rhythm(21 - 9 * canvas.progress, "Fz")
    return (1.6 * fast + 1.1 * canvas.muscle()) * (0.4 + canvas.progress)


def _tonic_clonic(canvas: Canvas) -> np.ndarray:
    progress = canvas.progress
    clonic = np.clip((progress - 0.3) / 0.1, 0, 1)
    jerks = canvas.rhythm(np.interp(progress, [0.3, 1], [4.5, 1]), "Cz", 1)
    stiffening = 3 * canvas.rhythm(12 - 14 * np.minimum(progress, 0.4), "Cz") * (1 - clonic)
    bursts = 1 - clonic + clonic * (jerks[-2] < -0.5)
    return field(1.4, "Cz") * (stiffening + 5 * jerks * clonic) + 3.5 * canvas.muscle() * bursts


class SeizureType(NamedTuple):
    waveform: Callable[[Canvas], np.ndarray]
    duration_s: tuple[float, float]
    slowing: float
    """The strength of post-ictal slowing."""
    heart_rise: float
    """The rise in heart rate, as a share of the resting rate."""
    focal: bool = False


TYPES = {
    "fnsz": SeizureType(_focal_unspecific, (20, 70), 1.0, 0.3, focal=True),
    "spsz": SeizureType(_simple_partial, (15, 45), 0.3, 0.15, focal=True),
    "cpsz": SeizureType(_complex_partial, (40, 90), 1.5, 0.45, focal=True),
    "gnsz": SeizureType(_generalised_unspecific, (15, 60), 1.0, 0.25),
    "absz": SeizureType(_absence, (5, 15), 0.0, 0.0),
    "tnsz": SeizureType(_tonic, (8, 25), 0.7, 0.35),
    "tcsz": SeizureType(_tonic_clonic, (55, 100), 2.0, 0.8),
}


class Seizure(NamedTuple):
    onset_s: float
    duration_s: float
    code: str


def draw_seizure(canvas: Canvas, seizure: Seizure) -> None:
    kind, patient = TYPES[seizure.code], canvas.patient
    gain = patient.ictal_gain * canvas.rng.lognormal(0, 0.3)
    ictal = canvas.part(seizure.onset_s, seizure.duration_s)
    ictal.add(gain * kind.waveform(ictal), fade_s=0.5)

    after = canvas.part(seizure.onset_s + seizure.duration_s, canvas.rng.uniform(30, 90))
    reach = field(0.9, patient.focus) if kind.focal else field(1.5, "Fz")
    depth = kind.slowing * reach * (1 - after.progress)
    np.multiply(after.eeg, 1 - 0.3 * depth, out=after.eeg, casting="unsafe")
    after.add(0.8 * depth * after.noise(0.5, 2.5, len(reach)), fade_s=1)
