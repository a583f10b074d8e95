"""One ECG lead, whose rate often rises in a seizure and sometimes without one."""

from collections.abc import Sequence

import numpy as np

from ictal.corpora.simulator.head import Canvas
from ictal.corpora.simulator.seizures import TYPES, Seizure

# The P, Q, R, S and T waves: seconds from the R peak, width in seconds, and microvolts.
_WAVES = [(-0.17, 0.03, 110), (-0.03, 0.01, -120), (0, 0.013, 1000), (0.03, 0.012, -220)]
_WAVES += [(0.23, 0.06, 260)]


def draw_ecg(canvas: Canvas, seizures: Sequence[Seizure]) -> np.ndarray:
    """Return the lead in microvolts: shape (samples,)."""
    patient, rng, times = canvas.patient, canvas.rng, canvas.times
    surges = [(s.onset_s, s.duration_s, TYPES[s.code].heart_rise) for s in seizures]
    surges = surges if patient.heart_responds else []
    surges += [
        (arousal.offset / patient.sfreq, rng.uniform(5, 30), 0.2)
        for arousal in canvas.episodes(6 * patient.restlessness, 1, 1)
    ]
    rate = 1 + 0.04 * canvas.noise(0, 0.1)[0] + 0.025 * np.sin(2 * np.pi * 0.25 * times)
    for onset_s, duration_s, rise in surges:
        corners = onset_s + np.array([-3, min(12, duration_s), duration_s, duration_s + 60])
        rate += rise * rng.uniform(0.5, 1.3) * np.interp(times, corners, [0, 1, 1, 0])
    beats_per_s = np.minimum(rate * patient.heart_bpm, 185) / 60
    beats = np.cumsum(beats_per_s) / patient.sfreq
    from_peak_s = ((beats + 0.4) % 1 - 0.4) / beats_per_s
    ecg = 50 * canvas.noise(0.05, 0.5)[0] + 12 * canvas.noise(5, 90)[0]
    for centre_s, width_s, size_uv in _WAVES:
        centre = centre_s / np.sqrt(beats_per_s) if abs(centre_s) > 0.1 else centre_s
        ecg = ecg + size_uv * np.exp(-(((from_peak_s - centre) / width_s) ** 2))
    return ecg * rng.uniform(0.6, 1.4)
