import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mne.time_frequency import tfr_array_morlet

from ictal.features.base import FEATURES
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.signals.recording import ArrayRecording


def eeg(channels, samples):
    """Its power falls with frequency, as EEG's does."""
    return np.random.default_rng(0).normal(0, 5, (channels, samples)).cumsum(axis=1)


def by_mne(features, signal):
    hertz = features.frequencies_hz
    options = {"n_cycles": hertz, "decim": features.decimation, "output": "power"}
    return tfr_array_morlet(signal[None], features.sfreq, hertz, **options)[0]


@settings(max_examples=40)
@given(
    sfreq=st.sampled_from([80, 128, 250]),
    seconds=st.integers(2, 10),
    decimation=st.integers(1, 40),
    f_step=st.sampled_from([0.7, 1, 13]),
)
def test_power_equals_mnes(sfreq, seconds, decimation, f_step):
    options = {"sfreq": sfreq, "decimation": decimation, "f_step": f_step}
    features = FEATURES.create({"name": "wavelets", **options})
    signal = eeg(2, sfreq * seconds)
    signal -= signal.mean(axis=1, keepdims=True)
    expected = by_mne(features, signal)
    error = np.abs(features.power(signal) - expected) / expected.max(axis=2, keepdims=True)
    assert error.max() < 1e-3


def test_a_window_is_standardised_by_itself_whatever_its_gain_and_offset():
    montage = {"name": "custom", "channels": ["C3", "Cz", "C4", "Pz"], "min_channels": 1}
    preprocessing = Preprocessing(montage=montage, features="wavelets", window_s=10)
    signal = eeg(2, 128 * 30)
    recorded = np.vstack([signal * [[1], [40]] + 500, np.full(128 * 30, 7)])
    frames = ComputedFrames(ArrayRecording(recorded, 128, ["C3", "C4", "Pz"]), preprocessing)
    (found,) = preprocessing.finish(frames[7:17][None])
    assert found.shape == preprocessing.window_shape == (160, 4, 40)
    own = signal[:, 128 * 7 : 128 * 17]
    logs = np.log(by_mne(preprocessing.features, own - own.mean(axis=1, keepdims=True)))
    expected = [(one - one.mean()) / one.std() for one in logs]
    np.testing.assert_allclose(found[:, [0, 2]].transpose(1, 2, 0), expected, atol=0.02)
    assert np.isnan(found[:, [1, 3]]).all()


def test_without_standardising_a_window_keeps_its_amplitude():
    features = FEATURES.create({"name": "wavelets", "standardise": False})
    windows = eeg(4, 128).reshape(1, 4, 1, 128).astype(np.float32)
    gain = features.finish(10 * windows) - features.finish(windows)
    np.testing.assert_allclose(gain, np.log(100), atol=0.02)


def test_the_papers_input():
    features = {"name": "wavelets", "f_step": 0.1, "decimation": 1}
    assert Preprocessing(montage="tcp", features=features, window_s=10).window_shape == (
        1280,
        20,
        391,
    )
    with pytest.raises(ValueError, match="half of sfreq"):
        FEATURES.create({"name": "wavelets", "sfreq": 64})
