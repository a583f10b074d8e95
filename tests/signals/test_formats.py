"""One contract for every format, and what is particular to some."""

import json
import shutil

import mne
import numpy as np
import pytest
from helpers import call_ictal, catalog_of, errors, noise, read, seizures, write, write_edf
from vendor_files import LABELS, SFREQ, WITH_MARKERS, WRITERS, nihon_kohden, raw_of, through_mne

import ictal
from ictal import IctalError
from ictal.signals.formats import SUFFIXES, as_recording, open_recording

SIGNAL = noise(4, 10 * SFREQ)
NUMBERED = {f"E{at + 1}": label for at, label in enumerate(LABELS)}


def save(path):
    WRITERS[path.suffix.lower()](path, SIGNAL)
    return path


def test_every_format_is_under_contract():
    assert set(WRITERS) == set(SUFFIXES)


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_its_signal_and_its_seizure(tmp_path, suffix):
    save(tmp_path / f"c/p1/a{suffix}")
    (record,) = catalog_of(tmp_path / "c", channel_map=NUMBERED).records()
    recording = record.open(tmp_path)
    picks = [[c.name for c in recording.channels].index(label) for label in LABELS[::-1]]
    np.testing.assert_allclose(recording.read(picks, 0, 50, 300), SIGNAL[::-1, 50:300], atol=0.1)
    assert recording.n_samples(0, 0) == 10 * SFREQ
    assert [e[:2] for e in record.seizures] == [(2, 3)] * (suffix in WITH_MARKERS)
    assert set(read(tmp_path / "c").files.values()) <= {"recording", "part of a recording"}
    assert ictal.inspect(tmp_path / f"c/p1/a{suffix}")["recordings"] == 1


@pytest.mark.parametrize("suffix", sorted(WRITERS.keys() - {".mff"}))
def test_a_copy_in_capitals_reads_the_same(tmp_path, suffix):
    expected = open_recording(save(tmp_path / f"p1/a{suffix}"))
    (tmp_path / "p2").mkdir()
    for file in (tmp_path / "p1").iterdir():
        shutil.copy(file, tmp_path / "p2" / file.name.upper())
    found = open_recording(tmp_path / "p2" / f"A{suffix.upper()}")
    assert (found.channels, found.annotations()) == (expected.channels, expected.annotations())
    np.testing.assert_array_equal(found.read([0], 0, 0, 99), expected.read([0], 0, 0, 99))
    assert (len(read(tmp_path).entries), errors(read(tmp_path))) == (2, [])


@pytest.mark.parametrize("suffix", [".vhdr", ".lay"])
def test_renamed_files_are_found_by_their_common_name(tmp_path, suffix):
    for file in list(save(tmp_path / f"p1/export{suffix}").parent.iterdir()):
        file.rename(file.with_stem("night"))
    found = ictal.inspect(tmp_path)
    assert (found["seizures"], {p["severity"] for p in found["problems"]}) == (1, {"note"})
    assert "is not there, so night." in found["problems"][0]["message"]


def test_a_header_may_name_files_with_other_names(tmp_path):
    save(tmp_path / "p1/export.vhdr").rename(tmp_path / "p1/night.vhdr")
    found = ictal.inspect(tmp_path)
    assert (found["seizures"], found["problems"]) == (1, [])


@pytest.mark.parametrize(("name", "lost"), [("a.vhdr", "a.vmrk"), ("A.EEG", "A.LOG")])
def test_lost_markers_do_not_make_a_recording_seizure_free(tmp_path, name, lost):
    save(tmp_path / "p1" / name).with_name(lost).unlink()
    (error,) = errors(read(tmp_path))
    assert f"{lost}, which is missing" in error
    write(tmp_path / "seizures.csv", "file,start,stop\na,1,3\n")
    assert errors(read(tmp_path)) == []


def test_a_brainvision_marker_counts_under_any_type(tmp_path):
    marks = save(tmp_path / "p1/a.vhdr").with_suffix(".vmrk")
    write(marks, marks.read_text("utf-8").replace("=Comment,", "=Event,"))
    assert seizures(read(tmp_path)) == {"p1/a.vhdr": [(2, 5)]}


def test_nihon_kohdens_log_may_be_in_japanese(tmp_path):
    texts = [text.encode("shift_jis") for text in ("発作開始", "発作終了")]
    nihon_kohden(tmp_path / "p1/A.EEG", SIGNAL, texts)
    assert seizures(read(tmp_path)) == {"p1/A.EEG": [(2, 5)]}


def test_persysts_header_may_have_any_birth_date_encoding_and_remarks(tmp_path):
    header = save(tmp_path / "p1/a.lay")
    text = header.read_text().replace("BirthDate=-", "BirthDate=1961.04.03")
    write(header, text.replace("Seizure", "Crise épileptique\nJane, Doe, a, b, c").encode("cp1252"))
    found = ictal.inspect(tmp_path)
    assert (found["seizures"], "Jane" in str(found)) == (1, False)
    assert "1 line of its comments" in found["problems"][0]["message"]


def test_a_cut_brainvision_file_is_called_so(tmp_path):
    samples = save(tmp_path / "p1/a.vhdr").with_suffix(".eeg")
    write(samples, samples.read_bytes()[: 4 * 4 * 4 * SFREQ])
    assert "cut short" in ictal.inspect(tmp_path)["problems"][0]["message"]


def test_an_export_that_lost_its_originals_markers_is_noted(tmp_path):
    save(tmp_path / "p1/a.EEG")
    write_edf(tmp_path / "p1/a.edf")
    assert "it marks 1 seizure" in {p.path: p.message for p in read(tmp_path).problems}["p1/a.EEG"]


def test_nothing_that_a_reader_prints_spoils_the_json(tmp_path):
    save(tmp_path / "p1/a.lay")
    assert json.loads(call_ictal(tmp_path, "inspect", "p1/a.lay", "--json").stdout)["seizures"] == 1


@pytest.mark.parametrize("original", ["a.EEG", "a.gdf"])
def test_an_original_beside_its_export_is_not_a_second_recording(tmp_path, original):
    save(tmp_path / "p1" / original)
    save(tmp_path / "p1/a.edf")
    corpus = read(tmp_path)
    assert list(seizures(corpus)) == ["p1/a.edf"]
    assert corpus.files[f"p1/{original}"] == "same recording in another format"


@pytest.mark.parametrize("name", ["a_eeg.fif", "sub-1/eeg/sub-1_task-x_eeg.fif"])
def test_the_parts_of_a_fif_that_bids_names_are_one_recording(tmp_path, name):
    (path := tmp_path / "p" / name).parent.mkdir(parents=True)
    raw = raw_of(noise(4, 500 * SFREQ))
    assert len(raw.save(path, split_size="2MB", split_naming="bids", verbose="error")) > 1
    found = ictal.inspect(tmp_path)
    assert (found["recordings"], found["duration_s"], found["seizures"]) == (1, 500, 1)


def test_a_fifs_own_types_and_bad_channels_count(tmp_path):
    labels, types = ("Fp1", "F7", "C3", "T1", "X1"), ["eeg", "eeg", "seeg", "misc", "ecg"]
    raw = raw_of(noise(5, 2000) * [[1], [0], [1], [1], [1]], labels, types)
    raw.info["bads"] = ["F7"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    found = ictal.inspect(tmp_path / "a_raw.fif")
    uses = [channel["use"] for channel in found["files"][0]["channels"]]
    assert uses == ["EEG", "marked as bad", "intracranial", "not of the type EEG", "ECG"]
    assert [(p["check"], p["severity"]) for p in found["problems"]] == [("bad channels", "note")]


def test_a_file_of_depth_contacts_says_so(tmp_path):
    through_mne(tmp_path / "p/a_raw.fif", SIGNAL, types="seeg")
    assert "4 are intracranial" in ictal.inspect(tmp_path)["problems"][0]["message"]


def test_a_raw_with_no_types_is_read_by_its_labels():
    recording = as_recording(raw_of(SIGNAL, types="misc"), None, None)
    assert {channel.kind for channel in recording.channels} == {"eeg"}


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".fif", ".edf"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises(IctalError, match=f"bad{suffix}"):
        open_recording(write(tmp_path / f"bad{suffix}", "not a recording"))


def test_a_change_to_the_samples_behind_a_header_is_noticed(tmp_path):
    save(tmp_path / "c/p1/a.vhdr")
    (record,) = catalog_of(tmp_path / "c").records()
    assert record.open(tmp_path).duration_s == 10
    write(tmp_path / "c/p1/a.eeg", bytes(32000))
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
