"""What is not EEG is masked, for every feature set, and sound signal is left alone."""

import numpy as np
import pytest
from helpers import eeg_like, noise
from hypothesis import given, settings
from hypothesis import strategies as st

from ictal.features.base import FEATURES
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.models.runtime import raw_scores
from ictal.signals.montages import DOUBLE_BANANA, MONTAGES, TEN_TWENTY
from ictal.signals.quality import judge_quality
from ictal.signals.recording import ArrayRecording
from ictal.signals.timeline import Timeline

SFREQ, SECONDS = 256, 40
TIMES = np.arange(SFREQ * SECONDS) / SFREQ
EEG = eeg_like(19, len(TIMES)).astype(float)
SIZES = np.random.default_rng(0).uniform(-1, 1, (19, 1))
FAULTS = {
    "white noise": noise(19, len(TIMES)),
    "flat": EEG * 0 + 5,
    "sine": 300 * SIZES * np.sin(2 * np.pi * 5.13 * TIMES),
    "sine over EEG": EEG + 900 * SIZES * np.sin(2 * np.pi * 3 * TIMES),
    "slow square": 400 * SIZES * np.sign(np.sin(2 * np.pi * 0.3 * TIMES + 1)),
    "square over EEG": EEG + 900 * SIZES * np.sign(np.sin(2 * np.pi * 4 * TIMES)),
    "wrong unit": EEG * 1000,
}
RAILS = {
    "stuck": 3000 + 0 * TIMES,
    "swinging": np.clip(EEG[0] * 300, -800, 800),
    "square": 3000 * np.sign(np.sin(2 * np.pi * 3 * TIMES + 1)),
}


def masked(signal, names=TEN_TWENTY, montage="double-banana", span=(0, SECONDS), sfreq=SFREQ):
    recording = ArrayRecording(signal, sfreq, names)
    derivation = MONTAGES.create(montage).derive(recording.channels, "")
    return judge_quality(recording, derivation, 0, *span).bad


def frames_of(signal, features, montage="double-banana", names=TEN_TWENTY):
    settings = Preprocessing(montage=montage, features=features)
    return ComputedFrames(ArrayRecording(signal, SFREQ, names), settings).block(0)


def with_t7(row):
    signal = EEG.copy()
    signal[TEN_TWENTY.index("T7")] = row
    return signal


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("sfreq", [128, 256])
def test_a_fault_on_every_channel_is_masked_throughout(fault, sfreq):
    assert masked(FAULTS[fault][:, :: SFREQ // sfreq], sfreq=sfreq).all()


@pytest.mark.parametrize("features", sorted(FEATURES.builtin.keys() - {"heart-rate"}))
@pytest.mark.parametrize("fault", ["white noise", "sine", "flat"])
def test_every_feature_set_leaves_it_unscored(features, fault):
    assert np.isnan(frames_of(FAULTS[fault], features)).all()
    assert np.isfinite(frames_of(EEG, features)).all()


@pytest.mark.parametrize(
    "signal",
    [
        EEG * 10,
        EEG + 4000 * SIZES,
        EEG + 500 * SIZES * np.sin(2 * np.pi * 50 * TIMES),
        EEG + 900 * np.sin(2 * np.pi * 7 * TIMES),
        EEG + 200 * SIZES * np.sin(2 * np.pi * (8 * TIMES + 2 * np.sin(TIMES))),
        np.clip(EEG, -50, 50),
        with_t7(0),
    ],
    ids=["large", "offset", "mains", "in the reference", "evolving", "clipped", "flat reference"],
)
def test_sound_signal_is_left_alone(signal):
    assert not masked(signal).any()


@pytest.mark.parametrize("rail", RAILS)
def test_a_railing_electrode_masks_its_own_pairs_only(rail):
    found = masked(with_t7(RAILS[rail]))
    assert found.all(axis=1).tolist() == found.any(axis=1).tolist()
    assert np.array(DOUBLE_BANANA)[found.any(axis=1)].tolist() == ["F7-T7", "T7-P7"]


@pytest.mark.parametrize("montage", ["average", "any"])
def test_a_railing_electrode_is_as_one_that_was_not_recorded(montage):
    features = "log-spectra" if montage == "average" else "band-power"
    montage = {"name": montage, "min_channels": 4}
    rest = [at for at, name in enumerate(TEN_TWENTY) if name != "T7"]
    expected = frames_of(EEG[rest], features, montage, [TEN_TWENTY[at] for at in rest])
    found = frames_of(with_t7(RAILS["square"]), features, montage)
    np.testing.assert_allclose(np.exp(found), np.exp(expected), rtol=1e-3, atol=0.1)


def test_features_that_need_every_channel_are_unscored_without_one():
    assert np.isnan(frames_of(with_t7(RAILS["stuck"]), "correlations")).all()


def test_a_passing_fault_is_masked_to_its_edges_and_little_further():
    during = (TIMES > 14.7) & (TIMES < 25.2)
    found = masked(np.where(during, FAULTS["sine"], EEG))
    assert found[:, 7:13].all()
    assert not np.delete(found, range(6, 14), axis=1).any()


@settings(max_examples=25)
@given(st.floats(0, 38), st.floats(0.1, 40), st.sampled_from([100, 173.61, 256]))
def test_a_verdict_does_not_depend_on_the_range(start_s, length_s, sfreq):
    signal = np.where((TIMES > 9) & (TIMES < 17), FAULTS["white noise"], EEG)
    signal[3, 6000:7000] = 2000
    signal = signal[:, : int(39.3 * sfreq)]
    whole, first = masked(signal, sfreq=sfreq), int(start_s // 2)
    part = masked(signal, span=(start_s, start_s + length_s), sfreq=sfreq)
    assert whole.any()
    np.testing.assert_array_equal(part, whole[:, first : first + part.shape[1]])


def test_a_regular_ecg_is_not_taken_for_a_fault():
    beats = 900 * np.cos(np.pi * 1.25 * TIMES) ** 400 + 300
    assert not masked([beats.round()], ["ECG"], "ecg").any()
    assert masked([0 * beats], ["ECG"], "ecg").all()


@pytest.mark.parametrize("features", ["wavelets", "waveform", "log-spectra", "rhythms"])
def test_no_score_comes_from_a_window_with_nothing_in_it(features):
    class Blind:
        def predict_proba(self, windows):
            return np.isnan(windows).all(axis=(1, 2, 3))[:, None] * [1.0, 1.0]

    settings = Preprocessing(montage="double-banana", features=features, window_s=10)
    recording = ArrayRecording(np.where(abs(TIMES - 20) < 2, 0, EEG), SFREQ, TEN_TWENTY)
    frames, timeline = ComputedFrames(recording, settings), Timeline(recording.segments)
    scores = raw_scores(Blind(), settings, frames, timeline)
    assert np.isnan(scores[18:22]).all()
    assert set(scores[~np.isnan(scores)]) == {0}
