import numpy as np
import pytest
import soxr
from helpers import noise, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st

from ictal import IctalError
from ictal.signals.formats import open_recording
from ictal.signals.recording import ArrayRecording, read_resampled


def test_eeg_and_ecg_files_are_aligned_by_their_clocks(tmp_path):
    eeg = write_edf(
        tmp_path / "e.edf", [np.arange(1000) // 100], labels=["Cz"], start="01.01.00 10.00.00"
    )
    heart = [2 + np.arange(2000) // 200]  # Both hold the second that the clock shows.
    ecg = write_edf(tmp_path / "h.edf", heart, labels=["ECG"], rates=200, start="01.01.00 10.00.02")
    joined = open_recording(eeg, ecg)
    assert joined.segments == [(2, 8)]
    np.testing.assert_array_equal(joined.read([0], 0, 0, 800), joined.read([1], 0, 0, 1600)[:, ::2])
    assert "2 s that a companion file does not cover" in joined.notes[-1]


def test_gaps_of_either_file_are_gaps_of_both(tmp_path):
    def ticking(name, label, seconds):
        return write_edf(tmp_path / name, [np.repeat(seconds, 100)], labels=[label], onsets=seconds)

    joined = open_recording(
        ticking("e.edf", "Cz", [0, 1, 2, 3, 8, 9]), ticking("h.edf", "ECG", [0, 2, 3, 4, 9])
    )
    assert joined.segments == [(0, 1), (2, 2), (9, 1)]
    np.testing.assert_array_equal(joined.read([0, 1], 1, 99, 101), [[2, 3], [2, 3]])


def test_files_that_share_no_time_are_refused(tmp_path):
    late = write_edf(tmp_path / "h.edf", labels=["ECG"], start="01.01.00 01.00.00")
    with pytest.raises(IctalError, match="only 0 s"):
        open_recording(write_edf(tmp_path / "e.edf"), late)


@given(st.integers(0, 3999), st.integers(1, 4000))
@settings(max_examples=25)
def test_with_mixed_rates_a_piece_equals_the_whole(tmp_path, start, length):
    path = write_edf(
        tmp_path / "a.edf", labels=["C3", "C4", "IBI"], rates=[250, 256, 1], seconds=20
    )
    recording, stop = open_recording(path), min(start + length, 4000)
    everything = read_resampled(recording, [0, 1, 2], 200, 0, 0, 4000)
    piece = read_resampled(recording, [0, 1, 2], 200, 0, start, stop)
    np.testing.assert_allclose(piece, everything[:, start:stop], atol=0.01)


@pytest.mark.parametrize(
    ("source", "sfreq"), [(256, 100), (250, 256), (100, 256), (199.5, 100), (2048, 16), (1, 100)]
)
def test_resampling_in_tiles_gives_what_soxr_gives_at_once(source, sfreq):
    signal = noise(1, round(300 * source)).astype(np.float32)
    recording, middle = ArrayRecording(signal, source, ["Cz"]), (130 * sfreq, 170 * sfreq)
    found = read_resampled(recording, [0], sfreq, 0, *middle)[0]
    expected = soxr.resample(signal[0], source, sfreq)[slice(*middle)]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_resampling_keeps_a_rhythm_in_place(tmp_path):
    def wave(hz):
        return 1000 * np.sin(2 * np.pi * 7 * np.arange(20 * hz) / hz)

    path = write_edf(tmp_path / "a.edf", [np.rint(wave(250))], labels=["Cz"], rates=250)
    found = read_resampled(open_recording(path), [0], 128, 0, 640, 1920)[0]
    np.testing.assert_allclose(found, wave(128)[640:1920], atol=2)
