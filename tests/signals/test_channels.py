import mne
import numpy as np
import pytest
from helpers import write_edf

from ictal.signals.channels import Channel, mirrored, position
from ictal.signals.formats import open_recording


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Fp2", (0.3090, 0.9511, 0)),
        ("F7", (-0.8090, 0.5878, 0)),
        ("P8", (0.8090, -0.5878, 0)),
        ("O1", (-0.3090, -0.9511, 0)),
        ("P3", (-0.5489, -0.6717, 0.4975)),
        ("C4", (0.7071, 0, 0.7071)),
        ("Pz", (0, -0.7071, 0.7071)),
        ("Cz-T8", (0.7071, 0, 0.7071)),
    ],
)
def test_the_ten_twenty_system_is_where_tang_has_it(name, expected):
    np.testing.assert_allclose(position(name), expected, atol=1e-4)


def test_a_dense_cap_lies_near_the_makers_own_positions():
    cap = mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]
    known = {name: place for name in cap if (place := position(name)) is not None}
    assert len(known) >= 70
    for name, place in known.items():
        assert np.linalg.norm(place - cap[name] / np.linalg.norm(cap[name])) < 0.1, name
        np.testing.assert_allclose(position(mirrored(name)), place * (-1, 1, 1), atol=1e-9)


@pytest.mark.parametrize("name", ["BTEleft", "ECG", "C3-A2", "T7-T8", "Fp3"])
def test_an_unknown_place_is_not_guessed(name):
    assert position(name) is None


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
