import math

import numpy as np
import pytest

from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.signals.recording import ArrayRecording

pytestmark = pytest.mark.usefixtures("scoring_noise")
FRONT = Preprocessing(montage={"name": "custom", "channels": ["C3"]}, features="lfcc")


def plain(frame):
    hamming = [0.54 - 0.46 * math.cos(2 * math.pi * n / 74) for n in range(75)]
    sizes = np.abs(np.fft.fft(frame * hamming, 1024))[:513]
    hertz, edges = np.arange(513) * 250 / 1024, np.linspace(0.3, 60, 22)
    energies = [sizes @ np.interp(hertz, edges[m : m + 3], [0, 1, 0]) for m in range(20)]
    logs = [math.log(max(energy, 1e-10)) for energy in energies]
    return [
        math.sqrt(2 / 20) * sum(logs[m] * math.cos(math.pi * n * (m + 0.5) / 20) for m in range(20))
        for n in range(15)
    ]


def frames_of(signal):
    return ComputedFrames(ArrayRecording(signal[None], 250, ["C3"]), FRONT)


def test_the_coefficients_match_a_plain_reference():
    frames = np.random.default_rng(0).normal(0, 9, (20, 3, 75)).cumsum(axis=2).astype(np.float32)
    frames[0, 0] = 0
    expected = [[plain(channel) for channel in frame] for frame in frames]
    found = FRONT.features.transform(frames)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    louder = FRONT.features.transform(frames[1:] * np.float32(math.e))
    np.testing.assert_allclose(louder, found[1:] + FRONT.features.gain_response(), atol=1e-3)


def test_time_does_not_drift_over_six_hours():
    signal = np.random.default_rng(0).normal(0, 1, 6 * 3600 * 250).astype(np.float32)
    burst_s = 21_590.025  # The middle of frame 143,933.
    signal[round(burst_s * 250) - 3 :][:6] += 300
    assert 143_000 + frames_of(signal)[143_000:144_000][:, 0, 0].argmax() == 143_933


@pytest.mark.parametrize("hertz", [0, 50, 60])
def test_an_offset_and_the_mains_are_removed_across_blocks(hertz):
    signal = np.random.default_rng(0).normal(0, 20, 300 * 250)
    noisy = signal + 500 * np.cos(2 * np.pi * hertz * np.arange(len(signal)) / 250)
    np.testing.assert_allclose(frames_of(noisy)[40:1960], frames_of(signal)[40:1960], atol=0.05)


def test_the_filter_leaves_the_eeg_where_it_was():
    times = np.arange(20 * 250) / 250
    signal = sum(30 * np.sin(2 * np.pi * hertz * times) for hertz in np.arange(1, 48, 1.37))
    start = round(70.5 * 37.5 - 37.5)
    np.testing.assert_allclose(frames_of(signal)[70:71][0, 0], plain(signal[start:][:75]), atol=0.1)
