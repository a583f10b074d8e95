import tracemalloc
from datetime import datetime

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import noise, write, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st

import ictal
from ictal import IctalError
from ictal.dataset.statistics import channel_statistics
from ictal.signals.formats import open_recording
from ictal.signals.recording import read_resampled


def whole(recording, pick=0, segment=0):
    return recording.read([pick], segment, 0, recording.n_samples(pick, segment))[0]


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_samples_agree_with_mne(tmp_path, suffix):
    signal = np.random.default_rng(0).normal(20, 50, 2560)
    kinds = (edfio.Edf, edfio.EdfSignal) if suffix == ".edf" else (edfio.Bdf, edfio.BdfSignal)
    path = tmp_path / f"a{suffix}"
    kinds[0]([kinds[1](signal, 256, label="Cz", physical_dimension="mV")]).write(path)
    expected = mne.io.read_raw(path, verbose="error").get_data()[0] * 1e6
    np.testing.assert_allclose(whole(open_recording(path)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("uV", 1),
        ("UV", 1),
        ("µV", 1),
        (b"\xb5V", 1),
        ("μv", 1),
        ("microV", 1),
        ("mV", 1e3),
        ("V", 1e6),
        ("nV", 1e-3),
    ],
)
def test_any_spelling_of_a_unit_gives_microvolts(tmp_path, unit, factor):
    signal = noise(2, 300)
    found = whole(open_recording(write_edf(tmp_path / "a.edf", signal, unit=unit)))
    np.testing.assert_allclose(found, signal[0] * factor, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "edit", "seconds", "note"),
    [
        ({"records": -1}, bytes, 10, "record count is -1"),
        ({"records": 99_999_999}, bytes, 10, "only 10 are whole"),
        ({}, lambda raw: raw[:-7], 9, "only 9 are whole"),
        ({}, lambda raw: raw + b"\n", 10, "1 bytes after"),
        ({"start": "42.00.00 26.00.99"}, bytes, 10, "impossible"),
        ({"start": "01:01:85 00.00.00"}, bytes, 10, "not written as"),
        ({"labels": [b"R\xe9sp", "Cz"]}, bytes, 10, "Latin-1"),
    ],
)
def test_a_quirk_is_read_with_a_note(tmp_path, options, edit, seconds, note):
    signal = noise(2, 1000)
    path = write_edf(tmp_path / "a.edf", signal, **options)
    recording = open_recording(write(path, edit(path.read_bytes())))
    assert recording.duration_s == seconds
    assert note in " ".join(recording.notes)
    np.testing.assert_array_equal(whole(recording), signal[0, : seconds * 100])


def test_annotations_and_the_start_are_read(tmp_path):
    notes = [(2.5, 3, "Seizure"), (1, None, b"r\xe9veil")]
    recording = open_recording(
        write_edf(tmp_path / "a.edf", notes=notes, start="24.12.19 23.59.01")
    )
    assert recording.annotations() == [(1, None, "réveil"), (2.5, 3, "Seizure")]
    assert recording.start == datetime(2019, 12, 24, 23, 59, 1)


def test_gaps_keep_their_true_times_and_no_filter_crosses_them(tmp_path):
    signal = np.repeat([[1000, -1000]], 300, axis=1)
    path = write_edf(tmp_path / "a.edf", signal, labels=["Cz"], onsets=[0, 1, 2, 60.5, 61.5, 62.5])
    recording = open_recording(path)
    assert (recording.segments, recording.duration_s) == ([(0, 3), (60.5, 3)], 6)
    for segment, level in enumerate((1000, -1000)):
        np.testing.assert_allclose(
            read_resampled(recording, [0], 256, segment, 0, 768), level, atol=0.01
        )


def test_a_piece_of_a_huge_file_takes_little_memory(tmp_path):
    path = write_edf(tmp_path / "a.edf", records=-1)
    with path.open("r+b") as file:
        file.truncate(768 + 400 * 5_000_000)  # A sparse file of 2 GB
    tracemalloc.start()
    piece = open_recording(path).read([0, 1], 0, 400_000_000, 400_001_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert piece.shape == (2, 1000)
    assert peak < 1e6


@pytest.mark.parametrize(
    ("at", "text", "message"),
    [
        (252, b"9999", "limit of 2048"),
        (252, b"2000", "ends inside the header"),
        (184, b"99999999", "header size"),
        (256 + 2 * 216, b"99999999", "samples a channel|no whole record"),
        (0, b"PK", "does not begin"),
    ],
)
def test_a_header_past_the_limits_is_refused(tmp_path, at, text, message):
    raw = write_edf(tmp_path / "a.edf").read_bytes()
    with pytest.raises(IctalError, match=message):
        open_recording(write(tmp_path / "a.edf", raw[:at] + text + raw[at + len(text) :]))


NUMBERS = st.sampled_from(
    ["-1", "0", "1e9", "1e-9", "nan", "inf", "", ".5", "99999999", "-32768", "1e19", "3"]
)
EDITS = st.tuples(
    st.integers(0, 175).map(lambda n: n * 8), NUMBERS.map(lambda n: n.ljust(8).encode())
)
EDITS |= st.tuples(st.integers(0, 1400), st.binary(min_size=1, max_size=6))
EDITS |= st.tuples(st.sampled_from([236, 244]), NUMBERS.map(lambda n: n.ljust(8).encode()))


@given(st.lists(EDITS, max_size=4), st.integers(0, 3000), st.booleans())
@settings(max_examples=600)
def test_any_damage_gives_a_result_or_our_own_error(tmp_path, edits, length, gaps):
    options = {"rates": 20, "seconds": 3, "notes": [(1, 1, "sz")], "onsets": [0, 1, 5] * gaps}
    raw = bytearray(write_edf(tmp_path / "a.edf", **options).read_bytes())
    for at, text in edits:
        raw[at : at + len(text)] = text
    path = write(tmp_path / "a.edf", bytes(raw[:length]))
    try:
        recording = open_recording(path)
        recording.annotations()
        outcome = len(channel_statistics(recording)) == len(recording.channels)
    except IctalError as error:
        outcome = str(path) in str(error)
    assert outcome


def test_published_files_have_their_known_lengths_rates_and_samples(shared):
    folder = shared / "formats/edf"
    for row in pd.read_csv(folder / "expected.tsv", sep="\t", dtype={"rates_hz": str}).itertuples():
        found = ictal.inspect(folder / row.file)
        channels = found["files"][0]["channels"]
        assert (found["duration_s"], len(channels)) == (row.duration_s, row.channels), row.file
        if not channels:
            assert "only annotations" in found["problems"][0]["message"]
            continue
        assert sorted({c["sfreq"] for c in channels}) == list(map(float, row.rates_hz.split(",")))
        if "," not in row.rates_hz and not row.file.startswith("derived"):
            expected = mne.io.read_raw(folder / row.file, verbose="error").get_data()[0] * 1e6
            np.testing.assert_allclose(
                whole(open_recording(folder / row.file)), expected, rtol=1e-5, atol=1e-4
            )
