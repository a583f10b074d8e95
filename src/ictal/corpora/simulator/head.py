"""A simulated patient: electrode positions, traits, and the noise that signals are built from."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

# Seen from above, nose up, with the outer ring of electrodes at radius 1.
_RIGHT = {"Fp2": (0.31, 0.95), "F4": (0.41, 0.52), "C4": (0.5, 0), "P4": (0.41, -0.52)}
_RIGHT |= {"O2": (0.31, -0.95), "F8": (0.81, 0.59), "T4": (1, 0), "T6": (0.81, -0.59)}
POSITIONS = {f"{name[:-1]}{int(name[-1]) - 1}": (-x, y) for name, (x, y) in _RIGHT.items()}
POSITIONS |= _RIGHT | {"Fz": (0, 0.5), "Cz": (0, 0), "Pz": (0, -0.5)}
_XY = np.array(list(POSITIONS.values()))


def distances(*sources: str) -> np.ndarray:
    """Each electrode's distance to the nearest of `sources`."""
    return np.min([np.hypot(*(_XY - POSITIONS[source]).T) for source in sources], axis=0)


def field(width: float, *sources: str) -> np.ndarray:
    """How strongly each electrode sees activity under `sources`: shape (19, 1)."""
    return np.exp(-((distances(*sources) / width) ** 2))[:, None].astype(np.float32)


@dataclass(frozen=True)
class Patient:
    sfreq: int
    amplitude_uv: float
    slope: float
    """Background power falls as frequency to this power."""
    alpha_hz: float
    alpha_gain: float
    mains_hz: int
    mains_uv: float
    restlessness: float
    """Scales the rate of artefacts."""
    focus: str
    ictal_hz: float
    ictal_gain: float
    """How well seizures reach the scalp."""
    heart_bpm: float
    heart_responds: bool

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Patient":
        return cls(
            sfreq=int(rng.choice([200, 250, 256, 400, 512], p=[0.15, 0.3, 0.35, 0.1, 0.1])),
            amplitude_uv=18 * rng.lognormal(0, 0.35),
            slope=rng.uniform(1.1, 1.9),
            alpha_hz=rng.uniform(7.5, 11.5),
            alpha_gain=rng.uniform(0.3, 1.5),
            mains_hz=int(rng.choice([50, 60])),
            mains_uv=rng.lognormal(0.5, 1),
            restlessness=rng.lognormal(0, 0.5),
            focus=str(rng.choice(["T3", "T4", "F7", "F8", "T5", "T6", "F3", "F4", "C3", "O2"])),
            ictal_hz=rng.uniform(4.5, 9),
            ictal_gain=rng.lognormal(0, 0.4),
            heart_bpm=rng.uniform(58, 92),
            heart_responds=rng.random() < 0.8,
        )


@dataclass(frozen=True)
class Canvas:
    """A stretch of EEG being drawn, in units of the patient's background amplitude."""

    eeg: np.ndarray
    """Shape (19, samples)."""
    patient: Patient
    rng: np.random.Generator
    offset: int = 0
    """The first sample's place in the stretch that this is a part of."""

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.eeg.shape[1]) / self.patient.sfreq

    @property
    def progress(self) -> np.ndarray:
        """Runs from 0 to 1 over the stretch."""
        return np.linspace(0, 1, self.eeg.shape[1])

    def part(self, onset_s: float, duration_s: float) -> "Canvas":
        """A view of part of the stretch."""
        first = min(int(onset_s * self.patient.sfreq), self.eeg.shape[1] - 2)
        length = max(2, int(duration_s * self.patient.sfreq))
        return Canvas(self.eeg[:, first : first + length], self.patient, self.rng, first)

    def episodes(self, per_hour: float, shortest_s: float, longest_s: float) -> list["Canvas"]:
        """Views at random times."""
        total_s = self.eeg.shape[1] / self.patient.sfreq
        onsets = self.rng.uniform(0, total_s, self.rng.poisson(per_hour * total_s / 3600))
        return [self.part(onset, self.rng.uniform(shortest_s, longest_s)) for onset in onsets]

    def add(self, signal: np.ndarray, fade_s: float = 0.0) -> None:
        if fade_s:
            times = self.times
            signal = signal * np.clip(np.minimum(times, times[-1] - times) / fade_s, 0, 1)
        np.add(self.eeg, signal, out=self.eeg, casting="unsafe")

    def noise(self, low_hz: float, high_hz: float, rows: int = 1, slope: float = 0.0) -> np.ndarray:
        """Band-limited noise of unit variance: shape (rows, samples)."""
        samples, sfreq = self.eeg.shape[1], self.patient.sfreq
        size = fft.next_fast_len(max(samples, int(4 * sfreq / high_hz), 4 * sfreq), real=True)
        hz = fft.rfftfreq(size, 1 / sfreq)
        shape = np.where((hz >= low_hz) & (hz <= high_hz), (hz + 0.7) ** (-slope / 2), 0)
        white = fft.rfft(self.rng.standard_normal((rows, size), np.float32))
        shaped = fft.irfft(white * shape.astype(np.float32), size)
        return (shaped / shaped.std(axis=1, keepdims=True))[:, :samples]

    def rhythm(self, hz: np.ndarray | float, source: str, sharpness: float = 0.0) -> np.ndarray:
        """A wave that travels out from `source`. At sharpness 1, each cycle has a spike."""
        wobble = 1 + 0.06 * self.noise(0, 0.8)[0]
        cycles = np.cumsum(hz * wobble) / self.patient.sfreq + self.rng.random()
        phase = 2 * np.pi * (cycles - 0.12 * distances(source)[:, None])
        wave = np.sin(phase) - 2.2 * sharpness * np.exp(14 * (np.cos(phase) - 1))
        return wave * (1 + 0.25 * self.noise(0, 1))

    def muscle(self) -> np.ndarray:
        """Broadband activity, strongest over the temples: shape (19, samples)."""
        return (0.15 + field(0.6, "T3", "T4", "F7", "F8")) * self.noise(18, 90, len(POSITIONS))
