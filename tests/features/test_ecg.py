import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ictal import IctalError
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.models.base import MODELS
from ictal.signals.recording import ArrayRecording


def ecg(sfreq, seconds, bpm=72):
    times = np.arange(round(seconds * sfreq)) / sfreq
    from_peak_s = ((times * bpm / 60 + 0.4) % 1 - 0.4) * 60 / bpm
    waves = ((0, 0.02, 1000), (0.04, 0.02, -200), (0.2, 0.06, 250))
    return sum(size * np.exp(-(((from_peak_s - at) / width) ** 2)) for at, width, size in waves)


def frames(features, signal, sfreq, label="ECG"):
    preprocessing = Preprocessing(montage="ecg", features=features)
    recording = ArrayRecording([signal], sfreq, [label])
    return preprocessing, ComputedFrames(recording, preprocessing)[0 : round(recording.duration_s)]


def window(signal, sfreq):
    preprocessing, found = frames("waveform", signal, sfreq)
    return preprocessing.finish(found[None, 8:12]).ravel()


@settings(max_examples=25)
@given(
    st.sampled_from([125, 128, 200, 256, 360, 500, 1000]),
    st.sampled_from([1e-6, 1e-3, 1, 200]),
    st.sampled_from([1, -1]),
    st.sampled_from([0, 5000]),
)
def test_a_window_is_the_same_at_any_rate_unit_polarity_and_offset(sfreq, unit, sign, offset):
    found = window(sign * unit * (ecg(sfreq, 20) + offset), sfreq)
    np.testing.assert_allclose(found, window(ecg(250, 20), 250), atol=0.01)
    assert (found.mean(), found.std()) == pytest.approx((0, 1), abs=1e-4)
    assert found.max() > 4


def test_with_a_knee_the_amplitude_and_sign_stay():
    sine = np.sin(2 * np.pi * 5 * np.arange(250 * 20) / 250)
    preprocessing, found = frames({"name": "waveform", "knee_uv": 20}, -60 * sine, 250)
    expected = np.arcsinh(-3 * sine[:250])
    np.testing.assert_allclose(
        preprocessing.finish(found[None, 10:11]).ravel(), expected, atol=0.01
    )


@pytest.mark.parametrize(("hertz", "gain"), [(0.1, 0), (1, 1), (38, 1), (50, 0), (60, 0)])
def test_the_band_is_passed_and_the_rest_stopped(hertz, gain):
    sine = np.sin(2 * np.pi * hertz * np.arange(250 * 40) / 250)
    assert np.abs(frames("waveform", sine, 250)[1][10:30]).max() == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize(("bpm", "sfreq", "gain"), [(45, 200, 1), (72, 500, -1e-3), (170, 128, -1)])
def test_the_heart_rate_is_the_true_one(bpm, sfreq, gain):
    found = frames("heart-rate", gain * ecg(sfreq, 30, bpm), sfreq)[1]
    np.testing.assert_allclose(found, bpm, rtol=0.02)


@pytest.mark.parametrize(
    "signal",
    [
        ecg(128, 10) * (np.arange(1280) > 1100),
        np.random.default_rng(0).normal(size=1280),
        np.sin(2 * np.pi * 50 * np.arange(1280) / 128),
    ],
    ids=["nearly all flat", "noise", "hum"],
)
def test_a_lead_that_has_come_off_has_no_rate(signal):
    assert np.isnan(frames("heart-rate", signal, 128)[1]).all()


def test_the_rule_compares_with_the_past_alone():
    rule = MODELS.create({"name": "rate-rise", "recent": 5, "lag": 3}).load(None, None)
    rates = np.array([60.0] * 10 + [90] * 10 + [np.nan])
    expected = [np.nan] * 3 + [0.5] * 7 + [0.6] * 5 + [0.5] * 5 + [np.nan]
    assert rule.slide(rates, 0, 21).tolist() == pytest.approx(expected, nan_ok=True)
    assert rule.predict_proba(rates[None, :12, None, None]).tolist() == [pytest.approx([0.4, 0.6])]


@pytest.mark.parametrize("label", ["EKG1", "ECG II", "MLII", "Lead I", "V5", "aVF"])
def test_a_lead_is_known_by_its_usual_labels(label):
    assert frames("waveform", ecg(250, 3), 250, label)[1].any()


def test_with_no_lead_the_labels_are_named():
    with pytest.raises(IctalError, match=r"has no ECG lead\. Its labels are Fp1;"):
        frames("waveform", ecg(250, 3), 250, "Fp1")
