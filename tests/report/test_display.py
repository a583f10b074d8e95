import numpy as np
import pytest
from scipy import signal

from ictal.report.pages.display import (
    SPECTROGRAM_HZ,
    Filters,
    filtered,
    rows_of,
    spectra_by_side,
    thinned,
)
from ictal.signals.channels import TEN_TWENTY
from ictal.signals.montages import DOUBLE_BANANA
from ictal.signals.recording import ArrayRecording

EEG = np.random.default_rng(0).normal(0, 20, (20, 256 * 40))
RECORDING = ArrayRecording(EEG, 256, [*TEN_TWENTY, "EKG"])


def test_each_montage_subtracts_what_its_names_say():
    own = dict(zip(TEN_TWENTY, EEG, strict=False)) | {"Avg": EEG[:19].mean(axis=0), "": 0}
    for montage, first in (
        ("double banana", "Fp1-F7"),
        ("transverse", "F7-Fp1"),
        ("average", "Fp1-Avg"),
        ("as recorded", "Fp1"),
    ):
        derivation = rows_of(RECORDING.channels, montage).derivation
        assert (derivation.names[0], derivation.names[-1]) == (first, "ECG")
        for name, row in zip(
            derivation.names[:-1], derivation.read(RECORDING, 256, 0, 0, EEG.shape[1]), strict=False
        ):
            plus, _, minus = name.partition("-")
            np.testing.assert_allclose(row, own[plus] - own[minus], atol=1e-3)


@pytest.mark.parametrize(
    ("filters", "sections"),
    [
        (Filters(1, 0), signal.butter(1, 0.644, "highpass", fs=256, output="sos")),
        (Filters(0, 15), signal.butter(2, 18.7, fs=256, output="sos")),
        (Filters(0, 0, [50]), signal.tf2sos(*signal.iirnotch(50, 30, 256))),
    ],
)
def test_the_filters_are_scipys(filters, sections):
    derivation = rows_of(RECORDING.channels, "as recorded").derivation
    found = filtered(RECORDING, derivation, 256, 0, range(2560, 5120), filters)[0]
    expected = signal.sosfiltfilt(sections, EEG[0])[2560:5120]
    assert np.std(found - expected) < 0.03 * np.std(expected)


@pytest.mark.parametrize(("filters", "hertz"), [(Filters(1, 0), 1), (Filters(0, 15), 15)])
def test_a_filter_is_3_db_down_at_its_corner(filters, hertz):
    sine = np.sin(2 * np.pi * hertz * np.arange(256 * 40) / 256)
    recording = ArrayRecording(100 * sine[None], 256, ["Cz"])
    derivation = rows_of(recording.channels, "as recorded").derivation
    found = filtered(recording, derivation, 256, 0, range(2560, 5120), filters)
    assert found.std() / (100 * sine.std()) == pytest.approx(0.707, abs=0.005)


def test_a_montage_that_falls_short_says_so():
    bipolar = ArrayRecording(EEG[:18], 256, DOUBLE_BANANA).channels
    average = rows_of(bipolar, "average")
    assert list(average.derivation.names) == list(DOUBLE_BANANA)
    assert "average montage cannot be derived" in average.note
    assert "cannot be derived: Fp1-Fp2, F3-Fz" in rows_of(bipolar, "transverse").note
    assert not rows_of(bipolar).note + rows_of(bipolar, "as recorded").note


def test_a_spike_of_one_sample_survives_thinning():
    rows = np.zeros((1, 76_801))
    rows[0, [1234, 1236, -1]] = 90, -70, 50
    points, step = thinned(rows, 500)
    assert points.shape[1] < 1010
    assert points[points != 0].tolist() == [90, -70, 50]
    assert abs(points.argmax() * step - 1234) < 2 * step


def test_a_rhythm_shows_on_its_own_side_and_at_its_own_time():
    rows = EEG.copy()
    rows[TEN_TWENTY.index("T7"), 256 * 20 :] += 200 * np.sin(
        2 * np.pi * 6 * np.arange(256 * 20) / 256
    )
    found = spectra_by_side(
        ArrayRecording(rows, 256, [*TEN_TWENTY, "EKG"]), np.array([0, 20, 40, 60])
    )
    column, side, bin_ = np.unravel_index(found.argmax(), found.shape)
    assert (column, side, SPECTROGRAM_HZ[bin_]) == (1, 0, 6)
    assert found[0].mean() / 4 - 10 == pytest.approx(10 * np.log10(800 / 128), abs=0.5)
    assert not found[2].any()
