import numpy as np
import pytest
from helpers import noise, write_edf

from ictal.signals.channels import Channel
from ictal.signals.formats import open_recording
from ictal.signals.montages import DOUBLE_BANANA, MONTAGES, TCP, TEN_TWENTY, MissingChannelsError
from ictal.signals.recording import ArrayRecording

POTENTIALS = dict(zip(TEN_TWENTY, noise(19, 50), strict=True))


def potential(name):
    plus, _, minus = name.partition("-")
    return POTENTIALS[plus] - POTENTIALS.get(minus, 0)


def derived(montage, names, labels=None):
    recording = ArrayRecording([potential(name) for name in names], 50, labels or names)
    derivation = MONTAGES.create(montage).derive(recording.channels, "x.edf")
    return derivation, derivation.read(recording, 50, 0, 0, 50)


@pytest.mark.parametrize(
    ("label", "name", "kind"),
    [
        *[
            (label, "Fp1", "eeg")
            for label in ("EEG FP1-REF", "EEG FP1-LE", "Fp1.", "Fp1-Avg", "fp1")
        ],
        *[("T3", "T7", "eeg"), ("EEG T5-REF", "P7", "eeg"), ("01", "O1", "eeg")],
        *[("FP1-F7", "Fp1-F7", "eeg"), ("T8-P8-1", "T8-P8", "eeg"), ("C3-CS2", "C3", "eeg")],
        *[(label, "ECG", "ecg") for label in ("EEG EKG1-REF", "EEG EKG-LE", "ECG SD")],
        *[(label, label, "other") for label in ("-", ".", "VNS", "EEG 01-REF", "PHOTIC-REF")],
        *[("POL Fp2", "Fp2", "eeg"), ("C4/P4", "C4-P4", "eeg"), ("FP1F7", "Fp1-F7", "eeg")],
        ("P3 EMG", "P3 EMG", "emg"),
        ("LOC-ROC", "LOC-ROC", "eog"),
        ("BTEleft SD", "BTEleft", "eeg"),
    ],
)
def test_labels(label, name, kind):
    channel = Channel.from_label(label, 256)
    assert (channel.name, channel.kind) == (name, kind)


def test_sienas_numbered_leads_are_ecg_and_other_numbers_are_not(tmp_path):
    for labels, kind in ((["1", "2", "SPO2", "EEG Cz"], "ecg"), (["1", "2", "3"], "other")):
        assert open_recording(write_edf(tmp_path / "a.edf", labels=labels)).channels[0].kind == kind


@pytest.mark.parametrize(
    ("montage", "pairs"), [("double-banana", DOUBLE_BANANA), ("tcp", TCP), ("any", DOUBLE_BANANA)]
)
def test_pairs_come_from_referential_channels_in_any_order(montage, pairs):
    np.testing.assert_array_equal(
        derived(montage, TEN_TWENTY[::-1])[1], list(map(potential, pairs))
    )


def test_inverted_and_duplicate_pairs():
    stored = ["-".join(pair.split("-")[::-1]) for pair in DOUBLE_BANANA] + ["T8-P8", "T8-P8"]
    np.testing.assert_array_equal(
        derived("double-banana", stored)[1], list(map(potential, DOUBLE_BANANA))
    )


def test_the_common_average():
    signal = np.array(list(POTENTIALS.values()))
    np.testing.assert_allclose(
        derived("average", TEN_TWENTY)[1], signal - signal.mean(axis=0), atol=1e-3
    )


def test_a_users_own_list_takes_any_spelling():
    found = derived({"name": "custom", "channels": ["t3-T5", "CZ"]}, TEN_TWENTY)[1]
    np.testing.assert_array_equal(found, [potential("T7-P7"), potential("Cz")])


def test_a_missing_channel_is_named_or_masked():
    without_o1 = [name for name in TEN_TWENTY if name != "O1"]
    with pytest.raises(MissingChannelsError, match=r"x\.edf cannot give P7-O1, P3-O1"):
        derived("double-banana", without_o1)
    assert derived({"name": "double-banana", "min_channels": 16}, without_o1)[0].present.sum() == 16
    with pytest.raises(MissingChannelsError):
        derived("referential", DOUBLE_BANANA)


def test_the_spread_sets_nest_and_stand_against_the_mean_of_all_electrodes():
    mean = np.mean(list(POTENTIALS.values()), axis=0)
    signal = derived({"name": "spread", "size": 4}, TEN_TWENTY)[1]
    expected = [POTENTIALS[name] - mean for name in ("F7", "F8", "P7", "P8")]
    np.testing.assert_allclose(signal, expected, atol=1e-3)
    for bipolar, whole in ((False, TEN_TWENTY), (True, DOUBLE_BANANA)):
        sets = [
            MONTAGES.create({"name": "spread", "size": n, "bipolar": bipolar}) for n in (4, 9, 19)
        ]
        assert set(sets[0].names) < set(sets[1].names) < set(sets[2].names) == set(whole)
        assert [len(one.mirror_order()) for one in sets] == [4, 9, len(whole)]


def test_mirroring_swaps_the_sides():
    order = MONTAGES.create("double-banana").mirror_order()
    swapped = dict(zip(DOUBLE_BANANA, (DOUBLE_BANANA[i] for i in order), strict=True))
    assert (swapped["Fp1-F7"], swapped["P4-O2"], swapped["Fz-Cz"]) == ("Fp2-F8", "P3-O1", "Fz-Cz")


def test_every_chbmit_clip_gives_the_double_banana(shared):
    clips = sorted((shared / "formats/chbmit/clips").glob("*.edf"))
    assert len(clips) == 5
    for recording in map(open_recording, clips):
        derivation = MONTAGES.create("double-banana").derive(recording.channels, recording.name)
        signal = derivation.read(recording, 256, 0, 0, 1024)
        assert signal.shape == (18, 1024)
        assert signal.std(axis=1).min() > 1
