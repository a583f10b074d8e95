"""A simulated patient's EEG and ECG.

The EEG is built up in an `EegBuffer` by `add_background`, `add_seizure` and `add_artefacts`, and
`make_ecg` gives the matching ECG. All of them draw from the buffer's one random generator, so the
order of the calls affects the result. `SEIZURE_MODELS` describes each seizure type, by TUSZ code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which spares every stage their import.

# Seen from above, nose up, with the outer ring of electrodes at radius 1.
_RIGHT = {"Fp2": (0.31, 0.95), "F4": (0.41, 0.52), "C4": (0.5, 0), "P4": (0.41, -0.52)}
_RIGHT |= {"O2": (0.31, -0.95), "F8": (0.81, 0.59), "T4": (1, 0), "T6": (0.81, -0.59)}
POSITIONS = {f"{name[:-1]}{int(name[-1]) - 1}": (-x, y) for name, (x, y) in _RIGHT.items()}
POSITIONS |= _RIGHT | {"Fz": (0, 0.5), "Cz": (0, 0), "Pz": (0, -0.5)}
_XY = np.array(list(POSITIONS.values()))

_FRONTAL = ("F3", "F4")

# The P, Q, R, S and T waves: seconds from the R peak, width in seconds, and microvolts.
_ECG_WAVES = [(-0.17, 0.03, 110), (-0.03, 0.01, -120), (0, 0.013, 1000), (0.03, 0.012, -220)]
_ECG_WAVES += [(0.23, 0.06, 260)]


@dataclass(frozen=True)
class Patient:
    """The traits that stay the same across one simulated patient's recordings."""

    sfreq: int
    amplitude_uv: float
    slope: float
    """Background power falls as `1 / f ** slope`."""
    alpha_hz: float
    alpha_gain: float
    mains_hz: int
    mains_uv: float
    artefact_rate: float
    """A factor on how often artefacts and arousals occur."""
    focus: str
    """The electrode over which focal seizures begin."""
    ictal_hz: float
    ictal_gain: float
    """A factor on the amplitude of seizures at the scalp."""
    heart_bpm: float
    heart_responds: bool
    """Whether the heart rate rises during seizures."""

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Patient":
        """Draw a patient's traits at random."""
        return cls(
            sfreq=int(rng.choice([200, 250, 256, 400, 512], p=[0.15, 0.3, 0.35, 0.1, 0.1])),
            amplitude_uv=18 * rng.lognormal(0, 0.35),
            slope=rng.uniform(1.1, 1.9),
            alpha_hz=rng.uniform(7.5, 11.5),
            alpha_gain=rng.uniform(0.3, 1.5),
            mains_hz=int(rng.choice([50, 60])),
            mains_uv=rng.lognormal(0.5, 1),
            artefact_rate=rng.lognormal(0, 0.5),
            focus=str(rng.choice(["T3", "T4", "F7", "F8", "T5", "T6", "F3", "F4", "C3", "O2"])),
            ictal_hz=rng.uniform(4.5, 9),
            ictal_gain=rng.lognormal(0, 0.4),
            heart_bpm=rng.uniform(58, 92),
            heart_responds=rng.random() < 0.8,
        )


class Seizure(NamedTuple):
    """A seizure to simulate: its times in seconds, and its TUSZ code, such as `fnsz`."""

    onset_s: float
    duration_s: float
    code: str


@dataclass(frozen=True)
class EegBuffer:
    """A stretch of EEG that is added to in place, in units of `patient.amplitude_uv`."""

    eeg: np.ndarray
    """Shape (19, n_samples), with the electrodes in the order of `POSITIONS`."""
    patient: Patient
    rng: np.random.Generator
    offset: int = 0
    """For a view made by `part`, the index of its first sample in the parent buffer."""

    @property
    def times(self) -> np.ndarray:
        """Each sample's time in seconds from the buffer's start: shape (n_samples,)."""
        return np.arange(self.eeg.shape[1]) / self.patient.sfreq

    @property
    def progress(self) -> np.ndarray:
        """A ramp from 0 at the first sample to 1 at the last: shape (n_samples,)."""
        return np.linspace(0, 1, self.eeg.shape[1])

    def part(self, onset_s: float, duration_s: float) -> "EegBuffer":
        """Return a view of part of the buffer. Adding to the view changes the buffer."""
        first = min(int(onset_s * self.patient.sfreq), self.eeg.shape[1] - 2)
        length = max(2, int(duration_s * self.patient.sfreq))
        return EegBuffer(self.eeg[:, first : first + length], self.patient, self.rng, first)

    def episodes(self, per_hour: float, shortest_s: float, longest_s: float) -> list["EegBuffer"]:
        """Return views of random lengths at random times, `per_hour` of them on average."""
        total_s = self.eeg.shape[1] / self.patient.sfreq
        onsets = self.rng.uniform(0, total_s, self.rng.poisson(per_hour * total_s / 3600))
        return [self.part(onset, self.rng.uniform(shortest_s, longest_s)) for onset in onsets]

    def add(self, signal: np.ndarray, fade_s: float = 0.0) -> None:
        """Add a signal that broadcasts to (19, n_samples), fading in and out over `fade_s`."""
        if fade_s:
            times = self.times
            signal = signal * np.clip(np.minimum(times, times[-1] - times) / fade_s, 0, 1)
        np.add(self.eeg, signal, out=self.eeg, casting="unsafe")

    def noise(self, low_hz: float, high_hz: float, rows: int = 1, slope: float = 0.0) -> np.ndarray:
        """Return band-limited noise of unit variance: shape (rows, n_samples)."""
        samples, sfreq = self.eeg.shape[1], self.patient.sfreq
        size = scipy.fft.next_fast_len(max(samples, int(4 * sfreq / high_hz), 4 * sfreq), real=True)
        hz = scipy.fft.rfftfreq(size, 1 / sfreq)
        shape = np.where((hz >= low_hz) & (hz <= high_hz), (hz + 0.7) ** (-slope / 2), 0)
        white = scipy.fft.rfft(self.rng.standard_normal((rows, size), np.float32))
        shaped = scipy.fft.irfft(white * shape.astype(np.float32), size)
        return (shaped / shaped.std(axis=1, keepdims=True))[:, :samples]

    def rhythm(self, hz: np.ndarray | float, source: str, sharpness: float = 0.0) -> np.ndarray:
        """Return a wave that spreads from the electrode `source`: shape (19, n_samples).

        `hz` is one frequency, or one for each sample. At `sharpness` 1, each cycle has a spike.
        """
        wobble = 1 + 0.06 * self.noise(0, 0.8)[0]
        cycles = np.cumsum(hz * wobble) / self.patient.sfreq + self.rng.random()
        phase = 2 * np.pi * (cycles - 0.12 * _distances(source)[:, None])
        wave = np.sin(phase) - 2.2 * sharpness * np.exp(14 * (np.cos(phase) - 1))
        return wave * (1 + 0.25 * self.noise(0, 1))

    def muscle(self) -> np.ndarray:
        """Return broadband muscle activity, strongest over the temples: shape (19, n_samples)."""
        return (0.15 + scalp_field(0.6, "T3", "T4", "F7", "F8")) * self.noise(
            18, 90, len(POSITIONS)
        )


def add_background(buffer: EegBuffer) -> None:
    """Add 1/f activity, alpha, drowsiness, spindles, benign rhythmic runs and interictal spikes."""
    patient, rng = buffer.patient, buffer.rng
    mixing = np.hstack([scalp_field(0.45, name) for name in POSITIONS])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    sources = buffer.noise(0.3, patient.sfreq / 2, len(POSITIONS), patient.slope)
    buffer.add(np.einsum("ij,jt->it", mixing, sources) * np.exp(0.2 * buffer.noise(0, 0.05)))

    drowsy = scipy.special.expit(3 * buffer.noise(0, 0.004) - 1)
    alpha = buffer.noise(patient.alpha_hz - 0.7, patient.alpha_hz + 0.7) * (1 - drowsy)
    buffer.add(patient.alpha_gain * scalp_field(0.75, "O1", "O2") * alpha)
    buffer.add(scalp_field(0.9, "Fz") * (0.9 * drowsy * buffer.noise(1, 6.5, slope=1)))
    for spindle in buffer.episodes(240, 0.6, 1.8):
        if rng.random() < drowsy[0, spindle.offset]:
            wave = spindle.rhythm(rng.uniform(12, 14.5), "Cz") * np.sin(np.pi * spindle.progress)
            spindle.add(1.8 * scalp_field(0.7, "Cz") * wave)

    # Rhythmic runs that are not seizures: temporal theta, frontal delta, and interictal spikes.
    for run in buffer.episodes(5, 3, 16):
        side = str(rng.choice(["T3", "T4"]))
        run.add(
            rng.uniform(1, 3) * scalp_field(0.55, side) * run.rhythm(rng.uniform(4.5, 7), side),
            1.5,
        )
    for run in buffer.episodes(4, 2, 9):
        run.add(
            rng.uniform(2, 4) * scalp_field(0.9, "Fz") * run.rhythm(rng.uniform(1.5, 3), "Fz"), 1
        )
    for spike in buffer.episodes(60, 0.35, 0.35):
        t = spike.times
        shape = -np.exp(-(((t - 0.05) / 0.015) ** 2)) + 0.5 * np.exp(-(((t - 0.2) / 0.07) ** 2))
        spike.add(rng.uniform(3, 7) * scalp_field(0.5, patient.focus) * shape)


def add_artefacts(buffer: EegBuffer) -> None:
    """Add blinks, muscle bursts, chewing, electrode pops and mains interference."""
    patient, rng = buffer.patient, buffer.rng
    rate = patient.artefact_rate
    for blink in buffer.episodes(400 * rate, 0.3, 0.45):
        blink.add(
            rng.uniform(4, 9) * scalp_field(0.5, "Fp1", "Fp2") * np.sin(np.pi * blink.progress) ** 2
        )
    for burst in buffer.episodes(30 * rate, 1, 14):
        burst.add(rng.lognormal(0.3, 0.6) * burst.muscle(), 0.4)
    for chewing in buffer.episodes(5 * rate, 8, 35):
        jaw = np.sin(2 * np.pi * rng.uniform(1, 1.9) * chewing.times)
        bites = 3 * chewing.muscle() * np.clip(jaw, 0, 1) ** 2
        chewing.add(rng.uniform(0.6, 1.5) * (bites + 2 * scalp_field(0.6, "T3", "T4") * jaw), 1)
    for pops in buffer.episodes(12 * rate, 0.6, 8):
        since_pop = pops.times % rng.uniform(0.3, 1.5)
        electrode = scalp_field(0.01, str(rng.choice(list(POSITIONS))))
        pops.add(rng.uniform(4, 14) * electrode * np.exp(-since_pop / 0.12), 0.01)
    pickup = rng.lognormal(0, 0.5, (len(POSITIONS), 1)).astype(np.float32)
    hum = np.sin(2 * np.pi * patient.mains_hz * buffer.times).astype(np.float32)
    buffer.add(patient.mains_uv / patient.amplitude_uv * pickup * hum)


def add_seizure(buffer: EegBuffer, seizure: Seizure) -> None:
    """Add a seizure, and the post-ictal slowing that follows it."""
    kind, patient = SEIZURE_MODELS[seizure.code], buffer.patient
    gain = patient.ictal_gain * buffer.rng.lognormal(0, 0.3)
    ictal = buffer.part(seizure.onset_s, seizure.duration_s)
    ictal.add(gain * kind.waveform(ictal), fade_s=0.5)

    after = buffer.part(seizure.onset_s + seizure.duration_s, buffer.rng.uniform(30, 90))
    reach = scalp_field(0.9, patient.focus) if kind.focal else scalp_field(1.5, "Fz")
    depth = kind.slowing * reach * (1 - after.progress)
    np.multiply(after.eeg, 1 - 0.3 * depth, out=after.eeg, casting="unsafe")
    after.add(0.8 * depth * after.noise(0.5, 2.5, len(reach)), fade_s=1)


def make_ecg(buffer: EegBuffer, seizures: Sequence[Seizure]) -> np.ndarray:
    """Return one ECG lead in microvolts, as long as the buffer: shape (n_samples,)."""
    patient, rng, times = buffer.patient, buffer.rng, buffer.times
    surges = [(s.onset_s, s.duration_s, SEIZURE_MODELS[s.code].heart_rise) for s in seizures]
    surges = surges if patient.heart_responds else []
    surges += [
        (arousal.offset / patient.sfreq, rng.uniform(5, 30), 0.2)
        for arousal in buffer.episodes(6 * patient.artefact_rate, 1, 1)
    ]
    rate = 1 + 0.04 * buffer.noise(0, 0.1)[0] + 0.025 * np.sin(2 * np.pi * 0.25 * times)
    for onset_s, duration_s, rise in surges:
        corners = onset_s + np.array([-3, min(12, duration_s), duration_s, duration_s + 60])
        rate += rise * rng.uniform(0.5, 1.3) * np.interp(times, corners, [0, 1, 1, 0])
    beats_per_s = np.minimum(rate * patient.heart_bpm, 185) / 60
    beats = np.cumsum(beats_per_s) / patient.sfreq
    from_peak_s = ((beats + 0.4) % 1 - 0.4) / beats_per_s
    ecg = 50 * buffer.noise(0.05, 0.5)[0] + 12 * buffer.noise(5, 90)[0]
    for centre_s, width_s, size_uv in _ECG_WAVES:
        centre = centre_s / np.sqrt(beats_per_s) if abs(centre_s) > 0.1 else centre_s
        ecg = ecg + size_uv * np.exp(-(((from_peak_s - centre) / width_s) ** 2))
    return ecg * rng.uniform(0.6, 1.4)


def _distances(*sources: str) -> np.ndarray:
    """Return each electrode's distance to the nearest of `sources`: shape (19,)."""
    return np.min([np.hypot(*(_XY - POSITIONS[source]).T) for source in sources], axis=0)


def scalp_field(width: float, *sources: str) -> np.ndarray:
    """Return the gain at each electrode of activity under `sources`: shape (19, 1)."""
    return np.exp(-((_distances(*sources) / width) ** 2))[:, None].astype(np.float32)


def _focal(buffer: EegBuffer, hz: np.ndarray, final_width: float, sharpness: float) -> np.ndarray:
    """A rhythm that builds up and spreads out from the patient's focus."""
    focus, progress = buffer.patient.focus, buffer.progress
    width = 0.4 + (final_width - 0.4) * progress
    reach = np.exp(-((_distances(focus)[:, None] / width) ** 2))
    return reach * buffer.rhythm(hz, focus, sharpness) * (0.35 + np.minimum(2 * progress, 1) * 0.65)


def _focal_unspecific(buffer: EegBuffer) -> np.ndarray:
    return 3.2 * _focal(buffer, buffer.patient.ictal_hz * (1 - 0.5 * buffer.progress), 0.85, 0.4)


def _simple_partial(buffer: EegBuffer) -> np.ndarray:
    return 2 * _focal(buffer, buffer.patient.ictal_hz * (1.7 - 0.5 * buffer.progress), 0.5, 0.1)


def _complex_partial(buffer: EegBuffer) -> np.ndarray:
    hz = buffer.patient.ictal_hz * (0.85 - 0.5 * buffer.progress)
    automatisms = np.clip(np.sin(2 * np.pi * 1.3 * buffer.times), 0, 1) * (buffer.progress > 0.4)
    return 4 * _focal(buffer, hz, 1.7, 0.25) + 0.8 * buffer.muscle() * automatisms


def _generalised_unspecific(buffer: EegBuffer) -> np.ndarray:
    hz = buffer.patient.ictal_hz * (0.7 - 0.35 * buffer.progress)
    return 2.6 * scalp_field(1.3, *_FRONTAL) * buffer.rhythm(hz, "Fz", 0.5)


def _absence(buffer: EegBuffer) -> np.ndarray:
    return 6 * scalp_field(1.1, *_FRONTAL) * buffer.rhythm(3.4 - 0.7 * buffer.progress, "Fz", 1)


def _tonic(buffer: EegBuffer) -> np.ndarray:
    np.multiply(buffer.eeg, 0.55, out=buffer.eeg)
    fast = scalp_field(1.2, *_FRONTAL) * buffer.rhythm(21 - 9 * buffer.progress, "Fz")
    return (1.6 * fast + 1.1 * buffer.muscle()) * (0.4 + buffer.progress)


def _tonic_clonic(buffer: EegBuffer) -> np.ndarray:
    progress = buffer.progress
    clonic = np.clip((progress - 0.3) / 0.1, 0, 1)
    jerks = buffer.rhythm(np.interp(progress, [0.3, 1], [4.5, 1]), "Cz", 1)
    stiffening = 3 * buffer.rhythm(12 - 14 * np.minimum(progress, 0.4), "Cz") * (1 - clonic)
    bursts = 1 - clonic + clonic * (jerks[-2] < -0.5)
    return (
        scalp_field(1.4, "Cz") * (stiffening + 5 * jerks * clonic) + 3.5 * buffer.muscle() * bursts
    )


class _SeizureModel(NamedTuple):
    waveform: Callable[[EegBuffer], np.ndarray]
    duration_s: tuple[float, float]
    """The shortest and the longest duration."""
    slowing: float
    """The strength of post-ictal slowing."""
    heart_rise: float
    """The rise in heart rate, as a fraction of the resting rate."""
    focal: bool = False


SEIZURE_MODELS = {
    "fnsz": _SeizureModel(_focal_unspecific, (20, 70), 1.0, 0.3, focal=True),
    "spsz": _SeizureModel(_simple_partial, (15, 45), 0.3, 0.15, focal=True),
    "cpsz": _SeizureModel(_complex_partial, (40, 90), 1.5, 0.45, focal=True),
    "gnsz": _SeizureModel(_generalised_unspecific, (15, 60), 1.0, 0.25),
    "absz": _SeizureModel(_absence, (5, 15), 0.0, 0.0),
    "tnsz": _SeizureModel(_tonic, (8, 25), 0.7, 0.35),
    "tcsz": _SeizureModel(_tonic_clonic, (55, 100), 2.0, 0.8),
}
