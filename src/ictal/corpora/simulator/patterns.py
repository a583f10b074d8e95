"""Simulated patterns that augmentation adds to real EEG: sleep, artefacts and seizures.

Each function adds one kind to an `EegBuffer`, with its shape drawn from wide ranges. The caller
sets its size against the EEG that it is added to.
"""

import numpy as np

from ictal.corpora.simulator.signals import POSITIONS, EegBuffer, scalp_field

_ELECTRODES = list(POSITIONS)
_TEMPORAL = ["T3", "T4", "F7", "F8", "T5", "T6"]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def _local_noise(buffer: EegBuffer, low_hz: float, high_hz: float, slope: float = 0) -> np.ndarray:
    """Return band-limited noise in which neighbouring electrodes are alike: (19, n_samples)."""
    mixing = np.hstack([scalp_field(buffer.rng.uniform(0.5, 1), name) for name in POSITIONS])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    return mixing @ buffer.noise(low_hz, high_hz, len(POSITIONS), slope)


def _swell(part: EegBuffer) -> np.ndarray:
    return np.sin(np.pi * part.progress)


def add_sleep(buffer: EegBuffer) -> None:
    """Add one stage of sleep, from drowsiness to slow-wave sleep, of a child or an adult."""
    rng = buffer.rng
    depth, spindle_hz = rng.random(), rng.uniform(11, 15)
    slow = _local_noise(buffer, rng.uniform(0.3, 0.9), rng.uniform(2, 9), rng.uniform(1.5, 3))
    waxing = np.exp(rng.uniform(0.1, 0.5) * buffer.noise(0, 0.2))
    buffer.add((0.3 + 3 * depth**2) * (0.6 + scalp_field(1, "Fz")) * slow * waxing)
    theta = _local_noise(buffer, rng.uniform(2, 4), rng.uniform(5, 8), 1)
    buffer.add(rng.uniform(0, 0.9) * theta)
    size = log_uniform(rng, 0.5, 3)
    for spindle in buffer.episodes(rng.uniform(0, 1000), 0.5, rng.uniform(1.5, 4)):
        source = str(rng.choice(["Cz", "Fz", "Pz", "C3", "C4"]))
        wave = spindle.rhythm(spindle_hz + rng.normal(0, 0.4), source) * _swell(spindle)
        spindle.add(size * rng.lognormal(0, 0.3) * scalp_field(0.9, source) * wave)
    for wave in buffer.episodes(rng.uniform(0, 400), 0.6, 1.8):  # K-complexes
        shape = np.sin(2 * np.pi * wave.progress**0.7) * _swell(wave) ** 0.5
        wave.add(rng.uniform(3, 9) * scalp_field(0.9, "Fz") * shape)
    for wave in buffer.episodes(rng.uniform(0, 600) * (depth < 0.5), 0.15, 0.35):  # Vertex waves
        wave.add(-rng.uniform(2, 8) * scalp_field(0.6, "Cz") * _swell(wave) ** 2)
    for burst in buffer.episodes(rng.uniform(0, 300) * (depth < 0.3), 1, 5):  # Hypersynchrony
        wave = burst.rhythm(rng.uniform(2.5, 6), "Cz") * _swell(burst)
        burst.add(rng.uniform(1.5, 5) * scalp_field(1.1, "Cz", "Fz") * wave)


def add_resting_rhythm(buffer: EegBuffer) -> None:
    """Add a rhythm that waxes and wanes at one frequency: posterior, mu, or beta from a drug."""
    rng = buffer.rng
    low, high, sources = [
        (6, 12, ("O1", "O2")),
        (6, 12, ("O1", "O2")),
        (8, 12, ("C3", "C4")),
        (13, 26, ("F3", "F4")),
    ][rng.integers(4)]
    hz = rng.uniform(low, high)
    half = hz * rng.uniform(0.04, 0.14)
    field = scalp_field(rng.uniform(0.6, 1.2), *sources)
    buffer.add(field * _local_noise(buffer, hz - half, hz + half))


def add_machine_wave(buffer: EegBuffer) -> None:
    """Add bouts of a sine or square wave of one exact frequency, picked up by every electrode."""
    rng, shape = buffer.rng, (len(POSITIONS), 1)
    hz, square = log_uniform(rng, 1, 20), rng.random() < 0.5
    front_to_back = np.array([[y] for _, y in POSITIONS.values()])  # Alike in longitudinal pairs
    pickup = rng.normal(0, 1, shape) if rng.random() < 0.7 else front_to_back
    wave = np.sin(2 * np.pi * (hz * buffer.times + rng.random(shape) * (rng.random() < 0.25)))
    wave = np.tanh(12 * wave) if square else wave
    on = (buffer.times / rng.uniform(40, 200) + rng.random()) % 1 < rng.uniform(0.6, 1)
    buffer.add(pickup * wave * on)


def add_artefact(buffer: EegBuffer) -> None:
    """Add the pulse, blinks, muscle, chewing, or a fault of one electrode."""
    rng, kind = buffer.rng, buffer.rng.integers(1, 10)
    pickup = rng.normal(0, 1, (len(POSITIONS), 1))
    one = scalp_field(0.01, str(rng.choice(_ELECTRODES)))
    if kind == 1:
        hz = rng.uniform(0.9, 2.6)
        beats = np.cumsum(hz * (1 + 0.04 * buffer.noise(0, 0.3)[0])) / buffer.patient.sfreq
        from_peak_s = (beats % 1 - 0.5) / hz
        buffer.add(0.3 * pickup * np.exp(-((from_peak_s / 0.02) ** 2)))
        buffer.add(_local_noise(buffer, 1, 30, 1.5) * 0.03)
    elif kind == 2:
        for blink in buffer.episodes(log_uniform(rng, 900, 12000), 0.15, 0.5):
            blink.add(rng.lognormal(0, 0.3) * scalp_field(0.5, "Fp1", "Fp2") * _swell(blink) ** 2)
    elif kind == 3:
        buffer.add(buffer.muscle() * np.exp(0.5 * buffer.noise(0, 0.3)) * np.exp(0.5 * pickup))
    elif kind == 4:
        for meal in buffer.episodes(150, 8, 30):
            jaw = meal.rhythm(rng.uniform(0.9, 1.8), "Cz")[-2]
            sway = rng.uniform(0, 0.6) * scalp_field(0.6, "T3", "T4") * jaw
            meal.add(meal.muscle() * np.clip(jaw, 0, 1) ** 2 + sway, 1)
    elif kind == 5:
        for pop in buffer.episodes(log_uniform(rng, 600, 8000), 0.5, 1.5):
            pop.add(rng.normal(0, 1) * one * np.exp(-pop.times / rng.uniform(0.03, 0.4)))
    elif kind == 6:
        slope = rng.uniform(0, 2.5)
        buffer.add(one * buffer.noise(0.3, 100, 1, slope) * np.exp(0.5 * buffer.noise(0, 0.3)))
    else:  # Tapping or tremor is as rhythmic as a seizure, but has no field around its electrode.
        for bout in buffer.episodes(100, 10, 80):
            pace = 1 + rng.uniform(0.03, 0.2) * bout.noise(0, 1)[0]
            hz = log_uniform(rng, 1, 4) if kind == 7 else log_uniform(rng, 2, 10)
            cycles = np.cumsum(hz * pace) / buffer.patient.sfreq
            wave = np.exp(-(cycles % 1) / rng.uniform(0.1, 0.6))
            if kind > 7:
                second = np.sin(4 * np.pi * cycles + rng.uniform(0, 6.3)) * rng.uniform(0, 0.6)
                wave = np.sin(2 * np.pi * cycles) + second + 0.4 * bout.noise(1, 15, 1, 1)[0]
            bout.add(one * (wave - wave.mean()) * np.exp(0.25 * bout.noise(0, 1)), 0.5)


def add_movement(buffer: EegBuffer) -> None:
    """Add bouts of movement, in which loose electrodes swing, jump, rattle and saturate."""
    rng = buffer.rng
    for bout in buffer.episodes(log_uniform(rng, 100, 600), 2, 25):
        shape = (len(POSITIONS), 1)
        loose = np.exp(rng.normal(0, 1, shape)) * (rng.random(shape) < rng.uniform(0.1, 1))
        swings = bout.noise(0.2, log_uniform(rng, 2, 20), len(POSITIONS), rng.uniform(1, 3))
        swings += rng.uniform(0, 1) * bout.noise(0.2, 4, 1, 2)
        if rng.random() < 0.5:
            rattle = np.tanh(3 * bout.rhythm(log_uniform(rng, 1.5, 16), "Cz"))
            swings += rattle * np.clip(bout.noise(0, 0.8, len(POSITIONS)) - 0.7, 0, 1) * 3
        bursts = np.exp(rng.uniform(0.3, 1.3) * bout.noise(0, 1, len(POSITIONS)))
        limit = log_uniform(rng, 1, 10)
        bout.add(limit * np.tanh(loose * swings * bursts / limit), 0.2)


def add_evolving_rhythm(buffer: EegBuffer) -> None:
    """Fill the buffer with a seizure: a sustained rhythm that changes in frequency and spreads."""
    rng, progress = buffer.rng, buffer.progress
    focus = str(rng.choice(_TEMPORAL if rng.random() < 0.6 else _ELECTRODES))
    first_hz = log_uniform(rng, 2.5, 11)
    knots = first_hz * np.cumprod([1, *rng.uniform(0.65, 1.1, 3)])
    hz = np.interp(progress, np.linspace(0, 1, 4), np.maximum(knots, 1.5))
    jitter = rng.uniform(0.02, 0.09) * buffer.noise(0, rng.uniform(0.4, 2))[0]
    cycles = np.cumsum(hz * (1 + jitter)) / buffer.patient.sfreq
    sharpness, spiky = rng.uniform(0.1, 0.65), rng.uniform(0, 2.5) * (rng.random() < 0.5)
    width = rng.uniform(0.4, 0.8)
    near = np.argsort(-scalp_field(1, focus)[:, 0], kind="stable")
    for rank, source in enumerate(near[: rng.integers(2, 12)]):
        phase = 2 * np.pi * (cycles + rng.normal(0, 0.15) + 0.08 * buffer.noise(0, 1)[0])
        wave = sum(sharpness**k * np.sin((k + 1) * phase + rng.uniform(0, 6.3)) for k in range(4))
        wave = wave - spiky * np.exp((np.cos(phase) - 1) / (2 * np.pi * hz * 0.018) ** 2)
        recruited = np.clip((progress - rng.uniform(-0.3, 0.5) * (rank > 0)) * 5 + 0.6, 0, 1)
        size = recruited * np.exp(rng.uniform(0.15, 0.4) * buffer.noise(0, 1.5)[0])
        size *= rng.uniform(0.2, 0.8) if rank else 1
        buffer.add(scalp_field(width, _ELECTRODES[source]) * size * (wave - wave.mean()), 1)
    irregular = _local_noise(buffer, 1, 20, rng.uniform(1, 2.5)) * scalp_field(1.2, focus)
    buffer.add(rng.uniform(0.1, 0.6) * irregular, 1)
    if rng.random() < 0.5:
        buffer.add(log_uniform(rng, 0.1, 1) * buffer.muscle() * np.exp(buffer.noise(0, 0.1) / 2), 1)
