import mne
import numpy as np
import pytest
from helpers import catalog_of, noise, read, seizures, write, write_edf

from ictal import IctalError
from ictal.signals.formats import as_recording, open_recording


def save(path):
    signal = noise(2, 1000)
    raw = mne.io.RawArray(
        signal * 1e-6, mne.create_info(["Fp1", "F7"], 100, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations([2], [3], ["seizure"]))
    path.parent.mkdir(parents=True)
    (raw.save if path.suffix == ".fif" else raw.export)(path, verbose="error")
    return signal


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".fif"])
def test_formats_that_come_through_mne(tmp_path, suffix):
    signal = save(path := tmp_path / "p1" / f"a{suffix}")
    recording = open_recording(path)
    assert ([c.name for c in recording.channels], recording.duration_s) == (["Fp1", "F7"], 10)
    np.testing.assert_allclose(recording.read([1, 0], 0, 50, 300), signal[::-1, 50:300], atol=1e-3)
    assert seizures(read(tmp_path)) == {f"p1/a{suffix}": [(2, 5)]}


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".fif", ".edf"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises(IctalError, match=f"bad{suffix}"):
        open_recording(write(tmp_path / f"bad{suffix}", "not a recording"))


def test_a_change_to_the_samples_behind_a_header_is_noticed(tmp_path):
    save(tmp_path / "c/p1/a.vhdr")
    (record,) = catalog_of(tmp_path / "c").records()
    assert record.open(tmp_path).duration_s == 10
    write(tmp_path / "c/p1/a.eeg", bytes(8000))
    with pytest.raises(IctalError, match=r"a\.eeg has changed"):
        record.open(tmp_path)


def test_a_split_fif_is_one_recording_and_a_joined_one_has_no_clock(tmp_path):
    raw = mne.io.RawArray(
        noise(2, 200_000) * 1e-6, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error"
    )
    raw.set_meas_date(0).set_annotations(mne.Annotations([100], [0], ["New Segment/"]))
    (tmp_path / "p").mkdir()
    assert len(raw.save(tmp_path / "p/a_raw.fif", split_size="2MB", verbose="error")) > 1
    assert list(seizures(read(tmp_path))) == ["p/a_raw.fif"]
    recording = open_recording(tmp_path / "p/a_raw.fif")
    assert (recording.duration_s, recording.start) == (2000, None)
    (record,) = catalog_of(tmp_path / "p").records()
    assert record.open(tmp_path).duration_s == 2000
    with (tmp_path / "p/a_raw-1.fif").open("ab") as file:
        file.write(bytes(16))
    with pytest.raises(IctalError, match=r"a_raw-1\.fif has changed"):
        record.open(tmp_path)


def test_sienas_ecg_is_known_in_every_form(tmp_path):
    labels = ["Cz", "1", "2", "MK"]
    raw = mne.io.RawArray(noise(4, 100), mne.create_info(labels, 100, "eeg"), verbose="error")
    path = write_edf(tmp_path / "a.edf", labels=labels)
    for source in (path, raw, noise(4, 100)):
        assert [c.kind for c in as_recording(source, 100, labels).channels][1:3] == ["ecg"] * 2
