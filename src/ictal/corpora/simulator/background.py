"""What the EEG holds between seizures: normal rhythms, look-alikes and artefacts."""

import numpy as np
from scipy.special import expit

from ictal.corpora.simulator.head import POSITIONS, Canvas, field


def draw_brain(canvas: Canvas) -> None:
    patient, rng = canvas.patient, canvas.rng
    mixing = np.hstack([field(0.45, name) for name in POSITIONS])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    sources = canvas.noise(0.3, patient.sfreq / 2, len(POSITIONS), patient.slope)
    canvas.add(np.einsum("ij,jt->it", mixing, sources) * np.exp(0.2 * canvas.noise(0, 0.05)))

    drowsy = expit(3 * canvas.noise(0, 0.004) - 1)
    alpha = canvas.noise(patient.alpha_hz - 0.7, patient.alpha_hz + 0.7) * (1 - drowsy)
    canvas.add(patient.alpha_gain * field(0.75, "O1", "O2") * alpha)
    canvas.add(field(0.9, "Fz") * (0.9 * drowsy * canvas.noise(1, 6.5, slope=1)))
    for spindle in canvas.episodes(240, 0.6, 1.8):
        if rng.random() < drowsy[0, spindle.offset]:
            wave = spindle.rhythm(rng.uniform(12, 14.5), "Cz") * np.sin(np.pi * spindle.progress)
            spindle.add(1.8 * field(0.7, "Cz") * wave)

    # Rhythmic runs that are not seizures: temporal theta, frontal delta, and interictal spikes.
    for run in canvas.episodes(5, 3, 16):
        side = str(rng.choice(["T3", "T4"]))
        run.add(rng.uniform(1, 3) * field(0.55, side) * run.rhythm(rng.uniform(4.5, 7), side), 1.5)
    for run in canvas.episodes(4, 2, 9):
        run.add(rng.uniform(2, 4) * field(0.9, "Fz") * run.rhythm(rng.uniform(1.5, 3), "Fz"), 1)
    for spike in canvas.episodes(60, 0.35, 0.35):
        t = spike.times
        shape = -np.exp(-(((t - 0.05) / 0.015) ** 2)) + 0.5 * np.exp(-(((t - 0.2) / 0.07) ** 2))
        spike.add(rng.uniform(3, 7) * field(0.5, patient.focus) * shape)


def draw_artefacts(canvas: Canvas) -> None:
    patient, rng = canvas.patient, canvas.rng
    rate = patient.restlessness
    for blink in canvas.episodes(400 * rate, 0.3, 0.45):
        blink.add(
            rng.uniform(4, 9) * field(0.5, "Fp1", "Fp2") * np.sin(np.pi * blink.progress) ** 2
        )
    for burst in canvas.episodes(30 * rate, 1, 14):
        burst.add(rng.lognormal(0.3, 0.6) * burst.muscle(), 0.4)
    for chewing in canvas.episodes(5 * rate, 8, 35):
        jaw = np.sin(2 * np.pi * rng.uniform(1, 1.9) * chewing.times)
        bites = 3 * chewing.muscle() * np.clip(jaw, 0, 1) ** 2
        chewing.add(rng.uniform(0.6, 1.5) * (bites + 2 * field(0.6, "T3", "T4") * jaw), 1)
    for pops in canvas.episodes(12 * rate, 0.6, 8):
        since_pop = pops.times % rng.uniform(0.3, 1.5)
        electrode = field(0.01, str(rng.choice(list(POSITIONS))))
        pops.add(rng.uniform(4, 14) * electrode * np.exp(-since_pop / 0.12), 0.01)
    pickup = rng.lognormal(0, 0.5, (len(POSITIONS), 1)).astype(np.float32)
    hum = np.sin(2 * np.pi * patient.mains_hz * canvas.times).astype(np.float32)
    canvas.add(patient.mains_uv / patient.amplitude_uv * pickup * hum)
